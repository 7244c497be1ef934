//! The commands that take from an end of a list. Those that block try once here.

use kcensus_codec::resp::Writer;

use super::{elements, push_at};
use crate::store::commands::collections::End::{self, Back, Front};
use crate::store::commands::collections::{
    check_timeout, first_present, heaviest, heaviest_of_any, parse_awaited, parse_count,
    parse_pop_many, shrink,
};
use crate::store::encoding::{Key, KeyList};
use crate::store::error::Error;
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::rope::{Packed, Packer};
use crate::store::spec::Keys;
use crate::store::state::Editor;
use crate::store::syntax::Syntax;
use crate::store::types::{Deque, Listed};

const ENDS: [&str; 2] = ["left", "right"];

ops!(
    #[op(id = 170, version = 1, returns = |shard| heaviest::<Listed>(shard, &key, count.unwrap_or(1)))]
    #[command("lpop", -2, Write, Keys::ONE, "Takes elements from a list's left.",
        |s| Ok((s.key(), Front, parse_count(&s, Error::Arity)?)))]
    #[command("rpop", -2, Write, Keys::ONE, "Takes elements from a list's right.",
        |s| Ok((s.key(), Back, parse_count(&s, Error::Arity)?)))]
    fn pop(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        end: End,
        count: Option<u64>,
    ) -> Outcome {
        take(editor, reply, &key, end, count)
    }

    #[op(id = 171, version = 1, returns = |shard| heaviest_of_any::<Listed>(shard, keys, 1))]
    #[command("blpop", -3, Write, Keys::range(1, -2, 1), "Waits to take an element from a list's left.",
        |s| Ok((parse_awaited(s)?, Front)))]
    #[command("brpop", -3, Write, Keys::range(1, -2, 1), "Waits to take an element from a list's right.",
        |s| Ok((parse_awaited(s)?, Back)))]
    fn pop_any(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        keys: KeyList<'_>,
        end: End,
    ) -> Outcome {
        take_from_first(editor, reply, keys, end, None)
    }

    #[op(id = 172, version = 1, returns = |shard| heaviest_of_any::<Listed>(shard, keys, count))]
    #[command("lmpop", -4, Write, Keys::MOVABLE, "Takes elements from the first list that has any.",
        |s| parse_pop_many(s, false, ENDS))]
    #[command("blmpop", -5, Write, Keys::MOVABLE, "Waits to take elements from the first list that has any.",
        |s| parse_pop_many(s, true, ENDS))]
    fn pop_many(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        keys: KeyList<'_>,
        end: End,
        count: u64,
    ) -> Outcome {
        take_from_first(editor, reply, keys, end, Some(count))
    }

    #[op(id = 173, version = 1, returns = |shard| heaviest::<Listed>(shard, &key, 1),
        grows = |shard| shard.unforeseen(heaviest::<Listed>(shard, &key, 1)))]
    #[command("lmove", 5, Grow, Keys::TWO, "Moves an element from one list to another.",
        |s| parse_move(&s))]
    #[command("blmove", 6, Grow, Keys::TWO, "Waits to move an element from one list to another.",
        |s| parse_move(&s).and_then(|operands| check_timeout(&s, 5).map(|()| operands)))]
    #[command("rpoplpush", 3, Grow, Keys::TWO, "Moves a list's last element to the left of another.",
        |s| Ok((s.key(), Key(s.word(2)), Back, Front)))]
    #[command("brpoplpush", 4, Grow, Keys::TWO, "Waits to move a list's last element to the left of another.",
        |s| check_timeout(&s, 3).map(|()| (s.key(), Key(s.word(2)), Back, Front)))]
    fn transfer(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        to: Key<'_>,
        from_end: End,
        to_end: End,
    ) -> Outcome {
        let list = elements(editor.get(&key))?;
        let Some(element) = list.range(from_end.span(1, list.len()), false).next() else {
            return reply.value(None);
        };
        elements(editor.get(&to))?;
        let moved = Packer::of(&[element]);
        reply.value(Some(element))?;
        // Pushing first keeps a list of one that is moved to itself, and so its deadline.
        push_at(editor, &to, to_end, moved.packed())?;
        discard(editor, &key, from_end, 1)
    }
);

/// Replies with an array if there is a count.
#[inline]
fn take(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    key: &[u8],
    end: End,
    count: Option<u64>,
) -> Outcome {
    let list = elements(editor.get(key))?;
    let span = end.span(count.unwrap_or(1), list.len());
    match count {
        None => reply.value(list.range(span.clone(), false).next())?,
        Some(_) if list.is_empty() => reply.null_array(),
        Some(_) => reply.items(Writer::array, list.range(span.clone(), end.is_back()))?,
    }
    if span.is_empty() { Ok(()) } else { discard(editor, key, end, span.len() as u64) }
}

fn take_from_first(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    keys: KeyList<'_>,
    end: End,
    count: Option<u64>,
) -> Outcome {
    let Some(key) = first_present::<Listed>(editor, keys)? else {
        reply.null_array();
        return Ok(());
    };
    reply.whole(|reply| {
        reply.array(2);
        reply.item(key)?;
        take(editor, reply, key, end, count)
    })
}

#[inline]
fn discard(editor: &mut Editor<'_>, key: &[u8], end: End, count: u64) -> Outcome {
    let event = (Topic::List, if end.is_back() { "rpop" } else { "lpop" });
    shrink(editor, event, key, |list: &mut Deque| {
        list.splice(end.span(count, list.len()), Packed::default())
    })
}

fn parse_move<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Key<'a>, End, End), Error> {
    let end = |index| End::parse(syntax.word(index), ENDS);
    Ok((syntax.key(), Key(syntax.word(2)), end(3)?, end(4)?))
}
