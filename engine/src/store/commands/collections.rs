//! What the commands on lists, sets and sorted sets share.

use std::ops::Range;

use kcensus_codec::resp::Arguments;

use crate::store::MAX_REPLY_BYTES;
use crate::store::encoding::{Key, KeyList, List, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::Outcome;
use crate::store::outlook::Outlook;
use crate::store::reply::{FRAME_BYTES, Reply};
use crate::store::scan::Page;
use crate::store::state::{Editor, Entry};
use crate::store::syntax::{Keyword, Syntax, at_least, page, timeout_ms};
use crate::store::types::{Collection, Items, Kind, Variant};

tagged! {
    /// The left of a list, or the lowest score of a sorted set, is its front.
    enum End {
        0 => Front,
        1 => Back,
    }
}

impl End {
    /// Reads one of the two names that a type has for its ends.
    pub(super) fn parse(word: &[u8], [front, back]: [&str; 2]) -> Result<Self, Error> {
        match Keyword::new(word).as_str() {
            name if name == front => Ok(Self::Front),
            name if name == back => Ok(Self::Back),
            _ => Err(SYNTAX),
        }
    }

    pub(super) fn is_back(self) -> bool {
        self == Self::Back
    }

    /// The indexes of up to `count` of `len` items at this end.
    pub(super) fn span(self, count: u64, len: usize) -> Range<usize> {
        let count = len.min(count as usize);
        if self.is_back() { len - count..len } else { 0..count }
    }
}

tagged! {
    enum Operator {
        0 => Union,
        1 => Intersection,
        2 => Difference,
    }
}

impl Operator {
    pub(super) fn choose<T>(self, [union, intersection, difference]: [T; 3]) -> T {
        match self {
            Self::Union => union,
            Self::Intersection => intersection,
            Self::Difference => difference,
        }
    }
}

/// A key that is not there has none.
#[inline]
pub(super) fn items<K: Kind>(entry: Option<Entry<'_>>) -> Result<Items<'_, K>, Refusal>
where
    Collection<K>: for<'a> Variant<View<'a> = Items<'a, K>>,
{
    Ok(Collection::of(entry)?.unwrap_or_default())
}

/// The most that `count` different items of a key can weigh.
pub(super) fn heaviest<K: Kind>(shard: Outlook<'_>, key: &[u8], count: u64) -> usize
where
    Collection<K>: for<'a> Variant<View<'a> = Items<'a, K>>,
{
    shard.heaviest_items(items::<K>(shard.get(key)).unwrap_or_default(), count)
}

/// The most that is in a reply that names one of `keys`, and has `count` of its items.
pub(super) fn heaviest_of_any<K: Kind>(shard: Outlook<'_>, keys: KeyList<'_>, count: u64) -> usize
where
    Collection<K>: for<'a> Variant<View<'a> = Items<'a, K>>,
{
    let each = keys.iter().map(|key| FRAME_BYTES + key.len() + heaviest::<K>(shard, key, count));
    each.max().unwrap_or(0)
}

/// The most that the members of a combination of keys can weigh where they are.
pub(super) fn heaviest_of_all(shard: Outlook<'_>, operator: Operator, keys: KeyList<'_>) -> usize {
    let mut each = keys.iter().map(|key| shard.heaviest(key));
    match operator {
        Operator::Union => MAX_REPLY_BYTES.min(each.sum()),
        Operator::Intersection => each.min().unwrap_or(0),
        Operator::Difference => each.next().unwrap_or(0),
    }
}

/// The first of some keys that is there, which must be of this kind.
pub(super) fn first_present<'k, K: Kind>(
    editor: &Editor<'_>,
    keys: KeyList<'k>,
) -> Result<Option<&'k [u8]>, Refusal>
where
    Collection<K>: for<'a> Variant<View<'a> = Items<'a, K>>,
{
    let key = keys.iter().find(|key| editor.get(key).is_some());
    items::<K>(key.and_then(|key| editor.get(key))).map(|_| key)
}

/// Makes a change that may take a collection's last item, and tells of it.
#[inline]
pub(super) fn shrink<T: Variant>(
    editor: &mut Editor<'_>,
    (topic, event): (Topic, &'static str),
    key: &[u8],
    change: impl FnOnce(&mut T),
) -> Outcome {
    let is_gone = editor.change(key, |value: &mut T| {
        change(value);
        value.is_void()
    })?;
    editor.note(topic, event, key);
    if is_gone {
        editor.note(Topic::Generic, "del", key);
    }
    Ok(())
}

/// Puts a collection in place of whatever a key holds, and replies with its size.
pub(super) fn store<K: Kind>(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    (topic, event): (Topic, &'static str),
    key: &[u8],
    new: Collection<K>,
) -> Outcome
where
    Collection<K>: Variant,
{
    let (len, was_there) = (new.len(), editor.remove(key));
    if len > 0 {
        editor.change(key, |value| *value = new)?;
        editor.note(topic, event, key);
    } else if was_there {
        editor.note(Topic::Generic, "del", key);
    }
    reply.count(len);
    Ok(())
}

/// An index that counts from the end if it is negative. It may be outside the items.
fn resolve(index: i64, len: usize) -> i128 {
    i128::from(index) + if index < 0 { len as i128 } else { 0 }
}

pub(super) fn place(index: i64, len: usize) -> Option<usize> {
    usize::try_from(resolve(index, len)).ok().filter(|place| *place < len)
}

/// The items from one such index to another, with both.
pub(super) fn span((start, stop): (i64, i64), len: usize) -> Range<usize> {
    let start = resolve(start, len).clamp(0, len as i128);
    start as usize..(resolve(stop, len) + 1).clamp(start, len as i128) as usize
}

/// The most items that a [`span`] has, however many there are.
pub(super) fn widest_span((start, stop): (i64, i64)) -> u64 {
    match (start < 0, stop < 0) {
        (false, true) => u64::MAX,
        (true, false) => start.unsigned_abs(),
        _ => stop.abs_diff(start) + 1,
    }
}

/// A pop's count, if it has one. `surplus` is the error for more words than that.
pub(super) fn parse_count(syntax: &Syntax<'_>, surplus: Error) -> Result<Option<u64>, Error> {
    if syntax.arguments.len() > 3 {
        return Err(surplus);
    }
    let count = |word| at_least(0, word, "ERR value is out of range, must be positive");
    syntax.arguments.get(2).map(count).transpose()
}

/// Checks the timeout of a blocking command. The store only tries once, and the front does the waiting.
pub(super) fn check_timeout(syntax: &Syntax<'_>, index: usize) -> Result<(), Error> {
    timeout_ms(syntax.word(index), syntax.now_ms).map(drop)
}

/// `count` keys, from the word at `first` on.
pub(super) fn some_keys(syntax: Syntax<'_>, first: usize, count: usize) -> KeyList<'_> {
    KeyList(List::pack(syntax.arguments.skip(first).iter().take(count), syntax.room))
}

/// Keys, and then a timeout.
pub(super) fn parse_awaited(syntax: Syntax<'_>) -> Result<KeyList<'_>, Error> {
    let last = syntax.arguments.len() - 1;
    check_timeout(&syntax, last)?;
    Ok(some_keys(syntax, 1, last - 1))
}

/// A timeout if it `blocks`, a number of keys, the keys, an end, and perhaps `COUNT`.
pub(super) fn parse_pop_many<'a>(
    syntax: Syntax<'a>,
    blocks: bool,
    ends: [&str; 2],
) -> Result<(KeyList<'a>, End, u64), Error> {
    let first = 2 + usize::from(blocks);
    let keys =
        at_least(1, syntax.word(first - 1), "ERR numkeys should be greater than 0")? as usize;
    let mut words = syntax.arguments.skip(first + keys).iter();
    let end = End::parse(words.next().ok_or(SYNTAX)?, ends)?;
    let count = match (words.next(), words.next()) {
        (None, _) => 1,
        (Some(option), Some(count)) if option.eq_ignore_ascii_case(b"count") => {
            at_least(1, count, "ERR count should be greater than 0")?
        }
        _ => return Err(SYNTAX),
    };
    if words.next().is_some() {
        return Err(SYNTAX);
    }
    if blocks {
        check_timeout(&syntax, 1)?;
    }
    Ok((some_keys(syntax, first, keys), end, count))
}

/// Any number of `LIMIT` options, of which the last holds.
pub(super) fn parse_limit(words: Arguments<'_>) -> Result<u64, Error> {
    let (mut limit, mut words) = (0, words.iter());
    while let Some(option) = words.next() {
        let word = words.next().filter(|_| option.eq_ignore_ascii_case(b"limit")).ok_or(SYNTAX)?;
        limit = at_least(0, word, "ERR LIMIT can't be negative")?;
    }
    Ok(limit)
}

pub(super) fn all_if_zero(limit: u64) -> usize {
    if limit == 0 { usize::MAX } else { limit as usize }
}

pub(super) fn parse_scan<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Page<'a>), Error> {
    Ok((syntax.key(), page(syntax.arguments.skip(2), |_, _| None)?))
}
