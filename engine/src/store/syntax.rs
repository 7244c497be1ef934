//! Reading a command's words, with Redis's errors.

use kcensus_codec::resp::{Arguments, parse_integer};

use super::encoding::{Key, KeyList, List};
use super::error::{Error, KEY_TOO_LARGE, NOT_AN_INTEGER, Refusal, SYNTAX};
use super::scan::Page;
use super::{MAX_KEY_BYTES, MAX_PATTERN_BYTES, double};

/// Redis's is 10, but here a page costs a round trip to a quorum.
const DEFAULT_COUNT: u64 = 1000;

/// A command whose arity has been checked.
pub(crate) struct Syntax<'a> {
    pub arguments: Arguments<'a>,
    /// What relative times count from.
    pub now_ms: u64,
    /// A fresh random number. An op that chooses at random has it as an operand, so that all replicas agree.
    pub seed: u64,
    /// How many subscribers of the node that took the command its message will reach, if it publishes one.
    pub receivers: u64,
    /// Whether the data is over the limit on memory. Only a command that roams is told.
    pub is_full: bool,
    /// Where a list of its words is packed.
    pub room: &'a mut Vec<u8>,
}

/// How a command gives a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Unit {
    pub fn is_seconds(self) -> bool {
        matches!(self, Self::Seconds | Self::UnixSeconds)
    }

    pub fn is_absolute(self) -> bool {
        matches!(self, Self::UnixSeconds | Self::UnixMilliseconds)
    }
}

impl<'a> Syntax<'a> {
    #[inline]
    pub(super) fn word(&self, index: usize) -> &'a [u8] {
        self.arguments.at(index)
    }

    #[inline]
    pub(super) fn key(&self) -> Key<'a> {
        Key(self.word(1))
    }

    /// Every word after the command's name.
    pub(super) fn keys(self) -> KeyList<'a> {
        KeyList(self.list(1))
    }

    /// The word after the key.
    pub(super) fn field(&self) -> Result<&'a [u8], Error> {
        let field = self.word(2);
        if field.len() <= MAX_KEY_BYTES { Ok(field) } else { Err(Error::Refused(KEY_TOO_LARGE)) }
    }

    pub(super) fn integer(&self, index: usize) -> Result<i64, Error> {
        integer(self.word(index))
    }

    /// The words from `first` on.
    pub(super) fn list(self, first: usize) -> List<'a> {
        List::pack(self.arguments.skip(first).iter(), self.room)
    }

    /// The same, as names and values in turn.
    pub(super) fn pairs(self, first: usize) -> Result<List<'a>, Error> {
        let words = self.arguments.skip(first);
        if !words.len().is_multiple_of(2) {
            return Err(Error::Arity);
        }
        let fit = words.iter().step_by(2).all(|name| name.len() <= MAX_KEY_BYTES);
        if fit { Ok(self.list(first)) } else { Err(Error::Refused(KEY_TOO_LARGE)) }
    }

    /// A time as a Unix time in milliseconds. Any time before 1970 is as past as 0 is.
    pub(super) fn deadline_ms(&self, time: i64, unit: Unit) -> Result<u64, Error> {
        let origin_ms = if unit.is_absolute() { 0 } else { self.now_ms as i64 };
        let time_ms = time.checked_mul(if unit.is_seconds() { 1000 } else { 1 });
        Ok(time_ms.and_then(|ms| ms.checked_add(origin_ms)).ok_or(Error::ExpireTime)?.max(0) as u64)
    }
}

pub(super) fn integer(word: &[u8]) -> Result<i64, Error> {
    parse_integer(word).ok_or(Error::Invalid(NOT_AN_INTEGER))
}

/// An integer that is at least `least`. Any other word gets the `refusal`.
pub(super) fn at_least(least: u64, word: &[u8], refusal: Refusal) -> Result<u64, Error> {
    let number = parse_integer(word).and_then(|number| u64::try_from(number).ok());
    number.filter(|number| *number >= least).ok_or(Error::Invalid(refusal))
}

/// How long a blocking command may wait, from a number of seconds. Zero is for ever.
pub(crate) fn timeout_ms(word: &[u8], now_ms: u64) -> Result<u64, Error> {
    let seconds =
        double::parse(word).ok_or(Error::Invalid("ERR timeout is not a float or out of range"))?;
    match (seconds * 1000.0).ceil() as i128 {
        ..0 => Err(Error::Invalid("ERR timeout is negative")),
        ms if ms > i128::from(i64::MAX) - i128::from(now_ms) => {
            Err(Error::Invalid("ERR timeout is out of range"))
        }
        ms => Ok(ms as u64),
    }
}

pub(crate) fn pattern(word: &[u8]) -> Result<&[u8], Error> {
    let too_long = Error::Refused("ERR a pattern is limited to 512 bytes");
    if word.len() <= MAX_PATTERN_BYTES { Ok(word) } else { Err(too_long) }
}

/// Reads a cursor and its options. `other` reads any but `MATCH` and `COUNT`.
pub(crate) fn page<'a>(
    words: Arguments<'a>,
    mut other: impl FnMut(&str, &mut dyn Iterator<Item = &'a [u8]>) -> Option<()>,
) -> Result<Page<'a>, Error> {
    let cursor = str::from_utf8(words.at(0)).ok().and_then(|text| text.parse().ok());
    let cursor = cursor.ok_or(Error::Invalid("ERR invalid cursor"))?;
    let mut page = Page { cursor, count: DEFAULT_COUNT, pattern: b"*" };
    let mut words = words.skip(1).iter();
    while let Some(word) = words.next() {
        match Keyword::new(word).as_str() {
            "match" => page.pattern = pattern(words.next().ok_or(SYNTAX)?)?,
            "count" => {
                let count = u64::try_from(integer(words.next().ok_or(SYNTAX)?)?);
                page.count = count.ok().filter(|&count| count > 0).ok_or(SYNTAX)?;
            }
            option => other(option, &mut words).ok_or(SYNTAX)?,
        }
    }
    Ok(page)
}

/// A short word in lower case, to match an option or subcommand on.
pub(crate) struct Keyword {
    bytes: [u8; 16],
    length: usize,
}

impl Keyword {
    /// A word that is too long to be one becomes the empty word.
    pub fn new(word: &[u8]) -> Self {
        let mut keyword = Self { bytes: [0; 16], length: 0 };
        if let Some(room) = keyword.bytes.get_mut(..word.len()) {
            room.copy_from_slice(word);
            room.make_ascii_lowercase();
            keyword.length = word.len();
        }
        keyword
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}
