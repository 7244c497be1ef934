//! Loads what a pass over some shards will touch into the cache, a level of pointers at a time.

use smallvec::SmallVec;

use super::Logs;
use super::lone::Work;
use crate::ShardId;
use crate::consensus::state::activity::Activity;
use crate::consensus::state::{Bundles, EntryRef, Handle, Listed, Parts};
use crate::protocol::{Ahead, BLOCK, prefetch};

impl<S: Default> Logs<S> {
    /// For a pass that touches only the shards themselves.
    #[inline(always)]
    pub fn warm_shards<T>(&self, ahead: &Ahead<'_, T>, id: impl Fn(&T) -> ShardId) {
        self.shards.warm_found(ahead, &id, |item| self.shards.get(id(item)));
    }

    /// Also loads their work. `warm_state` loads what a shard's state points to.
    #[inline(always)]
    pub fn warm_work<T>(
        &self,
        ahead: &Ahead<'_, T>,
        id: impl Fn(&T) -> ShardId,
        warm_state: impl Fn(&S),
    ) {
        self.shards.warm(ahead, id, |shard| {
            warm_state(&shard.state);
            self.warm_holder(shard.work);
        });
    }

    #[inline(always)]
    fn warm_holder(&self, work: Work) {
        match work {
            Work::None | Work::Vote { .. } => {}
            Work::Request(handle) => self.lone.requests.warm(handle),
            Work::Activity(handle) => self.activities.warm(handle),
        }
    }

    /// For a pass that applies lone votes. For this replica's own, it also loads their writes.
    #[inline(always)]
    pub fn warm_votes(&self, ahead: &Ahead<'_, Listed>, is_own: bool, warm_state: impl Fn(&S)) {
        if !ahead.is_due() {
            return;
        }
        let find = |it: &Listed| self.shards.at(it.shard, it.place);
        let sooner = ahead.sooner(is_own.into());
        self.shards.warm_found(&sooner, |it| it.shard, find);
        sooner.by(0).filter_map(find).for_each(|shard| warm_state(&shard.state));
        if is_own {
            let first_write = |it: &Listed| match find(it)?.work {
                Work::Request(handle) => Some(handle),
                _ => None,
            };
            let requests = &self.lone.requests;
            sooner.by(0).filter_map(first_write).for_each(|it| requests.warm(it));
            for first in ahead.by(0).filter_map(first_write) {
                requests[first].behind().for_each(|it| requests.warm(it));
            }
        }
    }

    /// For a block of shards of which most have an activity, or will be given one. With the slots
    /// come the entries in the first of them.
    pub fn warm_parts(
        &self,
        ids: impl ExactSizeIterator<Item = ShardId> + Clone,
        parts: Parts,
        bundles: &Bundles,
    ) {
        self.activities.warm_upcoming(ids.len());
        let shards = self.shards.warm_block(ids);
        let mut activities = SmallVec::<[&Activity; BLOCK]>::new();
        for shard in &shards {
            self.warm_holder(shard.work);
            if let Work::Activity(handle) = shard.work {
                activities.push(&self.activities[handle]);
            }
        }
        activities.iter().for_each(|activity| activity.warm(parts));
        if parts.slots {
            for shard in &shards {
                self.visit_first_entries(shard.work, |at| bundles.warm(at));
            }
        }
        activities.iter().for_each(|activity| activity.warm_deeper(parts));
    }

    #[inline(always)]
    pub fn warm_requests<T>(&self, ahead: &Ahead<'_, T>, handle: impl Fn(&T) -> Handle) {
        ahead.by(1).for_each(|item| self.lone.requests.warm(handle(item)));
    }

    /// The same, with the writes behind each.
    #[inline(always)]
    pub fn warm_queues<T>(&self, ahead: &Ahead<'_, T>, handle: impl Fn(&T) -> Handle) {
        self.warm_requests(&ahead.sooner(1), &handle);
        let requests = &self.lone.requests;
        for item in ahead.by(1) {
            requests[handle(item)].behind().for_each(|it| prefetch(&requests[it].request));
        }
    }

    pub fn warm_activities(&self, ahead: &Ahead<'_, Handle>) {
        ahead.by(2).for_each(|handle| self.activities.warm(*handle));
        ahead.by(1).for_each(|handle| self.activities[*handle].warm(Parts::DECISION));
        ahead.by(0).for_each(|handle| self.activities[*handle].warm_deeper(Parts::DECISION));
    }

    #[inline(always)]
    fn visit_first_entries(&self, work: Work, visit: impl Fn(EntryRef)) {
        let Work::Activity(handle) = work else {
            return self.lone.vote(work).into_iter().for_each(visit);
        };
        if let Some(instance) = self.activities[handle].instances.front() {
            instance.entries().for_each(visit);
        }
    }
}
