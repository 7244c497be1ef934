mod across;
mod bits;
mod collections;
mod databases;
mod dumps;
mod events;
mod forecasts;
mod harness;
mod pieces;
mod random;
mod replay;
mod streams;

use std::collections::BTreeMap;

use kcensus_codec::resp::Value as Reply;
use rand::prelude::*;

use super::error::REPLY_TOO_LARGE;
use super::types::Value;
use super::*;
use crate::front::translate;

const NOW_MS: u64 = 1_800_000_000_000;

/// A store of one shard.
#[derive(Default)]
struct One {
    store: Store,
    shard: Shard,
}

impl One {
    fn apply(&mut self, command: &[u8]) -> Reply {
        let mut reply = Vec::new();
        self.store.apply(&mut self.shard, command, &mut reply);
        let (value, length) = Reply::parse(&reply).unwrap().unwrap();
        assert_eq!(length, reply.len());
        value
    }

    fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Reply {
        self.apply(&translate(words, 0, NOW_MS).unwrap().bytes)
    }

    fn saved(&self) -> Vec<u8> {
        let mut saved = Vec::new();
        self.store.save(&self.shard, &mut saved);
        saved
    }

    fn load(&mut self, saved: &[u8]) -> Result<(), BadShard> {
        self.store.load(&mut self.shard, saved)
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

/// Each line is a command and its bytes. Logs hold such bytes, so lines are added and never changed.
/// A command in parentheses is now logged as a later version.
/// The state after them is pinned too, so a new write's lines end by deleting its key.
fn golden_commands() -> impl Iterator<Item = (Vec<u8>, &'static str)> {
    include_str!("../commands-v1.txt").lines().map(|line| {
        let (command, bytes) = line.split_once(" = ").unwrap();
        if command.starts_with('(') {
            return (unhex(bytes), bytes);
        }
        let words: Vec<_> = command.split(' ').collect();
        (translate(&words, 0, NOW_MS).unwrap().bytes, bytes)
    })
}

#[test]
fn the_stored_formats_are_fixed() {
    let mut one = One::default();
    for (bytes, expected) in golden_commands() {
        assert_eq!(hex(&bytes), expected);
        assert!(!matches!(one.apply(&bytes), Reply::Error(_)), "{expected}");
    }
    let transaction = b"\x61\x06\x03{k}\x7f\x01\x0e\x07\x62\x05+hi\r\n\x05\x04\x03{k}\x03";
    assert_eq!(
        one.apply(transaction),
        Reply::Array(vec![Reply::Simple("hi".into()), Reply::Bulk("w".into())])
    );
    assert_eq!(
        hex(&one.saved()),
        concat!(
            "010a",
            "037b6b7d1300000177",
            "047b6b7d610ba8e6f1c2b134000131",
            "047b6b7d630d0000052d36392e35",
            "047b6b7d6812000109016601330165023132"
        )
    );
    assert_eq!(
        one.store.totals(),
        Totals { keys: 4, expiring_keys: 1, bytes: 411, digest: 6618877534231711266 }
    );
    let shards =
        ["a", "{a}b", "b{a}{c}", "{}a", "a{"].map(|key| shard_of(7, key.as_bytes()).number());
    assert_eq!(shards, [10657940, 10657940, 10657940, 346950, 11059066]);
}

#[test]
fn so_are_those_of_watches_flushes_and_commands_on_several_shards() {
    let logged = |words: &[&str]| hex(&translate(words, 300, NOW_MS).unwrap().bytes);
    assert_eq!(logged(&["FLUSHALL"]), "800180c0e285e368");
    assert_eq!(logged(&["DEL", "a", "b"]), "20040161016280c0e285e368ac02");
    let (mut one, mut transaction) = (One::default(), Vec::new());
    one.store.set_sweeps(5);
    one.call(&["SET", "k", "v"]);
    assert_eq!(one.call(&["WATCH", "k"]), Reply::Bulk(b"\x01k\x05\x01\x01".into()));
    Batch::default().log(b"\x01k\x05\x01\x01", Stamp::default(), &mut transaction);
    assert_eq!(hex(&transaction), "e10805016b0501010000");
    assert_eq!(one.apply(&transaction), Reply::Array(Vec::new()));
}

fn damage(mut bytes: Vec<u8>, random: &mut StdRng) -> Vec<u8> {
    let place = random.random_range(0..bytes.len());
    match random.random_range(0..3) {
        0 => bytes.truncate(place),
        1 => bytes[place] = random.random_range(0..100),
        _ => bytes.insert(place, random.random()),
    }
    bytes
}

#[test]
fn damaged_bytes_are_refused_or_harmless() {
    let (mut one, mut random) = (One::default(), StdRng::seed_from_u64(1));
    let commands: Vec<_> = golden_commands().map(|golden| golden.0).collect();
    let mut damage = |bytes| damage(bytes, &mut random);
    assert_eq!(one.apply(b""), Reply::Error(MALFORMED.into()));
    for (round, command) in commands.iter().cycle().take(40_000).enumerate() {
        one.apply(command);
        let damaged = damage(command.clone());
        one.store.read(&one.shard, &damaged, &mut Vec::new());
        one.store.scan([(ShardId::new(0), &one.shard)].into_iter(), &damaged, &mut Vec::new());
        one.store.apply(&mut one.shard, &damaged, &mut Vec::new());
        let saved = one.saved();
        if one.load(&damage(saved.clone())).is_err() {
            assert_eq!(one.saved(), saved);
        }
        if round % 200 == 0 {
            one.load(b"\x01\0").unwrap();
            assert_eq!(one.store.totals(), Totals::default());
        }
    }
}

type Fields = BTreeMap<Vec<u8>, Vec<u8>>;

/// A string is a hash with only the empty field.
#[derive(Default)]
struct Model(BTreeMap<Vec<u8>, Fields>);

impl Model {
    /// Makes a random change, and returns its command. Sizes straddle the bounds between forms.
    fn change(&mut self, random: &mut StdRng, keys: u32) -> Vec<Vec<u8>> {
        let mut name = |kind: &str, count| {
            format!("{{t}}{kind}{}", random.random_range(0..count)).into_bytes()
        };
        let (string, other, hash, field) =
            (name("s", keys), name("s", keys), name("h", 2), name("f", keys * 9));
        let value = vec![random.random(); *[0, 1, 3, 13, 14, 15, 30, 3000].choose(random).unwrap()];
        let words: &[&[u8]] = match random.random_range(0..10) {
            0 | 1 => {
                self.0.insert(string.clone(), [(Vec::new(), value.clone())].into());
                &[b"SET", &string, &value]
            }
            2 => {
                self.0
                    .entry(string.clone())
                    .or_default()
                    .entry(Vec::new())
                    .or_default()
                    .extend(&value);
                &[b"APPEND", &string, &value]
            }
            3 => {
                self.0.remove(&string).map(|moved| self.0.insert(other.clone(), moved));
                &[b"RENAME", &string, &other]
            }
            4 => {
                let key = if random.random_ratio(1, keys * keys + 1) { &hash } else { &string };
                self.0.remove(key);
                &[b"DEL", key]
            }
            5 => &[b"EXPIRE", if random.random() { &hash } else { &string }, b"99"],
            6 | 7 => {
                let value = &value[..value.len() % 2999];
                self.0.entry(hash.clone()).or_default().insert(field.clone(), value.to_vec());
                &[b"HSET", &hash, &field, value]
            }
            _ => {
                self.0.entry(hash.clone()).or_default().remove(&field);
                self.0.retain(|_, fields| !fields.is_empty());
                &[b"HDEL", &hash, &field]
            }
        };
        words.iter().map(|word| word.to_vec()).collect()
    }

    fn of(shard: &Shard) -> Self {
        let fields = |value| match value {
            Value::String(bytes) => [(Vec::new(), bytes.to_vec())].into(),
            Value::Hash(hash) => {
                hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect()
            }
            _ => unreachable!(),
        };
        Self(shard.entries().map(|entry| (entry.key.to_vec(), fields(entry.value))).collect())
    }
}

#[test]
fn a_replica_that_loads_agrees_with_one_that_applies_and_with_a_model() {
    for keys in [1, 2, 6, 22, 40] {
        let mut random = StdRng::seed_from_u64(keys.into());
        let (mut model, mut applier, mut loader) =
            (Model::default(), One::default(), One::default());
        for step in 0..4000 {
            let command = model.change(&mut random, keys);
            assert_eq!(applier.call(&command), loader.call(&command));
            let saved = applier.saved();
            assert!(
                saved == loader.saved() && Model::of(&applier.shard).0 == model.0,
                "{keys}: {step}"
            );
            if step % 7 == 0 {
                loader = One::default();
                loader.load(&saved).unwrap();
            }
            assert_eq!(applier.store.totals(), loader.store.totals(), "{keys}: {step}");
            assert_eq!(applier.shard.version(), loader.shard.version());
        }
    }
}

#[test]
fn the_digest_tells_contents_apart_whatever_their_history() {
    let digest = |commands: &str| {
        let mut one = One::default();
        commands
            .split("; ")
            .for_each(|command| _ = one.call(&command.split(' ').collect::<Vec<_>>()));
        one.store.totals().digest
    };
    assert_eq!(
        digest("SET a 12; HSET h f 1 g 2"),
        digest("HSET h g 2 f 1; SET x 1; INCR a; APPEND a 2; DEL x")
    );
    let states = [
        "SET a b",
        "SET b a",
        "SET a b EX 9",
        "SET a b EX 8",
        "HSET a b c",
        "HSET a c b",
        "SET a ",
        "DEL a",
    ];
    assert_eq!(std::collections::BTreeSet::from(states.map(digest)).len(), states.len());
}

#[test]
fn versions_outgrow_the_inline_form() {
    for version in [(1 << 22) - 1, u64::from(u32::MAX)] {
        let mut saved = vec![1];
        version.write(&mut saved);
        let mut one = One::default();
        one.load(&saved).unwrap();
        one.call(&["SET", "12345678", "12345678"]);
        assert_eq!((one.shard.version(), one.shard.removed_version()), (version + 1, version));
    }
}

#[test]
fn a_value_that_is_overwritten_in_place_is_as_one_written_afresh() {
    const KEY: &str = "a key too long to be inline";
    for length in [0, 8, 600, 4096, 4097] {
        let mut one = One::default();
        for version in 1..300 {
            let value = ["a", "b", "c"][version as usize % 3].repeat(length);
            let command = ["SET", KEY, &value, "EX", "9"];
            let command = &command[..if version % 50 == 0 { 5 } else { 3 }];
            let mut afresh = One::default();
            one.call(command);
            afresh.call(command);
            assert_eq!((one.shard.version(), one.store.totals()), (version, afresh.store.totals()));
            assert_eq!(Model::of(&one.shard).0, Model::of(&afresh.shard).0);
        }
    }
}

#[test]
fn a_value_that_is_overwritten_in_place_leaves_its_neighbours_alone() {
    // Long blocks keep a digest, and with 36 repeats a block is now long and now short.
    for repeats in [1, 36, 300] {
        let values = ["00", "11", "22", "33", "444"].map(|value| value.repeat(repeats));
        let mut one = One::default();
        let mut pairs = ["{t}a", "{t}b", "{t}c"].map(|key| [key, &values[0]]);
        one.call(&[&["MSET"], pairs.as_flattened()].concat());
        let mut random = StdRng::seed_from_u64(1);
        for version in 2..600 {
            let pair = &mut pairs[random.random_range(0..3)];
            pair[1] = values.choose(&mut random).unwrap();
            one.call(&[if version % 5 == 0 { "GETSET" } else { "SET" }, pair[0], pair[1]]);
            let mut afresh = One::default();
            afresh.call(&[&["MSET"], pairs.as_flattened()].concat());
            assert_eq!((one.shard.version(), one.store.totals()), (version, afresh.store.totals()));
            assert_eq!(Model::of(&one.shard).0, Model::of(&afresh.shard).0);
        }
    }
}

#[test]
fn only_in_format_1_does_a_full_shard_refuse_growth_and_then_whole() {
    let (mut one, value) = (One::default(), "x".repeat(MAX_VALUE_BYTES));
    (0..7).for_each(|key| {
        assert_eq!(one.call(&["SET", &format!("{{t}}{key}"), &value]), Reply::Simple("OK".into()))
    });
    let (full, part) = (one.store.totals(), &value[..3 << 20]);
    let replay = |one: &mut One, words: &[&str]| {
        let (command, mut reply) = (translate(words, 0, NOW_MS).unwrap().bytes, Vec::new());
        one.store.apply_format_1(&mut one.shard, &command, &mut reply);
        String::from_utf8(reply).unwrap()
    };
    for command in [
        &["SET", "{t}a", part, "GET"][..],
        &["SET", "{t}a", part],
        &["MSET", "{t}a", "1", "{t}b", part],
        &["HSET", "{t}h", "a", "1", "b", part],
        &["APPEND", "{t}a", part],
    ] {
        assert!(replay(&mut one, command).contains("30 MiB"));
        assert_eq!(one.store.totals(), full);
        let mut today = One { store: one.store.clone(), shard: one.shard.clone() };
        today.call(command);
        assert!(today.store.totals().bytes > 30 << 20);
    }
    assert_eq!(replay(&mut one, &["SET", "{t}0", part]), "+OK\r\n");
}

#[test]
fn floats_add_as_in_redis() {
    let add = |left: &str, right: &str| {
        float::add(float::parse(left.as_bytes())?, float::parse(right.as_bytes())?).ok()
    };
    for (left, right, sum) in [
        ("0.1", "0.2", "0.3"),
        ("5.0e3", "-2.0e2", "4800"),
        ("1000.1", "0.1", "1000.19999999999999996"),
        ("-1e-30", "0", "0"),
        ("1e30", ".0", "1000000000000000000024696061952"),
    ] {
        assert_eq!(add(left, right).as_deref(), Some(sum));
    }
    for bad in ["", " 1", "nan", "inf", "1e5000", "1e-5000", "1e99999999999999999999", "1..", "e"] {
        assert_eq!(add(bad, "1"), None, "{bad:?}");
    }
}

#[test]
fn patterns_match_as_in_redis() {
    let many_stars = "*a".repeat(100) + "b";
    for (pattern, matched, unmatched) in [
        ("h?l*o", "hello", "hlo"),
        ("*ab*ab", "aabxabab", "aabxaba"),
        ("[^a-c][z-x\\]]", "d]", "by"),
        ("a\\*", "a*", "ab"),
        ("[ab", "a", "["),
        (&many_stars, &("a".repeat(500) + "b"), &"a".repeat(500)),
    ] {
        assert!(glob::matches(pattern.as_bytes(), matched.as_bytes()), "{pattern}");
        assert!(!glob::matches(pattern.as_bytes(), unmatched.as_bytes()), "{pattern}");
    }
}
