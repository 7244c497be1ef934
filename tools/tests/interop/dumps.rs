//! Values go between `redis-server` and a cluster by `DUMP` and `RESTORE`, and arrive whole.

use kcensus_codec::resp::Value;
use kcensus_engine::client::{Client, Options};

use crate::{Cluster, Redis, eventually};

/// Each key, and commands that show all of its value in an order that both servers have.
const KEYS: &[(&str, &[&str])] = &[
    ("string", &["GET string"]),
    ("list", &["LRANGE list 0 -1"]),
    ("set", &["SORT set ALPHA"]),
    ("integers", &["SORT integers"]),
    ("zset", &["ZRANGE zset 0 -1 WITHSCORES"]),
    ("hash", &["HLEN hash", "HMGET hash 1 2 3 699 700"]),
    ("stream", &["XRANGE stream - +", "XINFO GROUPS stream", "XPENDING stream group"]),
    ("emptied", &["XADD emptied 5-* a b"]),
];

fn call(client: &mut Client, command: &str) -> Value {
    let reply = client.call(&Vec::from_iter(command.split(' '))).unwrap();
    assert!(!matches!(reply, Value::Error(_)), "{command}: {reply:?}");
    reply
}

/// With few items Redis packs each value, and with many it does not.
fn fill(client: &mut Client, items: i64) {
    for number in 1..=items {
        let integer = (-3i64).wrapping_pow(number as u32 % 40);
        let word =
            if number % 2 == 0 { integer.to_string() } else { "ab".repeat(number as usize % 90) };
        for command in [
            format!("APPEND string {word}"),
            format!("RPUSH list {word}"),
            format!("SADD set {word}"),
            format!("SADD integers {integer}"),
            format!("ZADD zset {number}.1 {word}"),
            format!("HSET hash {number} {word}"),
            format!("XADD stream {}-7 field{} {word}", number.pow(4), number % 3 / 2),
        ] {
            client.send(&Vec::from_iter(command.split(' ')));
        }
    }
    (0..7 * items).for_each(|_| assert!(!matches!(client.receive().unwrap(), Value::Error(_))));
    let rest = "XGROUP CREATE stream group 0; XREADGROUP GROUP group one COUNT 2 STREAMS stream >; \
        XREADGROUP GROUP group other COUNT 150 STREAMS stream >; XDEL stream 16-7; XADD emptied MAXLEN 0 5-5 a b";
    rest.split("; ").for_each(|command| _ = call(client, command));
}

#[test]
fn payloads_move_both_ways() {
    let cluster = Cluster::small();
    let redis = Redis::start(cluster.directory.path());
    let address = redis.port.address().to_string();
    let theirs =
        eventually("the server listens", || Client::connect(&address, &Options::default()).ok());
    let mut clients = [cluster.local.nodes[3].connect().unwrap(), theirs];
    for items in [3, 3, 700, 700] {
        clients.reverse();
        let [from, to] = &mut clients;
        call(from, "FLUSHALL");
        call(to, "FLUSHALL");
        fill(from, items);
        for (key, looks) in KEYS {
            let Value::Bulk(payload) = call(from, &format!("DUMP {key}")) else { panic!("{key}") };
            let reply = to.call(&[b"RESTORE", key.as_bytes(), b"0", &payload]).unwrap();
            assert_eq!(reply, Value::Simple("OK".into()), "{key}");
            looks
                .iter()
                .for_each(|look| assert!(call(from, look) == call(to, look), "{items}: {look}"));
        }
    }
}
