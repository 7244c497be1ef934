//! Choosing items at random. The choice follows from a logged seed and the number of items, so it is
//! part of what a logged command means.

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::store::MAX_REPLY_BYTES;
use crate::store::encoding::Operand;
use crate::store::error::{Error, REPLY_TOO_LARGE, Refusal, SYNTAX};
use crate::store::reply::FRAME_BYTES;
use crate::store::syntax::{Syntax, integer};

#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub seed: u64,
    /// With none, the reply is one item and no array. If it is negative, items may come again.
    pub count: Option<i64>,
}

impl Operand<'_> for Sample {
    fn write(&self, out: &mut Vec<u8>) {
        (self.seed, self.count).write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Operand::read(input).map(|(seed, count)| Self { seed, count })
    }
}

impl Sample {
    /// Reads a count, and then the `option` that asks for pairs if the command has one. Also tells
    /// whether it was given.
    pub fn parse(syntax: &Syntax<'_>, option: Option<&str>) -> Result<(Self, bool), Error> {
        let words = syntax.arguments.skip(2);
        if option.is_none() && words.len() > 1 {
            return Err(SYNTAX);
        }
        let count = words.get(0).map(|word| negatable(integer(word)?)).transpose()?;
        let is_option =
            |word: &[u8]| option.is_some_and(|it| word.eq_ignore_ascii_case(it.as_bytes()));
        let has_pairs = words.len() > 1;
        if words.len() > 2 || has_pairs && !is_option(words.at(1)) {
            return Err(SYNTAX);
        }
        if has_pairs && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(Error::Invalid("ERR value is out of range"));
        }
        Ok((Self { seed: syntax.seed, count }, has_pairs))
    }

    /// The most that its items can weigh, given the most that a number of different ones can.
    pub fn bound(self, heaviest: impl Fn(u64) -> usize) -> usize {
        match self.count.unwrap_or(1) {
            count @ 0.. => heaviest(count as u64),
            count => heaviest(1).saturating_mul(count.unsigned_abs() as usize).min(MAX_REPLY_BYTES),
        }
    }

    /// The indexes that it chooses among `len` items. They are no more than a reply can hold.
    pub fn indexes(
        self,
        len: usize,
    ) -> Result<impl ExactSizeIterator<Item = usize> + Clone, Refusal> {
        let wanted = self.count.unwrap_or(1);
        let repeats = wanted < 0 && len > 0;
        let count = (wanted.unsigned_abs() as usize).min(if repeats { usize::MAX } else { len });
        if count > MAX_REPLY_BYTES / FRAME_BYTES {
            return Err(REPLY_TOO_LARGE);
        }
        // A shuffle of all the indexes, of which only those that were moved are written down.
        let mut moved = FxHashMap::default();
        Ok((0..count).map(move |step| {
            let hash = u128::from(xxh3_64_with_seed(&(step as u64).to_le_bytes(), self.seed));
            let below = |bound: usize| ((hash * bound as u128) >> u64::BITS) as usize;
            if repeats || count == 1 {
                return below(len);
            }
            let (own, other) = (moved.remove(&step).unwrap_or(step), step + below(len - step));
            if other == step { own } else { moved.insert(other, own).unwrap_or(other) }
        }))
    }
}

/// An integer that can be negated.
fn negatable(number: i64) -> Result<i64, Error> {
    const REFUSAL: Refusal = "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807";
    if number == i64::MIN { Err(Error::Invalid(REFUSAL)) } else { Ok(number) }
}
