//! Real nodes on loopback, for the tests that need them.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};
use std::{fs, thread};

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::{Address, Config, Listen, Member};
use kcensus_engine::runtime::local::{FreePort, Layout, LocalCluster, LocalNode};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_kcensus");
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Durable replicas `a`, `b` and so on, yet to start. Drop the cluster before its directory.
pub fn prepare(replicas: usize) -> (TempDir, LocalCluster) {
    let directory = tempfile::tempdir().unwrap();
    let layout = Layout::new(directory.path(), &["a", "b", "c", "d", "e"][..replicas]);
    let cluster = LocalCluster::prepare(Path::new(BINARY), layout).unwrap();
    (directory, cluster)
}

/// The same, serving, after `edit` has had each config.
pub fn launch(replicas: usize, mut edit: impl FnMut(&mut Config)) -> (TempDir, LocalCluster) {
    let (directory, mut cluster) = prepare(replicas);
    cluster.nodes.iter_mut().for_each(|node| edit(&mut node.config));
    start(&mut cluster);
    (directory, cluster)
}

pub fn start(cluster: &mut LocalCluster) {
    cluster.start().unwrap();
    cluster.wait_until_ready(PATIENCE).unwrap();
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "it never came true that {what}");
        thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub fn await_log(node: &LocalNode, text: &str) {
    eventually(&format!("{} logs {text:?}", node.config.name), || log(node).contains(text));
}

pub fn log(node: &LocalNode) -> String {
    fs::read_to_string(node.log_path()).unwrap()
}

pub fn call(node: &LocalNode, command: &str) -> Value {
    node.connect().unwrap().call(&command.split(' ').collect::<Vec<_>>()).unwrap()
}

pub fn bulk(text: &str) -> Value {
    Value::Bulk(text.into())
}

pub fn ok() -> Value {
    Value::Simple("OK".into())
}

pub fn literal(address: &Option<Address>) -> SocketAddr {
    address.as_ref().and_then(Address::literal).unwrap()
}

/// Sends bytes, and returns all that comes back before the node hangs up.
pub fn exchange(address: SocketAddr, bytes: &[u8]) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes).unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).unwrap();
    String::from_utf8_lossy(&reply).into_owned()
}

/// The whole response from the HTTP port.
pub fn get(node: &LocalNode, path: &str) -> String {
    exchange(literal(&node.config.listen.http), format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes())
}

pub fn metric(node: &LocalNode, name: &str) -> f64 {
    let metrics = get(node, "/metrics");
    let value = metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    value.unwrap_or_else(|| panic!("{metrics} lacks {name}"))
}

pub fn is_error(reply: &Value, prefix: &str) -> bool {
    matches!(reply, Value::Error(text) if text.starts_with(prefix))
}

#[track_caller]
pub fn await_equal_digests(nodes: &[LocalNode]) {
    let digest = |node: &LocalNode| node.status().ok().map(|status| status.digest);
    eventually("the digests agree", || {
        let first = digest(&nodes[0]);
        first.is_some() && nodes.iter().all(|node| digest(node) == first)
    });
}

/// Starts a node that no other node's config lists.
pub fn join(model: &Config, id: u8, name: &str, directory: &Path) -> (LocalNode, [FreePort; 2]) {
    let ports = [(); 2].map(|()| FreePort::claim().unwrap());
    let [clients, peers] = [0, 1].map(|port| Some(ports[port].address().into()));
    let mut config = Config { name: name.into(), data: directory.join(name), ..model.clone() };
    config.nodes.push(Member { id, name: name.into(), addr: peers.clone(), round: 0 });
    config.listen = Listen { clients, peers, http: None };
    let mut node = LocalNode::new(Path::new(BINARY), directory, config);
    node.start().unwrap();
    await_log(&node, "link up");
    (node, ports)
}

#[track_caller]
pub fn await_serving(node: &LocalNode) {
    eventually("it serves", || node.status().is_ok_and(|status| status.unavailable.is_none()));
}

pub fn signal(pid: u64, signal: Signal) {
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}

pub fn kcensus(arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).output().unwrap()
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn success(arguments: &[&str]) -> String {
    let output = kcensus(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn assert_fails(arguments: &[&str], cause: &str) {
    let output = kcensus(arguments);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)) && error.contains(cause), "{error}");
}

/// Starts a node that must refuse to, for this cause.
#[track_caller]
pub fn assert_refuses_to_start(node: &LocalNode, cause: &str) {
    node.config.save(&node.config_path()).unwrap();
    assert_fails(&["serve", "--config", node.config_path().to_str().unwrap()], cause);
}
