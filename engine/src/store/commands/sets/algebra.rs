//! The commands that combine sets.

use kcensus_codec::resp::Writer;

use super::members;
use crate::store::commands::collections::Operator::{self, Difference, Intersection, Union};
use crate::store::commands::collections::{
    all_if_zero, heaviest_of_all, parse_limit, some_keys, store,
};
use crate::store::encoding::{Key, KeyList};
use crate::store::error::{Error, Refusal};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Syntax, at_least};
use crate::store::types::{Members, Set, ValueType};

ops!(
    #[op(id = 208, version = 1, returns = |shard| heaviest_of_all(shard, operator, keys))]
    #[command("sunion", -2, Read, Keys::ALL, "Returns the union of sets.", |s| Ok((Union, s.keys())))]
    #[command("sinter", -2, Read, Keys::ALL, "Returns the intersection of sets.",
        |s| Ok((Intersection, s.keys())))]
    #[command("sdiff", -2, Read, Keys::ALL, "Returns the members of a set that are in none of some others.",
        |s| Ok((Difference, s.keys())))]
    fn get(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        operator: Operator,
        keys: KeyList<'_>,
    ) -> Outcome {
        reply.items(Writer::set, combine(view, operator, keys)?.view().iter())
    }

    #[op(id = 209, version = 1, grows = |shard| heaviest_of_all(shard, operator, keys))]
    #[command("sunionstore", -3, Grow, Keys::ALL, "Stores the union of sets.",
        |s| Ok((s.key(), Union, KeyList(s.list(2)))))]
    #[command("sinterstore", -3, Grow, Keys::ALL, "Stores the intersection of sets.",
        |s| Ok((s.key(), Intersection, KeyList(s.list(2)))))]
    #[command("sdiffstore", -3, Grow, Keys::ALL, "Stores the members of a set that are in none of some others.",
        |s| Ok((s.key(), Difference, KeyList(s.list(2)))))]
    fn put(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        to: Key<'_>,
        operator: Operator,
        keys: KeyList<'_>,
    ) -> Outcome {
        let set = combine(&mut editor.view(), operator, keys)?;
        let event = operator.choose(["sunionstore", "sinterstore", "sdiffstore"]);
        store(editor, reply, (Topic::Set, event), &to, set)
    }

    /// A `limit` of zero is none.
    #[op(id = 210, version = 1)]
    #[command("sintercard", -3, Read, Keys::MOVABLE, "Counts the members that sets share.", parse_count)]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>, limit: u64) -> Outcome {
        reply.count(shared(sets(view, keys.iter())?).take(all_if_zero(limit)).count());
        Ok(())
    }
);

/// A key that is named twice is taken once.
fn sets<'a, 'k>(
    view: &mut View<'a>,
    keys: impl Iterator<Item = &'k [u8]>,
) -> Result<Vec<Members<'a>>, Refusal> {
    let mut keys = Vec::from_iter(keys);
    keys.sort_unstable();
    keys.dedup();
    keys.into_iter().map(|key| members(view.get(key))).collect()
}

fn shared(mut sets: Vec<Members<'_>>) -> impl Iterator<Item = &[u8]> {
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied().unwrap_or_default();
    smallest.iter().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn combine(view: &mut View<'_>, operator: Operator, keys: KeyList<'_>) -> Result<Set, Refusal> {
    Ok(match operator {
        Union => sets(view, keys.iter())?.into_iter().flat_map(Members::iter).collect(),
        Intersection => shared(sets(view, keys.iter())?).collect(),
        Difference => {
            let first = members(keys.iter().next().and_then(|key| view.get(key)))?;
            let mut others = sets(view, keys.iter().skip(1))?;
            // Asking many small sets about each member would cost more than merging them.
            let (small, large) =
                others.iter().partition::<Vec<Members<'_>>, _>(|it| it.len() < first.len());
            let merged: Option<Set> =
                (small.len() > 1).then(|| small.into_iter().flat_map(Members::iter).collect());
            if let Some(merged) = &merged {
                others = [large, vec![merged.view()]].concat();
            }
            first.iter().filter(|member| !others.iter().any(|set| set.contains(member))).collect()
        }
    })
}

fn parse_count(syntax: Syntax<'_>) -> Result<(KeyList<'_>, u64), Error> {
    let keys = at_least(1, syntax.word(1), "ERR numkeys should be greater than 0")? as usize;
    if keys > syntax.arguments.len() - 2 {
        return Err(Error::Invalid("ERR Number of keys can't be greater than number of args"));
    }
    let limit = parse_limit(syntax.arguments.skip(2 + keys))?;
    Ok((some_keys(syntax, 2, keys), limit))
}
