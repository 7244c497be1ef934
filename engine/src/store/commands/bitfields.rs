//! `BITFIELD`: integers of any width, at any bit of a string.

use kcensus_codec::resp::parse_integer;

use super::bitmaps::parse_offset;
use super::strings::{growth, text};
use crate::store::MAX_VALUE_BYTES;
use crate::store::encoding::{Key, Operand, packed, tagged};
use crate::store::error::{Error, SYNTAX, VALUE_TOO_LARGE};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::{Text, ValueType};

/// The most that an integer takes in a reply.
const NUMBER_BYTES: usize = 23;

ops!(
    /// `steps` holds [`Step`]s, one after another.
    #[op(id = 365, version = 1, returns = |_| NUMBER_BYTES * each(steps).count(),
        grows = |shard| growth(shard, &key, written_bytes(steps).min(MAX_VALUE_BYTES)))]
    #[command("bitfield", -2, Grow, Keys::ONE, "Reads, sets and adds to integers within a string.", parse)]
    fn change(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        steps: &[u8],
    ) -> Outcome {
        let (old, end) = (text(editor.get(&key))?, written_bytes(steps));
        if end > MAX_VALUE_BYTES {
            return Err(VALUE_TOO_LARGE);
        }
        start_reply(steps, reply)?;
        // Steps that change nothing do not count as a write.
        let is_idle = |step: &Step| {
            end <= old.len() && step.outcome(old).is_none_or(|it| it.stored.is_none())
        };
        let idle = each(steps)
            .take_while(is_idle)
            .map(|step| write_number(step.outcome(old), reply))
            .count();
        if idle < each(steps).count() {
            editor.change(&key, |text: &mut Text| {
                text.write(end, &[]);
                for step in each(steps).skip(idle) {
                    let outcome = step.outcome(text.view());
                    outcome
                        .and_then(|it| it.stored)
                        .inspect(|number| step.field.set(text, *number));
                    write_number(outcome, reply);
                }
            })?;
            editor.note(Topic::String, "setbit", &key);
        }
        Ok(())
    }

    #[op(id = 366, version = 1, returns = |_| NUMBER_BYTES * each(steps).count())]
    #[command("bitfield_ro", -2, Read, Keys::ONE, "Reads integers within a string.", |s| match parse(s)? {
        (key, steps) if written_bytes(steps) == 0 => Ok((key, steps)),
        _ => Err(Error::Invalid("ERR BITFIELD_RO only supports the GET subcommand")),
    })]
    fn read(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, steps: &[u8]) -> Outcome {
        let bytes = text(view.get(&key))?;
        start_reply(steps, reply)?;
        each(steps).for_each(|step| reply.integer(step.field.get(bytes)));
        Ok(())
    }
);

packed! {
    struct Field {
        offset: u64,
        bits: u64,
        is_signed: bool,
    }
}

tagged! {
    enum Overflow {
        0 => Wrap,
        1 => Saturate,
        2 => Fail,
    }
}

tagged! {
    enum Verb {
        0 => Get,
        1 => Set { to: i64 },
        2 => Add { by: i64 },
    }
}

packed! {
    struct Step {
        field: Field,
        verb: Verb,
        overflow: Overflow,
    }
}

/// Of a step that does not fail.
#[derive(Clone, Copy)]
struct Effect {
    returned: i64,
    /// If it differs from what is there.
    stored: Option<i64>,
}

impl Field {
    fn is_valid(self) -> bool {
        (1..=63 + u64::from(self.is_signed)).contains(&self.bits) && self.offset <= u32::MAX.into()
    }

    fn end_bytes(self) -> usize {
        (self.offset + self.bits).div_ceil(8) as usize
    }

    /// The bytes that it lies in, at the top of a number; and how many bits of that are below it.
    fn window(self, bytes: &[u8]) -> (u128, u64) {
        let (mut window, start) = ([0; 16], self.offset as usize / 8);
        let own = bytes.get(start..self.end_bytes().min(bytes.len())).unwrap_or_default();
        window[..own.len()].copy_from_slice(own);
        (u128::from_be_bytes(window), 128 - self.offset % 8 - self.bits)
    }

    /// The number that the lowest bits of this one stand for.
    fn wrap(self, number: i128) -> i64 {
        let (spare, at_top) = (128 - self.bits, number << (128 - self.bits));
        if self.is_signed { (at_top >> spare) as i64 } else { (at_top as u128 >> spare) as i64 }
    }

    fn get(self, bytes: &[u8]) -> i64 {
        let (window, below) = self.window(bytes);
        self.wrap((window >> below) as i128)
    }

    fn set(self, text: &mut Text, number: i64) {
        let ((window, below), start) = (self.window(text.view()), self.offset as usize / 8);
        let mask = ((1 << self.bits) - 1) << below;
        let window = window & !mask | (number as u128) << below & mask;
        text.write(start, &window.to_be_bytes()[..self.end_bytes() - start]);
    }
}

impl Step {
    fn outcome(self, bytes: &[u8]) -> Option<Effect> {
        let (Field { bits, is_signed, .. }, old) = (self.field, self.field.get(bytes));
        let exact = match self.verb {
            Verb::Get => old.into(),
            // To Redis, a negative number is then a very large one.
            Verb::Set { to } if !is_signed => to.cast_unsigned().into(),
            Verb::Set { to } => to.into(),
            Verb::Add { by } => i128::from(old) + i128::from(by),
        };
        let least = if is_signed { -1 << (bits - 1) } else { 0 };
        let nearest = exact.clamp(least, least + (1 << bits) - 1);
        let new = match self.overflow {
            Overflow::Wrap => self.field.wrap(exact),
            Overflow::Fail if nearest != exact => return None,
            Overflow::Saturate | Overflow::Fail => nearest as i64,
        };
        let returned = if matches!(self.verb, Verb::Add { .. }) { new } else { old };
        Some(Effect { returned, stored: (new != old).then_some(new) })
    }
}

fn each(mut steps: &[u8]) -> impl Iterator<Item = Step> {
    std::iter::from_fn(move || Step::read(&mut steps).filter(|step| step.field.is_valid()))
}

/// The string becomes at least this long, even if its writes fail.
fn written_bytes(steps: &[u8]) -> usize {
    each(steps)
        .filter(|step| step.verb != Verb::Get)
        .map(|step| step.field.end_bytes())
        .fold(0, usize::max)
}

fn start_reply(steps: &[u8], reply: &mut Reply<'_>) -> Outcome {
    let count = each(steps).count();
    reply.spend(count * NUMBER_BYTES).map(|()| reply.array(count))
}

fn write_number(outcome: Option<Effect>, reply: &mut Reply<'_>) {
    match outcome {
        Some(effect) => reply.integer(effect.returned),
        None => reply.null(),
    }
}

fn parse(syntax: Syntax<'_>) -> Result<(Key<'_>, &[u8]), Error> {
    let (key, mut words, mut overflow) = (syntax.key(), syntax.arguments.skip(2), Overflow::Wrap);
    syntax.room.clear();
    while let Some(word) = words.get(0) {
        let field = || parse_field(words.at(1), words.at(2));
        let (field, verb) = match (Keyword::new(word).as_str(), words.len()) {
            ("get", 3..) => (field()?, Verb::Get),
            ("set", 4..) => (field()?, Verb::Set { to: integer(words.at(3))? }),
            ("incrby", 4..) => (field()?, Verb::Add { by: integer(words.at(3))? }),
            ("overflow", 2..) => {
                (overflow, words) = (parse_overflow(words.at(1))?, words.skip(2));
                continue;
            }
            _ => return Err(SYNTAX),
        };
        Step { field, verb, overflow }.write(syntax.room);
        words = words.skip(if verb == Verb::Get { 3 } else { 4 });
    }
    Ok((key, syntax.room))
}

fn parse_field(kind: &[u8], offset: &[u8]) -> Result<Field, Error> {
    let bits = if let [b'i' | b'u', digits @ ..] = kind { parse_integer(digits) } else { None };
    let field =
        Field { offset: 0, bits: bits.unwrap_or(0) as u64, is_signed: kind.starts_with(b"i") };
    if !field.is_valid() {
        return Err(Error::Invalid(
            "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
        ));
    }
    let (steps, unit) = offset.strip_prefix(b"#").map_or((offset, 1), |steps| (steps, field.bits));
    Ok(Field { offset: parse_offset(steps, unit)?, ..field })
}

fn parse_overflow(word: &[u8]) -> Result<Overflow, Error> {
    match Keyword::new(word).as_str() {
        "wrap" => Ok(Overflow::Wrap),
        "sat" => Ok(Overflow::Saturate),
        "fail" => Ok(Overflow::Fail),
        _ => Err(Error::Invalid("ERR Invalid OVERFLOW type specified")),
    }
}
