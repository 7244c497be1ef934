//! The ways that commands write ids.

use crate::store::encoding::Operand;
use crate::store::error::Error;
use crate::store::types::stream::Id;

pub(super) const INVALID_ID: Error =
    Error::Invalid("ERR Invalid stream ID specified as stream command argument");

pub(super) fn number(digits: &[u8]) -> Result<u64, Error> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID_ID)
}

/// A time, with a sequence or else with this one.
fn with_sequence(word: &[u8], sequence: u64) -> Result<Id, Error> {
    Ok(match word.iter().position(|byte| *byte == b'-') {
        Some(dash) => Id { ms: number(&word[..dash])?, sequence: number(&word[dash + 1..])? },
        None => Id { ms: number(word)?, sequence },
    })
}

pub(in crate::store) fn id(word: &[u8]) -> Result<Id, Error> {
    with_sequence(word, 0)
}

/// The same, or `-` or `+` for the lowest or the highest.
pub(super) fn bound(word: &[u8], sequence: u64) -> Result<Id, Error> {
    match word {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => with_sequence(word, sequence),
    }
}

/// The first id of a span, which `(` excludes.
pub(super) fn start(word: &[u8]) -> Result<Id, Error> {
    let Some(excluded) = word.strip_prefix(b"(") else { return bound(word, 0) };
    id(excluded)?.next().ok_or(Error::Invalid("ERR invalid start ID for the interval"))
}

pub(super) fn span(first: &[u8], last: &[u8]) -> Result<(Id, Id), Error> {
    let start = start(first)?;
    let Some(excluded) = last.strip_prefix(b"(") else {
        return Ok((start, bound(last, u64::MAX)?));
    };
    let end = with_sequence(excluded, u64::MAX)?.previous();
    Ok((start, end.ok_or(Error::Invalid("ERR invalid end ID for the interval"))?))
}

/// Ids, one after another in a string.
#[derive(Clone, Copy)]
pub(super) struct Ids<'a>(&'a [u8]);

impl<'a> Ids<'a> {
    pub fn pack<'w>(
        words: impl Iterator<Item = &'w [u8]>,
        room: &'a mut Vec<u8>,
    ) -> Result<Self, Error> {
        room.clear();
        for word in words {
            id(word)?.write(room);
        }
        Ok(Self(room))
    }

    pub fn iter(mut self) -> impl Iterator<Item = Id> {
        std::iter::from_fn(move || Id::read(&mut self.0))
    }
}

impl<'a> Operand<'a> for Ids<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        Operand::read(input).map(Self)
    }
}
