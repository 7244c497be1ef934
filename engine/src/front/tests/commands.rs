//! What a comparison with `redis-server` cannot show: shards, time, scans and newer commands.

use std::collections::BTreeSet;

use rand::prelude::*;

use super::*;
use crate::front::blocking::Form;

#[test]
fn conditions_compare_values() {
    let mut rig = Rig::new();
    rig.check(
        "SET a 1 IFEQ 0; SET a 1 IFNE 0; SET a 2 IFEQ 0 GET; SET a 2 IFEQ 1; SET a 3 IFNE 2",
        "nil; OK; 1; OK; nil",
    );
    rig.check(
        "SET a 3 IFEQ 2 NX; SET a 3 IFEQ; DELEX a IFEQ; DELEX a IFXX 2",
        "ERR; ERR; ERR; ERR",
    );
    rig.check("DELEX a IFEQ 1; DELEX a IFNE 2; DELEX a IFEQ 2; DELEX a IFNE 2", "0; 0; 1; 0");
    rig.check("HSET h f 1; SET h 1 IFEQ 1; DELEX h IFEQ 1; DELEX h", "1; WRONGTYPE; ERR; 1");
}

#[test]
fn watch_sees_changes_that_leave_no_trace() {
    for (before, between, commits) in [
        ("SET {t}a 1", "SET {t}a 2; SET {t}a 1", false),
        ("SET {t}a 1", "DEL {t}a; SET {t}a 1", false),
        ("PING", "SET {t}a 1; DEL {t}a", false),
        ("PING", "HSET {t}a f 1; HDEL {t}a f", false),
        ("PING", "SET {t}a 1; RENAME {t}a {t}b", false),
        ("SET {t}a 1 PX 5", "PING", false),
        ("SET {t}a 1; SET {t}b 1", "DEL {t}b; SET {t}c 1; SETNX {t}a 2", true),
        ("SET {t}a 1; DEL {t}a", "SET {t}b 1; DEL {t}a", true),
    ] {
        let mut rig = Rig::new();
        let other = rig.open();
        rig.send(other, before);
        rig.check("WATCH {t}a", "OK");
        rig.send(other, between);
        rig.pass(10);
        rig.check(
            "MULTI; SET {t}z 1; EXEC",
            if commits { "OK; QUEUED; [OK]" } else { "OK; QUEUED; nil" },
        );
    }
}

#[test]
fn a_key_that_was_seen_to_expire_stays_gone_for_a_slower_clock() {
    let mut rig = Rig::new();
    rig.check("SET a 1 PX 100; SET b 1 PX 100; HSET h f 1; PEXPIRE h 100", "OK; OK; 1; 1");
    rig.clock.unix_ms += 100;
    rig.check("GET a; PTTL a", "1; 0");
    rig.clock.unix_ms += 1;
    rig.check("GET a; HINCRBY h f 5; TTL h; KEYS *", "nil; 5; -1; [h]");
    rig.check("READONLY; GET b; READWRITE", "OK; nil; OK");
    rig.clock.unix_ms -= 50;
    rig.check("GET a; GET b", "nil; 1");
}

#[test]
fn keys_that_nobody_touches_are_swept() {
    let mut rig = Rig::with(Settings { node_index: 1, ..Settings::default() });
    for key in 0..3000 {
        rig.send(
            rig.main,
            &format!("SET {key} 1 PX 10; SET {{hot}}{key} 1 PX 10; SET kept{key} 1 EX 99"),
        );
    }
    rig.pass(1900);
    assert_eq!(rig.solo.store.totals().keys, 9000, "an earlier replica has the first chance");
    rig.pass(2000);
    assert_eq!((rig.solo.store.totals().keys, rig.front.counters().swept_keys), (3000, 6000));
}

/// Scans to the end, with `churn` between pages, and checks that no name comes twice.
fn scan(rig: &mut Rig, command: &str, mut churn: impl FnMut(&mut Rig)) -> BTreeSet<String> {
    let (mut cursor, mut names) = ("0".to_owned(), BTreeSet::new());
    loop {
        let words = command.replace('@', &cursor);
        let Value::Array(page) = rig.call(&words.split(' ').collect::<Vec<_>>()) else { panic!() };
        let Value::Array(found) = &page[1] else { panic!() };
        assert!(found.len() < 150, "{} names in a page", found.len());
        found.iter().for_each(|name| assert!(names.insert(show(name))));
        cursor = show(&page[0]);
        assert!(cursor.parse::<u64>().unwrap() < 1 << 53);
        if cursor == "0" {
            return names;
        }
        churn(rig);
    }
}

#[test]
fn scans_return_each_lasting_name_once() {
    let mut rig = Rig::new();
    let names = |form: &str, count| {
        (0..count).map(|n: u32| form.replace('@', &n.to_string())).collect::<BTreeSet<_>>()
    };
    let keys = &names("keep@", 500) | &names("keep{hot}@", 10);
    keys.iter().for_each(|key| _ = rig.call(&["SET", key, "1"]));
    names("keep@", 50).iter().for_each(|field| _ = rig.call(&["HSET", "keephash", field, "1"]));
    // The tag and the hash shrink from trees to flat runs while they are scanned.
    for (add, remove, command, expected) in [
        ("SET {hot}@ 1", "DEL {hot}@", "SCAN @ COUNT 7 MATCH k[a-f]?p* TYPE STRING", keys),
        (
            "HSET keephash @ 1",
            "HDEL keephash @",
            "HSCAN keephash @ COUNT 7 MATCH keep* NOVALUES",
            names("keep@", 50),
        ),
    ] {
        let other = rig.open();
        names(add, 400).iter().for_each(|command| rig.send(other, command));
        let mut removals = names(remove, 400).into_iter();
        let found = scan(&mut rig, command, |rig| {
            removals.by_ref().take(10).for_each(|command| rig.send(other, &command));
        });
        assert_eq!(found, expected);
    }
    rig.check(
        "SCAN x; SCAN 18446744073709551615; SCAN 0 COUNT 0; SCAN 0 MATCH",
        "ERR; ERR; ERR; ERR",
    );
}

#[test]
fn every_command_answers_any_arguments_exactly_once() {
    let words = [
        "",
        "0",
        "-1",
        "3",
        "a",
        "{a}b",
        "nx",
        "get",
        "ex",
        "count",
        "info",
        "*",
        "1e99999",
        "9223372036854775807",
        "-9223372036854775808",
    ];
    // These end the connection, reply once for each word, or wait.
    let is_left_out = |name: &str| {
        ["quit", "kcensus"].contains(&name)
            || name.ends_with("subscribe")
            || Form::of(name).is_some()
    };
    let names: Vec<_> = specs().map(|spec| spec.name).filter(|name| !is_left_out(name)).collect();
    let (mut rig, mut random) = (Rig::new(), StdRng::seed_from_u64(1));
    for _ in 0..60_000 {
        let mut command = vec![*names.choose(&mut random).unwrap()];
        command.extend((0..random.random_range(0..6)).map(|_| words.choose(&mut random).unwrap()));
        let reply = rig.call(&command);
        assert!(!format!("{reply:?}").contains("malformed"), "{command:?}");
    }
    rig.front.close(rig.main);
    assert_eq!((rig.front.counters().buffered_bytes, rig.front.counters().in_flight_bytes), (0, 0));
}

#[test]
fn the_manual_s_table_is_what_is_declared() {
    let mut table = String::from("| group | commands |\n|---|---|\n");
    let (commands, mut groups) = (crate::front::commands::all(), Vec::new());
    for group in commands.iter().map(|command| command.group) {
        if !groups.contains(&group) {
            groups.push(group);
            let members = commands.iter().filter(|command| command.group == group);
            let names: BTreeSet<_> = members.map(|command| command.spec.name).collect();
            let names = Vec::from_iter(names).join("`, `").to_uppercase();
            table += &format!("| {group} | `{names}` |\n");
        }
    }
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    assert!(manual.contains(&format!("{table}\n")), "docs/commands.md should have:\n{table}");
}

#[test]
fn a_transaction_s_times_count_from_exec() {
    let mut rig = Rig::new();
    rig.check(
        "MULTI; SET {t}a 1 PX 800; SETEX {t}b 1 1; SET {t}c 1; PEXPIRE {t}c 700; SET {t}d 1; \
         GETEX {t}d PX 600; TIME",
        &format!("OK{}", "; QUEUED".repeat(7)),
    );
    rig.pass(1200);
    rig.check("EXEC", "[OK OK OK 1 OK 1 [1800000001 200000]]");
    rig.check("PTTL {t}a; PTTL {t}b; PTTL {t}c; PTTL {t}d", "800; 1000; 700; 600");
}

#[test]
fn a_transaction_whose_own_answers_are_too_large_is_discarded() {
    let mut rig = Rig::limited(Limits { request_bytes: 2000, ..Limits::default() });
    rig.check("MULTI; SET a 1; COMMAND; EXEC; GET a", "OK; QUEUED; QUEUED; EXECABORT; nil");
}

#[test]
fn the_node_s_own_clock_stamps_and_sweeps_nothing() {
    let mut rig = Rig::new();
    rig.check("SET a 1 EX 1800", "OK");
    rig.clock.unix_ms += 3_600_000;
    rig.solo.clock_lag_ms = Some(3_600_000);
    rig.pass(3000);
    rig.check(
        "TIME; TTL a; KEYS *; SET b 1 EX 7; EXPIRETIME b",
        "[1800000003 0]; 1797; [a]; OK; 1800000010",
    );
}

#[test]
fn keys_lists_a_store_of_any_size_unless_the_reply_is_too_large() {
    let mut rig = Rig::new();
    (0..30_000).for_each(|key| rig.send(rig.main, &format!("SET {key} 1")));
    rig.transcript(rig.main);
    assert!(matches!(rig.call(&["KEYS", "*"]), Value::Array(keys) if keys.len() == 30_000));
    (0..2100).for_each(|key| _ = rig.call(&["SET", &format!("{key:x<16000}"), "1"]));
    assert_error(rig.call(&["KEYS", "*"]), "use SCAN");
    rig.check("KEYS 29999", "[29999]");
}

#[test]
fn a_later_replica_stands_back_while_keys_go_without_it_but_not_for_ever() {
    let mut rig = Rig::with(Settings { node_index: 1, ..Settings::default() });
    (0..10_000).for_each(|key| _ = rig.call(&["SET", &key.to_string(), "1", "EX", "1000"]));
    rig.check("SET brief 1 EX 1", "OK");
    let swept_after_s = (0..100).position(|second| {
        (0..100).for_each(|key| _ = rig.call(&["DEL", &(100 * second + key).to_string()]));
        rig.pass(1000);
        rig.front.counters().swept_keys > 0
    });
    assert!(matches!(swept_after_s, Some(20..70)), "{swept_after_s:?}");
}
