//! The checks that the commands of every type go through.

use std::ops::Range;

use super::*;

impl One {
    pub(super) fn run(&mut self, command: &str) -> Reply {
        self.call(&Vec::from_iter(command.split(' ')))
    }

    /// A replica that has loaded this one's shard, in pieces.
    pub(super) fn reloaded(&self, piece_bytes: usize) -> Self {
        let (mut saved, mut cursor, mut loader) = (Vec::new(), Vec::new(), Self::default());
        while !self.store.save_piece(&self.shard, &mut cursor, piece_bytes, &mut saved) {}
        assert!(saved == self.saved());
        loader.load(&saved).unwrap();
        assert_eq!(loader.store.totals(), self.store.totals());
        assert_eq!(Store::digest(&loader.shard), Store::digest(&self.shard));
        loader
    }
}

/// Each line is a command, its logged bytes and its reply. Lines are added and never changed.
/// A word that starts with `hex:` stands for bytes.
fn pinned(lines: &str) -> impl Iterator<Item = (Vec<u8>, &str)> {
    lines.lines().map(|line| {
        let command = line.split(" = ").next().unwrap();
        let bytes = |word: &str| word.strip_prefix("hex:").map_or(word.into(), unhex);
        (
            translate(&Vec::from_iter(command.split(' ').map(bytes)), 0, NOW_MS).unwrap().bytes,
            command,
        )
    })
}

/// Every op with one of these ids must have a line.
pub(super) fn check_pinned(lines: &str, ids: Range<u64>) {
    let (mut one, mut heads, mut changed) = (One::default(), Vec::new(), String::new());
    for ((bytes, command), line) in pinned(lines).zip(lines.lines()) {
        let mut reply = Vec::new();
        one.store.apply(&mut one.shard, &bytes, &mut reply);
        let reply = String::from_utf8(reply).unwrap().replace("\r\n", " ");
        let now = format!("{command} = {} {}\n", hex(&bytes), reply.trim_end());
        changed.extend((now.trim_end() != line).then_some(now));
        heads.push(u64::read(&mut roaming::split(&bytes).map_or(&bytes[..], |it| it.1)).unwrap());
    }
    assert!(changed.is_empty(), "these lines are not as pinned:\n{changed}");
    let ops = GROUPS.iter().flat_map(|group| group.1).filter(|op| ids.contains(&op.head));
    assert_eq!(ops.map(|op| op.head).find(|head| !heads.contains(head)), None);
}

/// Damage to pinned commands, and to the states that they make, is refused or harmless.
pub(super) fn check_damaged(lines: &str, rounds: usize) {
    let (mut one, mut random) = (One::default(), StdRng::seed_from_u64(1));
    for (command, _) in Vec::from_iter(pinned(lines)).iter().cycle().take(rounds) {
        one.apply(command);
        one.store.apply(&mut one.shard, &damage(command.clone(), &mut random), &mut Vec::new());
        let mut loader = one.reloaded(100);
        if loader.load(&damage(one.saved(), &mut random)).is_ok() {
            loader.apply(command);
        }
        if random.random_ratio(1, 200) {
            one = One::default();
        }
    }
}

/// Makes a word of a command from that of its form.
type Word = fn(&str, &mut StdRng) -> String;

/// A command of one of these forms, as text and as it is logged.
pub(super) fn random_command(forms: &str, word: Word, random: &mut StdRng) -> (String, Vec<u8>) {
    loop {
        let form = forms.split("; ").choose(random).unwrap();
        let words = Vec::from_iter(form.split(' ').map(|it| word(it, random)));
        let version = if random.random() { Version::Resp2 } else { Version::Resp3 };
        let stamp =
            Stamp { now_ms: NOW_MS + random.random_range(0..9999), version, ..Stamp::default() };
        if let Ok(translated) = crate::front::translate_stamped(&words, 0, stamp) {
            return (format!("{:.200}", words.join(" ")), translated.bytes);
        }
    }
}

/// Random commands get the same replies, within their forecasts, from a replica that applies them all and
/// from one that keeps loading.
pub(super) fn check_random(forms: &str, word: Word, rounds: usize) {
    let mut random = StdRng::seed_from_u64(1);
    let (mut applier, mut loader) = (One::default(), One::default());
    for round in 0..rounds {
        let (before, mut growth_bytes) = (applier.shard.clone(), 0);
        for _ in 0..random.random_range(1..8) {
            let ((words, command), mut replies) =
                (random_command(forms, word, &mut random), [Vec::new(), Vec::new()]);
            applier.store.apply(&mut applier.shard, &command, &mut replies[0]);
            loader.store.apply(&mut loader.shard, &command, &mut replies[1]);
            assert!(replies[0] == replies[1], "{words}");
            let (reply, length) = Reply::parse(&replies[0]).unwrap().unwrap();
            assert!(
                length == replies[0].len() && reply != Reply::Error(MALFORMED.into()),
                "{words}"
            );
            let forecast = Store::forecast(&before, growth_bytes, &command);
            let worst = Store::forecast(&Shard::default(), usize::MAX / 4, &command);
            assert!(length <= forecast.reply_bytes.min(worst.reply_bytes), "{words}");
            growth_bytes += forecast.growth_bytes;
        }
        assert_eq!(applier.store.totals(), loader.store.totals());
        if round % 20 == 0 {
            loader = applier.reloaded(4096);
        }
    }
}
