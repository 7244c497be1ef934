//! Replicas whose disks let them down.

use std::fs;
use std::path::Path;

use kcensus_codec::resp::Value;
use kcensus_engine::client::Client;
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::local::LocalNode;
use kcensus_engine::storage::{DataDirectory, Files, Identity, SEGMENT_BYTES};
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

#[test]
fn a_node_with_a_stalled_disk_answers_and_names_the_disk() {
    let (_directory, cluster) = launch(3, |it| it.limits.request_timeout_ms = Some(3000));
    let node = &cluster.nodes[0];
    let mut client = stall(node);
    // The others go on, and what they send is more than may wait for the disk.
    let large = format!("SET other {}", "v".repeat(4 << 20));
    (0..10).for_each(|_| drop(call(&cluster.nodes[1], &large)));
    assert!(is_error(&client.receive().unwrap(), "UNKNOWN"));
    eventually("it refuses writes", || is_error(&call(node, "SET k v"), "TRYAGAIN"));

    assert!(get(node, "/readyz").contains("the disk has stalled"));
    assert!(metric(node, "kcensus_disk_stalled_seconds") >= 1.0);
    assert!(node.status().unwrap().suspected.is_empty());
    assert!(success(&["status", &node.address().to_string()]).contains("disk     stalled for"));
    await_log(node, &format!("the disk has stalled directory={}", node.config.data.display()));
    eventually("the others serve", || call(&cluster.nodes[1], "SET k v") == ok());
}

/// As a snapshot of a machine would have it.
fn copy_directory(node: &LocalNode, copy: &Path) {
    fs::create_dir(copy).unwrap();
    for entry in fs::read_dir(&node.config.data).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), copy.join(entry.file_name())).unwrap();
    }
}

fn put_back(node: &mut LocalNode, copy: &Path) {
    node.kill();
    fs::remove_dir_all(&node.config.data).unwrap();
    fs::rename(copy, &node.config.data).unwrap();
}

#[test]
fn a_replica_on_an_old_copy_of_its_directory_is_found_out_and_refilled() {
    let (directory, mut cluster) = launch(3, |_| {});
    let copy = directory.path().join("copy");
    eventually("it is written", || call(&cluster.nodes[0], "SET balance 100") == ok());
    await_equal_digests(&cluster.nodes);
    cluster.nodes[1].pause();
    copy_directory(&cluster.nodes[1], &copy);
    cluster.nodes[1].resume();
    cluster.nodes[2].kill();
    eventually("it is written", || call(&cluster.nodes[0], "SET balance 0") == ok());
    put_back(&mut cluster.nodes[1], &copy);

    start(&mut cluster);
    let b = &cluster.nodes[1];
    await_log(b, "the data directory is an old copy");
    eventually("b reads", || call(b, "GET balance") == bulk("0"));
    assert_eq!(call(b, "INCRBY balance 5"), Value::Integer(5));
    await_equal_digests(&cluster.nodes);
    assert!(b.status().unwrap().rollback_known_by.is_some());
    assert_eq!(metric(b, "kcensus_rolled_back"), 1.0);
    assert!(success(&["status", &b.address().to_string()]).contains("was an old copy"));
}

/// With a down, and c as old as b, nobody in reach can know.
#[test]
fn a_majority_on_old_copies_stops_serving_once_a_peer_knows_better() {
    let (directory, mut cluster) = launch(3, |_| {});
    let copies = ["b-copy", "c-copy"].map(|name| directory.path().join(name));
    eventually("it is written", || call(&cluster.nodes[0], "SET balance 100") == ok());
    await_equal_digests(&cluster.nodes);
    cluster.nodes.iter_mut().for_each(LocalNode::kill);
    cluster.nodes[1..].iter().zip(&copies).for_each(|(node, copy)| copy_directory(node, copy));
    start(&mut cluster);
    // One write may involve only one of the two, and the first replica is to know of both.
    for node in cluster.nodes.iter().rev() {
        eventually("it is written", || call(node, "SET balance 0") == ok());
        await_equal_digests(&cluster.nodes);
    }
    cluster.nodes.iter_mut().for_each(LocalNode::kill);
    cluster.nodes[1..].iter_mut().zip(&copies).for_each(|(node, copy)| put_back(node, copy));
    cluster.nodes[1..].iter_mut().for_each(|node| node.start().unwrap());
    await_serving(&cluster.nodes[1]);
    eventually("it is written", || call(&cluster.nodes[1], "SET balance 105") == ok());

    cluster.nodes[0].start().unwrap();
    let is_found_out =
        |node: &LocalNode| node.status().is_ok_and(|it| it.rollback_known_by.is_some());
    eventually("a rollback is found", || cluster.nodes.iter().any(is_found_out));
    assert!(matches!(call(&cluster.nodes[0], "GET balance"), Value::Error(_)));
}

/// Writes a stopped node's log again, well formed but with other bytes in place of `old`.
fn forge(node: &LocalNode, old: &[u8], new: &[u8]) {
    let Config { cluster, name, shard_seed, data, .. } = node.config.clone();
    let identity = Identity { cluster, node: name, shard_seed };
    let files = || Files::lock(&data).unwrap();
    let open = || DataDirectory::open(files(), &identity, SEGMENT_BYTES).unwrap();
    let mut records = Vec::new();
    let keep = |group: &[u8]| {
        records.extend_from_slice(group);
        Ok(())
    };
    open().recover(keep).unwrap();
    while let Some(at) = records.windows(old.len()).position(|bytes| bytes == old) {
        records[at..at + old.len()].copy_from_slice(new);
    }
    fs::remove_dir_all(&data).unwrap();
    fs::create_dir(&data).unwrap();
    DataDirectory::found(files(), &identity, SEGMENT_BYTES).unwrap();
    open().recover(|_| Ok(())).unwrap().append(&records, None).unwrap();
}

#[test]
fn a_replica_that_differs_from_the_majority_stops_serving() {
    let (_directory, mut cluster) = launch(3, |_| {});
    let a = &mut cluster.nodes[0];
    // The second write takes the first one's decision to the disk.
    for command in ["SET balance genuine", "SET other key"] {
        eventually("it is written", || call(a, command) == ok());
    }
    a.kill();
    forge(a, b"genuine", b"altered");
    a.start().unwrap();
    await_log(a, "this replica's data differs from the majority's");
    assert!(a.status().unwrap().diverged && get(a, "/readyz").starts_with("HTTP/1.1 503"));
    assert_eq!(metric(a, "kcensus_diverged"), 1.0);
    assert!(matches!(call(a, "GET balance"), Value::Error(_)));
}
