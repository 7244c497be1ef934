//! `kcensus cluster` and `kcensus status`, as scripts use them.

use std::fs;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use kcensus_codec::resp::Value;
use kcensus_engine::client::{Client, Options};
use kcensus_engine::runtime::config::Config;
use rustix::process::Signal;
use serde_json::Value as Json;

use crate::nodes::*;

/// Killed when dropped.
struct Process(Child);

impl Process {
    fn spawn(arguments: &[&str]) -> Self {
        let mut command = Command::new(BINARY);
        Self(command.args(arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }

    fn end(mut self, with: Signal) {
        signal(self.0.id().into(), with);
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A first port with room for seven regions, and the lock that keeps other tests off it.
fn claim_ports() -> (String, UdpSocket) {
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let claim = |first: u16| {
        let lock = UdpSocket::bind(("127.0.0.1", first)).ok()?;
        let mut ports = (first..first + 7).flat_map(|port| [port, port + 200, port + 400]);
        ports.all(is_free).then(|| (first.to_string(), lock))
    };
    (25_000..25_190).step_by(10).find_map(claim).unwrap()
}

/// Runs `kcensus cluster` until it writes its manifest, and returns the manifest's nodes.
fn run_cluster(directory: &Path, port: &str, rest: &[&str]) -> (Process, Vec<Json>) {
    let manifest = directory.join("cluster.json");
    let _ = fs::remove_file(&manifest);
    let common = ["cluster", "aws-nh-7", "--dir", directory.to_str().unwrap(), "--port", port];
    let process = Process::spawn(&[&common[..], rest].concat());
    eventually("the cluster serves", || manifest.exists());
    let manifest: Json = serde_json::from_slice(&fs::read(manifest).unwrap()).unwrap();
    (process, manifest["nodes"].as_array().unwrap().clone())
}

fn address(node: &Json) -> &str {
    node["addr"].as_str().unwrap()
}

fn ask(node: &Json, words: &[&str]) -> Value {
    Client::connect(address(node), &Options::default()).unwrap().call(words).unwrap()
}

fn status(node: &Json) -> Json {
    serde_json::from_slice(&kcensus(&["status", address(node), "--json"]).stdout)
        .unwrap_or_default()
}

#[test]
fn a_write_in_tokyo_is_read_in_ireland_and_a_dead_node_comes_back() {
    let (directory, (port, _lock)) = (tempfile::tempdir().unwrap(), claim_ports());
    let (cluster, nodes) = run_cluster(directory.path(), &port, &[]);
    let (tokyo, ireland) = (&nodes[0], &nodes[5]);
    assert_eq!([&tokyo["name"], &ireland["name"]], ["ap-northeast-1", "eu-west-1"]);
    assert_eq!(address(ireland), format!("127.0.0.1:{}", port.parse::<u16>().unwrap() + 5));
    assert_eq!(ask(tokyo, &["SET", "k", "1"]), ok());
    assert_eq!(ask(ireland, &["GET", "k"]), bulk("1"));

    signal(ireland["pid"].as_u64().unwrap(), Signal::KILL);
    eventually("Tokyo suspects Ireland", || status(tokyo)["suspected"][0] == "eu-west-1");
    assert_eq!(ask(tokyo, &["INCR", "k"]), Value::Integer(2));
    let revived = Process::spawn(&["serve", "--config", ireland["config"].as_str().unwrap()]);
    eventually("the digests agree", || status(ireland)["digest"] == status(tokyo)["digest"]);
    assert_eq!(status(ireland)["keys"], 1);

    revived.end(Signal::TERM);
    cluster.end(Signal::INT);
    assert!(nodes.iter().all(|node| TcpStream::connect(address(node)).is_err()));
}

#[test]
fn a_directory_is_reopened_and_no_other_cluster_harms_its_data() {
    let (directory, (port, _lock)) = (tempfile::tempdir().unwrap(), claim_ports());
    let three = ["--first", "3", "--no-delay"];
    let again =
        ["cluster", "aws-nh-7", "--dir", directory.path().to_str().unwrap(), "--port", &port];
    let (cluster, nodes) = run_cluster(directory.path(), &port, &three);
    assert_eq!(ask(&nodes[0], &["SET", "k", "kept"]), ok());
    assert_fails(&again, "another cluster is running here");
    cluster.end(Signal::TERM);
    assert_fails(&again, "holds the data of another cluster");

    let (cluster, nodes) =
        run_cluster(directory.path(), &port, &[&three[..], &["--memory"]].concat());
    assert_eq!(ask(&nodes[0], &["GET", "k"]), Value::Null);
    drop(cluster);
    eventually("the nodes die with their parent", || {
        nodes.iter().all(|node| TcpStream::connect(address(node)).is_err())
    });

    let (_cluster, nodes) = run_cluster(directory.path(), &port, &three);
    assert_eq!(ask(&nodes[1], &["GET", "k"]), bulk("kept"));
}

#[test]
fn a_config_has_f_only_if_it_was_given() {
    for (flags, f) in [(&["--first", "2"][..], None), (&["--first", "2", "--f", "0"], Some(0))] {
        let (directory, (port, _lock)) = (tempfile::tempdir().unwrap(), claim_ports());
        let (_cluster, nodes) = run_cluster(directory.path(), &port, flags);
        assert_eq!(Config::load(nodes[0]["config"].as_str().unwrap().as_ref()).unwrap().f, f);
    }
}

#[test]
fn bad_arguments_are_named() {
    let (directory, (port, _lock)) = (tempfile::tempdir().unwrap(), claim_ports());
    let cluster = ["cluster", "aws-nh-7", "--dir", directory.path().to_str().unwrap(), "--port"];
    assert_fails(&["status", &format!("127.0.0.1:{port}")], "cannot connect to 127.0.0.1");
    assert_fails(&["cluster", "aws-nh-7", "--loss", "0.01"], "--packets");
    assert_fails(&["cluster", "aws-nh-7", "--packets", "--loss", "1"], "from 0 to below 1");
    assert_fails(&["bench", "run", "aws-nh-7", "--packets", "--mbit", "0"], "number of Mbit/s");
    assert_fails(&["bench", "drill", "burst", "aws-nh-7"], "add --packets");
    assert_fails(&["status", "6400"], "is not HOST:PORT");
    let _squatter = TcpListener::bind(format!("127.0.0.1:{port}")).unwrap();
    assert_fails(&[&cluster[..], &[&port]].concat(), &format!("cannot use port {port}"));
    assert_fails(&[&cluster[..], &["65500"]].concat(), "ports are from 1 to 65535");
}
