//! The sixteen databases, and the commands on keys of any type.

use std::collections::BTreeSet;

use super::*;

#[test]
fn each_database_has_its_own_keys() {
    let mut rig = Rig::new();
    let other = rig.open();
    rig.check(
        "SET a 0; SELECT 15; GET a; SET a 15; SET b 15 EX 9; DBSIZE",
        "OK; OK; nil; OK; OK; 2",
    );
    rig.check("KEYS b; SCAN 0 MATCH b; SELECT 16; SELECT x; GET a", "[b]; [0 [b]]; ERR; ERR; 15");
    rig.check_on(other, "GET a; DBSIZE; KEYS *; SCAN 0; RANDOMKEY", "0; 1; [a]; [0 [a]]; a");
    let info = show(&rig.call(&["INFO", "keyspace"]));
    assert!(
        info.contains("db0:keys=1,expires=0") && info.contains("db15:keys=2,expires=1"),
        "{info}"
    );
    rig.check("FLUSHDB; DBSIZE; RANDOMKEY; RESET; GET a", "OK; 0; nil; RESET; 0");
    rig.check("SELECT 3; SET a 3; FLUSHALL; DBSIZE; SELECT 0; DBSIZE", "OK; OK; OK; 0; OK; 0");
}

#[test]
fn keys_move_and_are_copied_with_their_deadlines() {
    let mut rig = Rig::new();
    rig.check(
        "SET a 1 EX 9; MOVE a 0; MOVE a 16; MOVE b 1; MOVE a 1; GET a",
        "OK; ERR; ERR; 0; 1; nil",
    );
    rig.check("SET a 2; MOVE a 1; COPY a a; COPY a a DB 1; COPY a b DB 1", "OK; 0; ERR; 0; 1");
    rig.check("SELECT 1; TTL a; COPY a b; COPY a b REPLACE; TTL b; GET b", "OK; 9; 0; 1; 9; 1");
    rig.check("SWAPDB 0 1; KEYS *; GET a; SWAPDB 1 x; SWAPDB 1 16", "OK; [a]; 2; ERR; ERR");
    rig.check("SELECT 0; TTL a; PEXPIRE a 1; SELECT 1", "OK; 9; 1; OK");
    rig.clock.unix_ms += 2;
    rig.check("MOVE a 0", "1");
}

#[test]
fn a_copy_and_its_source_change_apart() {
    let mut rig = Rig::new();
    rig.call(&Vec::from_iter(
        ["RPUSH".into(), "a".into()].into_iter().chain((0..9000).map(|it| it.to_string())),
    ));
    rig.check("COPY a b; LPOP a; RPOP b; LINDEX a -1; LINDEX b 0", "1; 0; 8999; 8999; 0");
}

#[test]
fn a_transaction_selects_only_if_it_runs() {
    let mut rig = Rig::new();
    let queued = "OK; QUEUED; QUEUED; QUEUED";
    rig.check(
        "MULTI; SET a 0; SELECT 1; SET a 1; EXEC; GET a",
        &format!("{queued}; [OK OK OK]; 1"),
    );
    rig.check(
        "MULTI; SELECT 99; SELECT 0; PING; EXEC; GET a",
        &format!("{queued}; [ERR OK PONG]; 0"),
    );
    rig.check("MULTI; SELECT 1; DISCARD; GET a", "OK; QUEUED; OK; 0");
    rig.check("WATCH b; SET b 1; MULTI; SELECT 1; EXEC; GET a", "OK; OK; OK; QUEUED; nil; 0");
    rig.send_failing("MULTI; SELECT 1; GET a; EXEC", &[Some(Failure::NotApplied)]);
    assert_eq!(rig.transcript(rig.main), "OK; QUEUED; QUEUED; TRYAGAIN");
    rig.check("GET a", "0");
}

#[test]
fn a_watch_keeps_to_its_database() {
    for (change, outcome) in [
        ("SET a 2", "[]"),
        ("FLUSHDB", "[]"),
        ("SWAPDB 0 2", "[]"),
        ("SELECT 1; SET a 2", "nil"),
        ("SELECT 1; FLUSHDB", "nil"),
        ("SWAPDB 0 1", "nil"),
        ("COPY a b DB 1", "nil"),
    ] {
        let mut rig = Rig::new();
        let other = rig.open();
        rig.check("SET a 1; SELECT 1; SET a 1; WATCH a b; SELECT 5", "OK; OK; OK; OK; OK");
        rig.send(other, change);
        rig.transcript(other);
        rig.send(rig.main, "MULTI; EXEC");
        assert_eq!(rig.transcript(rig.main), format!("OK; {outcome}"), "{change}");
    }
}

#[test]
fn a_transaction_reads_all_keys_between_its_own_writes() {
    let mut rig = Rig::new();
    let commands = "DBSIZE; DEL a; KEYS *; SCAN 0; RANDOMKEY; SWAPDB 0 1; DBSIZE; SELECT 1; FLUSHALL; KEYS *; \
        SET c 1; KEYS *";
    let replies = "2 1 [b] [0 [b]] b OK 0 OK OK [] OK [c]";
    rig.check(
        &format!("MSET a 1 b 2; MULTI; {commands}; EXEC; DBSIZE"),
        &format!("OK; OK{}; [{replies}]; 1", "; QUEUED".repeat(12)),
    );
}

#[test]
fn a_transaction_walks_over_only_so_many_keys() {
    let mut rig = Rig::new();
    rig.send(rig.main, &format!("MULTI{}; EXEC", "; DBSIZE".repeat(140_000)));
    rig.settle();
    while rig.front.output(rig.main).len() < 140_000 * "+QUEUED\r\n:0\r\n".len() {
        rig.pass(1);
    }
    let Some(Value::Array(mut replies)) = rig.read(rig.main).pop() else { panic!() };
    assert_error(replies.pop().unwrap(), "too many keys");
    assert_eq!(replies[100_000], Value::Integer(0));
}

#[test]
fn any_key_can_be_the_random_one_but_none_that_is_overdue() {
    for (prefix, count) in [("", 2), ("", 50), ("{t}", 50)] {
        let mut rig = Rig::new();
        (0..count).for_each(|key| {
            rig.send(rig.main, &format!("SET {prefix}{key} 1; SET {prefix}x{key} 1 PX 1"))
        });
        rig.send(rig.main, "SELECT 1; SET elsewhere 1; SELECT 0");
        rig.transcript(rig.main);
        rig.clock.unix_ms += 2;
        let seen = BTreeSet::from_iter((0..count * 60).map(|_| show(&rig.call(&["RANDOMKEY"]))));
        assert_eq!(seen, (0..count).map(|key| format!("{prefix}{key}")).collect());
    }
}

#[test]
fn overdue_keys_are_swept_from_every_database() {
    let mut rig = Rig::new();
    rig.check(
        "SET a 1 EX 99; SELECT 3; SET a 1 PX 5; SELECT 15; SET a 1 PX 5",
        "OK; OK; OK; OK; OK",
    );
    rig.pass(2500);
    assert_eq!((rig.solo.store.totals().keys, rig.front.counters().swept_keys), (1, 2));
}

#[test]
fn a_flush_of_many_keys_leaves_the_other_databases() {
    let mut rig = Rig::new();
    for others in [1, 0] {
        (0..10_001).for_each(|key| rig.send(rig.main, &format!("SET {key} 1")));
        rig.send(
            rig.main,
            if others == 1 { "MOVE 0 1; SET 0 1" } else { "SELECT 1; DEL 0; SELECT 0" },
        );
        rig.transcript(rig.main);
        rig.check("FLUSHDB; DBSIZE", "OK; 0");
        assert_eq!((rig.solo.store.totals().keys, rig.solo.sweeps), (others, 1 - others));
    }
}

#[test]
fn restore_checks_its_options_and_its_payload() {
    let mut rig = Rig::new();
    rig.call(&["SET", "a", &"x".repeat(crate::store::MAX_VALUE_BYTES)]);
    let Value::Bulk(payload) = rig.call(&["DUMP", "a"]) else { panic!() };
    for (words, expected) in [
        ("a 0 $", "BUSYKEY"),
        ("a 0 junk", "BUSYKEY"),
        ("b 0 junk", "ERR"),
        ("b -1 $", "ERR"),
        ("b 0 $ FREQ 256", "ERR"),
        ("b 0 $ FREQ 1 IDLETIME 1", "ERR"),
        ("b 9000 $ IDLETIME 1", "OK"),
        ("a 1 $ ABSTTL REPLACE", "OK"),
    ] {
        let words =
            words.split(' ').map(|word| if word == "$" { &payload } else { word.as_bytes() });
        assert_eq!(
            show(&rig.call(&Vec::from_iter([&b"RESTORE"[..]].into_iter().chain(words)))),
            expected
        );
    }
    rig.check(
        "DUMP a; TTL b; STRLEN b; MEMORY USAGE b; OBJECT ENCODING b",
        "nil; 9; 4194304; 4194369; raw",
    );
}
