//! What the words of a blocking command say: its keys, how long it waits, and for what.

use std::ops::Range;
use std::time::Duration;

use kcensus_codec::resp::{Arguments, parse_integer};

use crate::store::Demand;
use crate::store::syntax::{Keyword, timeout_ms};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::front) enum Form {
    /// Keys, then the timeout.
    Pop(Demand<'static>),
    /// A source, and the timeout last.
    Move,
    /// The timeout, then counted keys.
    PopMany(Demand<'static>),
    Read,
    ReadGroup,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    pub form: Form,
    /// Zero is for ever.
    pub timeout: Duration,
    /// The places of the keys that it waits for. A stream's id is as many places after it as there are keys.
    pub keys: Range<usize>,
    /// The most elements that it takes from other waiters.
    pub appetite: u32,
    /// The place of a group's name.
    group: usize,
}

impl Form {
    pub fn of(command: &str) -> Option<Self> {
        Some(match command {
            "blpop" | "brpop" => Self::Pop(Demand::List),
            "bzpopmin" | "bzpopmax" => Self::Pop(Demand::SortedSet),
            "blmove" | "brpoplpush" => Self::Move,
            "blmpop" => Self::PopMany(Demand::List),
            "bzmpop" => Self::PopMany(Demand::SortedSet),
            "xread" => Self::Read,
            "xreadgroup" => Self::ReadGroup,
            _ => return None,
        })
    }

    /// Takes words that the store has found good. Returns `None` if they do not ask to wait.
    pub(super) fn plan(self, words: Arguments<'_>) -> Option<Plan> {
        let last = words.len() - 1;
        let (timeout, keys, appetite) = match self {
            Self::Pop(_) => (last, 1..last, 1),
            Self::Move => (last, 1..2, 1),
            Self::PopMany(_) => {
                let end = 3 + parse_integer(&words[2])? as usize;
                (1, 3..end, words.get(end + 2).map_or(Some(1), count)?)
            }
            Self::Read | Self::ReadGroup => return self.plan_read(words),
        };
        let timeout = Duration::from_millis(timeout_ms(&words[timeout], 0).ok()?);
        Some(Plan { form: self, timeout, keys, appetite, group: 0 })
    }

    fn plan_read(self, words: Arguments<'_>) -> Option<Plan> {
        let (mut place, mut timeout_ms, mut most, mut group) = (1, None, u32::MAX, 0);
        loop {
            match Keyword::new(words.get(place)?).as_str() {
                "streams" => break,
                "noack" => place -= 1,
                "block" => timeout_ms = parse_integer(words.get(place + 1)?),
                "count" => most = count(words.get(place + 1)?)?,
                _ => (group, place) = (place + 1, place + 1),
            }
            place += 2;
        }
        let keys = place + 1..(place + 1).midpoint(words.len());
        // A consumer's history is there to be read at once.
        if self == Self::ReadGroup && words.skip(keys.end).iter().any(|id| id != b">") {
            return None;
        }
        let timeout = Duration::from_millis(timeout_ms?.try_into().ok()?);
        let appetite = if self == Self::Read { 0 } else { most };
        Some(Plan { form: self, timeout, keys, appetite, group })
    }
}

impl Plan {
    /// Whether it takes elements out of a collection.
    pub fn pops(&self) -> bool {
        !matches!(self.form, Form::Read | Form::ReadGroup)
    }

    /// What it wants of the key at this place.
    pub fn demand<'a>(&self, words: Arguments<'a>, key: usize) -> Demand<'a> {
        match self.form {
            Form::Pop(demand) | Form::PopMany(demand) => demand,
            Form::Move => Demand::List,
            Form::Read => Demand::After { id: words.at(key + self.keys.len()) },
            Form::ReadGroup => Demand::Group { name: words.at(self.group) },
        }
    }

    /// The same command for only the key at this place.
    pub fn narrow<'a>(&self, words: Arguments<'a>, key: usize) -> Vec<&'a [u8]> {
        let mut narrowed: Vec<_> = words.iter().take(self.keys.start).collect();
        narrowed.push(words.at(key));
        match self.pops() {
            true => narrowed.extend(words.skip(self.keys.end).iter()),
            false => narrowed.push(words.at(key + self.keys.len())),
        }
        if let Form::PopMany(_) = self.form {
            narrowed[2] = b"1";
        }
        narrowed
    }
}

/// A count that is not positive sets no limit.
fn count(word: &[u8]) -> Option<u32> {
    let count = u32::try_from(parse_integer(word)?).ok();
    Some(count.filter(|count| *count > 0).unwrap_or(u32::MAX))
}
