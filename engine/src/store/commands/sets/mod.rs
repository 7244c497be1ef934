//! The commands on sets, but for those that combine them.

pub(super) mod algebra;

use kcensus_codec::resp::Writer;

use super::collections::{heaviest, items, parse_count, parse_scan, shrink};
use super::sampling::Sample;
use crate::store::encoding::{Key, List};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::glob;
use crate::store::op::{Outcome, ops};
use crate::store::reply::{FRAME_BYTES, Reply};
use crate::store::scan::{Budget, Page, write_page};
use crate::store::spec::Keys;
use crate::store::state::{Editor, Entry, View};
use crate::store::syntax::Syntax;
use crate::store::types::{Kind, Members, Set, Unique};

ops!(
    #[op(id = 192, version = 1, grows = |_| new.iter().map(Unique::heaviest_with).sum())]
    #[command("sadd", -3, Grow, Keys::ONE, "Adds members to a set.", |s| Ok((s.key(), s.list(2))))]
    fn add(editor: &mut Editor<'_>, reply: &mut Reply<'_>, key: Key<'_>, new: List<'_>) -> Outcome {
        reply.count(insert(editor, &key, new.iter())?);
        Ok(())
    }

    #[op(id = 193, version = 1)]
    #[command("srem", -3, Write, Keys::ONE, "Removes members from a set.", |s| Ok((s.key(), s.list(2))))]
    fn remove(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        names: List<'_>,
    ) -> Outcome {
        let (old, mut removed) = (members(editor.get(&key))?, 0);
        if names.iter().any(|name| old.contains(name)) {
            shrink(editor, (Topic::Set, "srem"), &key, |set: &mut Set| {
                removed = names.iter().filter(|name| set.remove(name)).count();
            })?;
        }
        reply.count(removed);
        Ok(())
    }

    #[op(id = 194, version = 1, grows = |_| Unique::heaviest_with(member))]
    #[command("smove", 4, Write, Keys::TWO, "Moves a member from one set to another.",
        |s| Ok((s.key(), Key(s.word(2)), s.word(3))))]
    fn transfer(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        to: Key<'_>,
        member: &[u8],
    ) -> Outcome {
        let source = members(editor.get(&key))?;
        if !source.is_empty() {
            members(editor.get(&to))?;
        }
        let is_there = source.contains(member);
        if is_there && key != to {
            shrink(editor, (Topic::Set, "srem"), &key, |set: &mut Set| _ = set.remove(member))?;
            insert(editor, &to, std::iter::once(member))?;
        }
        reply.flag(is_there);
        Ok(())
    }

    #[op(id = 195, version = 1, returns = |shard| sample.bound(|count| heaviest::<Unique>(shard, &key, count)))]
    #[command("spop", -2, Write, Keys::ONE, "Takes members from a set at random.", |s| parse_pop(&s))]
    fn pop(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        sample: Sample,
    ) -> Outcome {
        let set = members(editor.get(&key))?;
        let mut indexes = Vec::from_iter(sample.indexes(set.len())?);
        write_sample(reply, Writer::set, sample, indexes.iter().map(|index| set.at(*index)))?;
        if indexes.is_empty() {
            return Ok(());
        }
        indexes.sort_unstable();
        shrink(editor, (Topic::Set, "spop"), &key, |set: &mut Set| {
            indexes.iter().rev().for_each(|index| set.remove_at(*index));
        })
    }

    #[op(id = 196, version = 1, returns = |shard| sample.bound(|count| heaviest::<Unique>(shard, &key, count)))]
    #[command("srandmember", -2, Read, Keys::ONE, "Returns members of a set at random.",
        |s| Ok((s.key(), Sample::parse(&s, None)?.0)))]
    fn choose(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, sample: Sample) -> Outcome {
        let set = members(view.get(&key))?;
        write_sample(
            reply,
            Writer::array,
            sample,
            sample.indexes(set.len())?.map(|index| set.at(index)),
        )
    }

    #[op(id = 197, version = 1)]
    #[command("scard", 2, Read, Keys::ONE, "Counts a set's members.", |s| Ok(s.key()))]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.count(members(view.get(&key))?.len());
        Ok(())
    }

    #[op(id = 198, version = 1)]
    #[command("sismember", 3, Read, Keys::ONE, "Tells whether a set has a member.",
        |s| Ok((s.key(), s.word(2))))]
    fn contains(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        member: &[u8],
    ) -> Outcome {
        reply.flag(members(view.get(&key))?.contains(member));
        Ok(())
    }

    #[op(id = 199, version = 1, returns = |_| names.iter().count() * FRAME_BYTES)]
    #[command("smismember", -3, Read, Keys::ONE, "Tells whether a set has each of some members.",
        |s| Ok((s.key(), s.list(2))))]
    fn contains_each(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        names: List<'_>,
    ) -> Outcome {
        let set = members(view.get(&key))?;
        reply.array(names.iter().count());
        names.iter().for_each(|name| reply.flag(set.contains(name)));
        Ok(())
    }

    #[op(id = 200, version = 1, returns = |shard| shard.heaviest(&key))]
    #[command("smembers", 2, Read, Keys::ONE, "Returns all members of a set.", |s| Ok(s.key()))]
    fn list(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.items(Writer::set, members(view.get(&key))?.iter())
    }

    #[op(id = 201, version = 1, returns = |shard| shard.heaviest(&key))]
    #[command("sscan", -3, Read, Keys::ONE, "Lists a set's members, a page at a time.", |s| parse_scan(&s))]
    fn scan(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, page: Page<'_>) -> Outcome {
        let (mut budget, mut found) = (Budget::new(page), Vec::new());
        let cursor = members(view.get(&key))?.scan(page.cursor, |member| {
            budget.spend(member, 0);
            view.count_match(page.pattern, member);
            found.extend(glob::matches(page.pattern, member).then_some(member));
            !budget.is_spent()
        });
        reply.spend(found.iter().map(|member| FRAME_BYTES + member.len()).sum())?;
        write_page(cursor.unwrap_or(0), &found, reply);
        Ok(())
    }
);

#[inline]
fn members(entry: Option<Entry<'_>>) -> Result<Members<'_>, Refusal> {
    items(entry)
}

/// Returns how many are new. If none is, the key is not written.
#[inline]
fn insert<'m>(
    editor: &mut Editor<'_>,
    key: &[u8],
    new: impl Iterator<Item = &'m [u8]> + Clone,
) -> Result<usize, Refusal> {
    let old = members(editor.get(key))?;
    let Some(known) = new.clone().position(|member| !old.contains(member)) else { return Ok(0) };
    let added =
        editor.change(key, |set: &mut Set| new.skip(known).filter(|it| set.insert(it)).count())?;
    editor.note(Topic::Set, "sadd", key);
    Ok(added)
}

fn write_sample<'r, 'm>(
    reply: &mut Reply<'r>,
    header: fn(&mut Writer<'r>, usize),
    sample: Sample,
    mut chosen: impl ExactSizeIterator<Item = &'m [u8]>,
) -> Outcome {
    if sample.count.is_some() { reply.items(header, chosen) } else { reply.value(chosen.next()) }
}

fn parse_pop<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Sample), Error> {
    let count = parse_count(syntax, SYNTAX)?.map(|count| count as i64);
    Ok((syntax.key(), Sample { seed: syntax.seed, count }))
}
