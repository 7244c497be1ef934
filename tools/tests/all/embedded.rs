//! The command line, on nodes that run inside a program.

use std::fs;
use std::net::TcpListener;

use kcensus_engine::{BadShard, Node, Read, ShardId, StateMachine};

use crate::nodes::*;
use crate::security::initialise;

/// Replies with the command.
struct Echo;

impl StateMachine for Echo {
    type Shard = ();

    fn apply(&mut self, (): &mut (), command: &[u8], reply: &mut Vec<u8>) {
        reply.extend(command);
    }

    fn read(&self, (): &(), _query: &[u8], _reply: &mut Vec<u8>) -> Read {
        Read::Done
    }

    fn save(&self, (): &(), _out: &mut Vec<u8>) {}

    fn load(&mut self, (): &mut (), _saved: &[u8]) -> Result<(), BadShard> {
        Ok(())
    }
}

#[test]
fn status_and_member_reach_an_embedded_node() {
    let (directory, mut ports) = (tempfile::tempdir().unwrap(), Vec::new());
    let sites = initialise(directory.path(), &mut ports);
    let file = |name| directory.path().join(name).to_str().unwrap().to_owned();
    // Programs that have no use for the port still run.
    let _taken = TcpListener::bind(sites[1].address()).unwrap();
    fs::remove_file(file("c/password")).unwrap();
    let nodes = Vec::from_iter(sites.iter().map(|site| {
        site.config.save(&site.config_path()).unwrap();
        Node::start(site.config_path(), Echo).unwrap()
    }));
    eventually("it writes", || nodes[0].write(ShardId::new(1), "x").wait().is_ok());

    let (address, ca, password) =
        (sites[0].address().to_string(), file("ca.pem"), file("admin-password"));
    let login = ["--ca", &ca, "--admin-password-file", &password];
    assert_fails(&["status", &address, "--ca", &ca], "NOAUTH");
    let status = success(&[&["status", &address], &login[..]].concat());
    assert!(status.contains("members  a, b, c") && !status.contains("digest"), "{status}");
    assert!(sites[0].status().unwrap().latency["write"].total() > 0);
    assert!(is_error(&call(&sites[0], "SET k v"), "CLUSTERDOWN this node is embedded"));
    let members = success(&[&["member", "remove", &address, "c"], &login[..]].concat());
    assert_eq!(members, "members: a, b (f = 0)\n");
    eventually("it still writes", || {
        nodes[1].write(ShardId::new(1), "y").wait() == Ok(b"y".into())
    });

    fs::write(file("a/password"), "").unwrap();
    assert!(nodes[0].reload().unwrap_err().to_string().contains("is empty"));
    fs::write(file("a/password"), "another").unwrap();
    nodes[0].reload().unwrap();
    eventually("the old password is refused", || sites[0].connect().is_err());
}
