//! A replica's votes: its acceptances, promises and evidence, and what of them must be on disk before
//! anybody hears of it. `vote.rs` has the rules for one slot.
//!
//! Replaying the log goes through the same steps that wrote it.

mod evidence;
mod promises;
#[cfg(test)]
mod tests;
mod vote;

use std::collections::{BTreeMap, BTreeSet};

pub use evidence::Evidence;
use kcensus_codec::ids::{Ballot, Epoch, MembershipEpoch, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::record::{Received, Witnessed};
pub use vote::OpenSlot;

use super::bundles::{Bundles, EntryRef, Kind};
use super::context::Context;
use super::lists::Lists;
use super::probe::{Branch, Bug};
use super::shard_table::{ByHandle, Column, Handle, OPEN_SLOTS, ShardTable, SmallDeque, Work};
use crate::ShardId;
use crate::protocol::{NodeId, ReplicaSet, Time};

/// A shard's open slots, in order.
pub type OpenSlots = SmallDeque<OpenSlot>;

/// How a replica votes on a bundle's entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vote {
    Abstain,
    /// Accepting an entry promises this ballot.
    Fast(Ballot),
    /// Each entry has its own ballot.
    Paxos,
}

#[derive(Clone, Debug, Default)]
pub struct Acceptor {
    /// A shard's item is touched whenever its next slot makes progress.
    open: Column<OpenSlots, OPEN_SLOTS>,
    evidence: ByHandle<Evidence>,
    /// This turn's promises, by the owner of their ballots.
    promises: Lists<NodeId>,
    /// The slots whose reports wait for room on the link to that owner.
    owed: BTreeMap<NodeId, BTreeSet<(ShardId, Slot)>>,
    /// Open slots are counted in two generations, from before and after the latest checkpoint began.
    open_by_generation: [usize; 2],
    generation: bool,
}

impl Acceptor {
    /// Votes on a bundle of the fast path that has just been loaded. Returns its delegate, unless this
    /// replica abstained, and how many of its slots were taken.
    pub fn on_proposal(
        &mut self,
        cx: &mut Context<impl Default>,
        handle: Handle,
        (epoch, plan): (Epoch, u8),
        spoiled: List<'_, u16>,
    ) -> (Option<NodeId>, usize) {
        let may_vote = may_vote(cx, epoch == cx.config.epoch);
        let proposer = NodeId(cx.bundles[handle].id.node);
        let route = cx.config.at(epoch).and_then(|config| config.route(plan, proposer));
        let route = route.filter(|route| may_vote && cx.config.quorums.can_commit(route));
        let delegate = route.map(|route| route.strategy().delegate);
        let first = delegate.map(|delegate| Ballot::first(cx.config.membership, delegate.0));
        let conflicts = self.vote(cx, handle, first.map_or(Vote::Abstain, Vote::Fast), spoiled);
        for (&(shard, slot), first) in conflicts.iter().zip(first.into_iter().cycle()) {
            self.on_conflict(cx, shard, slot, first);
        }
        (delegate, conflicts.len())
    }

    /// The same for Paxos's second phase. Returns whether this replica voted.
    pub fn on_accept(
        &mut self,
        cx: &mut Context<impl Default>,
        handle: Handle,
        membership: MembershipEpoch,
        withdrawn: List<'_, u16>,
    ) -> bool {
        let votes = may_vote(cx, membership == cx.config.membership);
        self.vote(cx, handle, if votes { Vote::Paxos } else { Vote::Abstain }, withdrawn);
        cx.outbox.await_log();
        votes
    }

    /// Ties a bundle's entries to their slots, and accepts those that it can, but for the `spoiled`.
    /// Returns the open slots in which it refused a fast proposal.
    ///
    /// The record is logged lazily. A fast acceptance counts only once an edge or a commit stands for it.
    pub fn vote(
        &mut self,
        cx: &mut Context<impl Default>,
        handle: Handle,
        vote: Vote,
        spoiled: List<'_, u16>,
    ) -> Vec<(ShardId, Slot)> {
        let (count, proposer) = (cx.bundles[handle].entries.len(), cx.bundles[handle].id.node);
        let (mut evidence, mut conflicts) =
            (Evidence::new(count, ReplicaSet::of(cx.me)), Vec::new());
        spoiled.iter().for_each(|index| evidence.spoil(index));
        for index in 0..count as u16 {
            let at = EntryRef { bundle: handle, index };
            let entry = *cx.bundles.entry(at);
            // A replica that replays its log has no vote yet, and its records list what it refused.
            let owner = (vote == Vote::Paxos).then_some(proposer);
            let is_barred = cx.role.votes && is_barred(cx, entry.shard, owner);
            let Some(open) = self.open_slot(&mut cx.shards, entry.shard, entry.slot, cx.now) else {
                evidence.spoil(index);
                continue;
            };
            cx.bundles.attach(at);
            let is_accepted = match vote {
                _ if is_barred || evidence.is_spoiled(index) => false,
                Vote::Abstain => false,
                Vote::Fast(first) => open.accept_fast(at, first),
                Vote::Paxos => open.accept(at, entry.ballot),
            };
            if !is_accepted {
                open.refuse(at);
                let is_conflict = matches!(vote, Vote::Fast(_)) && !is_barred;
                conflicts.extend(is_conflict.then_some((entry.shard, entry.slot)));
                if !(is_conflict && cx.settings.has(Bug::BareEdgeAfterConflict)) {
                    evidence.spoil(index);
                }
            } else if entry.ballot > Ballot::LEAD {
                self.note_progress(cx, entry.shard, entry.slot);
            }
        }
        let bundle = &cx.bundles[handle];
        let (epoch, plan) = match bundle.kind {
            Some(Kind::Fast { epoch, plan }) => (epoch, plan),
            _ => (Epoch(0), 0),
        };
        let promise = if let Vote::Fast(first) = vote { first } else { Ballot::NONE };
        let (voted, refused, entries) =
            (vote != Vote::Abstain, evidence.spoiled(), bundle.packed());
        let received = Received { id: bundle.id, epoch, plan, voted, promise, refused, entries };
        cx.outbox.log_lazily(&bundle.payload.within(received));
        *self.evidence.entry(handle) = evidence;
        conflicts
    }

    /// Gains the evidence that an edge stands for. It is logged lazily, as an acceptance is.
    pub fn witness(
        &mut self,
        cx: &mut Context<impl Default>,
        handle: Handle,
        acceptors: ReplicaSet,
        spoiled: List<'_, u16>,
    ) {
        let evidence = self.evidence.entry(handle);
        if let Some(seen) = evidence.witness(acceptors, spoiled) {
            let (id, spoiled) = (cx.bundles[handle].id, evidence.spoiled());
            cx.outbox.log_lazily(&Witnessed { id, seen: seen.0, spoiled });
        }
    }

    /// This replica's evidence for a bundle, to be told to others. All later outputs wait until it
    /// is on disk, since a census will count on it.
    pub fn testify(&self, cx: &mut Context<impl Default>, handle: Handle) -> &Evidence {
        cx.outbox.await_log();
        &self.evidence[handle]
    }

    /// Evidence that may not be on disk yet. Whatever is sent comes from [`Self::testify`].
    pub fn evidence(&self, handle: Handle) -> &Evidence {
        &self.evidence[handle]
    }

    /// Uses up a ballot of this replica's own. Returns `false` if it must not be given a value.
    pub fn spend(
        &mut self,
        cx: &mut Context<impl Default>,
        shard: ShardId,
        slot: Slot,
        ballot: Ballot,
    ) -> bool {
        self.find_mut(cx.shards.work(shard), slot).is_some_and(|open| open.spend(ballot))
    }

    /// Makes sure that a slot which is not applied is open, so that it is recovered if it stays so.
    pub fn open(
        &mut self,
        cx: &mut Context<impl Default>,
        shard: ShardId,
        slot: Slot,
    ) -> Option<&OpenSlot> {
        self.open_slot(&mut cx.shards, shard, slot, cx.now).map(|open| &*open)
    }

    #[inline]
    pub fn find(&self, work: Work, slot: Slot) -> Option<&OpenSlot> {
        let slots = self.open.get(work)?;
        slots.get(slots.search(slot, OpenSlot::slot).ok()?)
    }

    /// The slot after the highest of the shard that can have been decided with this replica's vote.
    #[inline]
    pub fn read_index<S: Default>(&self, shards: &ShardTable<S>, id: ShardId) -> Slot {
        let (next, work) = shards.locate(id);
        let voted = self.open.get(work).and_then(|slots| slots.iter().rfind(|it| it.has_value()));
        voted.map_or(next, |open| Slot(open.slot().0.saturating_add(1)))
    }

    /// Takes an entry for its slot's decision. Nothing more is promised or accepted there.
    #[inline]
    pub fn learn(&mut self, work: Work, slot: Slot, at: EntryRef) {
        self.find_mut(work, slot).expect("an open entry has its slot").learn(at);
    }

    /// Lets go of the slots that a shard's log has passed.
    #[inline]
    pub fn close_before(&mut self, next: Slot, work: &mut Work, bundles: &mut Bundles, now: Time) {
        let Some(slots) = self.open.get_mut(*work) else { return };
        while let Some(closed) = slots.pop_front_if(|open| open.slot() < next) {
            self.open_by_generation[usize::from(closed.generation())] -= 1;
            closed.entries().for_each(|at| {
                if !bundles.detach(at) {
                    self.evidence[at.bundle].spoil(at.index);
                }
            });
        }
        if slots.is_empty() { self.open.remove(work) } else { self.open.touch(*work, now) }
    }

    pub fn open_slots(&self) -> &Column<OpenSlots, OPEN_SLOTS> {
        &self.open
    }

    /// Makes every slot that is open now an old one.
    pub fn begin_generation(&mut self) {
        assert!(!self.has_old_slots(), "only two generations are told apart");
        self.generation = !self.generation;
    }

    pub fn has_old_slots(&self) -> bool {
        self.open_by_generation[usize::from(!self.generation)] > 0
    }

    /// Timers begin when the replica does, whatever its log held.
    pub fn restart_timers(&mut self, cx: &Context<impl Default>) {
        let shards: Vec<_> = self.open.since_before(Time::NEVER).collect();
        shards.into_iter().for_each(|shard| self.open.touch(cx.shards.work(shard), cx.now));
    }

    #[inline]
    fn find_mut(&mut self, work: Work, slot: Slot) -> Option<&mut OpenSlot> {
        let slots = self.open.get_mut(work)?;
        slots.get_mut(slots.search(slot, OpenSlot::slot).ok()?)
    }

    /// The slot's instance, begun if there was none; `None` if the slot is applied.
    #[inline]
    fn open_slot<S: Default>(
        &mut self,
        shards: &mut ShardTable<S>,
        id: ShardId,
        slot: Slot,
        now: Time,
    ) -> Option<&mut OpenSlot> {
        (shards.next(id) <= slot).then_some(())?;
        let slots = self.open.entry(id, shards.begin_work(id), now);
        let position = slots.search(slot, OpenSlot::slot).unwrap_or_else(|position| {
            self.open_by_generation[usize::from(self.generation)] += 1;
            slots.insert(position, OpenSlot::new(slot, self.generation));
            position
        });
        slots.get_mut(position)
    }

    /// Somebody is at work on the slot, so this replica need not recover it yet.
    fn note_progress(&mut self, cx: &Context<impl Default>, id: ShardId, slot: Slot) {
        if let (next, work) = cx.shards.locate(id)
            && next == slot
        {
            self.open.touch(work, cx.now);
        }
    }
}

/// The seal: a replica votes only under the newest configuration that it knows. An earlier one's
/// requirements need not be compatible with it, and its ballots may count on votes lost since.
fn may_vote(cx: &mut Context<impl Default>, is_current: bool) -> bool {
    let is_sealed = !is_current && !cx.settings.has(Bug::SkipSeal);
    if is_sealed {
        cx.probe.hit(Branch::RefusedBySeal);
    }
    cx.role.votes && !is_sealed
}

/// The ordered log's seal: until everything is lent, only its leader's ballots get votes in the shards'
/// own slots. So once the leader has none left, nothing more can be chosen there.
#[inline]
pub fn is_barred(cx: &Context<impl Default>, shard: ShardId, ballots_owner: Option<u8>) -> bool {
    let is_leaders = || match ballots_owner {
        Some(owner) if owner == cx.me.0 => cx.lending.is_draining,
        Some(owner) => cx.ordered().leader() == Some(owner),
        None => false,
    };
    let is_lax = ballots_owner.is_some() && cx.settings.has(Bug::BallotAfterSeal);
    cx.lending.is_sealed && shard.can_be_lent() && !is_leaders() && !is_lax
}
