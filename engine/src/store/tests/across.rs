//! Commands on several shards do what they would do if one shard held all their keys.

use super::random::Commands;
use super::*;

const SEED: u64 = u64::MAX - 7;

#[derive(Clone, Default)]
struct Many {
    store: Store,
    shards: BTreeMap<ShardId, Shard>,
}

impl Many {
    fn named(&self, ids: &[ShardId]) -> Vec<(ShardId, Shard)> {
        ids.iter().map(|id| (*id, self.shards.get(id).cloned().unwrap_or_default())).collect()
    }

    fn apply(&mut self, ids: &[ShardId], command: &[u8]) -> Vec<u8> {
        let (mut named, mut reply) = (self.named(ids), Vec::new());
        match &mut named[..] {
            [(_, shard)] => self.store.apply(shard, command, &mut reply),
            named => self.store.apply_across(named, command, &mut reply),
        }
        self.shards.extend(named);
        reply
    }

    fn forecast(&self, ids: &[ShardId], growth_bytes: usize, command: &[u8]) -> Forecast {
        match &self.named(ids)[..] {
            [(_, shard)] => Store::forecast(shard, growth_bytes, command),
            named => Store::forecast_across(&borrowed(named), growth_bytes, command),
        }
    }
}

fn borrowed(named: &[(ShardId, Shard)]) -> Vec<(ShardId, &Shard)> {
    named.iter().map(|(id, shard)| (*id, shard)).collect()
}

/// A command on unrelated keys, or a transaction of some: as one shard takes it, and as its own do.
fn next(commands: &mut Commands) -> (Vec<u8>, Vec<ShardId>, Vec<u8>) {
    let (mut ids, mut ops, mut command) = (Vec::new(), Vec::new(), Vec::new());
    let (count, now_ms) = (commands.below(8).saturating_sub(4) + 1, commands.tick());
    for _ in 0..count {
        let words = std::iter::repeat_with(|| commands.words()).find(|it| it[0] != "WATCH");
        let words: Vec<_> = words.unwrap().iter().map(|word| word.replace("{t}", "k")).collect();
        let translated = translate(&words, SEED, now_ms).unwrap();
        command = translated.bytes;
        command.truncate(command.len() - if translated.shards.len() > 1 { 10 } else { 0 });
        ids.extend(translated.shards);
        let stamp_bytes = if decode_put(&command).is_some() { 0 } else { 6 };
        (&command[..command.len() - stamp_bytes]).write(&mut ops);
    }
    if count > 1 {
        command.clear();
        let stamp = Stamp { now_ms, ..Stamp::default() };
        (op::head(97, 2), &b""[..], List(&ops), stamp).write(&mut command);
    }
    ids.sort_unstable();
    ids.dedup();
    let mut across = command.clone();
    if ids.len() > 1 {
        SEED.write(&mut across);
    }
    (command, ids, across)
}

#[test]
fn replies_and_totals_are_those_of_one_shard() {
    for keys in [2, 5, 30] {
        let (mut one, mut many, mut commands) =
            (One::default(), Many::default(), Commands::new(keys));
        for _ in 0..5000 {
            let (command, ids, across) = next(&mut commands);
            let (mut expected, mut reply) = (Vec::new(), Vec::new());
            let read = many.store.read_across(&borrowed(&many.named(&ids)), &across, &mut reply);
            assert_eq!(read, one.store.read(&one.shard, &command, &mut expected));
            reply.extend(many.apply(&ids, &across));
            one.store.apply(&mut one.shard, &command, &mut expected);
            assert!(reply == expected, "{:.200}", hex(&across));
            assert_eq!(many.store.totals(), one.store.totals());
        }
        for (id, shard) in &many.shards {
            assert!(shard.entries().all(|entry| shard_of(SEED, entry.key) == *id));
        }
    }
}

#[test]
fn no_reply_is_longer_than_its_forecast_whatever_is_queued_on_its_shards() {
    for keys in [2, 3, 6] {
        let (mut many, mut commands) = (Many::default(), Commands::new(keys));
        for _ in 0..3000 {
            let (before, mut growths) = (many.clone(), BTreeMap::<_, usize>::new());
            for _ in 0..commands.below(8) {
                let (_, ids, command) = next(&mut commands);
                let most = ids.iter().filter_map(|id| growths.get(id).copied()).max();
                let forecast = before.forecast(&ids, most.unwrap_or(0), &command);
                let worst = Store::forecast_across(&[], usize::MAX / 4, &command);
                let bound = forecast.reply_bytes.min(worst.reply_bytes);
                assert!(many.apply(&ids, &command).len() <= bound, "{:.200}", hex(&command));
                ids.iter().for_each(|id| *growths.entry(*id).or_default() += forecast.growth_bytes);
            }
        }
    }
}

#[test]
fn a_command_changes_no_shard_but_those_that_it_names() {
    let (mut many, malformed) = (Many::default(), format!("-{MALFORMED}\r\n").into_bytes());
    let [set, rename, flush] = [&["SET", "a", "1"][..], &["RENAME", "a", "b"], &["FLUSHALL"]]
        .map(|words| translate(words, SEED, NOW_MS).unwrap());
    many.apply(&set.shards, &set.bytes);
    let mut without_b = [set.shards[0], ShardId::new(0)];
    without_b.sort_unstable();
    assert_eq!(many.apply(&without_b, &rename.bytes), malformed);
    assert_eq!(many.apply(&set.shards, &rename.bytes), malformed);
    assert_eq!(many.apply(&set.shards, &flush.bytes), malformed);
    assert_eq!(many.apply(&[], &flush.bytes), malformed);
    assert_eq!(many.store.totals().keys, 1);
}
