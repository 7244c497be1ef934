//! Loads what a pass over some shards will touch into the cache, a level of pointers at a time.

use smallvec::SmallVec;

use super::Logs;
use super::lone::Work;
use crate::ShardId;
use crate::consensus::state::{EntryRef, Handle};
use crate::protocol::{Ahead, STRIDE, prefetch};

impl<S: Default> Logs<S> {
    /// For a pass that touches only the shards themselves.
    #[inline(always)]
    pub fn warm_shards<T>(&self, ahead: &Ahead<'_, T>, id: impl Fn(&T) -> ShardId) {
        self.shards.warm(ahead, id, |_| {});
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

    /// For a pass over shards of which most have an activity, or will be given one. `warm_entry` is
    /// shown the entries in their first open slots.
    pub fn warm_all<T>(
        &self,
        ahead: &Ahead<'_, T>,
        id: impl Fn(&T) -> ShardId,
        warm_entry: impl Fn(EntryRef),
    ) {
        self.activities.warm_upcoming();
        if !ahead.is_due() {
            return;
        }
        self.warm_work(ahead, &id, |_| {});
        let mut handles = SmallVec::<[_; STRIDE]>::new();
        for shard in ahead.by(0).filter_map(|item| self.shards.get(id(item))) {
            match shard.work {
                Work::Activity(handle) => handles.push(handle),
                work => self.lone.vote(work).into_iter().for_each(&warm_entry),
            }
        }
        self.warm_insides(&handles, &warm_entry);
    }

    #[inline(always)]
    pub fn warm_requests<T>(&self, ahead: &Ahead<'_, T>, handle: impl Fn(&T) -> Handle) {
        ahead.by(1).for_each(|item| self.lone.requests.warm(handle(item)));
    }

    pub fn warm_activities(&self, ahead: &Ahead<'_, Handle>) {
        ahead.by(1).for_each(|handle| self.activities.warm(*handle));
        self.warm_insides(ahead.by(0).as_slice(), |_| {});
    }

    fn warm_insides(&self, handles: &[Handle], warm_entry: impl Fn(EntryRef)) {
        let activities = handles.iter().map(|handle| &self.activities[*handle]);
        for activity in activities.clone() {
            activity.lane.as_deref().into_iter().for_each(prefetch);
            activity.reign.as_deref().into_iter().for_each(prefetch);
            if let Some(instance) = activity.instances.front() {
                instance.round.as_deref().into_iter().for_each(prefetch);
                instance.entries().for_each(&warm_entry);
            }
        }
        for activity in activities {
            activity.reign.iter().for_each(|reign| reign.warm());
            if let Some(lane) = &activity.lane {
                lane.writes.front().into_iter().for_each(prefetch);
                lane.reads.front().into_iter().for_each(prefetch);
            }
        }
    }
}
