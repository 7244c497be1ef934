//! Commands on several keys and on all, and what keeps them in their connection's order.

use Access::{Clear, LocalRead, LocalScan, OpenView, ReadView, ScanAtOnce, Write};

use super::*;

fn in_order(order: Order) -> Rig {
    Rig::with(Settings { order, shard_seed: 7, ..Settings::default() })
}

#[test]
fn a_command_on_any_keys_is_one_request_that_names_their_shards() {
    let mut rig = in_order(Order::Session);
    for (commands, expected, shards) in [
        ("MSET {t}a 1 b 2 {t}c 3 b 4", "OK", &[2][..]),
        ("MGET {t}c b x {t}a; EXISTS b b x; TOUCH {t}a {t}c", "[3 4 nil 1]; 2; 2", &[3, 2, 1]),
        ("MSETNX x 1 b 1; MSETNX x 1 y 2", "0; 1", &[2, 2]),
        ("RENAMENX x y; RENAME x y; RENAME x y; MGET x y", "0; OK; ERR; [nil 1]", &[2; 4]),
        ("DEL b x b; UNLINK y {t}a", "1; 2", &[2, 2]),
        ("WATCH a b; MULTI; INCR c; PING; EXEC", "OK; OK; QUEUED; QUEUED; [1 PONG]", &[2, 3]),
        ("WATCH a; MULTI; EXEC; MULTI; PING; EXEC", "OK; OK; []; OK; QUEUED; [PONG]", &[1, 1]),
        (
            "MULTI; RENAME c d; SET e 1 EX 0; INCR d; EXEC",
            "OK; QUEUED; QUEUED; QUEUED; [OK ERR 2]",
            &[2],
        ),
    ] {
        rig.check(commands, expected);
        assert_eq!(std::mem::take(&mut rig.solo.shard_counts), shards, "{commands}");
    }
}

#[test]
fn a_flush_deletes_all_keys_at_its_place_in_a_transaction() {
    let mut rig = Rig::new();
    rig.check("MSET a 1 b 2; FLUSHALL now; FLUSHDB SYNC SYNC; DBSIZE", "OK; ERR; ERR; 2");
    for flush in ["FLUSHALL", "FLUSHDB", "FLUSHALL async", "FLUSHDB SYNC"] {
        rig.check(&format!("SET a 1 EX 9; {flush}; DBSIZE; GET a"), "OK; OK; 0; nil");
        assert_eq!(rig.solo.store.totals(), Default::default());
    }
    rig.check(
        "MSET a 1 b 2 c 3; MULTI; INCR a; FLUSHALL; INCR b",
        "OK; OK; QUEUED; QUEUED; QUEUED",
    );
    rig.check("EXEC; KEYS *; DBSIZE", "[2 OK 1]; [b]; 1");
    rig.check("MULTI; FLUSHALL now; EXEC; DBSIZE", "OK; QUEUED; [ERR]; 1");
    rig.check("MULTI; FLUSHALL; GET b; EXEC; DBSIZE", "OK; QUEUED; QUEUED; [OK nil]; 0");
    rig.check("SET a 1; MULTI; FLUSHALL; EXEC; DBSIZE", "OK; OK; QUEUED; [OK]; 0");
    rig.check("SET a 1; WATCH b; SET b 1; MULTI; FLUSHALL", "OK; OK; OK; OK; QUEUED");
    rig.check("EXEC; DBSIZE", "nil; 2");
}

#[test]
fn a_watch_misses_no_change_though_versions_start_again() {
    let forgettings: [fn(&mut Rig); 2] = [
        |rig| rig.check("FLUSHALL", "OK"),
        |rig| {
            rig.check("DEL a", "1");
            rig.solo.sweep(Store::is_blank);
        },
    ];
    for forget in forgettings {
        let mut rig = Rig::new();
        rig.check("SET a 1; WATCH a", "OK; OK");
        forget(&mut rig);
        assert_eq!(rig.solo.shards.len(), 0);
        rig.check("SET a 2; MULTI; SET b 1; EXEC", "OK; OK; QUEUED; nil");
        rig.check("WATCH a; MULTI; SET b 1; EXEC", "OK; OK; QUEUED; [OK]");
    }
}

#[test]
fn every_watched_shard_counts() {
    for changed in ["a", "b", "c", "other"] {
        let mut rig = Rig::new();
        rig.check("MSET a 1 c 1; WATCH a b; WATCH c", "OK; OK; OK");
        let result = if changed == "other" { "[1]" } else { "nil" };
        let commands = format!("SET {changed} 1; MULTI; INCR z; EXEC");
        rig.check(&commands, &format!("OK; OK; QUEUED; {result}"));
    }
}

#[test]
fn a_command_on_all_keys_is_a_barrier_unless_the_protocol_keeps_its_place() {
    for (order, command, access, is_barrier) in [
        (Order::Session, "FLUSHALL", Clear, false),
        (Order::Session, "MULTI; FLUSHALL; EXEC", Clear, false),
        (Order::Session, "KEYS *", ScanAtOnce, false),
        (Order::Session, "READONLY; KEYS *", LocalScan, true),
        (Order::Session, "KCENSUS DUMP", OpenView, true),
        (Order::Shard, "FLUSHALL", Clear, true),
        (Order::Shard, "MULTI; FLUSHALL; EXEC", Clear, true),
        (Order::Shard, "KEYS *", ScanAtOnce, true),
        (Order::Shard, "KCENSUS DUMP", OpenView, true),
        (Order::Shard, "KCENSUS DUMP view", ReadView, false),
        (Order::Shard, "MSET a 1 b 1", Write, false),
    ] {
        let mut rig = in_order(order);
        rig.send(rig.main, &format!("SET a 1; {command}; SET b 1"));
        for submitted in 1..=3 {
            let count = if is_barrier { submitted } else { 3 };
            assert_eq!(rig.solo.accesses, [Write, access, Write][..count], "{order:?} {command}");
            rig.turn();
        }
        assert_eq!(rig.solo.orders, [order; 3]);
    }
}

#[test]
fn a_local_read_does_not_overtake_a_flush_or_a_write_of_other_keys() {
    let mut rig = Rig::new();
    rig.check("FLUSHALL; READONLY; MGET a b", "OK; OK; [nil nil]");
    rig.check("MGET a b; SET c 1; MGET a b", "[nil nil]; OK; [nil nil]");
    assert_eq!(rig.solo.accesses, [Clear, Access::Read, LocalRead, Write, Access::Read]);
}

#[test]
fn a_severed_connection_runs_nothing_more_and_ends() {
    let mut rig = Rig::limited(Limits { pipeline_requests: 3, ..Limits::default() });
    let outcomes = [None, Some(Failure::Severed), Some(Failure::NotApplied)];
    rig.send_failing("INCR a; INCR b; INCR c; INCR d", &outcomes);
    assert_eq!(rig.transcript(rig.main), "1; UNKNOWN; TRYAGAIN");
    assert!(rig.front.is_finished(rig.main));
    assert_eq!(rig.solo.accesses.len(), 3);
}

#[test]
fn so_does_one_whose_request_is_severed_after_its_time_limit() {
    let mut rig = Rig::new();
    rig.solo.is_silent = true;
    rig.send(rig.main, "INCR a");
    rig.pass(2500);
    assert_eq!(rig.transcript(rig.main), "UNKNOWN");
    while rig.front.take_changed().is_some() {}
    rig.solo.unspoken[0].1 = Err(Failure::Severed);
    rig.solo.speak();
    rig.settle();
    assert!(rig.front.take_changed() == Some(rig.main) && rig.front.is_finished(rig.main));
}

#[test]
fn in_key_order_a_flush_never_changes_places_with_a_write_of_unknown_fate() {
    let mut rig = in_order(Order::Shard);
    rig.send_failing("FLUSHALL; SET a 1", &[Some(Failure::Unknown)]);
    assert_eq!(rig.transcript(rig.main), "UNKNOWN");
    assert!(rig.front.is_finished(rig.main) && rig.solo.accesses == [Clear]);

    let mut rig = in_order(Order::Shard);
    rig.solo.is_silent = true;
    rig.send(rig.main, "SET a 1");
    rig.pass(2500);
    rig.send(rig.main, "FLUSHALL");
    rig.pass(2500);
    rig.check("FLUSHALL", "UNKNOWN; TRYAGAIN");
    assert_eq!(rig.solo.accesses, [Write]);
    rig.solo.speak();
    assert_eq!(rig.transcript(rig.main), "OK");
}

#[test]
fn a_dump_gives_a_view_s_name_and_pages_or_says_that_it_is_gone() {
    let mut rig = Rig::new();
    rig.check("KCENSUS DUMP; KCENSUS dump view", "view; page");
    assert_error(rig.call(&["KCENSUS", "DUMP", "other"]), "the view is gone");
    assert_error(rig.call(&["KCENSUS", "DUMP", "0", "1"]), "this node's release");
}

#[test]
fn in_key_order_a_command_that_may_use_any_key_keeps_its_place_among_all() {
    let mut rig = in_order(Order::Shard);
    rig.send(rig.main, "RPUSH l 1; SET w1 a; SORT l GET w*; SET w1 b");
    assert_eq!(rig.solo.orders, [Order::Shard; 2]);
    assert_eq!(rig.transcript(rig.main), "1; OK; [a]; OK");
    assert_eq!(rig.solo.orders[2..], [Order::Session; 2]);

    let mut rig = in_order(Order::Shard);
    rig.send_failing("SET w1 a; SORT l GET w*; SET w1 b", &[Some(Failure::Unknown)]);
    assert_eq!(rig.transcript(rig.main), "UNKNOWN; TRYAGAIN");
    assert!(rig.front.is_finished(rig.main));
}
