//! The commands on HyperLogLogs.

mod estimate;
mod sketch;

use std::collections::BTreeSet;
use std::sync::LazyLock;

use estimate::{REGISTERS, Registers, estimate, observe};
use sketch::{DENSE_BYTES, Run, Sketch};

use super::strings::growth;
use crate::store::encoding::{Key, KeyList, List, tagged};
use crate::store::error::{Error, Refusal};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, Entry, View};
use crate::store::syntax::{Keyword, Syntax};
use crate::store::types::{Text, Variant};

/// More than a register takes in a reply of `PFDEBUG`.
const REGISTER_BYTES: usize = 8;

ops!(
    #[op(id = 376, version = 1, grows = |shard| growth(shard, &key, DENSE_BYTES))]
    #[command("pfadd", -2, Grow, Keys::ONE, "Adds elements to a HyperLogLog.", |s| Ok((s.key(), s.list(2))))]
    fn add(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        elements: List<'_>,
    ) -> Outcome {
        let entry = editor.get(&key);
        let (mut sketch, mut has_changed) = (sketch(entry)?, entry.is_none());
        for (index, value) in elements.iter().map(observe) {
            has_changed |= sketch.raise(index, value)?;
        }
        if has_changed {
            let bytes = sketch.into_stale();
            store(editor, &key, &bytes)?;
        }
        reply.flag(has_changed);
        Ok(())
    }

    /// Redis caches the count in the string. Here that would make every count a write.
    #[op(id = 377, version = 1)]
    #[command("pfcount", -2, Read, Keys::ALL, "Estimates how many different elements were added.",
        |s| Ok(s.keys()))]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let count = match keys.iter().next().filter(|_| keys.iter().nth(1).is_none()) {
            Some(key) => sketch(view.get(key))?.count()?,
            None => estimate(&union(keys, |key| view.get(key))?.0),
        };
        reply.integer(count as i64);
        Ok(())
    }

    /// The first key gets the union of all.
    #[op(id = 378, version = 1, grows = |shard| growth(shard, keys.iter().next().unwrap_or_default(), DENSE_BYTES))]
    #[command("pfmerge", -2, Grow, Keys::ALL, "Adds HyperLogLogs to another.", |s| Ok(s.keys()))]
    fn merge(editor: &mut Editor<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let (registers, are_sparse) = union(keys, |key| editor.get(key))?;
        let key = keys.iter().next().unwrap_or_default();
        let mut sketch = sketch(editor.get(key))?;
        if !are_sparse {
            sketch.make_dense()?;
        }
        for (index, value) in registers.into_iter().enumerate().filter(|register| register.1 > 0) {
            sketch.raise(index, value)?;
        }
        let bytes = sketch.into_stale();
        store(editor, key, &bytes).map(|()| reply.ok())
    }

    #[op(id = 379, version = 1, returns = |_| REGISTERS * REGISTER_BYTES,
        grows = |shard| growth(shard, &key, DENSE_BYTES))]
    #[command("pfdebug", 3, Grow, Keys::range(2, 2, 1), "Shows a HyperLogLog's insides, or makes it dense.",
        |s| Ok((parse_probe(&s)?, Key(s.word(2)))))]
    fn debug(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        probe: Probe,
        key: Key<'_>,
    ) -> Outcome {
        let mut sketch =
            sketch(Some(editor.get(&key).ok_or("ERR The specified key does not exist")?))?;
        let (registers, is_sparse) = (sketch.registers()?, sketch.is_sparse());
        reply.spend(REGISTERS * REGISTER_BYTES)?;
        match probe {
            Probe::Form => reply.simple(if is_sparse { "sparse" } else { "dense" }),
            Probe::Runs if !is_sparse => return Err("ERR HLL encoding is not sparse"),
            Probe::Runs => reply.bulk(Vec::from_iter(sketch.runs().map(describe)).join(" ")),
            Probe::Registers => {
                reply.array(REGISTERS);
                registers.iter().for_each(|value| reply.count((*value).into()));
            }
            Probe::MakeDense if !is_sparse => reply.flag(false),
            Probe::MakeDense => {
                sketch.make_dense()?;
                let bytes = sketch.into_stale();
                store(editor, &key, &bytes).map(|()| reply.flag(true))?;
            }
        }
        Ok(())
    }

    /// Its key is empty, and only gives it a shard to run on.
    #[op(id = 380, version = 1)]
    #[command("pfselftest", 1, Read, Keys::MOVABLE, "Checks the code of HyperLogLogs.", |_| Ok(Key(b"")))]
    fn test(_view: &mut View<'_>, reply: &mut Reply<'_>, _key: Key<'_>) -> Outcome {
        static OUTCOME: LazyLock<Outcome> = LazyLock::new(self_test);
        OUTCOME.map(|()| reply.ok())
    }
);

fn sketch(entry: Option<Entry<'_>>) -> Result<Sketch<'_>, Refusal> {
    Sketch::new(Text::of(entry)?)
}

fn store(editor: &mut Editor<'_>, key: &[u8], bytes: &[u8]) -> Outcome {
    let deadline_ms = editor.get(key).and_then(|old| old.deadline_ms);
    editor.set_string(key, bytes, deadline_ms)?;
    editor.note(Topic::String, "pfadd", key);
    Ok(())
}

/// The highest of each register, and whether all are sparse. A key is read once, however often it is named.
fn union<'a>(
    keys: KeyList<'_>,
    mut get: impl FnMut(&[u8]) -> Option<Entry<'a>>,
) -> Result<(Registers, bool), Refusal> {
    let (mut highest, mut are_sparse, mut seen) = ([0; REGISTERS], true, BTreeSet::new());
    for entry in keys.iter().filter(|key| seen.insert(*key)).filter_map(&mut get) {
        let sketch = sketch(Some(entry))?;
        highest
            .iter_mut()
            .zip(&sketch.registers()?)
            .for_each(|(most, own)| *most = (*own).max(*most));
        are_sparse &= sketch.is_sparse();
    }
    Ok((highest, are_sparse))
}

fn describe(run: Run) -> String {
    match run {
        Run { value: 0, length: length @ ..=64 } => format!("z:{length}"),
        Run { value: 0, length } => format!("Z:{length}"),
        Run { value, length } => format!("v:{value},{length}"),
    }
}

/// Both forms must hold the registers that they are given, and count within five standard errors.
fn self_test() -> Outcome {
    let (mut sketch, mut registers) = (Sketch::new(None)?, [0; REGISTERS]);
    for count in 1..=1u64 << 14 {
        let (index, value) = observe(&count.to_le_bytes());
        sketch.raise(index, value)?;
        registers[index] = value.max(registers[index]);
        if count.is_power_of_two()
            && (sketch.registers()? != registers
                || estimate(&registers).abs_diff(count) > 1 + count / 25)
        {
            return Err("TESTFAILED a HyperLogLog has the wrong registers or count");
        }
    }
    Ok(())
}

tagged! {
    enum Probe {
        0 => Form,
        1 => Runs,
        2 => Registers,
        3 => MakeDense,
    }
}

fn parse_probe(syntax: &Syntax<'_>) -> Result<Probe, Error> {
    match Keyword::new(syntax.word(1)).as_str() {
        "encoding" => Ok(Probe::Form),
        "decode" => Ok(Probe::Runs),
        "getreg" => Ok(Probe::Registers),
        "todense" => Ok(Probe::MakeDense),
        _ => Err(Error::quoting("ERR Unknown PFDEBUG subcommand '{}'", syntax.word(1))),
    }
}
