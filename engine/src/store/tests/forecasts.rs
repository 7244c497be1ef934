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
    assert_eq!(forecast(&one.shard, 0, "SET s short").growth_bytes, 0);
    assert_eq!(forecast(&one.shard, 2, "SET new short").growth_bytes, 3);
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

/// Commands that do not parse if each word but the keys is 1, or whose keys move. `K` is a key.
const EXAMPLES: &str = "linsert K before 1 1; lmove K K left left; blmove K K left left 1; lmpop 2 K K left; \
    blmpop 1 2 K K left; sintercard 2 K K; zmpop 2 K K min; bzmpop 1 2 K K min; zrangebylex K - +; \
    zrevrangebylex K - +; zlexcount K - +; zremrangebylex K - +; zunion 2 K K; zinter 2 K K; zdiff 2 K K; \
    zunionstore K 2 K K; zinterstore K 2 K K; zdiffstore K 2 K K; zintercard 2 K K; sort K store K; sort_ro K; \
    object encoding K; memory usage K; xread streams K K 0 0; xreadgroup group 1 1 streams K K 0 0; \
    xtrim K maxlen 1; xgroup destroy K 1; xinfo stream K; eval 1 2 K K 1; eval_ro 1 2 K K 1; \
    evalsha 0123456789012345678901234567890123456789 1 K; fcall 1 2 K K 1; fcall_ro 1 2 K K 1; script flush; \
    evalsha_ro 0123456789012345678901234567890123456789 1 K; function flush; bitop and K K K; pfdebug getreg K; \
    georadius K 1 1 1 m store K; georadius_ro K 1 1 1 m; georadiusbymember K 1 1 m store K; \
    georadiusbymember_ro K 1 1 m; geosearch K frommember 1 byradius 1 m; \
    geosearchstore K K frommember 1 byradius 1 m; import status";

#[test]
fn a_command_s_declared_keys_are_those_of_its_op() {
    let mut wrong = Vec::new();
    for command in GROUPS.iter().flat_map(|group| group.1).flat_map(|op| op.commands) {
        let (spec, mut has_parsed) = (command.spec, false);
        let is_declared = |place, count| spec.keys.places(count).any(|key| key == place);
        let plain = |count| {
            let word = |place| if is_declared(place, count) { "K" } else { "1" };
            Vec::from_iter([spec.name].into_iter().chain((1..count).map(word)))
        };
        let examples = EXAMPLES.split("; ").map(|example| Vec::from_iter(example.split(' ')));
        let mut forms = Vec::from_iter(examples.filter(|form| form[0] == spec.name));
        if forms.is_empty() {
            forms.extend((1..8).filter(|count| spec.takes(*count)).map(plain));
        }
        for form in forms {
            let word = |place: usize| form[place].replace('K', &format!("{{t}}{place}"));
            let words = Vec::from_iter((0..form.len()).map(word));
            let Ok(translated) = translate(&words, 0, NOW_MS) else { continue };
            has_parsed = true;
            let mut keys = Vec::new();
            let (logged, ..) = Logged::decode(&translated.bytes).unwrap();
            logged.for_each_key(|key| keys.push(String::from_utf8_lossy(key).into_owned()));
            keys.extend(decode_put(&translated.bytes).map(|put| put.0.escape_ascii().to_string()));
            // One that needs no key may name the empty one, to have a shard to run on.
            keys.retain(|key| !key.is_empty());
            let places = Vec::from_iter((0..form.len()).filter(|place| form[*place] == "K"));
            let moves = [Keys::MOVABLE, Keys::ROAMING].contains(&spec.keys);
            let are_placed = moves || spec.keys.places(form.len()).eq(places.iter().copied());
            // Only a write's handler is refused as a query.
            let mut reply = Vec::new();
            Store::default().read(&Shard::default(), &translated.bytes, &mut reply);
            let is_classed = reply.ends_with(b"malformed command\r\n") == spec.class.writes();
            if !are_placed || !is_classed || keys != Vec::from_iter(places.into_iter().map(word)) {
                wrong.push(format!("{words:?} has {keys:?}, and reads {}", reply.escape_ascii()));
            }
        }
        // Some that name no key need a session.
        wrong.extend(
            (!has_parsed && spec.keys != Keys::NONE)
                .then(|| format!("{} needs an example", spec.name)),
        );
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
