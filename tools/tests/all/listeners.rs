//! Subscribers and blocked clients, whose messages and elements come through other nodes.

use std::path::Path;

use kcensus_codec::resp::Value;
use kcensus_engine::client::Client;
use kcensus_engine::runtime::local::{Layout, LocalCluster, LocalNode};
use tempfile::TempDir;

use crate::nodes::*;

/// Three durable replicas and a gateway.
fn cluster() -> (TempDir, LocalCluster) {
    let directory = tempfile::tempdir().unwrap();
    let layout = Layout::new(directory.path(), &["a", "b", "c", "g"]);
    let layout = Layout { gateways: vec!["g".into()], ..layout };
    let mut cluster = LocalCluster::prepare(Path::new(BINARY), layout).unwrap();
    cluster.nodes.iter_mut().for_each(|node| node.config.limits.request_timeout_ms = Some(60_000));
    start(&mut cluster);
    (directory, cluster)
}

/// Sends commands, which `; ` separates, on a new connection.
fn send(node: &LocalNode, commands: &str) -> Client {
    let mut client = node.connect().unwrap();
    commands.split("; ").for_each(|it| client.send(&it.split(' ').collect::<Vec<_>>()));
    client.flush().unwrap();
    client
}

#[track_caller]
fn expect(client: &mut Client, words: &str) {
    assert_eq!(client.receive().unwrap(), Value::Array(words.split(' ').map(bulk).collect()));
}

fn await_blocked(node: &LocalNode, clients: usize) {
    eventually("its clients are blocked", || {
        let info = call(node, "INFO clients");
        let info = String::from_utf8_lossy(info.as_bytes().unwrap());
        info.lines().any(|line| line == format!("blocked_clients:{clients}"))
    });
}

#[test]
fn messages_and_keyspace_events_reach_a_replica_and_a_gateway() {
    let (_directory, cluster) = cluster();
    let [a, b, c, gateway] = &cluster.nodes[..] else { panic!() };
    assert_eq!(call(c, "CONFIG SET notify-keyspace-events Kx$"), ok());
    let mut subscribers = [b, gateway].map(|node| send(node, "PSUBSCRIBE *"));
    subscribers.iter_mut().for_each(|it| _ = it.receive().unwrap());
    for (node, commands, messages) in [
        (a, "PUBLISH news 1; PUBLISH news 2", &["news 1", "news 2"][..]),
        (gateway, "MULTI; PUBLISH news 3; EXEC", &["news 3"]),
        (c, "EVAL redis.call('publish','news',4) 0", &["news 4"]),
        (a, "SET key 1 PX 50", &["__keyspace@0__:key set", "__keyspace@0__:key expired"]),
    ] {
        let _publisher = send(node, commands);
        for subscriber in &mut subscribers {
            messages.iter().for_each(|it| expect(subscriber, &format!("pmessage * {it}")));
        }
    }
}

#[test]
fn a_push_wakes_waiters_elsewhere_and_nothing_is_taken_for_one_that_left() {
    let (_directory, cluster) = cluster();
    let [a, b, _, gateway] = &cluster.nodes[..] else { panic!() };
    for node in [b, gateway] {
        let leaver = send(node, "BLPOP jobs 0; PING");
        await_blocked(node, 1);
        let mut first = send(node, "BLPOP jobs 0; LRANGE done 0 -1");
        await_blocked(node, 2);
        let mut second = send(node, "BLMOVE jobs done LEFT LEFT 0");
        await_blocked(node, 3);
        drop(leaver);
        await_blocked(node, 2);
        call(a, "DEL done");
        call(a, "RPUSH done 0");
        call(a, "RPUSH jobs 1");
        expect(&mut first, "jobs 1");
        expect(&mut first, "0");
        call(a, "EVAL redis.call('rpush','jobs',2) 0");
        assert_eq!(second.receive().unwrap(), bulk("2"));
    }
}
