//! The commands on hashes.

use std::iter::once;

use kcensus_codec::resp::{Writer, parse_integer};

use super::collections::shrink;
use super::sampling::Sample;
use crate::store::encoding::{Key, List, tagged};
use crate::store::error::{Error, MALFORMED, NOT_A_FLOAT, OVERFLOW, Refusal};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{Reply, values_bound};
use crate::store::scan::{Budget, Page, write_page};
use crate::store::spec::Keys;
use crate::store::state::{Editor, Entry, KEY_WEIGHT, View};
use crate::store::syntax::{Syntax, page};
use crate::store::types::{FIELD_WEIGHT, Fields, Hash, Variant};
use crate::store::{MAX_INTEGER_BYTES, float, glob};

ops!(
    #[op(id = 64, version = 1,
        grows = |shard| pairs.pairs().map(|(field, value)| growth(shard, &key, field, value.len())).sum())]
    #[command("hset", -4, Grow, Keys::ONE, "Sets fields.", |s| Ok((s.key(), s.pairs(2)?, true)))]
    #[command("hmset", -4, Grow, Keys::ONE, "Sets fields.", |s| Ok((s.key(), s.pairs(2)?, false)))]
    fn set(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        pairs: List<'_>,
        counts: bool,
    ) -> Outcome {
        let added = set_fields(editor, "hset", &key, pairs.pairs())?;
        if counts {
            reply.count(added)
        } else {
            reply.ok()
        }
        Ok(())
    }

    #[op(id = 65, version = 1, grows = |shard| growth(shard, &key, field, value.len()))]
    #[command("hsetnx", 4, Grow, Keys::ONE, "Sets a field if it is absent.",
        |s| Ok((s.key(), s.field()?, s.word(3))))]
    fn set_if_absent(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        field: &[u8],
        value: &[u8],
    ) -> Outcome {
        let is_absent = fields(editor.get(&key))?.get(field).is_none();
        reply.flag(is_absent && set_fields(editor, "hset", &key, once((field, value)))? == 1);
        Ok(())
    }

    #[op(id = 66, version = 1)]
    #[command("hdel", -3, Write, Keys::ONE, "Deletes fields.", |s| Ok((s.key(), s.list(2))))]
    fn delete(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        names: List<'_>,
    ) -> Outcome {
        let (old, mut removed) = (fields(editor.get(&key))?, 0);
        if names.iter().any(|name| old.get(name).is_some()) {
            shrink(editor, (Topic::Hash, "hdel"), &key, |hash: &mut Hash| {
                removed = names.iter().filter(|name| hash.set(name, None)).count();
            })?;
        }
        reply.count(removed);
        Ok(())
    }

    #[op(id = 67, version = 1, grows = |shard| growth(shard, &key, field, MAX_INTEGER_BYTES))]
    #[command("hincrby", 4, Grow, Keys::ONE, "Adds to an integer field.",
        |s| Ok((s.key(), s.field()?, s.integer(3)?)))]
    fn increment(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        field: &[u8],
        by: i64,
    ) -> Outcome {
        let number = fields(editor.get(&key))?.get(field).map_or(Some(0), parse_integer);
        let number = number.ok_or("ERR hash value is not an integer")?;
        let sum = number.checked_add(by).ok_or(OVERFLOW)?;
        set_fields(
            editor,
            "hincrby",
            &key,
            once((field, itoa::Buffer::new().format(sum).as_bytes())),
        )?;
        reply.integer(sum);
        Ok(())
    }

    #[op(id = 68, version = 1, returns = |_| float::MAX_TEXT_BYTES,
        grows = |shard| growth(shard, &key, field, float::MAX_TEXT_BYTES))]
    #[command("hincrbyfloat", 4, Grow, Keys::ONE, "Adds to a decimal field.",
        |s| Ok((s.key(), s.field()?, s.word(3))))]
    fn increment_float(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        field: &[u8],
        by: &[u8],
    ) -> Outcome {
        let by = float::parse(by).ok_or(NOT_A_FLOAT)?;
        if !rustc_apfloat::Float::is_finite(by) {
            return Err("ERR value is NaN or Infinity");
        }
        let number = float::parse(fields(editor.get(&key))?.get(field).unwrap_or(b"0"));
        let sum = float::add(number.ok_or("ERR hash value is not a float")?, by)?;
        set_fields(editor, "hincrbyfloat", &key, once((field, sum.as_bytes())))?;
        reply.bulk(sum);
        Ok(())
    }

    #[op(id = 69, version = 1, returns = |shard| length(shard, &key, field))]
    #[command("hget", 3, Read, Keys::ONE, "Returns a field's value.", |s| Ok((s.key(), s.field()?)))]
    fn get(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, field: &[u8]) -> Outcome {
        reply.value(fields(view.get(&key))?.get(field))
    }

    #[op(id = 70, version = 1, returns = |shard| values_bound(names.iter().map(|name| length(shard, &key, name))))]
    #[command("hmget", -3, Read, Keys::ONE, "Returns several fields' values.",
        |s| Ok((s.key(), s.list(2))))]
    fn get_many(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        names: List<'_>,
    ) -> Outcome {
        let fields = fields(view.get(&key))?;
        reply.values(names.iter().count(), names.iter().map(|name| fields.get(name)))
    }

    #[op(id = 71, version = 1)]
    #[command("hexists", 3, Read, Keys::ONE, "Tells whether a field exists.",
        |s| Ok((s.key(), s.field()?)))]
    fn exists(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, field: &[u8]) -> Outcome {
        reply.flag(fields(view.get(&key))?.get(field).is_some());
        Ok(())
    }

    #[op(id = 72, version = 1)]
    #[command("hstrlen", 3, Read, Keys::ONE, "Returns the length of a field's value.",
        |s| Ok((s.key(), s.field()?)))]
    fn get_length(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        field: &[u8],
    ) -> Outcome {
        reply.count(fields(view.get(&key))?.get(field).map_or(0, <[u8]>::len));
        Ok(())
    }

    #[op(id = 73, version = 1)]
    #[command("hlen", 2, Read, Keys::ONE, "Counts the fields.", |s| Ok(s.key()))]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.count(fields(view.get(&key))?.len());
        Ok(())
    }

    #[op(id = 74, version = 1, returns = |shard| shard.heaviest(&key))]
    #[command("hgetall", 2, Read, Keys::ONE, "Returns all fields and values.",
        |s| Ok((s.key(), Listing::Pairs)))]
    #[command("hkeys", 2, Read, Keys::ONE, "Returns all fields.", |s| Ok((s.key(), Listing::Fields)))]
    #[command("hvals", 2, Read, Keys::ONE, "Returns all values.", |s| Ok((s.key(), Listing::Values)))]
    fn list(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, listing: Listing) -> Outcome {
        let entry = view.get(&key);
        let fields = fields(entry)?;
        reply.spend(entry.map_or(0, |entry| entry.value_weight()))?;
        match listing {
            Listing::Pairs => reply.map(fields.len()),
            Listing::Fields | Listing::Values => reply.array(fields.len()),
        }
        let strings = fields.iter().flat_map(|(field, value)| listing.select(field, value));
        strings.for_each(|string| reply.bulk(string));
        Ok(())
    }

    #[op(id = 75, version = 1, returns = |shard| shard.heaviest(&key))]
    #[command("hscan", -3, Read, Keys::ONE, "Lists fields and values, a page at a time.",
        |s| parse_scan(&s))]
    fn scan(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        page: Page<'_>,
        listing: Listing,
    ) -> Outcome {
        let (mut budget, mut strings) = (Budget::new(page), Vec::new());
        let cursor = fields(view.get(&key))?.scan(page.cursor, |field, value| {
            budget.spend(field, value.len());
            view.count_match(page.pattern, field);
            if glob::matches(page.pattern, field) {
                strings.extend(listing.select(field, value));
            }
            !budget.is_spent()
        });
        reply.spend(strings.iter().map(|string| string.len()).sum())?;
        write_page(cursor.unwrap_or(0), &strings, reply);
        Ok(())
    }

    #[op(id = 280, version = 1, returns = |shard| sample.bound(|count| heaviest(shard, &key, count)))]
    #[command("hrandfield", -2, Read, Keys::ONE, "Returns fields at random.",
        |s| Sample::parse(&s, Some("withvalues")).map(|(sample, pairs)| (s.key(), sample, pairs)))]
    fn choose(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        sample: Sample,
        with_values: bool,
    ) -> Outcome {
        let fields = fields(view.get(&key))?;
        let mut chosen = sample.indexes(fields.len())?.map(|index| fields.at(index));
        match sample.count {
            None => reply.value(chosen.next().map(|pair| pair.0)),
            Some(_) if with_values => reply.pairs(chosen, |reply, (field, value)| {
                reply.item(field).and_then(|()| reply.item(value))
            }),
            Some(_) => reply.items(Writer::array, chosen.map(|pair| pair.0)),
        }
    }
);

/// A key that is not there has none.
fn fields(entry: Option<Entry<'_>>) -> Result<Fields<'_>, Refusal> {
    Ok(Hash::of(entry)?.unwrap_or(Fields::NONE))
}

/// The longest that a field's value can be.
fn length(shard: Outlook<'_>, key: &[u8], field: &[u8]) -> usize {
    shard.longest(fields(shard.get(key)).ok().and_then(|fields| fields.get(field)))
}

/// The most that `count` different fields can weigh.
fn heaviest(shard: Outlook<'_>, key: &[u8], count: u64) -> usize {
    let each = fields(shard.get(key)).unwrap_or(Fields::NONE).heaviest();
    shard.with_growth(each.saturating_mul(count as usize)).min(shard.heaviest(key))
}

/// By how much a hash grows if a field's value becomes this long.
fn growth(shard: Outlook<'_>, key: &[u8], field: &[u8], new_bytes: usize) -> usize {
    added_weight(fields(shard.get(key)).unwrap_or(Fields::NONE), field, new_bytes)
}

fn added_weight(old: Fields<'_>, field: &[u8], new_bytes: usize) -> usize {
    match old.get(field) {
        Some(old_value) => new_bytes.saturating_sub(old_value.len()),
        None => FIELD_WEIGHT + field.len() + new_bytes,
    }
}

/// Returns how many fields are new.
fn set_fields<'p>(
    editor: &mut Editor<'_>,
    event: &'static str,
    key: &[u8],
    pairs: impl Iterator<Item = (&'p [u8], &'p [u8])> + Clone,
) -> Result<usize, Refusal> {
    pairs.clone().next().ok_or(MALFORMED)?;
    let entry = editor.get(key);
    let old = fields(entry)?;
    let added = pairs.clone().map(|(field, value)| added_weight(old, field, value.len()));
    editor.check_cap(|| entry.map_or(KEY_WEIGHT + key.len(), |_| 0) + added.sum::<usize>(), 0)?;
    let added = editor.change(key, |hash: &mut Hash| {
        pairs.filter(|(field, value)| !hash.set(field, Some(value))).count()
    })?;
    editor.note(Topic::Hash, event, key);
    Ok(added)
}

tagged! {
    enum Listing {
        0 => Pairs,
        1 => Fields,
        2 => Values,
    }
}

impl Listing {
    fn select<'a>(self, field: &'a [u8], value: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let field = (self != Self::Values).then_some(field);
        field.into_iter().chain((self != Self::Fields).then_some(value))
    }
}

fn parse_scan<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Page<'a>, Listing), Error> {
    let mut listing = Listing::Pairs;
    let page = page(syntax.arguments.skip(2), |option, _| {
        (option == "novalues").then(|| listing = Listing::Fields)
    })?;
    Ok((syntax.key(), page, listing))
}
