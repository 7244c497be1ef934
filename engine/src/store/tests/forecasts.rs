//! What the store tells the core of a command before it runs.

use std::collections::BTreeSet;

use super::random::Commands;
use super::*;

#[test]
fn no_reply_is_longer_than_its_forecast_whatever_is_queued_ahead() {
    for keys in [1, 2, 4, 30] {
        let (mut one, mut commands) = (One::default(), Commands::new(keys));
        for _ in 0..4000 {
            let (before, mut growth_bytes) = (one.shard.clone(), 0);
            for _ in 0..commands.below(6) {
                let (command, mut reply) = (commands.next(), Vec::new());
                let forecast = Store::forecast(&before, growth_bytes, &command);
                let worst = Store::forecast(&Shard::default(), usize::MAX / 4, &command);
                one.store.apply(&mut one.shard, &command, &mut reply);
                let bound = forecast.reply_bytes.min(worst.reply_bytes);
                assert!(reply.len() <= bound, "{:.200} {forecast:?}", hex(&command));
                growth_bytes += forecast.growth_bytes;
            }
        }
    }
}

#[test]
fn a_forecast_is_near_the_truth() {
    let (mut one, value) = (One::default(), "x".repeat(100_000));
    one.call(&["SET", "s", &value]);
    one.call(&["HSET", "h", "long", &value, "short", "1"]);
    let forecast = |shard, growth_bytes, command: &str| {
        let words: Vec<_> = command.split(' ').collect();
        Store::forecast(shard, growth_bytes, &translate(&words, 0, NOW_MS).unwrap().bytes)
    };
    for (command, values) in [
        ("GET s", 1),
        ("MGET s s s", 3),
        ("GETSET s 1", 1),
        ("HGET h long", 1),
        ("HGETALL h", 1),
        ("HGET h short", 0),
        ("GETRANGE s 5 9", 0),
        ("STRLEN s", 0),
        ("SET s 1 EX 9", 0),
    ] {
        let reply_bytes = forecast(&one.shard, 0, command).reply_bytes;
        assert!(reply_bytes.abs_diff(values * value.len()) < 512, "{command}: {reply_bytes}");
    }
    assert_eq!(forecast(&one.shard, 0, &format!("SET s {value}")).growth_bytes, 0);
    // A gateway keeps its fast path for the writes that can only have short replies.
    let empty = Shard::default();
    for command in ["SET s 1", "SET s 1 NX EX 9", "INCR n", "HSET h f 1", "DEL s"] {
        assert!(forecast(&empty, usize::MAX / 4, command).reply_bytes < 512, "{command}");
    }
}

#[test]
fn shards_have_the_same_digest_exactly_if_they_save_the_same() {
    for keys in [1, 3, 30] {
        let (mut one, mut commands) = (One::default(), Commands::new(keys));
        let (mut states, mut digests) = (BTreeSet::new(), BTreeSet::new());
        for _ in 0..2000 {
            one.apply(&commands.next());
            let (saved, mut loader) = (one.saved(), One::default());
            loader.load(&saved).unwrap();
            assert_eq!(Store::digest(&one.shard), Store::digest(&loader.shard));
            let digest = Store::digest(&one.shard).unwrap();
            assert_eq!(states.insert(xxh3_64_with_seed(&saved, 0)), digests.insert(digest));
        }
    }
}

#[test]
fn a_command_s_declared_keys_are_those_of_its_op() {
    for command in GROUPS.iter().flat_map(|group| group.1).flat_map(|op| op.commands) {
        let (spec, mut has_parsed) = (command.spec, false);
        for count in (1..6).filter(|count| spec.takes(*count)) {
            let is_key = |place| spec.keys.places(count).any(|key| key == place);
            let word = |place| if is_key(place) { format!("{{t}}{place}") } else { "1".into() };
            let words: Vec<_> =
                [spec.name.into()].into_iter().chain((1..count).map(word)).collect();
            let Ok(translated) = translate(&words, 0, NOW_MS) else { continue };
            has_parsed = true;
            let mut keys = Vec::new();
            let (logged, ..) = Logged::decode(&translated.bytes).unwrap();
            logged.for_each_key(|key| keys.push(String::from_utf8_lossy(key).into_owned()));
            keys.extend(decode_put(&translated.bytes).map(|put| put.0.escape_ascii().to_string()));
            assert_eq!(keys, spec.keys.places(count).map(word).collect::<Vec<_>>(), "{words:?}");
            // Only a write's handler is refused as a query.
            let mut reply = Vec::new();
            Store::default().read(&Shard::default(), &translated.bytes, &mut reply);
            assert_eq!(reply.ends_with(b"malformed command\r\n"), spec.class.writes(), "{words:?}");
        }
        assert!(has_parsed, "{}", spec.name);
    }
}
