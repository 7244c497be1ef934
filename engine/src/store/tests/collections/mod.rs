//! Lists, sets and sorted sets.

mod extremes;
mod formats;
mod model;
mod scale;

use super::*;

impl One {
    /// The strings of a reply that is an array of them.
    fn strings(&mut self, command: &str) -> Vec<String> {
        strings(self.run(command))
    }

    /// Gives a key this many items, which are the numbers from 0 on after `prefix`.
    fn fill(&mut self, command: &str, prefix: &str, count: usize) {
        for first in (0..count).step_by(1000) {
            let item = |number| match &command[..4] {
                "ZADD" | "HSET" => format!(" {number} {prefix}{number}"),
                _ => format!(" {prefix}{number}"),
            };
            let items = String::from_iter((first..count.min(first + 1000)).map(item));
            assert!(matches!(self.run(&format!("{command}{items}")), Reply::Integer(_)));
        }
    }
}

fn strings(reply: Reply) -> Vec<String> {
    let Reply::Array(items) = reply else { panic!("{reply:?}") };
    Vec::from_iter(items.iter().map(|it| String::from_utf8_lossy(it.as_bytes().unwrap()).into()))
}

#[test]
fn a_list_s_digest_follows_its_order() {
    let digests = ["a b a c a", "a c a b a", "a a a b c", "a b a c"].map(|elements| {
        let mut one = One::default();
        one.run(&format!("RPUSH l {elements}"));
        one.store.totals().digest
    });
    assert_eq!(std::collections::BTreeSet::from(digests).len(), digests.len());
}

#[test]
fn a_scan_returns_what_stays_exactly_once_while_the_rest_comes_and_goes() {
    for (add, remove, scan) in [("SADD k", "SREM k", "SSCAN"), ("ZADD k", "ZREM k", "ZSCAN")] {
        let (mut one, mut seen, mut cursor) = (One::default(), Vec::new(), "0".to_owned());
        one.fill(add, "stays", 30);
        one.fill(add, "", 3000);
        for page in 0.. {
            let Reply::Array(mut parts) = one.run(&format!("{scan} k {cursor} COUNT 40")) else {
                panic!()
            };
            seen.extend(strings(parts.remove(1)).into_iter().filter(|it| it.starts_with("stays")));
            cursor = strings(Reply::Array(parts)).remove(0);
            if cursor == "0" {
                assert!(page > 5);
                break;
            }
            // It is small again by the time that the scan ends.
            (0..150)
                .for_each(|item| _ = one.run(&format!("{remove} {}", 2999 - page * 150 - item)));
            one = one.reloaded(999);
        }
        seen.sort_by_key(|member| member[5..].parse::<u32>().unwrap());
        assert_eq!(seen, Vec::from_iter((0..30).map(|number| format!("stays{number}"))));
    }
}

#[test]
fn every_member_is_as_likely_to_be_chosen() {
    let (mut one, mut counts) = (One::default(), BTreeMap::<_, u32>::new());
    one.fill("SADD s", "", 5);
    for seed in 0..6000 {
        let command = translate(&["SRANDMEMBER", "s", "3"], 0, NOW_MS + seed).unwrap();
        *counts.entry(strings(one.apply(&command.bytes))).or_default() += 1;
    }
    assert_eq!(counts.len(), 5 * 4 * 3);
    assert!(counts.values().all(|count| (60..140).contains(count)), "{counts:?}");
}

#[test]
fn nothing_is_taken_that_a_reply_cannot_hold() {
    let (mut one, value) = (One::default(), "x".repeat(MAX_VALUE_BYTES - 1));
    for number in 0..9 {
        for add in ["RPUSH {t}l", "SADD {t}s", "ZADD {t}z 1"] {
            one.run(&format!("{add} {value}{number}"));
        }
    }
    let totals = one.store.totals();
    for command in [
        "LPOP {t}l 9",
        "LMPOP 1 {t}l RIGHT COUNT 9",
        "SPOP {t}s 9",
        "ZPOPMIN {t}z 9",
        "ZMPOP 1 {t}z MAX COUNT 9",
        "SRANDMEMBER {t}s -9223372036854775807",
    ] {
        assert_eq!(one.run(command), Reply::Error(REPLY_TOO_LARGE.into()), "{command}");
        assert_eq!(one.store.totals(), totals);
    }
}

#[test]
fn a_backup_s_parts_rebuild_a_value_even_if_some_are_sent_again() {
    let (mut one, mut restored) = (One::default(), One::default());
    for add in ["RPUSH {t}l", "SADD {t}s", "ZADD {t}z"] {
        one.fill(add, "item", 2500);
    }
    one.run("ZADD {t}z -inf a 0.1 b 4.9e-324 c");
    let saved = one.saved();
    let mut entries = Shard::saved_entries(&saved).unwrap();
    while let Some(entry) = Entry::read(&mut entries) {
        let parts = entry.divided(5000);
        assert!(parts.len() > 3);
        for part in parts.chunks(2).flat_map(|batch| batch.iter().chain(batch)) {
            let mut bytes = Vec::new();
            part.write(&mut bytes);
            let part = Entry::read(&mut &*bytes).unwrap();
            assert!(part.value.is_well_formed());
            part.rebuild(&mut |words| assert!(!matches!(restored.call(words), Reply::Error(_))));
        }
    }
    assert_eq!(restored.store.totals(), one.store.totals());
}

#[test]
fn an_overdue_key_that_sort_finds_by_a_pattern_is_removed() {
    for command in ["SORT", "SORT_RO"] {
        let mut one = One::default();
        one.run("RPUSH {t}l 1");
        one.run("SET {t}w1 weight PX 5");
        let sort = translate(&[command, "{t}l", "GET", "{t}w*"], 0, NOW_MS + 9).unwrap().bytes;
        assert_eq!(one.apply(&sort), Reply::Array(vec![Reply::Null]));
        assert_eq!(one.run("GET {t}w1"), Reply::Null, "even with an earlier stamp");
    }
}
