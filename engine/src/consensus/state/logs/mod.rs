//! The shards' logs: a counter each, and for the few with something under way, their open slots.

mod alone;
mod lone;
mod warm;

use kcensus_codec::ids::Slot;
use lone::{Lone, Work};
pub use lone::{LoneRequest, Stage, Winners};

use super::activity::Activity;
use super::instances::Instance;
use super::lane::SpareLanes;
use super::pool::{Handle, KEPT_ELEMENTS, Pool};
use super::{Lane, Waiting};
use crate::ShardId;
use crate::protocol::{Shard, Shards, Time};

#[derive(Clone, Debug, Default)]
pub struct Logs<S> {
    pub shards: Shards<S, Work>,
    pub activities: Pool<Activity>,
    lone: Lone,
    spare_lanes: SpareLanes,
    open: OpenInstances,
}

#[derive(Clone, Debug, Default)]
struct OpenInstances {
    generation: u32,
    count: usize,
    /// How many of them are of earlier generations.
    old: usize,
}

impl OpenInstances {
    #[inline]
    fn count_closed(&mut self, generation: u32) {
        self.count -= 1;
        self.old -= usize::from(generation != self.generation);
    }
}

impl<S: Default> Logs<S> {
    pub fn next(&self, shard: ShardId) -> Slot {
        self.shards.next(shard)
    }

    /// A bound on the slots that can have been decided with this replica's vote.
    #[inline(always)]
    pub fn horizon(&self, shard: ShardId) -> Slot {
        let Some(&Shard { next, work, .. }) = self.shards.get(shard) else { return Slot(0) };
        match work {
            Work::Activity(handle) => self.activities[handle].horizon().unwrap_or(next),
            _ => Slot(next.0.saturating_add(self.lone.vote(work).is_some().into())),
        }
    }

    /// By how much the writes that wait on the shard may grow it.
    pub fn growth(&self, id: ShardId) -> usize {
        match self.shards.get(id).map(|shard| shard.work) {
            Some(Work::Request(first)) => {
                let writes = self.lone.requests[first].behind().chain([first]);
                writes.map(|it| self.lone.requests[it].request.growth_bytes as usize).sum()
            }
            Some(Work::Activity(handle)) => {
                self.activities[handle].lane.as_ref().map_or(0, |it| it.growth())
            }
            _ => 0,
        }
    }

    pub fn kept_request(&mut self, handle: Handle) -> &mut Waiting {
        &mut self.lone.requests[handle].request
    }

    /// How many shards have something under way.
    pub fn busy_count(&self) -> usize {
        self.activities.len() + self.lone.len()
    }

    /// The shard's activity, begun if there was none, and its next slot.
    #[inline]
    pub fn begin(&mut self, id: ShardId, now: Time) -> (Slot, Handle) {
        let shard = self.shards.entry(id);
        if let Work::Activity(handle) = shard.work {
            return (shard.next, handle);
        }
        let handle = self.activities.take(now);
        let activity = &mut self.activities[handle];
        (activity.shard, activity.since) = (id, now);
        (activity.attempts, activity.recovered_slots, activity.known_by) = (0, 0, None);
        let work = std::mem::replace(&mut shard.work, Work::Activity(handle));
        if work != Work::None {
            let spare_lane = || self.spare_lanes.take();
            self.lone.unfold(work, shard.next, activity, spare_lane);
            let since = activity.since;
            self.activities.mark_seen(handle, since);
        }
        (shard.next, handle)
    }

    #[inline]
    pub fn activate(&mut self, id: ShardId, now: Time) -> (Slot, &mut Activity) {
        let (next, handle) = self.begin(id, now);
        (next, &mut self.activities[handle])
    }

    pub fn activity(&mut self, shard: ShardId) -> Option<&mut Activity> {
        Some(self.next_and_activity(shard)?.1)
    }

    #[inline]
    pub fn next_and_activity(&mut self, id: ShardId) -> Option<(Slot, &mut Activity)> {
        let shard = self.shards.get(id)?;
        match shard.work {
            Work::None => None,
            Work::Activity(handle) => Some((shard.next, &mut self.activities[handle])),
            // These bring their own time.
            Work::Vote { .. } | Work::Request(_) => Some(self.activate(id, Time(0))),
        }
    }

    /// The shard, and its lane if its activity has one.
    #[inline]
    pub fn shard_and_lane(&mut self, id: ShardId) -> (&mut Shard<S, Work>, Option<&mut Lane>) {
        let shard = self.shards.entry(id);
        let Work::Activity(handle) = shard.work else { return (shard, None) };
        (shard, self.activities[handle].lane.as_deref_mut())
    }

    /// The shard's waiting requests.
    pub fn lane(&mut self, id: ShardId, now: Time) -> &mut Lane {
        let (_, handle) = self.begin(id, now);
        self.activities[handle].lane.get_or_insert_with(|| self.spare_lanes.take())
    }

    pub fn instance(&mut self, shard: ShardId, slot: Slot) -> Option<&mut Instance> {
        self.activity(shard)?.instance(slot)
    }

    /// The slot's instance, begun if there was none; `None` if the slot is applied.
    #[inline]
    pub fn open(&mut self, id: ShardId, slot: Slot, now: Time) -> Option<&mut Instance> {
        if slot < self.next(id) {
            return None;
        }
        let (_, handle) = self.begin(id, now);
        Some(self.activities[handle].instances.get_or_insert_with(slot, || {
            self.open.count += 1;
            Instance { slot, generation: self.open.generation, ..Instance::default() }
        }))
    }

    /// Notes that somebody is at work on `slot`, so that this replica does not interfere yet.
    pub fn touch(&mut self, shard: ShardId, slot: Slot, now: Time) {
        let (next, activity) = self.activate(shard, now);
        if next == slot {
            activity.since = now;
        }
    }

    /// Removes an activity's first instance, if it is before `next`.
    #[inline]
    pub fn close_before(&mut self, activity: Handle, next: Slot) -> Option<Instance> {
        let instance = self.activities[activity].instances.pop_before(next)?;
        self.open.count_closed(instance.generation);
        Some(instance)
    }

    /// Ends what is idle in an activity, or the whole of it.
    pub fn tidy(&mut self, handle: Handle) {
        let activity = &mut self.activities[handle];
        if let Some(lane) = activity.lane.take_if(|lane| lane.is_idle()) {
            self.spare_lanes.give_back(lane);
        }
        let is_held = activity.reign.is_some() || activity.contended_until.is_some();
        if is_held || activity.lane.is_some() || !activity.instances.is_empty() {
            return;
        }
        activity.instances.shrink_to(KEPT_ELEMENTS);
        let id = activity.shard;
        self.activities.free(handle);
        self.end_work(id);
    }

    pub fn tidy_shard(&mut self, shard: ShardId) {
        if let Some(&Shard { work: Work::Activity(handle), .. }) = self.shards.get(shard) {
            self.tidy(handle);
        }
    }

    #[inline]
    fn end_work(&mut self, id: ShardId) {
        let shard = self.shards.entry(id);
        shard.work = Work::None;
        if shard.next == Slot(0) {
            self.shards.remove(id);
        }
    }

    /// Makes every instance that is open now an old one.
    pub fn begin_generation(&mut self) {
        self.open.generation = self.open.generation.wrapping_add(1);
        self.open.old = self.open.count;
    }

    pub fn has_old_instances(&self) -> bool {
        self.open.old > 0
    }
}
