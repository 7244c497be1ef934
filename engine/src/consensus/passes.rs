//! Passes over many shards, which load what they will touch a few steps ahead.

use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Shard;

use super::Replica;
use super::state::{EntryRef, Handle, Listed, Parts};
use crate::protocol::Ahead;
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    /// For a pass over shards of which most have more than one thing under way.
    #[inline(always)]
    pub(super) fn warm<T>(
        &self,
        ahead: &Ahead<'_, T>,
        shard: impl Fn(&T) -> ShardId,
        parts: Parts,
    ) {
        if let Some(block) = ahead.block() {
            self.logs.warm_parts(block.iter().map(&shard), parts, &self.bundles);
        }
    }

    /// Visits some entries of a bundle, and keeps the list's buffer.
    #[inline]
    pub(super) fn visit_entries(
        &mut self,
        bundle: Handle,
        mut list: Vec<Listed>,
        parts: Parts,
        mut visit: impl FnMut(&mut Self, EntryRef),
    ) {
        for (position, listed) in list.iter().enumerate() {
            self.warm(&Ahead::new(&list, position), |it| it.shard, parts);
            visit(self, EntryRef { bundle, index: listed.index });
        }
        list.clear();
        self.buffers.entries = list;
    }

    /// Visits shards of which most have one thing under way, or none. `warm_state` loads what a
    /// shard's state points to.
    #[inline]
    pub(super) fn visit_shards(
        &mut self,
        list: List<'_, Shard>,
        warm_state: impl Fn(&M::Shard),
        mut visit: impl FnMut(&mut Self, ShardId),
    ) {
        let mut shards = std::mem::take(&mut self.buffers.shards);
        shards.extend(list.iter().map(ShardId::from_wire));
        for (position, shard) in shards.iter().enumerate() {
            self.logs.warm_work(&Ahead::new(&shards, position), |id| *id, &warm_state);
            visit(self, *shard);
        }
        self.buffers.give_back_shards(shards);
    }

    /// Visits the items of a message, each of which is about a shard.
    #[inline]
    pub(super) fn visit_items<'a, T: Item<'a>>(
        &mut self,
        items: List<'a, T>,
        shard: impl Fn(T) -> Shard,
        parts: Parts,
        mut visit: impl FnMut(&mut Self, T),
    ) {
        let mut shards = std::mem::take(&mut self.buffers.shards);
        shards.extend(items.iter().map(shard).map(ShardId::from_wire));
        for (position, item) in items.iter().enumerate() {
            self.warm(&Ahead::new(&shards, position), |id| *id, parts);
            visit(self, item);
        }
        self.buffers.give_back_shards(shards);
    }
}
