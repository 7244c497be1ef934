//! Nodes that run out of memory.

use std::path::Path;
use std::process::Command;

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::LocalNode;

use crate::nodes::*;

/// The same node, to be started under `ulimit -v`.
fn confined(node: &LocalNode, mib: u64, directory: &Path) -> LocalNode {
    let path = directory.join(format!("within-{mib}"));
    let script = format!("#!/bin/sh\nulimit -v {}\nexec '{BINARY}' \"$@\"", mib << 10);
    // A file that this process had open for writing could be busy when it is run.
    let mut write = Command::new("sh");
    write.args(["-c", r#"echo "$1" > "$0" && chmod +x "$0""#]).arg(&path).arg(script);
    assert!(write.status().unwrap().success());
    LocalNode::new(&path, directory, node.config.clone())
}

/// Writes values of this size until one is refused, and says how many were taken.
fn fill(node: &LocalNode, value_bytes: usize) -> usize {
    let (mut client, value) = (node.connect().unwrap(), "v".repeat(value_bytes));
    let (depth, mut taken) = (((8 << 20) / value_bytes).min(1000), 0);
    for first in (0..).step_by(depth) {
        (first..first + depth).for_each(|key| client.send(&["SET", &key.to_string(), &value]));
        for _ in 0..depth {
            match client.receive().unwrap() {
                Value::Error(text) => assert!(text.starts_with("OOM"), "{text}"),
                _ => taken += 1,
            }
        }
        if taken < first + depth {
            break;
        }
    }
    taken
}

#[test]
fn a_full_node_refuses_writes_and_restarts_unless_it_is_given_too_little() {
    let (directory, mut cluster) = prepare(1);
    cluster.nodes[0].config.limits.request_timeout_ms = Some(60_000);
    cluster.nodes[0] = confined(&cluster.nodes[0], 1024, directory.path());
    start(&mut cluster);
    let keys = fill(&cluster.nodes[0], 1 << 20);
    assert!((232..=240).contains(&keys), "{keys} MiB were taken");

    for (mib, cause) in [(128, "a node needs at least"), (256, "the log holds more data than fits")]
    {
        cluster.nodes[0] = confined(&cluster.nodes[0], mib, directory.path());
        cluster.start().unwrap();
        let error = cluster.wait_until_ready(PATIENCE).unwrap_err().to_string();
        assert!(error.contains(&format!("not enough memory: {cause}")), "{error}");
        assert!(error.contains(&format!("`ulimit -v` allows the process {mib} MiB")), "{error}");
    }
    cluster.nodes[0] = confined(&cluster.nodes[0], 1024, directory.path());
    start(&mut cluster);
    let node = &cluster.nodes[0];
    assert_eq!(call(node, "DBSIZE"), Value::Integer(keys as i64));
    assert!(is_error(&call(node, "SET k v"), "OOM"));
    (0..16).for_each(|key| assert_eq!(call(node, &format!("DEL {key}")), Value::Integer(1)));
    assert_eq!(call(node, "SET k v"), ok());
}

#[test]
fn the_lowest_limit_holds_through_every_replica_and_a_gateway() {
    const LIMIT_BYTES: u64 = 1 << 20;
    let (directory, cluster) = launch(3, |config| {
        config.limits.memory_bytes = (config.name == "c").then_some(LIMIT_BYTES);
    });
    let (gateway, _ports) = join(&cluster.nodes[0].config, 64, "g", directory.path());
    await_serving(&gateway);
    let value = "v".repeat(600 << 10);
    for key in ["one", "two"] {
        assert_eq!(call(&gateway, &format!("SET {key} {value}")), ok());
    }
    for node in cluster.nodes.iter().chain([&gateway]) {
        eventually("it refuses writes", || is_error(&call(node, "SET k v"), "OOM"));
        assert_eq!(node.status().unwrap().memory_bytes, Some(LIMIT_BYTES));
    }
    assert_eq!(metric(&cluster.nodes[0], "kcensus_memory_limit_bytes"), LIMIT_BYTES as f64);
    assert_eq!(call(&gateway, "DEL one"), Value::Integer(1));
    eventually("there is room", || call(&gateway, "SET k v") == ok());
}
