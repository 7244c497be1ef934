//! Paxos's first phase, whose promises freeze a slot and carry the reports for its census.
//!
//! It overlaps the fast path: a proposal opens its delegate's first ballot, and a replica that sees
//! two proposals reports to the higher one's owner unasked. So a conflict costs one more round trip.

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::Item;
use kcensus_codec::peer::{Bid, FastVote, PaxosVote, Prepare, Promise, Promises, Report};
use kcensus_codec::record::Promised;

use crate::consensus::state::{Buffers, Bundles, Entry, Handle, Instance, Kind, Parts};
use crate::consensus::{Branch, Bug, Replica};
use crate::protocol::{NodeId, ReplicaSet};
use crate::{ShardId, StateMachine};

/// A ballot that this replica owns.
#[derive(Clone, Debug, Default)]
pub struct Round {
    pub ballot: Ballot,
    /// Whether it has been given its one value.
    pub is_spent: bool,
    /// The highest ballot that it was refused for.
    outbid_by: Ballot,
    reporters: ReplicaSet,
    /// Each reporter's number and its report, packed.
    reports: Vec<u8>,
}

impl Round {
    pub fn new(ballot: Ballot, buffers: &mut Buffers) -> Box<Self> {
        let mut round = buffers.rounds.pop().unwrap_or_default();
        *round = Self { ballot, ..Self::default() };
        round
    }

    /// Reports hold whole values, so they are not kept with a spare round.
    pub fn give_back(mut self: Box<Self>, buffers: &mut Buffers) {
        if self.reports.capacity() > 0 {
            buffers.give_back(std::mem::take(&mut self.reports));
        }
        buffers.rounds.push(self);
    }
}

impl<M: StateMachine> Replica<M> {
    /// A proposal with the first ballot `rival` could not be accepted here.
    pub(super) fn on_conflict(&mut self, shard: ShardId, slot: Slot, rival: Ballot) {
        let Some(instance) = self.logs.instance(shard, slot) else { return };
        if instance.decided.is_none() && (!instance.frozen || rival > instance.promised) {
            let ballot = rival.max(instance.promised);
            self.counters.hit(Branch::Conflict);
            self.promise(shard, slot, ballot);
        }
    }

    /// Takes the chosen entries of a bundle that commits here to the fallback, unless a ballot is
    /// under way for them already.
    pub(super) fn abandon(&mut self, handle: Handle, chosen: impl Iterator<Item = u16>) {
        let mut list = std::mem::take(&mut self.buffers.entries);
        list.extend(chosen.filter_map(|index| self.bundles[handle].listed_if_open(index)));
        self.visit_entries(handle, list, Parts::SLOTS, |replica, at| {
            let &Entry { shard, slot, .. } = replica.bundles.entry(at);
            let instance = replica.logs.instance(shard, slot);
            if instance.is_some_and(|it| !it.frozen && it.round.is_none()) {
                replica.bid(shard, slot);
            }
        });
    }

    /// Opens a ballot of this replica's own, and asks everyone to freeze for it.
    pub(crate) fn bid(&mut self, shard: ShardId, slot: Slot) {
        if !self.voting {
            return;
        }
        let first = Ballot::first(self.charters.era, self.me.0);
        let Some(instance) = self.logs.open(shard, slot, self.now) else { return };
        if instance.decided.is_some() {
            return;
        }
        let ballot = if is_free_to_use(instance, first, &self.bundles) {
            first
        } else {
            let outbid_by = instance.round.as_ref().map_or(Ballot::NONE, |round| round.outbid_by);
            instance.promised.max(outbid_by).outbid(self.charters.era, self.me.0)
        };
        instance.round = Some(Round::new(ballot, &mut self.buffers));
        Bid { shard: shard.wire(), slot, ballot }.put(&mut self.outgoing.bids);
        self.promise(shard, slot, ballot);
    }

    pub(crate) fn on_prepare(&mut self, from: NodeId, prepare: Prepare<'_>) {
        self.visit_items(
            prepare.bids,
            |bid| bid.shard,
            Parts::SLOTS,
            |replica, bid| replica.on_bid(from, bid),
        );
    }

    fn on_bid(&mut self, from: NodeId, bid: Bid) {
        // The seal: a ballot of another era may count on votes that have been lost since.
        let is_sealed = bid.ballot.era() != self.charters.era && !self.settings.has(Bug::SkipSeal);
        if !self.voting || is_sealed || bid.ballot.owner() != from.0 {
            return;
        }
        let shard = ShardId::from_wire(bid.shard);
        let report = match self.logs.open(shard, bid.slot, self.now) {
            None | Some(Instance { decided: Some(_), .. }) => Report::Decided,
            Some(instance) if instance.promised > bid.ballot => {
                Report::Outbid { by: instance.promised }
            }
            Some(_) => return self.promise(shard, bid.slot, bid.ballot),
        };
        Promise { bid, report }.put(self.outgoing.promises.of(from));
    }

    /// Freezes an open slot and promises `ballot`, without telling anybody.
    pub(crate) fn freeze(&mut self, shard: ShardId, slot: Slot, ballot: Ballot) {
        let Some(instance) = self.logs.open(shard, slot, self.now) else { return };
        (instance.frozen, instance.promised) = (true, instance.promised.max(ballot));
        instance.round.take_if(|round| round.ballot < ballot);
        if let Some(at) = instance.fast.filter(|_| !self.settings.has(Bug::EvidenceAfterFreeze)) {
            self.bundles[at.bundle].spoil(at.index);
        }
        self.outbox.log(&Promised { shard: shard.number(), slot, ballot });
        self.logs.touch(shard, slot, self.now);
    }

    /// Freezes an open slot, promises `ballot`, and reports to its owner.
    fn promise(&mut self, shard: ShardId, slot: Slot, ballot: Ballot) {
        self.freeze(shard, slot, ballot);
        self.report(shard, slot, ballot);
    }

    /// Reports hold whole values, so they wait while their link is busy.
    pub(crate) fn send_owed_reports(&mut self) {
        for (owner, mut slots) in std::mem::take(&mut self.outgoing.owed) {
            while self.outbox.room(owner) > self.outgoing.promises.of(owner).len()
                && let Some((shard, slot)) = slots.pop_first()
            {
                let promised = self.logs.instance(shard, slot).map(|it| it.promised);
                if let Some(ballot) = promised.filter(|it| it.owner() == owner.0 && self.voting) {
                    self.report(shard, slot, ballot);
                }
            }
            self.outgoing.owed.extend((!slots.is_empty()).then_some((owner, slots)));
        }
    }

    fn report(&mut self, shard: ShardId, slot: Slot, ballot: Ballot) {
        let owner = NodeId(ballot.owner());
        if owner != self.me && self.outbox.room(owner) <= self.outgoing.promises.of(owner).len() {
            self.outgoing.owed.entry(owner).or_default().insert((shard, slot));
            return;
        }
        let Some(instance) = self.logs.instance(shard, slot) else { return };
        let bid = Bid { shard: shard.wire(), slot, ballot };
        let promise = Promise { bid, report: report_of(instance, &self.bundles) };
        if owner != self.me {
            return promise.put(self.outgoing.promises.of(owner));
        }
        let mut packed = self.buffers.empty();
        promise.put(&mut packed);
        self.on_promise(self.me, Promise::whole(&packed).expect("just packed"));
        self.buffers.give_back(packed);
    }

    pub(crate) fn on_promises(&mut self, from: NodeId, Promises { promises }: Promises<'_>) {
        self.visit_items(
            promises,
            |it| it.bid.shard,
            Parts::SLOTS,
            |replica, it| replica.on_promise(from, it),
        );
    }

    fn on_promise(&mut self, from: NodeId, Promise { bid, report }: Promise<'_>) {
        let (shard, Bid { slot, ballot, .. }) = (ShardId::from_wire(bid.shard), bid);
        if !self.voting || (ballot.era(), ballot.owner()) != (self.charters.era, self.me.0) {
            return;
        }
        let Some(instance) = self.logs.open(shard, slot, self.now) else { return };
        if instance.decided.is_some() {
            return;
        }
        if ballot.round() == 1 && is_free_to_use(instance, ballot, &self.bundles) {
            // Others have seen a conflict with a proposal that commits here.
            instance.round = Some(Round::new(ballot, &mut self.buffers));
            if from != self.me {
                self.promise(shard, slot, ballot);
            }
        }
        let round = self.logs.instance(shard, slot).and_then(|instance| instance.round.as_mut());
        let Some(round) = round.filter(|round| round.ballot == ballot) else { return };
        match report {
            Report::Decided => self.note_known_by(shard, slot, from),
            Report::Outbid { by } => {
                round.outbid_by = round.outbid_by.max(by);
                self.counters.hit(Branch::Duel);
            }
            // Without that epoch's table its values cannot be judged. The table will come.
            Report::Frozen { fast: Some(vote), .. } if vote.epoch > self.charters.epoch => {}
            Report::Frozen { .. } if round.is_spent || round.reporters.contains(from) => {}
            Report::Frozen { .. } => {
                if round.reporters.is_empty() {
                    round.reports = self.buffers.empty();
                }
                round.reporters.insert(from);
                from.0.put(&mut round.reports);
                report.put(&mut round.reports);
                if self.charters.quorums.is_census(round.reporters) {
                    round.is_spent = true;
                    let reports = std::mem::take(&mut round.reports);
                    self.judge(shard, bid, &reports);
                    self.buffers.give_back(reports);
                }
            }
        }
    }
}

/// Whether this replica's `first` ballot can still be given a value in this slot. Its own
/// acceptance is on disk before any `Accept` leaves, so this holds across restarts.
pub(super) fn is_free_to_use(instance: &Instance, first: Ballot, bundles: &Bundles) -> bool {
    instance.promised <= first
        && instance.round.as_ref().is_none_or(|round| round.ballot < first)
        && instance.paxos.is_none_or(|at| bundles.entry(at).ballot < first)
}

fn report_of<'a>(instance: &Instance, bundles: &'a Bundles) -> Report<'a> {
    let fast = instance.fast.map(|at| {
        let bundle = &bundles[at.bundle];
        let Kind::Fast { epoch, plan } = bundle.kind else {
            unreachable!("accepted on the fast path")
        };
        FastVote {
            id: bundle.id,
            epoch,
            plan,
            seen: bundle.seen_for(at.index).0,
            value: bundles.value(at),
        }
    });
    let paxos = instance
        .paxos
        .map(|at| PaxosVote { ballot: bundles.entry(at).ballot, value: bundles.value(at) });
    Report::Frozen { fast, paxos }
}
