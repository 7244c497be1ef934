//! One shard's open slots, as an acceptor and a learner see them.

use std::collections::VecDeque;

use kcensus_codec::baseline::pando::{Acceptance, Ruling};
use kcensus_codec::ids::BundleId;
use kcensus_engine::ShardId;

use super::progress::Progress;
use crate::baseline::bundles::{Bundles, Recycle};
use crate::baseline::site::Lane;

/// How many slots the leader claims at once. It skips those that it does not use.
pub const TERM_SLOTS: u64 = 1 << 24;

/// An entry that has arrived and has not run.
pub struct Pending {
    pub id: BundleId,
    pub bid: Option<u64>,
    pub entry: u16,
    /// Whether this replica accepted it in the slot that it bid for.
    is_accepted: bool,
}

#[derive(Default)]
pub struct Slots {
    /// In order of arrival.
    pub pending: VecDeque<Pending>,
    /// Values that are decided and not applied, by slot, and whether the leader had no part in it.
    decided: VecDeque<(Ruling, bool)>,
    /// No slot from here on is known to have a bid.
    unbid: u64,
    /// The slots before this one are promised to the leader.
    pub claimed: u64,
    /// The slot after the last in which something is accepted here.
    accepted: u64,
}

/// Below, `next` is the first slot that is not applied.
impl Slots {
    /// The slot to bid for, unless the leader has the shard.
    pub fn free_slot(&self, next: u64) -> Option<u64> {
        Some(self.unbid.max(next)).filter(|slot| *slot >= self.claimed)
    }

    /// Takes an entry, and says whether its bid gets the promise: only a slot's first bid does.
    pub fn promise(&mut self, next: u64, id: BundleId, entry: u16, bid: Option<u64>) -> bool {
        let is_first =
            |slot| slot >= self.unbid || self.pending.iter().all(|other| other.bid != bid);
        let is_promised = bid.is_some_and(|slot| slot >= next.max(self.claimed) && is_first(slot));
        self.unbid = self.unbid.max(bid.map_or(0, |slot| slot.saturating_add(1)));
        self.pending.push_back(Pending { id, bid, entry, is_accepted: false });
        is_promised
    }

    /// Accepts an entry that a majority promised its slot to, unless the leader has outbid it.
    pub fn accept(&mut self, next: u64, id: BundleId, slot: u64) -> bool {
        if slot < next.max(self.claimed) {
            return false;
        }
        let Some(pending) = self.pending.iter_mut().rfind(|pending| pending.id == id) else {
            return false;
        };
        pending.is_accepted = true;
        self.accepted = self.accepted.max(slot.saturating_add(1));
        true
    }

    /// Accepts a value of the leader's.
    pub fn accept_ruling(&mut self, ruling: &Ruling) {
        if ruling.id.is_some() {
            self.accepted = self.accepted.max(ruling.slot.saturating_add(1));
        }
        if ruling.skipped > 0 {
            self.unbid = self.unbid.max(after(ruling));
        }
    }

    /// The bids accepted in slots from `first` on.
    pub fn acceptances(&self, first: u64) -> impl Iterator<Item = Acceptance> {
        let accepted = self.pending.iter().filter(|pending| pending.is_accepted);
        let accepted = accepted.filter_map(|p| Some(Acceptance { slot: p.bid?, id: p.id }));
        accepted.filter(move |acceptance| acceptance.slot >= first)
    }

    pub fn decide(&mut self, next: u64, value: Ruling, is_fast: bool) {
        let position = self.decided.binary_search_by_key(&value.slot, |(other, _)| other.slot);
        if let (Err(position), true) = (position, value.slot >= next) {
            self.decided.insert(position, (value, is_fast));
        }
    }

    /// Whether a decided value waits, perhaps for a payload.
    pub fn has_decided(&self) -> bool {
        !self.decided.is_empty()
    }

    /// Takes the value of slot `next`, if it is decided and its payload is here, and moves on.
    pub fn take_decided(
        &mut self,
        next: &mut u64,
        bundles: &Bundles<Progress>,
    ) -> Option<(Option<BundleId>, bool)> {
        let is_due = |(value, _): &mut (Ruling, bool)| {
            value.slot == *next && value.id.is_none_or(|id| bundles.has_received(id))
        };
        let (value, is_fast) = self.decided.pop_front_if(is_due)?;
        *next = after(&value);
        Some((value.id, is_fast))
    }

    /// Takes the oldest entry of `id`'s origin, unless it is newer than `id`.
    pub fn take_pending_through(&mut self, id: BundleId) -> Option<Pending> {
        let position = self.pending.iter().position(|pending| pending.id.node == id.node);
        self.pending.remove(position.filter(|&at| self.pending[at].id.number <= id.number)?)
    }
}

/// The slot that follows a value.
pub fn after(value: &Ruling) -> u64 {
    value.slot.saturating_add(1 + u64::from(value.skipped))
}

impl Recycle for Slots {
    fn clear(&mut self) {
        (self.unbid, self.claimed, self.accepted) = (0, 0, 0);
    }
}

/// A mark is a slot: a shard's own is the first that is not applied.
impl Lane for Slots {
    type Progress = Progress;
    type Memo = ();

    fn is_idle(&self, next: u64) -> bool {
        self.pending.is_empty() && self.decided.is_empty() && self.claimed.max(self.unbid) <= next
    }

    fn read_index(&self, marks: &mut Vec<u64>) {
        marks.extend(Some(self.accepted).filter(|slot| *slot != 0));
    }

    fn has_reached(&self, _: &Bundles<Progress>, _: ShardId, next: u64, mark: u64) -> bool {
        next >= mark
    }
}
