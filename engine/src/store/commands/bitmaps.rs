//! The commands on the bits of a string. Bit 0 is the highest of its first byte.

use std::collections::BTreeMap;
use std::ops::Range;

use kcensus_codec::resp::parse_integer;

use super::strings::{growth, length, text};
use crate::store::MAX_VALUE_BYTES;
use crate::store::encoding::{Key, KeyList, packed, tagged};
use crate::store::error::{Error, SYNTAX, VALUE_TOO_LARGE};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::{Text, Variant};

ops!(
    #[op(id = 360, version = 1, grows = |shard| growth(shard, &key, MAX_VALUE_BYTES.min(offset as usize / 8 + 1)))]
    #[command("setbit", 4, Grow, Keys::ONE, "Sets or clears a bit.",
        |s| Ok((s.key(), parse_offset(s.word(2), 1)?, parse_bit(s.word(3), "ERR bit is not an integer or out of range")?)))]
    fn set(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        offset: u64,
        bit: bool,
    ) -> Outcome {
        let (place, mask) = (offset as usize / 8, 0x80 >> (offset % 8));
        let old = text(editor.get(&key))?.get(place).copied();
        if place >= MAX_VALUE_BYTES {
            return Err(VALUE_TOO_LARGE);
        }
        let byte = old.unwrap_or(0);
        let new = if bit { byte | mask } else { byte & !mask };
        if old != Some(new) {
            editor.change(&key, |text: &mut Text| text.write(place, &[new]))?;
            editor.note(Topic::String, "setbit", &key);
        }
        reply.flag(byte & mask != 0);
        Ok(())
    }

    #[op(id = 361, version = 1)]
    #[command("getbit", 3, Read, Keys::ONE, "Returns a bit.", |s| Ok((s.key(), parse_offset(s.word(2), 1)?)))]
    fn get(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, offset: u64) -> Outcome {
        reply.flag(is_set(text(view.get(&key))?, offset as usize));
        Ok(())
    }

    #[op(id = 362, version = 1)]
    #[command("bitcount", -2, Read, Keys::ONE, "Counts the bits that are set.",
        |s| if s.arguments.len() == 3 { Err(SYNTAX) } else { Ok((s.key(), parse_span(&s, 2)?)) })]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, span: Span) -> Outcome {
        let bytes = text(view.get(&key))?;
        let is_inverted = span.start < 0 && span.end.is_some_and(|end| end < span.start);
        let [before, whole, after] = by_bytes(if is_inverted { 0..0 } else { span.bits(bytes) });
        let (words, rest) = bytes[whole.start / 8..whole.end / 8].as_chunks();
        let words = words
            .iter()
            .map(|word| u64::from_ne_bytes(*word))
            .chain(rest.iter().map(|it| u64::from(*it)));
        let at_edges = before.chain(after).filter(|offset| is_set(bytes, *offset)).count();
        reply.count(at_edges + words.map(|word| word.count_ones() as usize).sum::<usize>());
        Ok(())
    }

    #[op(id = 363, version = 1)]
    #[command("bitpos", -3, Read, Keys::ONE, "Finds the first bit that is set, or clear.",
        |s| Ok((s.key(), s.integer(2).and(parse_bit(s.word(2), "ERR The bit argument must be 1 or 0."))?, parse_span(&s, 3)?)))]
    fn find(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        bit: bool,
        span: Span,
    ) -> Outcome {
        let found = match Text::of(view.get(&key))? {
            None => (!bit).then_some(0),
            Some(bytes) => {
                let bits = span.bits(bytes);
                // With no end given, a string is followed by zeros.
                let beyond = (!bit && span.end.is_none() && !bits.is_empty()).then_some(bits.end);
                first(bytes, bit, bits).or(beyond)
            }
        };
        reply.integer(found.map_or(-1, |offset| offset as i64));
        Ok(())
    }

    #[op(id = 364, version = 1,
        grows = |shard| growth(shard, &to, keys.iter().map(|key| length(shard, key)).fold(0, usize::max)))]
    #[command("bitop", -4, Grow, Keys::range(2, -1, 1), "Combines strings, bit by bit.",
        |s| Ok((parse_logic(&s)?, Key(s.word(2)), KeyList(s.list(3)))))]
    fn combine(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        logic: Logic,
        to: Key<'_>,
        keys: KeyList<'_>,
    ) -> Outcome {
        // A key is read once, however often it is named.
        let mut sources = BTreeMap::new();
        for key in keys.iter() {
            sources.entry(key).or_insert((text(editor.get(key))?, 0)).1 += 1;
        }
        let longest = sources.values().map(|source| source.0.len()).fold(0, usize::max);
        let shortest = sources.values().map(|source| source.0.len()).fold(longest, usize::min);
        let mut result = match logic {
            Logic::And => vec![0xff; shortest],
            Logic::Not => vec![0xff; longest],
            Logic::Or | Logic::Xor => vec![0; longest],
        };
        for (bytes, times) in sources.into_values() {
            let pairs = result.iter_mut().zip(bytes);
            match logic {
                Logic::And => pairs.for_each(|(sum, byte)| *sum &= byte),
                Logic::Or => pairs.for_each(|(sum, byte)| *sum |= byte),
                Logic::Xor if times % 2 == 0 => {}
                Logic::Xor | Logic::Not => pairs.for_each(|(sum, byte)| *sum ^= byte),
            }
        }
        result.resize(longest, 0);
        if longest > 0 {
            editor.set_string(&to, &result, None)?;
            editor.note(Topic::String, "set", &to);
        } else if editor.remove(&to) {
            editor.note(Topic::Generic, "del", &to);
        }
        reply.count(longest);
        Ok(())
    }
);

fn is_set(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

/// The bits before the first whole byte, those of whole bytes, and the rest.
fn by_bytes(bits: Range<usize>) -> [Range<usize>; 3] {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end - bits.end % 8).max(start);
    [bits.start..start, start..end, end..bits.end]
}

fn first(bytes: &[u8], bit: bool, bits: Range<usize>) -> Option<usize> {
    let (without, [before, whole, after]) = (if bit { 0 } else { 0xff }, by_bytes(bits));
    let (words, _) = bytes[whole.start / 8..whole.end / 8].as_chunks::<8>();
    let skipped = 64 * words.iter().take_while(|word| **word == [without; 8]).count();
    before.chain(whole.start + skipped..after.end).find(|offset| is_set(bytes, *offset) == bit)
}

packed! {
    /// Both ends are included, and count from the string's end if negative.
    struct Span {
        start: i64,
        end: Option<i64>,
        in_bits: bool,
    }
}

impl Span {
    fn bits(self, bytes: &[u8]) -> Range<usize> {
        let unit = if self.in_bits { 1 } else { 8 };
        let units = (8 * bytes.len() / unit) as i64;
        let place = |index: i64| if index < 0 { (units + index).max(0) } else { index };
        let end = place(self.end.unwrap_or(-1)).min(units - 1) + 1;
        place(self.start).min(end) as usize * unit..end as usize * unit
    }
}

fn parse_span(syntax: &Syntax<'_>, first: usize) -> Result<Span, Error> {
    let words = syntax.arguments.skip(first);
    if words.len() > 3 {
        return Err(SYNTAX);
    }
    let [start, end] = [0, 1].map(|place| words.get(place).map(integer).transpose());
    let (start, end) = (start?.unwrap_or(0), end?);
    match Keyword::new(words.get(2).unwrap_or(b"byte")).as_str() {
        unit @ ("bit" | "byte") => Ok(Span { start, end, in_bits: unit == "bit" }),
        _ => Err(SYNTAX),
    }
}

/// The offset of a bit, given in steps of `unit`. Any that Redis takes can be read.
pub(super) fn parse_offset(word: &[u8], unit: u64) -> Result<u64, Error> {
    let offset = parse_integer(word).and_then(|steps| u64::try_from(steps).ok()?.checked_mul(unit));
    let offset = offset.filter(|offset| *offset <= u32::MAX.into());
    offset.ok_or(Error::Invalid("ERR bit offset is not an integer or out of range"))
}

fn parse_bit(word: &[u8], otherwise: &'static str) -> Result<bool, Error> {
    if matches!(word, b"0" | b"1") { Ok(word == b"1") } else { Err(Error::Invalid(otherwise)) }
}

tagged! {
    enum Logic {
        0 => And,
        1 => Or,
        2 => Xor,
        3 => Not,
    }
}

fn parse_logic(syntax: &Syntax<'_>) -> Result<Logic, Error> {
    match Keyword::new(syntax.word(1)).as_str() {
        "and" => Ok(Logic::And),
        "or" => Ok(Logic::Or),
        "xor" => Ok(Logic::Xor),
        "not" if syntax.arguments.len() == 4 => Ok(Logic::Not),
        "not" => Err(Error::Invalid("ERR BITOP NOT must be called with a single source key.")),
        _ => Err(SYNTAX),
    }
}
