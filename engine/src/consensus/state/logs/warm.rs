//! Loads what a pass over some shards will touch into the cache, a level of pointers at a time.

use super::Logs;
use super::lone::Work;
use crate::ShardId;
use crate::consensus::state::{Bundles, EntryRef, Handle, Listed, Parts};
use crate::protocol::Ahead;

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
            match shard.work {
                Work::None | Work::Vote { .. } => {}
                Work::Request(handle) => self.lone.requests.warm(handle),
                Work::Activity(handle) => self.activities.warm(handle),
            }
        });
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

    /// For a pass over shards of which most have an activity, or will be given one. With the slots
    /// come the entries in the first of them.
    #[inline(always)]
    pub fn warm_parts<T>(
        &self,
        ahead: &Ahead<'_, T>,
        id: impl Fn(&T) -> ShardId,
        parts: Parts,
        bundles: &Bundles,
    ) {
        if !ahead.is_due() {
            return;
        }
        self.warm_work(&ahead.sooner(2), &id, |_| {});
        ahead.if_first().into_iter().for_each(|count| self.activities.warm_upcoming(count));
        let works =
            |strides| ahead.by(strides).filter_map(|it| Some(self.shards.get(id(it))?.work));
        for work in works(1) {
            if let Work::Activity(handle) = work {
                self.activities[handle].warm(parts);
            }
            if parts.slots {
                self.visit_first_entries(work, |at| bundles.warm(at));
            }
        }
        if parts != Parts::SLOTS {
            for work in works(0) {
                if let Work::Activity(handle) = work {
                    self.activities[handle].warm_deeper(parts);
                }
            }
        }
    }

    #[inline(always)]
    pub fn warm_requests<T>(&self, ahead: &Ahead<'_, T>, handle: impl Fn(&T) -> Handle) {
        ahead.by(1).for_each(|item| self.lone.requests.warm(handle(item)));
    }

    pub fn warm_activities(&self, ahead: &Ahead<'_, Handle>) {
        ahead.by(2).for_each(|handle| self.activities.warm(*handle));
        ahead.by(1).for_each(|handle| self.activities[*handle].warm(Parts::ALL));
        ahead.by(0).for_each(|handle| self.activities[*handle].warm_deeper(Parts::ALL));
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
