//! Loads what a pass over some shards will touch into the cache, a level of pointers at a time.

use super::Logs;
use super::lone::Work;
use crate::ShardId;
use crate::consensus::state::Handle;
use crate::protocol::{GROUP, Shard, Time, prefetch};

impl<S: Default> Logs<S> {
    /// Ahead of a vote or a decision. `warm_state` loads what a shard's state points to.
    pub fn warm(&self, ids: impl Iterator<Item = ShardId>, warm_state: impl Fn(&S)) {
        self.shards.warm(ids, |shards| {
            if self.warm_work(shards, &warm_state) {
                self.warm_activities(shards.iter().flatten().filter_map(|it| match it.work {
                    Work::Activity(handle) => Some(handle),
                    _ => None,
                }));
            }
        });
    }

    pub fn warm_for_requests(&self, ids: impl ExactSizeIterator<Item = ShardId>) {
        self.lone.requests.warm_upcoming(ids.len());
        self.warm(ids, |_| {});
    }

    /// Ahead of a look at the next group of activities that were last seen before `time`.
    pub fn warm_unseen(&self, mut last: Option<Handle>, time: Time) {
        let mut group = [None; GROUP];
        for place in &mut group {
            last = self.activities.unseen_after(last, time);
            let Some(handle) = last else { break };
            self.activities.warm(handle);
            *place = last;
        }
        self.warm_activities(group.iter().flatten().copied());
    }

    /// Returns whether any of the shards has an activity.
    #[inline]
    pub(super) fn warm_work(
        &self,
        shards: &[Option<&Shard<S, Work>>],
        warm_state: impl Fn(&S),
    ) -> bool {
        let mut has_activities = false;
        for shard in shards.iter().flatten() {
            warm_state(&shard.state);
            match shard.work {
                Work::None | Work::Vote { .. } => {}
                Work::Request(handle) => self.lone.requests.warm(handle),
                Work::Activity(handle) => {
                    self.activities.warm(handle);
                    has_activities = true;
                }
            }
        }
        has_activities
    }

    fn warm_activities(&self, handles: impl Iterator<Item = Handle> + Clone) {
        let activities = handles.map(|handle| &self.activities[handle]);
        for activity in activities.clone() {
            activity.lane.as_deref().into_iter().for_each(prefetch);
            activity.reign.as_deref().into_iter().for_each(prefetch);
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
