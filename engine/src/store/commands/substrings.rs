//! The commands that overwrite part of a string, and find what two have in common.

use crate::store::MAX_VALUE_BYTES;
use crate::store::encoding::{Key, tagged};
use crate::store::error::{Error, SYNTAX, VALUE_TOO_LARGE};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::subsequence::{self, Run};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::{Text, Variant};

use super::strings::{growth, length, text};

/// More than a [`Run`] takes in a reply.
const RUN_BYTES: usize = 64;

ops!(
    #[op(id = 352, version = 1, grows = |shard| growth(shard, &key, end(offset, bytes).min(MAX_VALUE_BYTES)))]
    #[command("setrange", 4, Grow, Keys::ONE, "Overwrites part of a string.",
        |s| Ok((s.key(), s.integer(2)?.try_into().or(Err(Error::Invalid("ERR offset is out of range")))?, s.word(3))))]
    fn set_range(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        offset: u64,
        bytes: &[u8],
    ) -> Outcome {
        let mut length = text(editor.get(&key))?.len();
        if !bytes.is_empty() {
            if end(offset, bytes) > MAX_VALUE_BYTES {
                return Err(VALUE_TOO_LARGE);
            }
            editor.change(&key, |text: &mut Text| text.write(offset as usize, bytes))?;
            editor.note(Topic::String, "setrange", &key);
            length = length.max(end(offset, bytes));
        }
        reply.count(length);
        Ok(())
    }

    #[op(id = 353, version = 1,
        returns = |shard| RUN_BYTES * length(shard, &one).min(length(shard, &other)).min(subsequence::MAX_BYTES))]
    #[command("lcs", -3, Read, Keys::TWO, "Finds the longest common subsequence of two strings.",
        |s| Ok((s.key(), Key(s.word(2)), parse_wanted(&s)?)))]
    fn compare(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        one: Key<'_>,
        other: Key<'_>,
        wanted: Wanted,
    ) -> Outcome {
        let mut get = |key| {
            Text::of(view.get(key)).or(Err("ERR The specified keys must contain string values"))
        };
        let (one, other) = (get(&one)?.unwrap_or_default(), get(&other)?.unwrap_or_default());
        let mut runs = subsequence::longest_common(one, other)?;
        let length = runs.iter().map(|run| run.length).sum();
        match wanted {
            Wanted::Length => reply.count(length),
            Wanted::Bytes => {
                let runs = runs.iter().rev().map(|run| &one[run.starts[0]..][..run.length]);
                reply.value(Some(&Vec::from_iter(runs).concat()))?;
            }
            Wanted::Runs { shortest, with_lengths } => {
                runs.retain(|run| run.length as u64 >= shortest);
                reply.spend(runs.len() * RUN_BYTES)?;
                reply.map(2);
                reply.bulk("matches");
                reply.array(runs.len());
                runs.iter().for_each(|run| write_run(run, with_lengths, reply));
                reply.bulk("len");
                reply.count(length);
            }
        }
        Ok(())
    }
);

fn end(offset: u64, bytes: &[u8]) -> usize {
    (offset as usize).saturating_add(bytes.len())
}

fn write_run(run: &Run, with_length: bool, reply: &mut Reply<'_>) {
    reply.array(2 + usize::from(with_length));
    for start in run.starts {
        reply.array(2);
        reply.count(start);
        reply.count(start + run.length - 1);
    }
    if with_length {
        reply.count(run.length);
    }
}

tagged! {
    enum Wanted {
        0 => Bytes,
        1 => Length,
        2 => Runs { shortest: u64, with_lengths: bool },
    }
}

fn parse_wanted(syntax: &Syntax<'_>) -> Result<Wanted, Error> {
    let (mut length, mut runs, mut shortest, mut with_lengths) = (false, false, 0, false);
    let mut words = syntax.arguments.skip(3).iter();
    while let Some(word) = words.next() {
        match Keyword::new(word).as_str() {
            "len" => length = true,
            "idx" => runs = true,
            "withmatchlen" => with_lengths = true,
            "minmatchlen" => shortest = integer(words.next().ok_or(SYNTAX)?)?.max(0) as u64,
            _ => return Err(SYNTAX),
        }
    }
    match (length, runs) {
        (false, false) => Ok(Wanted::Bytes),
        (true, false) => Ok(Wanted::Length),
        (false, true) => Ok(Wanted::Runs { shortest, with_lengths }),
        (true, true) => {
            Err(Error::Invalid("ERR If you want both the length and indexes, please just use IDX."))
        }
    }
}
