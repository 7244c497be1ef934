//! Replicas whose disks let them down.

use std::fs;

use kcensus_engine::client::Client;
use kcensus_engine::runtime::local::LocalNode;
use rustix::fs::{CWD, Mode, mkfifoat};

use crate::nodes::*;

/// Makes the log's second segment a pipe, which blocks whoever opens it, and writes up to there.
fn stall(node: &LocalNode) -> Client {
    let segment = node.config.data.join("000000002.log");
    eventually("the segment is ready", || segment.exists());
    fs::remove_file(&segment).unwrap();
    mkfifoat(CWD, &segment, Mode::RWXU).unwrap();
    let mut client = node.connect().unwrap();
    client.send(&["SET", "large", &"v".repeat(4 << 20)]);
    client.flush().unwrap();
    eventually("the disk has the write", || node.status().unwrap().work.disk_bytes > 4 << 20);
    client
}

#[test]
fn a_node_with_a_stalled_disk_obeys_sigterm() {
    let (_directory, mut cluster) = launch(1, |it| it.limits.request_timeout_ms = Some(1000));
    let node = &mut cluster.nodes[0];
    let _client = stall(node);
    assert!(node.stop().unwrap().success());
    assert!(log(node).contains("the disk has not finished its last write"), "{}", log(node));
}
