//! The commands that take from an end of a sorted set. Those that block try once here.

use super::{scores, write_pair};
use crate::store::commands::collections::End::{self, Back, Front};
use crate::store::commands::collections::{
    first_present, heaviest, heaviest_of_any, parse_awaited, parse_count, parse_pop_many, shrink,
};
use crate::store::encoding::{Key, KeyList};
use crate::store::error::SYNTAX;
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::Editor;
use crate::store::types::{Score, Scored, SortedSet};

const ENDS: [&str; 2] = ["min", "max"];

ops!(
    #[op(id = 240, version = 1, returns = |shard| heaviest::<Scored>(shard, &key, count.unwrap_or(1)))]
    #[command("zpopmin", -2, Write, Keys::ONE, "Takes the members with the lowest scores.",
        |s| Ok((s.key(), Front, parse_count(&s, SYNTAX)?)))]
    #[command("zpopmax", -2, Write, Keys::ONE, "Takes the members with the highest scores.",
        |s| Ok((s.key(), Back, parse_count(&s, SYNTAX)?)))]
    fn pop(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        end: End,
        count: Option<u64>,
    ) -> Outcome {
        take(editor, reply, (&key, end, count.unwrap_or(1)), |reply, mut pairs| {
            if count.is_some() {
                return reply.pairs(pairs, write_pair);
            }
            reply.array(2 * pairs.len());
            (&mut pairs).try_for_each(|pair| write_pair(reply, pair))
        })
    }

    #[op(id = 241, version = 1, returns = |shard| heaviest_of_any::<Scored>(shard, keys, 1))]
    #[command("bzpopmin", -3, Write, Keys::range(1, -2, 1), "Waits to take the member with the lowest score.",
        |s| Ok((parse_awaited(s)?, Front)))]
    #[command("bzpopmax", -3, Write, Keys::range(1, -2, 1), "Waits to take the member with the highest score.",
        |s| Ok((parse_awaited(s)?, Back)))]
    fn pop_any(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        keys: KeyList<'_>,
        end: End,
    ) -> Outcome {
        let Some(key) = first_present::<Scored>(editor, keys)? else {
            reply.null_array();
            return Ok(());
        };
        take(editor, reply, (key, end, 1), |reply, mut pairs| {
            reply.array(3);
            reply.item(key)?;
            (&mut pairs).try_for_each(|pair| write_pair(reply, pair))
        })
    }

    #[op(id = 242, version = 1, returns = |shard| heaviest_of_any::<Scored>(shard, keys, count))]
    #[command("zmpop", -4, Write, Keys::MOVABLE, "Takes members from the first sorted set that has any.",
        |s| parse_pop_many(s, false, ENDS))]
    #[command("bzmpop", -5, Write, Keys::MOVABLE, "Waits to take members from the first sorted set that has any.",
        |s| parse_pop_many(s, true, ENDS))]
    fn pop_many(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        keys: KeyList<'_>,
        end: End,
        count: u64,
    ) -> Outcome {
        let Some(key) = first_present::<Scored>(editor, keys)? else {
            reply.null_array();
            return Ok(());
        };
        take(editor, reply, (key, end, count), |reply, mut pairs| {
            reply.array(2);
            reply.item(key)?;
            reply.array(pairs.len());
            (&mut pairs).try_for_each(|pair| {
                reply.array(2);
                write_pair(reply, pair)
            })
        })
    }
);

type Pairs<'p, 'm> = &'p mut dyn ExactSizeIterator<Item = (Score, &'m [u8])>;

/// Removes up to `count` members, if `write` can reply with them.
fn take(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    (key, end, count): (&[u8], End, u64),
    write: impl FnOnce(&mut Reply<'_>, Pairs<'_, '_>) -> Outcome,
) -> Outcome {
    let set = scores(editor.get(key))?;
    let span = end.span(count, set.len());
    reply.whole(|reply| write(reply, &mut set.range(span.clone(), end.is_back())))?;
    if span.is_empty() {
        return Ok(());
    }
    let event = (Topic::SortedSet, if end.is_back() { "zpopmax" } else { "zpopmin" });
    shrink(editor, event, key, |set: &mut SortedSet| set.remove_range(span))
}
