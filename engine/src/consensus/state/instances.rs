//! A shard's open slots.

use std::collections::VecDeque;

use kcensus_codec::ids::{Ballot, Slot};
use smallvec::SmallVec;

use super::EntryRef;
use crate::consensus::slot::Round;
use crate::protocol::{NodeId, prefetch, prefetch_back};

/// One slot's consensus instance, from the first word of it until it is applied.
#[derive(Clone, Debug, Default)]
pub struct Instance {
    pub slot: Slot,
    pub promised: Ballot,
    /// A frozen replica accepts nothing on the fast path, and gains no more evidence.
    pub frozen: bool,
    /// The value accepted on the fast path.
    pub fast: Option<EntryRef>,
    /// The latest value accepted in Paxos. Its entry has the accepted ballot.
    pub paxos: Option<EntryRef>,
    /// Every other entry that names this slot.
    pub others: SmallVec<[EntryRef; 2]>,
    /// One of the three above.
    pub decided: Option<EntryRef>,
    /// This replica's own ballot.
    pub round: Option<Box<Round>>,
    pub(super) generation: u32,
}

impl Instance {
    pub fn is_untouched(&self) -> bool {
        self.promised == Ballot::NONE && self.decided.is_none()
    }

    /// Who is expected to get this slot decided.
    pub fn owner(&self) -> Option<NodeId> {
        let bidder = (self.promised > Ballot::LEAD).then(|| self.promised.owner());
        bidder.or(self.slot.leader()).map(NodeId)
    }

    pub fn entries(&self) -> impl Iterator<Item = EntryRef> {
        self.fast.into_iter().chain(self.paxos).chain(self.others.iter().copied())
    }

    pub fn accept_fast(&mut self, entry: EntryRef, first_ballot: Ballot) {
        (self.fast, self.promised) = (Some(entry), first_ballot);
    }

    pub fn accept_paxos(&mut self, entry: EntryRef, ballot: Ballot) {
        self.others.extend(self.paxos.replace(entry));
        self.promised = self.promised.max(ballot);
    }
}

/// Instances in order of slot. There is seldom more than one, so the first is inline.
#[derive(Clone, Debug, Default)]
pub struct Instances {
    first: Option<Instance>,
    rest: VecDeque<Instance>,
}

impl Instances {
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub fn front(&self) -> Option<&Instance> {
        self.first.as_ref()
    }

    /// Starts loading the first's ballot into the cache, and the instance after it or, if a slot
    /// `may_open`, the last.
    #[inline]
    pub(super) fn warm(&self, may_open: bool) {
        let Some(first) = &self.first else { return };
        first.round.as_deref().into_iter().for_each(prefetch);
        match may_open {
            true => prefetch_back(&self.rest),
            false => self.rest.front().into_iter().for_each(prefetch),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Instance> {
        self.first.iter().chain(&self.rest)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Instance> {
        self.first.iter_mut().chain(&mut self.rest)
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Instance> {
        if self.first.as_ref()?.slot == slot {
            return self.first.as_mut();
        }
        self.position(slot).ok().map(|position| &mut self.rest[position])
    }

    #[inline]
    pub(super) fn get_or_insert_with(
        &mut self,
        slot: Slot,
        begin: impl FnOnce() -> Instance,
    ) -> &mut Instance {
        if let Some(later) = self.first.take_if(|first| first.slot > slot) {
            self.rest.push_front(later);
        }
        if self.first.as_ref().is_none_or(|first| first.slot == slot) {
            return self.first.get_or_insert_with(begin);
        }
        let position = self.position(slot).unwrap_or_else(|position| {
            self.rest.insert(position, begin());
            position
        });
        &mut self.rest[position]
    }

    /// Removes the first, if it is before `next`.
    #[inline]
    pub(super) fn pop_before(&mut self, next: Slot) -> Option<Instance> {
        let first = self.first.take_if(|first| first.slot < next)?;
        self.first = self.rest.pop_front();
        Some(first)
    }

    pub(super) fn shrink_to(&mut self, kept: usize) {
        self.rest.shrink_to(kept);
    }

    /// Where `slot` is among the rest, or where it would go.
    fn position(&self, slot: Slot) -> Result<usize, usize> {
        let (Some(first), Some(back)) = (&self.first, self.rest.back()) else { return Err(0) };
        // A term's slots follow each other without gaps.
        let guess = slot.0.wrapping_sub(first.slot.0).wrapping_sub(1) as usize;
        match self.rest.get(guess) {
            Some(instance) if instance.slot == slot => Ok(guess),
            _ if back.slot < slot => Err(self.rest.len()),
            _ => self.rest.binary_search_by_key(&slot, |instance| instance.slot),
        }
    }
}
