//! The commands on strings.

use kcensus_codec::resp::parse_integer;

use super::keys::{Condition, Expiry, delete_key, set_expiry};
use crate::store::encoding::{Key, KeyList, KeyPairs, Operand, tagged};
use crate::store::error::{
    Error, NOT_A_FLOAT, NOT_AN_INTEGER, OVERFLOW, Refusal, SYNTAX, VALUE_TOO_LARGE,
};
use crate::store::events::Topic;
use crate::store::op::{Outcome, head, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{Reply, values_bound};
use crate::store::spec::Keys;
use crate::store::state::{Editor, Entry, KEY_WEIGHT, View};
use crate::store::syntax::Unit::{Milliseconds, Seconds, UnixMilliseconds, UnixSeconds};
use crate::store::syntax::{Keyword, Syntax, Unit, integer};
use crate::store::types::{Text, Variant};
use crate::store::{MAX_INTEGER_BYTES, MAX_VALUE_BYTES, float};

/// The head of [`put`].
pub(in crate::store) const PUT: u64 = head(1, 1);

ops!(
    /// `SET` with no options. What was there makes no difference, overdue or not, so its key is not
    /// a [`Key`] and it is logged with no stamp.
    #[op(id = 1, version = 1, grows = |shard| growth(shard, key, value.len()))]
    fn put(editor: &mut Editor<'_>, reply: &mut Reply<'_>, key: &[u8], value: &[u8]) -> Outcome {
        set_noted(editor, key, value, None).map(|()| reply.ok())
    }

    #[op(id = 2, version = 1,
        returns = |shard| if answer == Answer::OldValue { length(shard, &key) } else { 0 },
        grows = |shard| growth(shard, &key, value.len()))]
    #[command("set", -3, Grow, Keys::ONE, "Sets a string, perhaps on a condition or with an expiry.",
        |s| parse_set(&s))]
    #[command("setnx", 3, Grow, Keys::ONE, "Sets a string if the key is absent.",
        |s| Ok((s.key(), s.word(2), Condition::Absent, Expiry::Never, Answer::Count)))]
    #[command("setex", 4, Grow, Keys::ONE, "Sets a string that expires in some seconds.",
        |s| Ok((s.key(), s.word(3), Condition::Always, expiry(&s, Seconds, s.word(2))?, Answer::Ok)))]
    #[command("psetex", 4, Grow, Keys::ONE, "Sets a string that expires in some milliseconds.",
        |s| Ok((s.key(), s.word(3), Condition::Always, expiry(&s, Milliseconds, s.word(2))?, Answer::Ok)))]
    #[command("getset", 3, Grow, Keys::ONE, "Sets a string and returns the old one.",
        |s| Ok((s.key(), s.word(2), Condition::Always, Expiry::Never, Answer::OldValue)))]
    fn set(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        value: &[u8],
        only: Condition<'_>,
        expiry: Expiry,
        answer: Answer,
    ) -> Outcome {
        let old = editor.get(&key);
        let goes_ahead = only.holds(old)?;
        if goes_ahead {
            let freed = old.as_ref().map_or(0, Entry::weight);
            editor.check_cap(|| KEY_WEIGHT + key.len() + value.len(), freed)?;
        }
        match answer {
            Answer::OldValue => reply.value(Text::of(old)?)?,
            Answer::Count => reply.flag(goes_ahead),
            Answer::Ok if goes_ahead => reply.ok(),
            Answer::Ok => reply.null(),
        }
        match expiry {
            _ if !goes_ahead => {}
            Expiry::Never => set_noted(editor, &key, value, None)?,
            Expiry::Keep => {
                let deadline_ms = old.and_then(|old| old.deadline_ms);
                set_noted(editor, &key, value, deadline_ms)?;
            }
            Expiry::At { at_ms } if at_ms > editor.now_ms => {
                set_noted(editor, &key, value, Some(at_ms))?;
                editor.note(Topic::Generic, "expire", &key);
            }
            Expiry::At { .. } => _ = delete_key(editor, &key),
        }
        Ok(())
    }

    #[op(id = 3, version = 1,
        grows = |shard| pairs.pairs().map(|(key, value)| growth(shard, key, value.len())).fold(0, usize::max))]
    #[command("mset", -3, Grow, Keys::PAIRS, "Sets several strings.",
        |s| Ok((KeyPairs(s.pairs(1)?), false)))]
    #[command("msetnx", -3, Grow, Keys::PAIRS, "Sets several strings if all the keys are absent.",
        |s| Ok((KeyPairs(s.pairs(1)?), true)))]
    fn set_many(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        pairs: KeyPairs<'_>,
        if_all_absent: bool,
    ) -> Outcome {
        if if_all_absent && pairs.pairs().any(|(key, _)| editor.get(key).is_some()) {
            reply.flag(false);
            return Ok(());
        }
        // Only growth is counted, so that every step fits and a key may come twice.
        let added = pairs.pairs().map(|(key, value)| {
            let old_weight = editor.get(key).map_or(0, |old| old.weight());
            (KEY_WEIGHT + key.len() + value.len()).saturating_sub(old_weight)
        });
        editor.check_cap(|| added.sum(), 0)?;
        pairs.pairs().try_for_each(|(key, value)| set_noted(editor, key, value, None))?;
        if if_all_absent {
            reply.flag(true)
        } else {
            reply.ok()
        }
        Ok(())
    }

    #[op(id = 4, version = 1, returns = |shard| length(shard, &key))]
    #[command("get", 2, Read, Keys::ONE, "Returns a string.", |s| Ok(s.key()))]
    fn get(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.value(Text::of(view.get(&key))?)
    }

    #[op(id = 5, version = 1, returns = |shard| values_bound(keys.iter().map(|key| length(shard, key))))]
    #[command("mget", -2, Read, Keys::ALL, "Returns several strings.",
        |s| Ok(s.keys()))]
    fn get_many(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let values = keys.iter().map(|key| Text::of(view.get(key)).unwrap_or(None));
        reply.values(keys.iter().count(), values)
    }

    #[op(id = 6, version = 1, returns = |shard| range_bound(start, end).min(length(shard, &key)))]
    #[command("getrange", 4, Read, Keys::ONE, "Returns part of a string.",
        |s| Ok((s.key(), s.integer(2)?, s.integer(3)?)))]
    #[command("substr", 4, Read, Keys::ONE, "Returns part of a string.",
        |s| Ok((s.key(), s.integer(2)?, s.integer(3)?)))]
    fn get_range(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        start: i64,
        end: i64,
    ) -> Outcome {
        reply.value(Some(range(Text::of(view.get(&key))?.unwrap_or_default(), start, end)))
    }

    #[op(id = 7, version = 1, returns = |shard| length(shard, &key))]
    #[command("getdel", 2, Write, Keys::ONE, "Returns a string and deletes it.", |s| Ok(s.key()))]
    fn get_and_delete(editor: &mut Editor<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.value(Text::of(editor.get(&key))?)?;
        delete_key(editor, &key);
        Ok(())
    }

    #[op(id = 8, version = 1, returns = |shard| length(shard, &key))]
    #[command("getex", -2, Write, Keys::ONE, "Returns a string and changes its expiry.",
        |s| parse_get_and_expire(&s))]
    fn get_and_expire(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        expiry: Expiry,
    ) -> Outcome {
        reply.value(Text::of(editor.get(&key))?)?;
        set_expiry(editor, &key, expiry);
        Ok(())
    }

    #[op(id = 9, version = 1)]
    #[command("strlen", 2, Read, Keys::ONE, "Returns a string's length.", |s| Ok(s.key()))]
    fn get_length(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.count(Text::of(view.get(&key))?.map_or(0, <[u8]>::len));
        Ok(())
    }

    #[op(id = 10, version = 1, grows = |_| tail.len())]
    #[command("append", 3, Grow, Keys::ONE, "Appends to a string.", |s| Ok((s.key(), s.word(2))))]
    fn append(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        tail: &[u8],
    ) -> Outcome {
        let old_bytes = Text::of(editor.get(&key))?.map(<[u8]>::len);
        let new_bytes = old_bytes.unwrap_or(0) + tail.len();
        if new_bytes > MAX_VALUE_BYTES {
            return Err(VALUE_TOO_LARGE);
        }
        editor.check_cap(|| tail.len() + old_bytes.map_or(KEY_WEIGHT + key.len(), |_| 0), 0)?;
        editor.change(&key, |text: &mut Text| text.append(tail))?;
        editor.note(Topic::String, "append", &key);
        reply.count(new_bytes);
        Ok(())
    }

    #[op(id = 11, version = 1, grows = |shard| growth(shard, &key, MAX_INTEGER_BYTES))]
    #[command("incr", 2, Grow, Keys::ONE, "Adds one to an integer.", |s| Ok((s.key(), 1)))]
    #[command("decr", 2, Grow, Keys::ONE, "Subtracts one from an integer.", |s| Ok((s.key(), -1)))]
    #[command("incrby", 3, Grow, Keys::ONE, "Adds to an integer.", |s| Ok((s.key(), s.integer(2)?)))]
    #[command("decrby", 3, Grow, Keys::ONE, "Subtracts from an integer.",
        |s| Ok((s.key(), s.integer(2)?.checked_neg().ok_or(Error::Invalid("ERR decrement would overflow"))?)))]
    fn increment(editor: &mut Editor<'_>, reply: &mut Reply<'_>, key: Key<'_>, by: i64) -> Outcome {
        let old = editor.get(&key);
        let number = Text::of(old)?.map_or(Some(0), parse_integer).ok_or(NOT_AN_INTEGER)?;
        let sum = number.checked_add(by).ok_or(OVERFLOW)?;
        let deadline_ms = old.and_then(|old| old.deadline_ms);
        editor.set_string(&key, itoa::Buffer::new().format(sum).as_bytes(), deadline_ms)?;
        editor.note(Topic::String, "incrby", &key);
        reply.integer(sum);
        Ok(())
    }

    #[op(id = 12, version = 1, returns = |_| float::MAX_TEXT_BYTES,
        grows = |shard| growth(shard, &key, float::MAX_TEXT_BYTES))]
    #[command("incrbyfloat", 3, Grow, Keys::ONE, "Adds to a decimal number.",
        |s| Ok((s.key(), s.word(2))))]
    fn increment_float(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        by: &[u8],
    ) -> Outcome {
        let old = editor.get(&key);
        let number = float::parse(Text::of(old)?.unwrap_or(b"0")).ok_or(NOT_A_FLOAT)?;
        let sum = float::add(number, float::parse(by).ok_or(NOT_A_FLOAT)?)?;
        editor.set_string(&key, sum.as_bytes(), old.and_then(|old| old.deadline_ms))?;
        editor.note(Topic::String, "incrbyfloat", &key);
        reply.bulk(sum);
        Ok(())
    }
);

#[inline]
fn set_noted(
    editor: &mut Editor<'_>,
    key: &[u8],
    value: &[u8],
    deadline_ms: Option<u64>,
) -> Outcome {
    editor.set_string(key, value, deadline_ms).map(|()| editor.note(Topic::String, "set", key))
}

/// The key and value of a logged [`put`].
#[inline]
pub(in crate::store) fn decode_put(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut rest = bytes.strip_prefix(&[PUT as u8])?;
    Operand::read(&mut rest).filter(|_| rest.is_empty())
}

/// A key that is not there has an empty one.
pub(super) fn text(entry: Option<Entry<'_>>) -> Result<&[u8], Refusal> {
    Ok(Text::of(entry)?.unwrap_or_default())
}

/// The longest that a key's string can be.
#[inline]
pub(super) fn length(shard: Outlook<'_>, key: &[u8]) -> usize {
    shard.longest(Text::of(shard.get(key)).ok().flatten())
}

/// By how much more it grows if it becomes this long.
#[inline]
pub(in crate::store) fn growth(shard: Outlook<'_>, key: &[u8], new_bytes: usize) -> usize {
    let old_bytes = Text::of(shard.get(key)).ok().flatten().map_or(0, <[u8]>::len);
    shard.unforeseen(new_bytes.saturating_sub(old_bytes))
}

/// The most that [`range`] gives of any string.
fn range_bound(start: i64, end: i64) -> usize {
    let is_from_one_end = (start < 0) == (end < 0);
    if is_from_one_end { (end.abs_diff(start) as usize).saturating_add(1) } else { usize::MAX }
}

/// Both ends are included, and count from the end if negative.
fn range(bytes: &[u8], start: i64, end: i64) -> &[u8] {
    if end < start && start < 0 {
        return &[];
    }
    let place = |index: i64| if index < 0 { (bytes.len() as i64 + index).max(0) } else { index };
    bytes.get(place(start) as usize..bytes.len().min(place(end) as usize + 1)).unwrap_or_default()
}

tagged! {
    /// What [`set`] replies with.
    enum Answer {
        0 => Ok,
        1 => Count,
        2 => OldValue,
    }
}

type SetOperands<'a> = (Key<'a>, &'a [u8], Condition<'a>, Expiry, Answer);

fn parse_set<'a>(syntax: &Syntax<'a>) -> Result<SetOperands<'a>, Error> {
    let (mut only, mut answer, mut timing) = (Condition::Always, Answer::Ok, Timing::default());
    let mut words = syntax.arguments.skip(3).iter();
    while let Some(word) = words.next() {
        match (Keyword::new(word).as_str(), only) {
            ("get", _) => answer = Answer::OldValue,
            ("nx", Condition::Always | Condition::Absent) => only = Condition::Absent,
            ("xx", Condition::Always | Condition::Present) => only = Condition::Present,
            ("ifeq", Condition::Always) => {
                only = Condition::Equal { value: words.next().ok_or(SYNTAX)? }
            }
            ("ifne", Condition::Always) => {
                only = Condition::Different { value: words.next().ok_or(SYNTAX)? }
            }
            (option, _) => timing.read(option, "keepttl", &mut words)?,
        }
    }
    let expiry = match timing.given {
        Some((unit, word)) => expiry(syntax, unit, word)?,
        None if timing.flagged => Expiry::Keep,
        None => Expiry::Never,
    };
    Ok((syntax.key(), syntax.word(2), only, expiry, answer))
}

fn parse_get_and_expire<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Expiry), Error> {
    let (mut timing, mut words) = (Timing::default(), syntax.arguments.skip(2).iter());
    while let Some(word) = words.next() {
        timing.read(Keyword::new(word).as_str(), "persist", &mut words)?;
    }
    let expiry = match timing.given {
        Some((unit, word)) => expiry(syntax, unit, word)?,
        None if timing.flagged => Expiry::Never,
        None => Expiry::Keep,
    };
    Ok((syntax.key(), expiry))
}

fn expiry(syntax: &Syntax<'_>, unit: Unit, word: &[u8]) -> Result<Expiry, Error> {
    let time = Some(integer(word)?).filter(|&time| time > 0).ok_or(Error::ExpireTime)?;
    Ok(Expiry::At { at_ms: syntax.deadline_ms(time, unit)? })
}

/// What the options of `SET` or `GETEX` say of time. Redis lets one repeat, but not two mix.
#[derive(Default)]
struct Timing<'a> {
    given: Option<(Unit, &'a [u8])>,
    /// `KEEPTTL` or `PERSIST`.
    flagged: bool,
}

impl<'a> Timing<'a> {
    fn read(
        &mut self,
        option: &str,
        flag: &str,
        rest: &mut impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Error> {
        let unit = match option {
            "ex" => Some(Seconds),
            "px" => Some(Milliseconds),
            "exat" => Some(UnixSeconds),
            "pxat" => Some(UnixMilliseconds),
            _ => None,
        };
        match unit {
            None if option == flag && self.given.is_none() => self.flagged = true,
            Some(unit) if !self.flagged && self.given.is_none_or(|given| given.0 == unit) => {
                self.given = Some((unit, rest.next().ok_or(SYNTAX)?));
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }
}
