//! `SORT`. Its patterns lead to keys that it cannot name, so it roams.

use std::cmp::Ordering;

use memchr::{memchr, memmem};

use super::collections::store;
use crate::store::encoding::{Key, List, Operand};
use crate::store::error::{Error, Refusal, SYNTAX, WRONG_TYPE};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{FRAME_BYTES, Reply};
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::{Deque, Score, Value};
use crate::store::{MAX_KEY_BYTES, MAX_REPLY_BYTES, double};

ops!(
    #[op(id = 288, version = 1, returns = |shard| to.map_or_else(|| sort.bound(shard), |_| 0),
        grows = |shard| to.map_or(0, |_| sort.bound(shard)))]
    #[command("sort", -2, Grow, Keys::ROAMING, "Sorts a list, a set or a sorted set, and perhaps stores that.",
        |s| Sort::parse(s, true))]
    fn put(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        sort: Sort<'_>,
        to: Option<Key<'_>>,
    ) -> Outcome {
        let Some(to) = to else { return editor.read(|view| get(view, reply, sort)) };
        let list = editor.read(|view| {
            let strings = sort.run(view, reply, true)?;
            Ok::<_, Refusal>(Deque::from_iter(strings.into_iter().map(Option::unwrap_or_default)))
        })?;
        store(editor, reply, (Topic::List, "sortstore"), &to, list)
    }

    #[op(id = 289, version = 1, returns = |shard| sort.bound(shard))]
    #[command("sort_ro", -2, Read, Keys::ROAMING, "Sorts a list, a set or a sorted set.",
        |s| Ok(Sort::parse(s, false)?.0))]
    fn get(view: &mut View<'_>, reply: &mut Reply<'_>, sort: Sort<'_>) -> Outcome {
        let strings = sort.run(view, reply, false)?;
        reply.array(strings.len());
        for string in strings {
            match string {
                Some(string) => reply.bulk(string),
                None => reply.null(),
            }
        }
        Ok(())
    }
);

#[derive(Clone, Copy)]
struct Sort<'a> {
    key: Key<'a>,
    /// The pattern of what elements are sorted by. With no `*` in it they are not sorted.
    by: Option<&'a [u8]>,
    /// The patterns of what stands for each element in the result.
    get: List<'a>,
    is_descending: bool,
    is_alphabetic: bool,
    /// How many elements are passed, and how many are then taken, or all if that is negative.
    limit: (i64, i64),
}

impl<'a> Operand<'a> for Sort<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.key, self.by, self.get, self.is_descending, self.is_alphabetic, self.limit)
            .write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let (key, by, get, is_descending, is_alphabetic, limit) = Operand::read(input)?;
        Some(Self { key, by, get, is_descending, is_alphabetic, limit })
    }

    fn for_each_key(&self, visit: &mut dyn FnMut(&[u8])) {
        visit(&self.key);
    }
}

impl<'a> Sort<'a> {
    fn parse(syntax: Syntax<'a>, may_store: bool) -> Result<(Self, Option<Key<'a>>), Error> {
        let (key, mut words, mut to) = (syntax.key(), syntax.arguments.skip(2).iter(), None);
        let (mut by, mut is_descending, mut is_alphabetic, mut limit) =
            (None, false, false, (0, -1));
        syntax.room.clear();
        while let Some(option) = words.next() {
            let mut next = || words.next().ok_or(SYNTAX);
            match Keyword::new(option).as_str() {
                "asc" => is_descending = false,
                "desc" => is_descending = true,
                "alpha" => is_alphabetic = true,
                "limit" => {
                    let (offset, count) = (next()?, next()?);
                    limit = (integer(offset)?, integer(count)?);
                }
                "store" if may_store => to = Some(Key(next()?)),
                "by" => by = by.filter(|earlier: &&[u8]| is_constant(earlier)).or(Some(next()?)),
                "get" => next()?.write(syntax.room),
                _ => return Err(SYNTAX),
            }
        }
        Ok((Self { key, by, get: List(syntax.room), is_descending, is_alphabetic, limit }, to))
    }

    /// The result, which is paid for. One that is stored is free, unless patterns can multiply it.
    fn run<'v>(
        self,
        view: &mut View<'v>,
        reply: &mut Reply<'_>,
        is_stored: bool,
    ) -> Result<Vec<Option<&'v [u8]>>, Refusal> {
        let (mut strings, has_patterns) = (Vec::new(), !self.get.0.is_empty());
        let patterns = if has_patterns { self.get } else { List(b"\x01#") };
        for element in self.select(view)? {
            for pattern in patterns.iter() {
                let string = look_up(view, pattern, element);
                if has_patterns || !is_stored {
                    reply.spend(FRAME_BYTES + string.map_or(0, <[u8]>::len))?;
                }
                strings.push(string);
            }
        }
        Ok(strings)
    }

    /// The elements within the limit, in order.
    fn select<'v>(self, view: &mut View<'v>) -> Result<Vec<&'v [u8]>, Refusal> {
        let is_sorted = !self.by.is_some_and(is_constant);
        let (passed, taken) = (self.limit.0.max(0) as usize, self.limit.1 as usize);
        // The order that a list or a sorted set has already needs only the elements that are wanted.
        let is_reversed = self.is_descending && !is_sorted;
        let span = |len: usize| match (passed.min(len), passed.saturating_add(taken).min(len)) {
            _ if is_sorted => 0..len,
            (start, end) if is_reversed => len - end..len - start,
            (start, end) => start..end,
        };
        let mut elements: Vec<_> = match view.get(&self.key).map(|entry| entry.value) {
            None => Vec::new(),
            Some(Value::List(list)) => list.range(span(list.len()), is_reversed).collect(),
            Some(Value::SortedSet(set)) => {
                set.range(span(set.len()), is_reversed).map(|it| it.1).collect()
            }
            Some(Value::Set(set)) if is_sorted => set.iter().collect(),
            // Redis does this for `STORE` and in scripts, and promises no order elsewhere.
            Some(Value::Set(_)) => {
                return Self { by: None, is_alphabetic: true, ..self }.select(view);
            }
            Some(_) => return Err(WRONG_TYPE),
        };
        if is_sorted {
            elements = self.sorted(view, elements)?.skip(passed).take(taken).collect();
        }
        Ok(elements)
    }

    fn sorted<'v>(
        self,
        view: &mut View<'v>,
        elements: Vec<&'v [u8]>,
    ) -> Result<impl Iterator<Item = &'v [u8]> + use<'v>, Refusal> {
        let weigh = |element| {
            let weight = look_up(view, self.by.unwrap_or(b"#"), element);
            // Equal numbers go by their elements, and equal strings stay in the order that they had.
            if self.is_alphabetic {
                return Ok(((Score::new(0.0), weight), element));
            }
            let number = double::parse_loosely(weight.unwrap_or_default(), double::parse);
            let number = number.ok_or("ERR One or more scores can't be converted into double")?;
            Ok(((Score::new(number), Some(element)), element))
        };
        let mut weighed: Vec<_> =
            elements.into_iter().map(weigh).collect::<Result<_, Refusal>>()?;
        let direct = |order: Ordering| if self.is_descending { order.reverse() } else { order };
        weighed.sort_by(|one, other| direct(one.0.cmp(&other.0)));
        Ok(weighed.into_iter().map(|(_, element)| element))
    }

    /// The most that the result can weigh.
    fn bound(self, shard: Outlook<'_>) -> usize {
        if self.get.0.is_empty() { shard.heaviest(&self.key) } else { MAX_REPLY_BYTES }
    }
}

fn is_constant(pattern: &[u8]) -> bool {
    !pattern.contains(&b'*')
}

/// `#` is the element. Else the element takes the place of the first `*`, which names a string, or with
/// `->` after it a hash and its field.
fn look_up<'v>(view: &mut View<'v>, pattern: &[u8], element: &'v [u8]) -> Option<&'v [u8]> {
    if pattern == b"#" {
        return Some(element);
    }
    let star = memchr(b'*', pattern)?;
    let rest = &pattern[star + 1..];
    let arrow = memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    let parts = [&pattern[..star], element, &rest[..arrow.unwrap_or(rest.len())]];
    if parts.iter().map(|part| part.len()).sum::<usize>() > MAX_KEY_BYTES {
        return None;
    }
    match (view.get(&parts.concat())?.value, arrow) {
        (Value::String(string), None) => Some(string),
        (Value::Hash(fields), Some(arrow)) => fields.get(&rest[arrow + 2..]),
        _ => None,
    }
}
