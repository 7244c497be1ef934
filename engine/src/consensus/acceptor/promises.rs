//! Paxos's first phase at an acceptor. A promise freezes the slot, and carries the report for its census.

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::Item;
use kcensus_codec::peer::{FastVote, PaxosVote, Prepare, Promise, Promises, Report};
use kcensus_codec::record::Promised;

use super::{Acceptor, is_barred, may_vote};
use crate::ShardId;
use crate::consensus::bundles::Kind;
use crate::consensus::context::Context;
use crate::consensus::lists::frames_of;
use crate::consensus::probe::{Branch, Bug};
use crate::protocol::{NodeId, Outbox};

impl Acceptor {
    pub fn on_prepare(&mut self, cx: &mut Context<impl Default>, from: NodeId, prepare: Prepare) {
        let Prepare { shard, slot, ballot } = prepare;
        if !may_vote(cx, ballot.membership() == cx.config.membership) || ballot.owner() != from.0 {
            return;
        }
        let shard = ShardId::from_wire(shard);
        let (next, work) = cx.shards.locate(shard);
        let is_undecided =
            || next <= slot && self.find(work, slot).is_none_or(|it| it.decided().is_none());
        if is_barred(cx, shard, Some(from.0)) && is_undecided() {
            return;
        }
        let refusal = match self.open(cx, shard, slot).filter(|open| open.decided().is_none()) {
            None => Report::Decided,
            Some(open) if open.promised() > ballot => Report::Preempted { by: open.promised() },
            Some(_) => {
                self.promise(cx, shard, slot, ballot);
                return self.report(cx, shard, slot);
            }
        };
        Promise { prepare, report: refusal }.put(self.promises.of(from));
    }

    /// A proposal with the first ballot `rival` could not be accepted. Without being asked, the
    /// replica reports to the owner of the highest first ballot, so a conflict costs one more round trip.
    pub(super) fn on_conflict(
        &mut self,
        cx: &mut Context<impl Default>,
        shard: ShardId,
        slot: Slot,
        rival: Ballot,
    ) {
        let Some(open) = self.find(cx.shards.work(shard), slot) else { return };
        if open.decided().is_none() && (!open.is_frozen() || rival > open.promised()) {
            cx.probe.hit(Branch::Conflict);
            self.promise(cx, shard, slot, rival.max(open.promised()));
            self.report(cx, shard, slot);
        }
    }

    /// Freezes a slot and promises a ballot. Every later output waits until that is on disk.
    pub fn promise(
        &mut self,
        cx: &mut Context<impl Default>,
        shard: ShardId,
        slot: Slot,
        ballot: Ballot,
    ) {
        let Some(open) = self.open_slot(&mut cx.shards, shard, slot, cx.now) else { return };
        open.promise(ballot);
        if let Some(at) = open.accepted().0.filter(|_| !cx.settings.has(Bug::EvidenceAfterFreeze)) {
            self.evidence[at.bundle].spoil(at.index);
        }
        cx.outbox.log(&Promised { shard: shard.number(), slot, ballot });
        self.note_progress(cx, shard, slot);
    }

    /// The promises for this replica's own ballots.
    pub fn take_own_promises(&mut self, me: NodeId) -> Vec<u8> {
        std::mem::take(self.promises.of(me))
    }

    /// Sends this turn's promises to peers, and as many deferred ones as their links have room for.
    pub fn send_promises(&mut self, cx: &mut Context<impl Default>) {
        for (owner, mut slots) in std::mem::take(&mut self.owed) {
            while cx.role.votes
                && self.has_room(&cx.outbox, owner)
                && let Some((shard, slot)) = slots.pop_first()
            {
                if self
                    .find(cx.shards.work(shard), slot)
                    .is_some_and(|it| it.promised().owner() == owner.0)
                {
                    self.report(cx, shard, slot);
                }
            }
            self.owed.extend((cx.role.votes && !slots.is_empty()).then_some((owner, slots)));
        }
        let own = self.take_own_promises(cx.me);
        self.promises.drain(|to, list| {
            frames_of(list, cx.settings.batch_bytes)
                .for_each(|promises| cx.outbox.send(to, &Promises { promises }));
        });
        *self.promises.of(cx.me) = own;
    }

    pub fn has_promises_to_send(&self, outbox: &Outbox) -> bool {
        self.promises.bytes() > 0 || self.owed.keys().any(|owner| outbox.room(*owner) > 0)
    }

    fn has_room(&mut self, outbox: &Outbox, owner: NodeId) -> bool {
        outbox.room(owner) > self.promises.of(owner).len()
    }

    /// Tells the owner of a frozen slot's promised ballot what was accepted there. Reports hold whole
    /// values, so they wait while their link is busy.
    fn report(&mut self, cx: &Context<impl Default>, shard: ShardId, slot: Slot) {
        let open = self.find(cx.shards.work(shard), slot).expect("the slot is open");
        assert!(open.is_frozen(), "a report must stay true");
        let (ballot, (fast, paxos)) = (open.promised(), open.accepted());
        let owner = NodeId(ballot.owner());
        if owner != cx.me && fast.or(paxos).is_some() && !self.has_room(&cx.outbox, owner) {
            self.owed.entry(owner).or_default().insert((shard, slot));
            return;
        }
        let fast = fast.map(|at| {
            let bundle = &cx.bundles[at.bundle];
            let Some(Kind::Fast { epoch, plan }) = bundle.kind else {
                unreachable!("it was accepted as fast")
            };
            let seen = self.evidence[at.bundle].seen_for(at.index).0;
            FastVote { id: bundle.id, epoch, plan, seen, value: bundle.value(at.index) }
        });
        let paxos = paxos.map(|at| PaxosVote {
            ballot: cx.bundles.entry(at).ballot,
            value: cx.bundles.value(at),
        });
        let prepare = Prepare { shard: shard.wire(), slot, ballot };
        Promise { prepare, report: Report::Frozen { fast, paxos } }.put(self.promises.of(owner));
    }
}
