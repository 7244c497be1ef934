//! Values as the elements of Redis's RDB encoding, and back.

mod rebuilder;
mod streams;

use kcensus_codec::rdb::{Element, Error, Kind, Payload, Writer};
pub(crate) use rebuilder::Rebuilder;

use super::{Content, Hash, Score, Text, Value, ValueType};
use crate::store::encoding::{List, Operand};
use crate::store::error::{REPLY_TOO_LARGE, Refusal};
use crate::store::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

/// Appends a value's encoding and its body. It gives up once `out` has more than `max_bytes`.
pub(in crate::store) fn write(
    value: Value<'_>,
    max_bytes: usize,
    out: &mut Vec<u8>,
) -> Result<(), Refusal> {
    let (kind, count) = outline(value);
    out.push(Writer::encoding(kind));
    let mut writer = Writer::new(kind, count, out);
    for_each_element(value, std::convert::identity, |element| {
        writer.add(element, out);
        if out.len() <= max_bytes { Ok(()) } else { Err(REPLY_TOO_LARGE) }
    })
}

/// A value's kind, and how many items, fields or entries it has.
pub(in crate::store) fn outline(value: Value<'_>) -> (Kind, u64) {
    let (kind, count) = match value {
        Value::String(_) => (Kind::String, 1),
        Value::List(list) => (Kind::List, list.len()),
        Value::Set(set) => (Kind::Set, set.len()),
        Value::SortedSet(set) => (Kind::SortedSet, set.len()),
        Value::Hash(hash) => (Kind::Hash, hash.len()),
        Value::Stream(stream) => (Kind::Stream, stream.head().length as usize),
    };
    (kind, count as u64)
}

/// `refuse` makes the error for a value that has no such form.
pub(in crate::store) fn for_each_element<E>(
    value: Value<'_>,
    refuse: fn(Refusal) -> E,
    mut add: impl FnMut(Element<'_>) -> Result<(), E>,
) -> Result<(), E> {
    match value {
        Value::String(string) => add(Element::Item(string)),
        Value::List(list) => list.iter().map(Element::Item).try_for_each(add),
        Value::Set(set) => set.iter().map(Element::Item).try_for_each(add),
        Value::SortedSet(set) => set
            .iter()
            .try_for_each(|(score, member)| add(Element::Scored { member, score: score.get() })),
        Value::Hash(hash) => hash
            .iter()
            .try_for_each(|(name, value)| add(Element::Field { name, value, deadline_ms: None })),
        Value::Stream(stream) => streams::write(stream, refuse, &mut add),
    }
}

/// The value in a payload, which commands could have made. Its elements may take up to `max_bytes`.
pub(in crate::store) fn read(payload: Payload<'_>, max_bytes: usize) -> Result<Content, Error> {
    let (kind, mut bytes_left) = (payload.kind(), max_bytes);
    let (mut strings, mut scores) = (Vec::new(), Vec::new());
    let (mut hash, mut stream) = (Hash::default(), streams::Builder::default());
    payload.read(max_bytes, &mut |element| {
        bytes_left = bytes_left.checked_sub(weigh(element)?).ok_or(Error::TooLarge)?;
        match element {
            Element::Item(item) => item.write(&mut strings),
            Element::Scored { member, score } => {
                member.write(&mut strings);
                scores.push(Score::new(score));
            }
            Element::Field { deadline_ms: Some(_), .. } => {
                return Err(Error::Unsupported("fields that expire"));
            }
            Element::Field { name, value, .. } => require(!hash.set(name, Some(value)))?,
            _ => stream.add(element)?,
        }
        Ok(())
    })?;
    let mut strings = List(&strings).iter();
    let content = match kind {
        Kind::String => Content::String(Text::copy(strings.next().unwrap_or_default())),
        Kind::List => Content::List(strings.collect()),
        Kind::Set => Content::Set(distinct(strings)?.collect()),
        Kind::SortedSet => Content::SortedSet(scores.into_iter().zip(distinct(strings)?).collect()),
        Kind::Hash => Content::Hash(hash),
        Kind::Stream => Content::Stream(stream.finish()?),
    };
    require(kind == Kind::String || content.measure().weight > 0).map(|()| content)
}

fn require(holds: bool) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Damaged) }
}

fn distinct<'a, I: Iterator<Item = &'a [u8]> + Clone>(members: I) -> Result<I, Error> {
    let mut sorted = Vec::from_iter(members.clone());
    sorted.sort_unstable();
    require(sorted.is_sorted_by(|one, next| one < next)).map(|()| members)
}

/// About what an element takes when it is saved, if its strings are within their limits.
fn weigh(element: Element<'_>) -> Result<usize, Error> {
    let within = |string: &[u8], most| {
        (string.len() <= most).then_some(string.len() + 1).ok_or(Error::TooLarge)
    };
    let field = |name, value, most| Ok(within(name, most)? + within(value, MAX_VALUE_BYTES)?);
    match element {
        Element::Item(member) | Element::Scored { member, .. } => within(member, MAX_VALUE_BYTES),
        Element::Field { name, value, .. } => field(name, value, MAX_KEY_BYTES),
        Element::Entry { fields, .. } => {
            fields.iter().map(|it| field(it.0, it.1, MAX_VALUE_BYTES)).sum()
        }
        Element::Group { name, .. } | Element::Consumer { name, .. } => {
            Ok(within(name, MAX_KEY_BYTES)? + size_of::<Element<'_>>())
        }
        Element::Counters { .. } | Element::Pending { .. } | Element::Consumers { .. } => {
            Ok(size_of::<u128>())
        }
    }
}
