//! Commands on unrelated keys are atomic, and a connection's keep their order, through any node.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use kcensus_codec::resp::{Value, parse_integer};
use kcensus_engine::client::Client;
use kcensus_engine::runtime::config::ClientOrder;
use kcensus_engine::runtime::local::{Layout, LocalCluster, LocalNode};
use tempfile::TempDir;

use crate::nodes::*;

/// Three replicas and a gateway, in memory.
fn cluster(order: ClientOrder) -> (TempDir, LocalCluster) {
    let directory = tempfile::tempdir().unwrap();
    let layout = Layout::new(directory.path(), &["a", "b", "c", "g"]);
    let layout = Layout { gateways: vec!["g".into()], memory: true, ..layout };
    let mut cluster = LocalCluster::prepare(Path::new(BINARY), layout).unwrap();
    for config in cluster.nodes.iter_mut().map(|node| &mut node.config) {
        (config.limits.request_timeout_ms, config.clients.order) = (Some(60_000), order);
    }
    start(&mut cluster);
    (directory, cluster)
}

/// Sends commands, which `; ` separates, all together. None may fail.
fn pipeline(client: &mut Client, commands: &str) -> Vec<Value> {
    commands.split("; ").for_each(|it| client.send(&it.split(' ').collect::<Vec<_>>()));
    let replies: Vec<_> = commands.split("; ").map(|_| client.receive().unwrap()).collect();
    assert!(!replies.iter().any(|it| matches!(it, Value::Error(_))), "{commands}: {replies:?}");
    replies
}

/// A key that is missing is 0.
fn number(value: &Value) -> i64 {
    value.as_bytes().map_or(0, |bytes| parse_integer(bytes).unwrap())
}

fn numbers(value: &Value) -> Vec<i64> {
    let Value::Array(values) = value else { panic!("{value:?}") };
    values.iter().map(number).collect()
}

/// Runs `write` for some rounds at each of `writers`, and `read` at each of `readers` until after that.
fn race(
    (writers, readers): (&[LocalNode], &[LocalNode]),
    write: impl Fn(&mut Client, usize, usize) + Sync,
    read: impl Fn(&mut Client) + Sync,
) {
    let (is_done, write, read) = (&AtomicBool::new(false), &write, &read);
    thread::scope(|scope| {
        for mut client in readers.iter().map(|node| node.connect().unwrap()) {
            scope.spawn(move || {
                while !is_done.load(SeqCst) {
                    read(&mut client);
                }
                read(&mut client);
            });
        }
        let writers = writers.iter().enumerate().map(|(writer, node)| {
            let mut client = node.connect().unwrap();
            scope.spawn(move || (1..=100).for_each(|round| write(&mut client, writer, round)))
        });
        let outcomes: Vec<_> = Vec::from_iter(writers).into_iter().map(|it| it.join()).collect();
        is_done.store(true, SeqCst);
        outcomes.into_iter().for_each(Result::unwrap);
    });
}

#[test]
fn racing_msets_never_mix() {
    for order in [ClientOrder::Connection, ClientOrder::Key] {
        let (_directory, cluster) = cluster(order);
        let write = |client: &mut Client, writer, round| {
            let value = 1000 * writer + round;
            pipeline(client, &format!("MSET a {value} b {value} c {value} d {value}"));
        };
        race((&cluster.nodes, &cluster.nodes), write, |client| {
            let values = numbers(&pipeline(client, "MGET a b c d")[0]);
            assert_eq!(values, [values[0]; 4]);
        });
        assert_eq!(number(&call(&cluster.nodes[0], "GET a")) % 1000, 100);
        await_equal_digests(&cluster.nodes[..3]);
    }
}

#[test]
fn transfers_keep_their_total_and_watches_lose_no_update() {
    let (_directory, cluster) = cluster(ClientOrder::Connection);
    let write = |client: &mut Client, writer: usize, round: usize| {
        let (from, to) = ((writer + round) % 3, (writer + round + 1) % 3);
        pipeline(client, &format!("MULTI; DECRBY {from} {round}; INCRBY {to} {round}; EXEC"));
        let mut has_counted = !round.is_multiple_of(5);
        while !has_counted {
            let count = number(&pipeline(client, "WATCH count; GET count")[1]) + 1;
            let commit = format!("MULTI; SET count {count}; INCR commits; EXEC");
            has_counted = pipeline(client, &commit)[3] != Value::Null;
        }
    };
    race((&cluster.nodes, &cluster.nodes[2..]), write, |client| {
        let values = numbers(&pipeline(client, "MGET 0 1 2 count commits")[0]);
        assert!(values[..3].iter().sum::<i64>() == 0 && values[3] == values[4], "{values:?}");
    });
    assert_eq!(call(&cluster.nodes[0], "GET count"), bulk("80"));
}

#[test]
fn a_pipeline_takes_effect_in_order() {
    let (_directory, cluster) = cluster(ClientOrder::Connection);
    let write = |client: &mut Client, writer, round| {
        pipeline(client, &format!("INCR hot; SET data{writer} {round}; SET flag{writer} {round}"));
    };
    race((&cluster.nodes[2..], &cluster.nodes), write, |client| {
        let replies = pipeline(client, "GET flag0; GET data0; GET flag1; GET data1");
        assert!(replies.chunks(2).all(|it| number(&it[0]) <= number(&it[1])), "{replies:?}");
    });
}

#[test]
fn keys_sees_a_renamed_key_exactly_once() {
    let (_directory, cluster) = cluster(ClientOrder::Connection);
    assert_eq!(call(&cluster.nodes[0], "SET 0 token"), ok());
    let write = |client: &mut Client, _, round| {
        pipeline(client, &format!("RENAME {} {round}", round - 1));
    };
    race((&cluster.nodes[..1], &cluster.nodes[2..]), write, |client| {
        assert_eq!(numbers(&pipeline(client, "KEYS *")[0]).len(), 1);
    });
    assert_eq!(call(&cluster.nodes[1], "GET 100"), bulk("token"));
}

#[test]
fn a_flush_keeps_its_place_and_aborts_watchers() {
    for order in [ClientOrder::Connection, ClientOrder::Key] {
        let (_directory, cluster) = cluster(order);
        let mut watcher = cluster.nodes[1].connect().unwrap();
        for mut client in cluster.nodes.iter().map(|node| node.connect().unwrap()) {
            pipeline(&mut client, "FLUSHDB; SET a 1");
            pipeline(&mut watcher, "WATCH a");
            let replies = pipeline(&mut client, "MSET b 1 c 1; FLUSHALL; SET a 2; KEYS *");
            assert_eq!(replies[3], Value::Array(vec![bulk("a")]));
            assert_eq!(pipeline(&mut watcher, "MULTI; SET z 1; EXEC")[2], Value::Null);
            let replies = pipeline(&mut client, "MULTI; SET d 1; FLUSHALL; SET e 1; EXEC; KEYS *");
            assert_eq!(replies[5], Value::Array(vec![bulk("e")]));
        }
        await_equal_digests(&cluster.nodes[..3]);
        assert!(cluster.nodes.iter().all(|node| call(node, "DBSIZE") == Value::Integer(1)));
    }
}
