//! Something for each of the shards that have it. One look in the table finds it in every column.

use super::pool::{ByHandle, Handle, Pool};
use crate::ShardId;
use crate::protocol::Time;

/// Where a shard's item is in each column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work([Option<Handle>; 2]);

#[derive(Clone, Debug, Default)]
pub struct Column<T, const K: usize> {
    items: Pool<T>,
    shards: ByHandle<ShardId>,
}

impl<T: Default, const K: usize> Column<T, K> {
    #[inline]
    pub fn get(&self, work: Work) -> Option<&T> {
        Some(&self.items[work.0[K]?])
    }

    #[inline]
    pub fn get_mut(&mut self, work: Work) -> Option<&mut T> {
        Some(&mut self.items[work.0[K]?])
    }

    /// The shard's item, which is begun `now` if it had none.
    #[inline]
    pub fn entry(&mut self, id: ShardId, work: &mut Work, now: Time) -> &mut T {
        let handle = *work.0[K].get_or_insert_with(|| {
            let handle = self.items.insert(now);
            *self.shards.entry(handle) = id;
            handle
        });
        &mut self.items[handle]
    }

    #[inline]
    pub fn remove(&mut self, work: &mut Work) {
        work.0[K].take().into_iter().for_each(|handle| self.items.remove(handle));
    }

    /// When the shard's item was begun, or last touched.
    pub fn since(&self, work: Work) -> Option<Time> {
        Some(self.items.since(work.0[K]?))
    }

    #[inline]
    pub fn touch(&mut self, work: Work, now: Time) {
        work.0[K].into_iter().for_each(|handle| self.items.touch(handle, now));
    }

    pub fn since_before(&self, time: Time) -> impl Iterator<Item = ShardId> {
        self.items.since_before(time).map(|handle| self.shards[handle])
    }

    pub fn all(&self) -> impl Iterator<Item = ShardId> {
        self.since_before(Time::NEVER)
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    #[inline]
    pub(super) fn prefetch(&self, work: Work) {
        work.0[K].into_iter().for_each(|handle| self.items.prefetch(handle));
    }
}
