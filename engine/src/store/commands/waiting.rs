//! What the front's waiters need to know of lists, sorted sets and streams.

use super::streams::{ids, records};
use crate::store::encoding::{KeyList, Operand};
use crate::store::events::Demand;
use crate::store::op::{Command, Outcome, head, ops};
use crate::store::reply::{FRAME_BYTES, Reply};
use crate::store::spec::{Class, Keys, Spec};
use crate::store::state::{Entry, View};
use crate::store::types::stream::{Id, Records};
use crate::store::types::{Deque, SortedSet, Variant};

/// Serves every waiter.
const PLENTY: u64 = u64::MAX;
/// A group's lag is not known after some deletions. Then no more than these entries are counted.
const COUNTED_ENTRIES: usize = 32;
const ID_BYTES: usize = FRAME_BYTES + "18446744073709551615-18446744073709551615".len();

/// No client can send this.
pub(crate) static LAST_IDS: Command = Command {
    spec: Spec { name: "lastids", arity: -2, class: Class::Read, keys: Keys::ALL, help: "" },
    encode: |syntax, out| {
        (head(547, 1), syntax.keys()).write(out);
        Ok(())
    },
};

ops!(
    /// Replies with what `$` stands for in each stream.
    #[op(id = 547, version = 1, returns = |_| keys.iter().count() * ID_BYTES)]
    fn last_ids(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let ids = keys.iter().map(|key| records(view.get(key)).map(|stream| stream.head().last));
        let ids = ids.collect::<Result<Vec<_>, _>>()?;
        reply.array(ids.len());
        ids.iter().for_each(|id| id.reply(reply));
        Ok(())
    }
);

impl Demand<'_> {
    /// How many elements a key has for such waiters. Each try has it told again, so it must be none wherever a
    /// try finds nothing.
    pub(in crate::store) fn supply(self, entry: Option<Entry<'_>>) -> u64 {
        let stream = || records(entry).unwrap_or(Records::NONE);
        let after =
            |id: Id| id.next().into_iter().flat_map(|first| stream().entries((first, Id::MAX)));
        match self {
            Self::List => Deque::of(entry).ok().flatten().map_or(0, |list| list.len() as u64),
            Self::SortedSet => {
                SortedSet::of(entry).ok().flatten().map_or(0, |set| set.len() as u64)
            }
            Self::After { id } if ids::id(id).is_ok_and(|id| after(id).next().is_some()) => PLENTY,
            Self::After { .. } => 0,
            Self::Group { name } => match stream().group(name) {
                // They are all to get an error.
                None => PLENTY,
                Some(group) if after(group.last_delivered).next().is_none() => 0,
                Some(group) => match stream().progress().lag(group) {
                    Some(lag @ 1..) => lag as u64,
                    _ => after(group.last_delivered).take(COUNTED_ENTRIES).count() as u64,
                },
            },
        }
    }
}
