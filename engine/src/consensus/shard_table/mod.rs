//! Where shards lie in memory, and all of the core's prefetching. It knows nothing of the protocol.
//!
//! Every shard has a slot counter and a state. The few with something under way also have an item in
//! a [`Column`], which belongs to the owner of that work.

mod column;
mod pool;
mod small_deque;

pub use column::{Column, Work};
use kcensus_codec::ids::Slot;
pub use pool::{ByHandle, Handle, Pool, QuickMap};
pub use small_deque::SmallDeque;

use crate::ShardId;
use crate::protocol::{self, Shards};

pub type Shard<S> = protocol::Shard<S, Work>;

/// The columns that there are.
pub const OPEN_SLOTS: usize = 0;
pub const REQUEST_QUEUES: usize = 1;

const WALK_AHEAD: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct ShardTable<S>(Shards<S, Work>);

impl<S: Default> ShardTable<S> {
    #[inline]
    pub fn get(&self, id: ShardId) -> Option<&Shard<S>> {
        self.0.get(id)
    }

    /// The shard, made empty if there was none. Only the executor changes its counter and its state.
    #[inline]
    pub fn entry(&mut self, id: ShardId) -> &mut Shard<S> {
        self.0.entry(id)
    }

    /// The first slot of the shard that is not applied.
    #[inline]
    pub fn next(&self, id: ShardId) -> Slot {
        self.0.next(id)
    }

    #[inline]
    pub fn work(&self, id: ShardId) -> Work {
        self.get(id).map_or_else(Work::default, |shard| shard.work)
    }

    /// The shards from `start` on that have applied a slot, in order of id.
    pub fn iter_from(&self, start: ShardId) -> impl Iterator<Item = (ShardId, &Shard<S>)> {
        self.0.iter_from(start).filter(|(_, shard)| shard.next > Slot(0))
    }

    /// The same for a walk that reads their states, which `prefetch_state` loads a few shards ahead.
    pub fn walk_from(
        &self,
        start: ShardId,
        prefetch_state: impl Fn(&S),
    ) -> impl Iterator<Item = (ShardId, &Shard<S>)> {
        let mut ahead = self.iter_from(start).skip(WALK_AHEAD);
        self.iter_from(start).inspect(move |_| {
            ahead.next().into_iter().for_each(|(_, it)| prefetch_state(&it.state))
        })
    }

    /// Removes a shard's item from a column, and the shard too if that leaves nothing of it.
    #[inline]
    pub fn release<T: Default, const K: usize>(&mut self, id: ShardId, column: &mut Column<T, K>) {
        let shard = self.0.entry(id);
        column.remove(&mut shard.work);
        if shard.next == Slot(0) && shard.work == Work::default() {
            self.0.remove(id);
        }
    }

    /// Starts loading some shards into the cache, with their open slots. With many keys the misses would
    /// be most of a command's cost, but a bundle names its shards up front.
    #[inline]
    pub fn prefetch_slots<A: Default>(
        &self,
        ids: impl Iterator<Item = ShardId>,
        slots: &Column<A, OPEN_SLOTS>,
    ) {
        self.0.prefetch_all(ids, |shard| slots.prefetch(shard.work));
    }

    /// The same with their queues too, and with what `prefetch_state` adds.
    #[inline]
    pub fn prefetch<A: Default, B: Default>(
        &self,
        ids: impl Iterator<Item = ShardId>,
        (slots, queues): (&Column<A, OPEN_SLOTS>, &Column<B, REQUEST_QUEUES>),
        prefetch_state: impl Fn(&S),
    ) {
        self.0.prefetch_all(ids, |shard| {
            prefetch_state(&shard.state);
            slots.prefetch(shard.work);
            queues.prefetch(shard.work);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Time;

    #[test]
    fn a_shard_that_never_applied_a_slot_goes_with_its_last_work() {
        let (mut table, id) = (ShardTable::<()>::default(), ShardId::new(7));
        let mut slots = Column::<u8, OPEN_SLOTS>::default();
        let mut queues = Column::<u8, REQUEST_QUEUES>::default();
        *slots.entry(id, &mut table.entry(id).work, Time(5)) = 1;
        *queues.entry(id, &mut table.entry(id).work, Time(9)) = 2;
        assert_eq!(
            Vec::from_iter(slots.since_before(Time(6)).chain(queues.since_before(Time(6)))),
            [id]
        );
        table.release(id, &mut slots);
        assert_eq!((slots.get(table.work(id)), queues.get(table.work(id))), (None, Some(&2)));
        table.release(id, &mut queues);
        assert!(table.get(id).is_none());
    }
}
