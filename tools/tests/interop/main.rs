//! Real Redis programs as the judges. `make interop` runs these, and `make interop-setup` installs
//! the libraries that they need.

mod applications;
mod clients;
mod compare;
mod differential;
mod dumps;
mod history;
mod moving;
mod proxies;
mod scripts;
mod workload;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use kcensus_engine::runtime::local::{FreePort, Layout, LocalCluster};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);

/// A cluster in memory, and its directory.
struct Cluster {
    local: LocalCluster,
    directory: TempDir,
}

impl Cluster {
    fn start(layout: Layout, adjust: impl FnOnce(&mut LocalCluster)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let layout = Layout { directory: directory.path().into(), memory: true, ..layout };
        let mut local =
            LocalCluster::prepare(Path::new(env!("CARGO_BIN_EXE_kcensus")), layout).unwrap();
        adjust(&mut local);
        local.start().unwrap();
        local.wait_until_ready(PATIENCE).unwrap();
        Self { local, directory }
    }

    /// Three replicas and a gateway, with no delay.
    fn small() -> Self {
        Self::small_with(|_| {})
    }

    fn small_with(adjust: impl FnOnce(&mut LocalCluster)) -> Self {
        let layout = Layout::new("", &["a", "b", "c", "gateway"]);
        Self::start(Layout { gateways: vec!["gateway".into()], ..layout }, adjust)
    }

    fn port(&self, node: usize) -> String {
        self.local.nodes[node].address().port().to_string()
    }
}

/// An empty `redis-server` on loopback.
struct Redis {
    port: FreePort,
    _server: Program,
}

impl Redis {
    fn start(directory: &Path) -> Self {
        let (port, mut server) = (FreePort::claim().unwrap(), Command::new("redis-server"));
        server.args([
            "--bind",
            "127.0.0.1",
            "--enable-debug-command",
            "local",
            "--save",
            "",
            "--port",
            &port.address().port().to_string(),
        ]);
        Self { port, _server: Program::start(server.current_dir(directory).stdout(Stdio::null())) }
    }
}

/// Another project's program, which ends with the test.
struct Program(Option<Child>);

impl Program {
    fn start(command: &mut Command) -> Self {
        match command.spawn() {
            Ok(child) => Self(Some(child)),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                panic!(
                    "{} is missing: see `make interop` in docs/commands.md",
                    command.get_program().display()
                )
            }
            Err(error) => panic!("cannot run {command:?}: {error}"),
        }
    }

    /// Runs a program that must succeed and print no warning. Returns what it printed.
    fn run(command: &mut Command, input: &[u8]) -> String {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = Self::start(command).0.take().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        let output = child.wait_with_output().unwrap();
        let [printed, warned] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(output.status.success() && warned.is_empty(), "{command:?}:\n{printed}\n{warned}");
        printed
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            _ = child.kill();
            _ = child.wait();
        }
    }
}

/// A file that `make interop-setup` installs.
fn installed(library: &str, path: &str) -> PathBuf {
    let path = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/../target/interop")).join(path);
    assert!(path.exists(), "{library} is missing: run `make interop-setup`");
    path
}

fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(50));
    }
}
