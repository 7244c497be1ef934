//! One `kcensus serve` process.

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use super::POLL_INTERVAL;
use crate::client::{self, Client};
use crate::runtime::config::{Address, Config};
use crate::runtime::{Report, control};

const EXIT_PATIENCE: Duration = Duration::from_secs(20);

pub struct LocalNode {
    /// Saved at every start. To put a proxy on a link, edit the peer's `addr` in the config of the
    /// node with the higher id, which dials.
    pub config: Config,
    /// Added to the process's environment.
    pub environment: Vec<(String, String)>,
    /// How this handle connects to the client port.
    pub login: client::Options,
    binary: PathBuf,
    directory: PathBuf,
    child: Option<Child>,
}

impl LocalNode {
    /// A node that keeps its config file and its log in `directory`.
    pub fn new(binary: &Path, directory: &Path, config: Config) -> Self {
        let (binary, directory) = (binary.to_owned(), directory.to_owned());
        Self {
            config,
            environment: Vec::new(),
            login: client::Options::default(),
            binary,
            directory,
            child: None,
        }
    }

    /// Where it takes Redis clients.
    pub fn address(&self) -> SocketAddr {
        let clients = self.config.listen.clients.as_ref();
        clients.and_then(Address::literal).expect("a local node takes clients at an IP address")
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory.join(format!("{}.toml", self.config.name))
    }

    /// Holds the standard error of all its runs.
    pub fn log_path(&self) -> PathBuf {
        self.directory.join(format!("{}.log", self.config.name))
    }

    /// `None` before it starts, and once it is killed, stopped or reaped.
    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    /// Starts the process, after killing any earlier one.
    pub fn start(&mut self) -> io::Result<()> {
        self.kill();
        self.config.save(&self.config_path()).map_err(io::Error::other)?;
        let log = File::options().create(true).append(true).open(self.log_path())?;
        let mut command = Command::new(&self.binary);
        command.args(["serve", "--config"]).arg(self.config_path());
        command.envs(self.environment.iter().cloned());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        let cannot_run = |error| format!("cannot run {}: {error}", self.binary.display());
        self.child = Some(spawn_bound(command).map_err(cannot_run).map_err(io::Error::other)?);
        Ok(())
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            // Both fail only if it is gone already.
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends SIGTERM, and waits for the end. `None` if it was not running or had to be killed.
    pub fn stop(&mut self) -> Option<ExitStatus> {
        self.signal(Signal::TERM);
        self.resume();
        let deadline = Instant::now() + EXIT_PATIENCE;
        let mut status = None;
        while status.is_none() && Instant::now() < deadline {
            thread::sleep(POLL_INTERVAL);
            status = self.child.as_mut()?.try_wait().ok().flatten();
        }
        self.kill();
        status
    }

    pub fn pause(&self) {
        self.signal(Signal::STOP);
    }

    pub fn resume(&self) {
        self.signal(Signal::CONT);
    }

    /// If the process has ended by itself, says how, once.
    pub fn reap(&mut self) -> Option<String> {
        let status = self.child.as_mut()?.try_wait().ok()??;
        self.child = None;
        let log = fs::read_to_string(self.log_path()).unwrap_or_default();
        let last_words = log.lines().next_back().filter(|_| status.code() != Some(0));
        let error = last_words.and_then(|line| line.strip_prefix("error"));
        let (name, log_path) = (&self.config.name, self.log_path());
        Some(format!("{name} ended ({status}){}; see {}", error.unwrap_or(""), log_path.display()))
    }

    pub fn connect(&self) -> io::Result<Client> {
        Client::connect(&self.address().to_string(), &self.login)
    }

    pub fn status(&self) -> io::Result<Report> {
        control::status(&mut self.connect()?)
    }

    /// Runs `KCENSUS` with these arguments, such as `LINK b CUT`.
    pub fn administer(&self, arguments: &[&str]) -> io::Result<String> {
        control::call(&mut self.connect()?, arguments)
    }

    /// Why it does not serve at full speed yet.
    pub(super) fn unready(&self) -> Option<String> {
        match self.status() {
            Err(error) => Some(error.to_string()),
            Ok(report) if Some(report.pid) != self.pid() => Some("its port is another's".into()),
            Ok(Report { unavailable: Some(reason), .. }) => Some(reason),
            Ok(report) if !report.voting && !self.config.member().is_gateway() => {
                Some("it does not vote".into())
            }
            Ok(report) => (!report.table_active).then(|| "its table is not active".into()),
        }
    }

    pub fn signal(&self, signal: Signal) {
        // The child is unreaped, so the pid is still its, and the call cannot fail.
        let _ = self.child.as_ref().map(|child| kill_process(Pid::from_child(child), signal));
    }
}

impl Drop for LocalNode {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Spawns a child that dies with this process. The kernel ties that to the spawning *thread*, so
/// one thread that never ends does all the spawning.
fn spawn_bound(mut command: Command) -> io::Result<Child> {
    type Order = (Command, Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<Sender<Order>> = LazyLock::new(|| {
        let (orders, inbox) = bounded::<Order>(0);
        thread::spawn(move || {
            for (mut command, reply) in inbox {
                let _ = reply.send(command.spawn());
            }
        });
        orders
    });

    let parent = std::process::id();
    let bind_to_parent = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        let orphaned = std::os::unix::process::parent_id() != parent;
        if orphaned { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    };
    // SAFETY: between fork and exec, the closure makes two system calls and allocates nothing.
    unsafe { command.pre_exec(bind_to_parent) };
    let (reply, outcome) = bounded(1);
    SPAWNER.send((command, reply)).map_err(|_| io::Error::other("the spawning thread is gone"))?;
    outcome.recv().map_err(io::Error::other)?
}
