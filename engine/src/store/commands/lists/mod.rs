//! The commands on lists, but for those that take from an end.

pub(super) mod pops;

use kcensus_codec::resp::Writer;

use super::collections::End::{self, Back, Front};
use super::collections::{all_if_zero, heaviest, items, place, shrink, span, widest_span};
use crate::store::encoding::{Key, List};
use crate::store::error::{Error, MALFORMED, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{FRAME_BYTES, Reply};
use crate::store::rope::{Packed, Packer};
use crate::store::spec::Keys;
use crate::store::state::{Editor, Entry, View};
use crate::store::syntax::{Keyword, Syntax, at_least, integer};
use crate::store::types::{Deque, Elements, Kind, Listed};

ops!(
    #[op(id = 160, version = 1, grows = |_| new.iter().map(Listed::heaviest_with).sum())]
    #[command("lpush", -3, Grow, Keys::ONE, "Adds elements at a list's left.",
        |s| Ok((s.key(), s.list(2), Front, false)))]
    #[command("rpush", -3, Grow, Keys::ONE, "Adds elements at a list's right.",
        |s| Ok((s.key(), s.list(2), Back, false)))]
    #[command("lpushx", -3, Grow, Keys::ONE, "Adds elements at a list's left, if it exists.",
        |s| Ok((s.key(), s.list(2), Front, true)))]
    #[command("rpushx", -3, Grow, Keys::ONE, "Adds elements at a list's right, if it exists.",
        |s| Ok((s.key(), s.list(2), Back, true)))]
    fn push(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        new: List<'_>,
        end: End,
        if_present: bool,
    ) -> Outcome {
        new.iter().next().ok_or(MALFORMED)?;
        let is_wanted = !if_present || editor.get(&key).is_some();
        reply.count(if is_wanted { push_at(editor, &key, end, Packed::count(new.0))? } else { 0 });
        Ok(())
    }

    #[op(id = 161, version = 1, grows = |_| Listed::heaviest_with(element))]
    #[command("linsert", 5, Grow, Keys::ONE, "Adds an element before or after another.",
        |s| Ok((s.key(), End::parse(s.word(2), ["before", "after"])?, s.word(3), s.word(4))))]
    fn insert(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        side: End,
        pivot: &[u8],
        element: &[u8],
    ) -> Outcome {
        let old = elements(editor.get(&key))?;
        let (len, found) = (old.len(), old.iter().position(|own| own == pivot));
        let Some(at) = found.map(|index| index + usize::from(side.is_back())) else {
            reply.integer(if len == 0 { 0 } else { -1 });
            return Ok(());
        };
        editor.change(&key, |list: &mut Deque| {
            list.splice(at..at, Packer::of(&[element]).packed())
        })?;
        editor.note(Topic::List, "linsert", &key);
        reply.count(len + 1);
        Ok(())
    }

    #[op(id = 162, version = 1, grows = |_| Listed::heaviest_with(element))]
    #[command("lset", 4, Grow, Keys::ONE, "Replaces the element at an index.",
        |s| Ok((s.key(), s.integer(2)?, s.word(3))))]
    fn set(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        index: i64,
        element: &[u8],
    ) -> Outcome {
        let len = elements(Some(editor.get(&key).ok_or("ERR no such key")?))?.len();
        let index = place(index, len).ok_or("ERR index out of range")?;
        editor.change(&key, |list: &mut Deque| list.set(index, element))?;
        editor.note(Topic::List, "lset", &key);
        reply.ok();
        Ok(())
    }

    #[op(id = 163, version = 1)]
    #[command("lrem", 4, Write, Keys::ONE, "Removes elements that equal one.",
        |s| Ok((s.key(), s.integer(2)?, s.word(3))))]
    fn remove(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        count: i64,
        element: &[u8],
    ) -> Outcome {
        let found = find(elements(editor.get(&key))?, element, count < 0, 0);
        let (mut removed, mut first, mut last) = (0, usize::MAX, 0);
        for index in found.take(all_if_zero(count.unsigned_abs())) {
            (removed, first, last) = (removed + 1, first.min(index), last.max(index));
        }
        if removed > 0 {
            let remove = |list: &mut Deque| list.remove(first..last + 1, element);
            shrink(editor, (Topic::List, "lrem"), &key, remove)?;
        }
        reply.count(removed);
        Ok(())
    }

    #[op(id = 164, version = 1)]
    #[command("ltrim", 4, Write, Keys::ONE, "Keeps only a range of a list.",
        |s| Ok((s.key(), (s.integer(2)?, s.integer(3)?))))]
    fn trim(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        range: (i64, i64),
    ) -> Outcome {
        if editor.get(&key).is_some() {
            let trim = |list: &mut Deque| list.trim(span(range, list.len()));
            shrink(editor, (Topic::List, "ltrim"), &key, trim)?;
        }
        reply.ok();
        Ok(())
    }

    #[op(id = 165, version = 1)]
    #[command("llen", 2, Read, Keys::ONE, "Counts a list's elements.", |s| Ok(s.key()))]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.count(elements(view.get(&key))?.len());
        Ok(())
    }

    #[op(id = 166, version = 1, returns = |shard| heaviest::<Listed>(shard, &key, 1))]
    #[command("lindex", 3, Read, Keys::ONE, "Returns the element at an index.",
        |s| Ok((s.key(), s.integer(2)?)))]
    fn get(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, index: i64) -> Outcome {
        let list = elements(view.get(&key))?;
        reply.value(place(index, list.len()).and_then(|index| list.get(index)))
    }

    #[op(id = 167, version = 1, returns = |shard| heaviest::<Listed>(shard, &key, widest_span(range)))]
    #[command("lrange", 4, Read, Keys::ONE, "Returns a range of a list.",
        |s| Ok((s.key(), (s.integer(2)?, s.integer(3)?))))]
    fn get_range(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        range: (i64, i64),
    ) -> Outcome {
        let list = elements(view.get(&key))?;
        reply.items(Writer::array, list.range(span(range, list.len()), false))
    }

    /// A `count` or a `depth` of zero is no limit.
    #[op(id = 168, version = 1, returns = |shard| indexes_bound(shard, &key, count))]
    #[command("lpos", -3, Read, Keys::ONE, "Returns the indexes of an element.", |s| parse_position(&s))]
    fn position(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        element: &[u8],
        rank: i64,
        count: Option<u64>,
        depth: u64,
    ) -> Outcome {
        let found = find(elements(view.get(&key))?, element, rank < 0, depth);
        let mut found = found.skip(rank.unsigned_abs().saturating_sub(1) as usize);
        if let Some(count) = count {
            let pay = |index| reply.spend(FRAME_BYTES).map(|()| index);
            let indexes: Vec<_> =
                found.take(all_if_zero(count)).map(pay).collect::<Result<_, _>>()?;
            reply.array(indexes.len());
            indexes.into_iter().for_each(|index| reply.count(index));
        } else if let Some(index) = found.next() {
            reply.count(index);
        } else {
            reply.null();
        }
        Ok(())
    }
);

#[inline]
fn elements(entry: Option<Entry<'_>>) -> Result<Elements<'_>, Refusal> {
    items(entry)
}

/// Pushes elements one after another, and returns the list's new length.
fn push_at(
    editor: &mut Editor<'_>,
    key: &[u8],
    end: End,
    new: Packed<'_>,
) -> Result<usize, Refusal> {
    let reversed = (end == Front && new.len > 1)
        .then(|| Packer::from_iter(Vec::from_iter(new.iter()).into_iter().rev()));
    let len = editor.change(key, |list: &mut Deque| {
        list.splice(end.span(0, list.len()), reversed.as_ref().map_or(new, Packer::packed));
        list.len()
    })?;
    editor.note(Topic::List, if end.is_back() { "rpush" } else { "lpush" }, key);
    Ok(len)
}

/// The indexes of an element, among the `depth` nearest to an end.
fn find(
    list: Elements<'_>,
    element: &[u8],
    from_back: bool,
    depth: u64,
) -> impl Iterator<Item = usize> {
    let steps = list.range(0..list.len(), from_back).take(all_if_zero(depth)).enumerate();
    let found = steps.filter(move |(_, own)| *own == element);
    found.map(move |(step, _)| if from_back { list.len() - 1 - step } else { step })
}

/// An index takes less than its element weighs.
fn indexes_bound(shard: Outlook<'_>, key: &[u8], count: Option<u64>) -> usize {
    count.map_or(0, |count| shard.heaviest(key).min(all_if_zero(count).saturating_mul(FRAME_BYTES)))
}

type PositionOperands<'a> = (Key<'a>, &'a [u8], i64, Option<u64>, u64);

fn parse_position<'a>(syntax: &Syntax<'a>) -> Result<PositionOperands<'a>, Error> {
    const ZERO_RANK: Refusal = "ERR RANK can't be zero: use 1 to start from the first match, \
        2 from the second ... or use negative to start from the end of the list";
    let (mut rank, mut count, mut depth) = (1, None, 0);
    let mut words = syntax.arguments.skip(3).iter();
    while let Some(option) = words.next() {
        let word = words.next().ok_or(SYNTAX)?;
        match Keyword::new(option).as_str() {
            "rank" if word == b"0" => return Err(Error::Invalid(ZERO_RANK)),
            "rank" => rank = integer(word)?,
            "count" => count = Some(at_least(0, word, "ERR COUNT can't be negative")?),
            "maxlen" => depth = at_least(0, word, "ERR MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
    }
    Ok((syntax.key(), syntax.word(2), rank, count, depth))
}
