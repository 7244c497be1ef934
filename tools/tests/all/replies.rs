//! A client that asks for far more than it reads costs every node a bounded amount, and nobody else
//! their turn.

use std::fs;
use std::path::Path;

use kcensus_codec::resp::Value;
use kcensus_engine::client::Client;
use kcensus_engine::runtime::local::{Layout, LocalCluster, LocalNode};

use crate::nodes::*;

const MIB: usize = 1 << 20;
const REPLICA: usize = 0;
const GATEWAY: usize = 3;
/// Each test has more than twice this in replies.
const MOST_GROWTH_MIB: usize = 200;

fn peak_mib(node: &LocalNode) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid().unwrap())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() >> 10
}

/// Sends `round` so many times through a node before it reads anything. The last reply of each round
/// holds the value of `s`, which is also in the field `f` of `h`.
fn flood(through: usize, value_bytes: usize, rounds: usize, round: impl Fn(usize) -> String) {
    let directory = tempfile::tempdir().unwrap();
    let layout = Layout::new(directory.path(), &["a", "b", "c", "g"]);
    let layout = Layout { gateways: vec!["g".into()], memory: true, ..layout };
    let mut cluster = LocalCluster::prepare(Path::new(BINARY), layout).unwrap();
    for node in &mut cluster.nodes {
        node.config.limits.request_timeout_ms = Some(60_000);
        node.config.limits.reply_buffer_bytes = Some(8 * MIB);
    }
    start(&mut cluster);
    let (node, value) = (&cluster.nodes[through], "x".repeat(value_bytes));
    let (mut greedy, mut other) = (node.connect().unwrap(), node.connect().unwrap());
    // Through another node, so that this one's front has never seen their sizes.
    let mut writer = cluster.nodes[REPLICA + 1].connect().unwrap();
    assert_eq!(writer.call(&["SET", "s", &value]).unwrap(), ok());
    assert_eq!(writer.call(&["HSET", "h", "f", &value]).unwrap(), Value::Integer(1));
    assert_eq!(other.call(&["SET", "own", &value]).unwrap(), ok());
    let before: Vec<_> = cluster.nodes.iter().map(peak_mib).collect();

    for commands in (0..rounds).map(&round) {
        for command in commands.split("; ") {
            let words = command.split(' ').map(|word| if word == "VALUE" { &value } else { word });
            greedy.send(&words.collect::<Vec<_>>());
        }
    }
    greedy.flush().unwrap();
    let (expected, mut count) = (bulk(&value), 0);
    let mut carry_on = |other: &mut Client| {
        count += 1;
        assert_eq!(other.call(&["INCR", "n"]).unwrap(), Value::Integer(count));
        // Neither the node's room nor the key that is flooded may hold it up.
        for key in ["own", "s"] {
            assert!(other.call(&["GET", key]).unwrap() == expected, "{key}");
        }
    };
    (0..5).for_each(|_| carry_on(&mut other));
    for number in 0..rounds {
        let replies = round(number).split("; ").map(|_| greedy.receive().unwrap()).last();
        let reply = match replies.unwrap() {
            Value::Array(mut replies) => replies.pop().unwrap(),
            reply => reply,
        };
        assert!(reply == expected, "{number}: {:.200}", format!("{reply:?}"));
        if number % 50 == 0 {
            carry_on(&mut other);
        }
    }
    for (node, before) in cluster.nodes.iter().zip(before) {
        let (name, growth) = (&node.config.name, peak_mib(node).saturating_sub(before));
        println!("{name} grew by {growth} MiB");
        assert!(growth < MOST_GROWTH_MIB, "{name} grew by {growth} MiB");
        assert!(!log(node).contains("link down"), "{}", log(node));
    }
}

fn read(number: usize) -> String {
    ["HGET h f", "GETRANGE s 0 -1"][number % 2].into()
}

fn write(number: usize) -> String {
    match number % 3 {
        // Any more would fill the socket before the client reads.
        _ if number < 8 => "GETSET own VALUE",
        0 => "GETEX s EX 1000",
        1 => "SET s other NX GET",
        _ => "MULTI; INCR {s}n; GET s; EXEC",
    }
    .into()
}

#[test]
fn reads_of_parts_of_values_through_a_replica() {
    flood(REPLICA, MIB, 600, read);
}

#[test]
fn reads_through_a_gateway() {
    flood(GATEWAY, MIB, 600, |_| "GET s".into());
}

#[test]
fn reads_of_the_largest_values_through_a_gateway() {
    flood(GATEWAY, 4 * MIB, 150, |_| "GET s".into());
}

#[test]
fn writes_that_return_values_through_a_replica() {
    flood(REPLICA, MIB, 600, write);
}

#[test]
fn writes_that_return_values_through_a_gateway() {
    flood(GATEWAY, MIB, 600, write);
}
