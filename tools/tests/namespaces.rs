//! Sets up a cluster by the steps of `docs/operations.md`, on three hosts that are network
//! namespaces, and takes it through a partition and a rolling restart under load. Then a fourth
//! host replaces one.
//!
//! It needs root, so it runs only as `make namespaces`. It first moves into namespaces of its own,
//! so nothing that it does touches the machine's network or files.

#[path = "namespaces/access.rs"]
mod access;
#[path = "namespaces/moving.rs"]
mod moving;
#[path = "namespaces/rescue.rs"]
mod rescue;

use std::path::Path;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use kcensus_codec::resp::Value;
use kcensus_engine::client::{Client, Credential, Options};
use kcensus_engine::runtime::config::read_password;
use kcensus_engine::runtime::{control, tls};

const NODES: [&str; 3] = ["tokyo", "ireland", "oregon"];
const INSIDE: &str = "KCENSUS_IN_NAMESPACES";
const PATIENCE: Duration = Duration::from_secs(60);
const LOAD_LIMIT: Duration = Duration::from_secs(400);

const NETWORK: &str = r#"
mount -t tmpfs tmpfs /run
ip link set lo up
ip link add hub up type bridge
ip address add 10.77.0.254/24 dev hub
number=0
for node in tokyo ireland oregon mumbai seoul ohio; do
    number=$((number + 1))
    echo "10.77.0.$number $node.example.com" >> hosts
    ip netns add $node
    ip link add $node up master hub type veth peer eth0 netns $node
    ip -n $node address add 10.77.0.$number/24 dev eth0
    ip -n $node link set eth0 up
done
mount --bind hosts /etc/hosts
"#;

/// Tokyo's clients still reach it; its peers do not.
const PARTITION: &str = "ip netns exec tokyo nft 'add table ip cut
    add chain ip cut in { type filter hook input priority 0; }
    add rule ip cut in ip saddr { 10.77.0.2, 10.77.0.3 } drop
    add chain ip cut out { type filter hook output priority 0; }
    add rule ip cut out ip daddr { 10.77.0.2, 10.77.0.3 } drop'";
const HEAL: &str = "ip netns exec tokyo nft delete table ip cut";

/// Runs the calling test again, in a process with namespaces of its own, and then returns `None`. In that
/// process it returns the working directory, which has the files of step 1.
fn isolate() -> Option<tempfile::TempDir> {
    if env::var_os(INSIDE).is_none() {
        let mut unshare = Command::new("unshare");
        unshare.args(["--net", "--mount"]).arg(env::current_exe().unwrap()).env(INSIDE, "1");
        unshare.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
        assert!(unshare.status().unwrap().success());
        return None;
    }
    let directory = tempfile::tempdir().unwrap();
    env::set_current_dir(&directory).unwrap();
    run(NETWORK, "");
    run(&step("init"), "");
    Some(directory)
}

#[test]
fn a_deployment_survives_a_partition_and_a_rolling_restart() {
    let Some(_directory) = isolate() else { return };
    let mut servers = NODES.map(Server::start);
    NODES.iter().for_each(|node| drop(run(&step("ready"), node)));
    let shown = run(&step("use"), "");
    assert!(shown.starts_with("OK\nhello\n") && shown.contains("serving"), "{shown}");

    let load = Load::default();
    let mut counts: Vec<i64> = thread::scope(|scope| {
        let (load, _finish) = (&load, Finish(&load.finished));
        let clients: Vec<_> =
            (0..12).map(|client| scope.spawn(move || load.run(client % 3))).collect();
        load.await_progress(&[0, 1, 2]);
        partition(load);
        for (server, node) in servers.iter_mut().zip(NODES) {
            server.stop();
            load.await_progress(&Vec::from_iter((0..3).filter(|other| NODES[*other] != node)));
            *server = Server::start(node);
            run(&step("ready"), node);
        }
        load.await_progress(&[0, 1, 2]);
        load.finished.store(true, SeqCst);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    counts.sort_unstable();
    assert!(counts.is_sorted_by(|a, b| a < b), "two increments got the same count");
    let Value::Integer(total) = connect(0).unwrap().call(&["INCRBY", "n", "0"]).unwrap() else {
        panic!("the counter cannot be read");
    };
    let (acknowledged, unknown) = (counts.len() as i64, load.unknown.load(SeqCst));
    println!("{acknowledged} acknowledged, {unknown} unknown, {total} counted");
    assert!((acknowledged..=acknowledged + unknown).contains(&total));
    let digest = |node| control::status(&mut connect(node).unwrap()).unwrap().digest;
    eventually("the digests agree", || digest(0) == digest(1) && digest(1) == digest(2));

    run(&step("add"), "");
    let _newcomer = Server::start("mumbai");
    let links = || control::status(&mut connect(1).unwrap()).unwrap().links;
    eventually("Mumbai connects", || links().iter().any(|link| link.node == "mumbai"));
    assert!(run(&step("change"), "").ends_with("members: tokyo, ireland, mumbai (f = 1)\n"));
    run(&step("ready"), "mumbai");
}

fn partition(load: &Load) {
    let is_cut_off = || {
        let report = control::status(&mut connect(0).unwrap()).unwrap();
        report.unavailable.is_some() && report.links.iter().all(|link| !link.connected)
    };
    run(PARTITION, "");
    eventually("Tokyo knows that it is cut off", is_cut_off);
    let before = load.acknowledged[0].load(SeqCst);
    load.await_progress(&[1, 2]);
    assert_eq!(load.acknowledged[0].load(SeqCst), before, "Tokyo committed without a quorum");
    run(HEAL, "");
    load.await_progress(&[0, 1, 2]);
}

/// Clients that all increment one key.
#[derive(Default)]
struct Load {
    finished: AtomicBool,
    acknowledged: [AtomicI64; 3],
    unknown: AtomicI64,
    highest: AtomicI64,
}

impl Load {
    /// One client of a node. Returns the counts that it was given.
    fn run(&self, node: usize) -> Vec<i64> {
        let (started, mut counts, mut connection) = (Instant::now(), Vec::new(), None);
        while !self.finished.load(SeqCst) && started.elapsed() < LOAD_LIMIT {
            thread::sleep(Duration::from_millis(2));
            let Some(mut client) = connection.take().or_else(|| connect(node).ok()) else {
                continue;
            };
            let floor = self.highest.load(SeqCst);
            match client.call(&["INCR", "n"]) {
                Ok(Value::Integer(count)) => {
                    assert!(count > floor, "{count} came after {floor} was acknowledged");
                    self.highest.fetch_max(count, SeqCst);
                    self.acknowledged[node].fetch_add(1, SeqCst);
                    counts.push(count);
                    connection = Some(client);
                }
                Ok(Value::Error(text)) if !text.starts_with("UNKNOWN") => {}
                _ => drop(self.unknown.fetch_add(1, SeqCst)),
            }
        }
        counts
    }

    fn await_progress(&self, nodes: &[usize]) {
        for node in nodes {
            let goal = self.acknowledged[*node].load(SeqCst) + 300;
            let what = format!("{} commits", NODES[*node]);
            eventually(&what, || self.acknowledged[*node].load(SeqCst) >= goal);
        }
    }
}

/// Ends the load when a check fails, too.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

struct Server(Child);

impl Server {
    fn start(node: &str) -> Self {
        let script = format!("exec ip netns exec {node} {}", step("serve"));
        Self(shell(&script, node).spawn().unwrap())
    }

    fn stop(&mut self) {
        run(&format!("kill -TERM {}", self.0.id()), "");
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn connect(node: usize) -> io::Result<Client> {
    let credential = Some(Credential::Client(read_password("prod/password".as_ref()).unwrap()));
    let tls = Some(tls::trusting("prod/ca.pem".as_ref()).unwrap());
    let options = Options { credential, tls, ..Options::default() };
    Client::connect(&format!("{}.example.com:6400", NODES[node]), &options)
}

/// The commands of the page's block that is marked with this step.
fn step(name: &str) -> String {
    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/operations.md");
    let page = fs::read_to_string(page).unwrap();
    let (_, rest) = page.split_once(&format!("```sh step={name}\n")).unwrap();
    rest.split_once("```").unwrap().0.to_owned()
}

fn shell(script: &str, node: &str) -> Command {
    let binaries = Path::new(env!("CARGO_BIN_EXE_kcensus")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), env::var("PATH").unwrap());
    let mut shell = Command::new("bash");
    shell.args(["-euc", script]).env_clear().env("PATH", path).env("NODE", node);
    shell
}

fn run(script: &str, node: &str) -> String {
    let output = shell(script, node).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "it never came true that {what}");
        thread::sleep(Duration::from_millis(50));
    }
}
