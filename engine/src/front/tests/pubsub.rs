//! Subscribers, their messages, and keyspace notifications.

use super::*;

#[test]
fn messages_reach_channels_patterns_and_sharded_channels() {
    let mut rig = Rig::new();
    let one = rig.client(
        "SUBSCRIBE a b; PSUBSCRIBE a*",
        "[subscribe a 1]; [subscribe b 2]; [psubscribe a* 3]",
    );
    let other = rig.client("SELECT 3; SSUBSCRIBE a", "OK; [ssubscribe a 1]");
    rig.check("PUBLISH a 1; PUBLISH ab 2; PUBLISH c 3; SELECT 1; SPUBLISH a 4", "2; 1; 0; OK; 1");
    rig.elsewhere("PUBLISH b 5");
    assert_eq!(
        rig.transcript(one),
        "[message a 1]; [pmessage a* a 1]; [pmessage a* ab 2]; [message b 5]"
    );
    assert_eq!(rig.transcript(other), "[smessage a 4]");
    rig.check(
        "PUBSUB CHANNELS; PUBSUB NUMSUB a c; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS b*",
        "[a b]; [a 1 c 0]; 1; []",
    );
    rig.check_on(
        one,
        "UNSUBSCRIBE; UNSUBSCRIBE",
        "[unsubscribe a 2]; [unsubscribe b 1]; [unsubscribe nil 1]",
    );
    rig.check("MULTI; PUBLISH a 6; PUBLISH b 7; EXEC", "OK; QUEUED; QUEUED; [1 0]");
    assert_eq!(rig.transcript(one), "[pmessage a* a 6]");
}

#[test]
fn only_resp3_mixes_messages_with_commands() {
    let mut rig = Rig::new();
    rig.check(
        "SUBSCRIBE a; GET a; PING; RESET; GET a; PUBLISH a 1",
        "[subscribe a 1]; ERR; [pong ]; RESET; nil; 0",
    );
    rig.call(&["HELLO", "3"]);
    rig.check(
        "SUBSCRIBE a; GET a; PING; PUBLISH a 1; BLPOP k 0",
        "[subscribe a 1]; nil; PONG; 1; [message a 1]",
    );
    rig.elsewhere("PUBLISH a 2");
    rig.settle();
    assert_eq!(rig.front.output(rig.main), b">3\r\n$7\r\nmessage\r\n$1\r\na\r\n$1\r\n2\r\n");
}

#[test]
fn subscribing_keeps_its_place_among_the_connections_commands() {
    let mut rig = Rig::new();
    rig.call(&["HELLO", "3"]);
    rig.check(
        "SUBSCRIBE b; PUBLISH a 1; SUBSCRIBE a; PUBLISH a 2; UNSUBSCRIBE a",
        "[subscribe b 1]; 0; [subscribe a 2]; 1; [message a 2]; [unsubscribe a 1]",
    );
}

#[test]
fn a_transaction_that_does_not_run_publishes_nothing() {
    let mut rig = Rig::new();
    let subscriber = rig.client("SUBSCRIBE a", "[subscribe a 1]");
    rig.check("WATCH k; SET k 1; MULTI; PUBLISH a 1; EXEC", "OK; OK; OK; QUEUED; nil");
    assert_eq!(rig.transcript(subscriber), "");
}

#[test]
fn nothing_is_queued_once_nobody_listens() {
    let mut rig = Rig::new();
    let subscriber = rig.client("PSUBSCRIBE *", "[psubscribe * 1]");
    rig.front.close(subscriber);
    rig.settle();
    rig.elsewhere("PUBLISH a 1");
    assert_eq!(rig.solo.events, []);
}

#[test]
fn a_gateway_answers_subscribe_once_its_delegate_listens() {
    let mut rig = Rig::with(Settings { gateway: true, ..Settings::default() });
    let first = rig.client("SUBSCRIBE a", "[subscribe a 1]");
    // This message is on its way while the channel is given up, so the next is never told.
    rig.elsewhere("PUBLISH a 1");
    rig.front.close(first);
    rig.front.tick(rig.clock, &mut rig.solo);
    rig.elsewhere("PUBLISH a 2");
    rig.solo.slow_wishes = Some(Vec::new());
    let subscribers = [(); 2].map(|()| rig.client("SUBSCRIBE a; PING", ""));
    rig.solo.grant_wishes();
    rig.elsewhere("PUBLISH a 3");
    assert_eq!(
        subscribers.map(|id| rig.transcript(id)),
        ["[subscribe a 1]; [message a 3]; [pong ]"; 2]
    );
}

#[test]
fn subscribers_are_disconnected_at_a_gap() {
    let mut rig = Rig::new();
    let subscriber = rig.client("SUBSCRIBE a", "[subscribe a 1]");
    rig.elsewhere("PUBLISH a 1");
    rig.solo.events.push(None);
    rig.elsewhere("PUBLISH a 3");
    assert_eq!(rig.transcript(subscriber), "[message a 1]");
    assert!(rig.front.is_finished(subscriber) && !rig.front.is_finished(rig.main));
}

#[test]
fn a_slow_subscriber_is_bounded_and_holds_up_nobody() {
    let mut rig = Rig::limited(Limits { reply_buffer_bytes: 10_000, ..Limits::default() });
    let [slow, quick] = [(); 2].map(|()| rig.client("SUBSCRIBE a", "[subscribe a 1]"));
    for _ in 0..100 {
        rig.call(&["PUBLISH", "a", &"x".repeat(1000)]);
        assert_eq!(rig.read(quick).len(), 1);
        assert!(rig.front.counters().buffered_bytes < 11_100);
    }
    assert!(rig.front.is_finished(slow));
    let many = (0..100).map(|number| format!(" {number}")).collect::<String>();
    rig.check(&format!("SUBSCRIBE{many}; PUBSUB NUMSUB a"), "ERR; [a 1]");
}

#[test]
fn a_script_that_is_undone_publishes_nothing() {
    let mut rig = Rig::new();
    let subscriber = rig.client("SUBSCRIBE a", "[subscribe a 1]");
    let mut run = |rest: &str| {
        show(&rig.call(&[
            "EVAL",
            &format!("local n = redis.call('publish', 'a', 1) {rest}"),
            "1",
            "a",
        ]))
    };
    // The first strays and is run again. No replica's count of subscribers may show.
    assert_eq!(run("redis.call('get', 'other') return n"), "0");
    assert_eq!(run("local s = 'x' while true do s = s .. s end"), "ERR");
    assert_eq!(rig.transcript(subscriber), "[message a 1]");
}

#[test]
fn a_replica_that_is_listened_to_holds_the_same_as_one_that_is_not() {
    let digests = ["PING", "PSUBSCRIBE *", "BLPOP {t}a 0"].map(|listening| {
        let mut rig = Rig::new();
        let listener = rig.open();
        rig.send(listener, listening);
        rig.check("CONFIG SET notify-keyspace-events KEAn", "OK");
        for key in ["a", "a", "b", "a", "c", "b"] {
            rig.check(
                &format!("SET {{t}}{key} 1; DEL {{t}}c; SET {{t}}a 2"),
                &format!("OK; {}; OK", u8::from(key == "c")),
            );
        }
        Vec::from_iter(
            rig.solo.shards.values().filter(|it| !Store::is_blank(it)).map(Store::digest),
        )
    });
    assert!(digests[0].len() == 2 && digests.iter().all(|it| *it == digests[0]), "{digests:?}");
}

#[test]
fn keyspace_events_are_off_until_the_cluster_is_told() {
    let mut rig = Rig::new();
    let subscriber = rig.client(
        "SUBSCRIBE __keyspace@0__:a __keyevent@2__:expired",
        "[subscribe __keyspace@0__:a 1]; [subscribe __keyevent@2__:expired 2]",
    );
    rig.check("SET a 1; CONFIG GET notify*", "OK; [notify-keyspace-events ]");
    rig.check(
        "CONFIG SET notify-keyspace-events Kq; CONFIG SET notify-keyspace-events nEAK",
        "ERR; OK",
    );
    // It outlasts a flush and the front.
    rig.check("FLUSHALL; CONFIG GET hz notify*", "OK; [hz 10 notify-keyspace-events AnKE]");
    rig.check(
        "SET a 1; SET a 2; DEL a; RPUSH a 1; LPOP a; SELECT 2; SET a 1 PX 5",
        "OK; OK; 1; 1; 1; OK; OK",
    );
    rig.pass(2000);
    let events = ["new", "set", "set", "del", "new", "rpush", "lpop", "del"];
    let expected = events.map(|it| format!("[message __keyspace@0__:a {it}]; ")).concat();
    assert_eq!(rig.transcript(subscriber), expected + "[message __keyevent@2__:expired a]");
    rig.front = Front::new(Settings::default());
    rig.client("CONFIG GET notify*", "[notify-keyspace-events AnKE]");
}
