//! A shard's open slots, waiting requests and timers, in full.

use kcensus_codec::ids::Slot;

use super::instances::{Instance, Instances};
use super::{Lane, LaneUse};
use crate::ShardId;
use crate::consensus::slot::Reign;
use crate::protocol::{NodeId, Time, prefetch};

/// What a pass touches of its shards' activities. Loading more would cost it as much as a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parts {
    pub(super) slots: bool,
    lane: Option<LaneUse>,
    reign: bool,
}

impl Parts {
    const NONE: Self = Self { slots: false, lane: None, reign: false };
    pub const SLOTS: Self = Self { slots: true, ..Self::NONE };
    pub const REIGN: Self = Self { reign: true, ..Self::NONE };
    /// A leader takes its own writes as it takes forwarded ones.
    pub const PROPOSAL: Self = Self { lane: Some(LaneUse::Send), ..Self::REIGN };
    pub const DECISION: Self = Self { slots: true, lane: Some(LaneUse::Finish), reign: true };

    pub const fn lane(purpose: LaneUse) -> Self {
        Self { lane: Some(purpose), ..Self::NONE }
    }
}

/// All that is under way on one shard.
#[derive(Clone, Debug, Default)]
#[repr(align(64))]
pub struct Activity {
    pub shard: ShardId,
    /// When the shard last made progress.
    pub since: Time,
    /// How often this replica has tried to recover the next slot.
    pub attempts: u8,
    /// How many of the latest slots in a row were decided by a ballot, and kept their term going.
    pub recovered_slots: u8,
    /// A peer that knows the next slot's decision, and the first catch-up job after it said so.
    pub known_by: Option<(NodeId, u64)>,
    /// Until when a peer's word that it keeps losing here is heeded.
    pub contended_until: Option<Time>,
    pub instances: Instances,
    pub lane: Option<Box<Lane>>,
    pub reign: Option<Box<Reign>>,
}

const _: () = assert!(size_of::<Activity>() == 3 * 64);

impl Activity {
    pub fn instance(&mut self, slot: Slot) -> Option<&mut Instance> {
        self.instances.get_mut(slot)
    }

    /// Starts loading what it points to into the cache.
    #[inline(always)]
    pub(super) fn warm(&self, parts: Parts) {
        self.lane.as_deref().filter(|_| parts.lane.is_some()).into_iter().for_each(prefetch);
        self.reign.as_deref().filter(|_| parts.reign).into_iter().for_each(prefetch);
        if parts.slots {
            let may_open = parts != Parts::DECISION;
            self.instances.warm(may_open);
        }
    }

    /// And what those point to, once they should be here.
    #[inline(always)]
    pub(super) fn warm_deeper(&self, parts: Parts) {
        self.lane.iter().zip(parts.lane).for_each(|(lane, purpose)| lane.warm(purpose));
        // Only a pass over forwards or proposals reads what a reign points to.
        self.reign.iter().filter(|_| parts.reign && !parts.slots).for_each(|reign| reign.warm());
    }

    /// Whether a request or a term here waits for the next slot.
    pub fn is_awaited(&self) -> bool {
        self.lane.as_ref().is_some_and(|lane| lane.is_blocked())
            || self.reign.as_ref().is_some_and(|reign| !reign.is_open())
    }

    /// While no slot is open or awaited, none is stuck. Returns whether that is so now.
    pub fn note_if_unstuck(&mut self, now: Time) -> bool {
        let is_unstuck = self.instances.is_empty() && !self.is_awaited();
        if is_unstuck {
            self.since = now;
        }
        is_unstuck
    }

    /// The log moves on to `next`, past the first open slot.
    pub fn count_recovered(&mut self, next: Slot) {
        let is_recovered = |it: &Instance| it.frozen && it.slot.term() == next.term();
        self.recovered_slots = match self.instances.front().is_some_and(is_recovered) {
            true if next.leader().is_some() => self.recovered_slots.saturating_add(1),
            _ => 0,
        };
    }

    /// Whether all that it holds is a term that is led from here, and has no command just now.
    pub fn is_idle_reign(&self) -> bool {
        self.instances.is_empty()
            && self.lane.is_none()
            && self.contended_until.is_none()
            && self.reign.as_ref().is_some_and(|reign| reign.is_open())
    }

    /// The slot after the highest that was accepted or is known decided here.
    pub(super) fn horizon(&self) -> Option<Slot> {
        let mut instances = self.instances.iter().rev();
        let voted = instances.find(|at| at.fast.or(at.paxos).or(at.decided).is_some())?;
        Some(Slot(voted.slot.0.saturating_add(1)))
    }
}
