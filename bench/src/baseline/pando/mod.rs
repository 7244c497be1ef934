//! Pando without erasure coding. A write runs both phases of Paxos on a slot of its shard, but the
//! promises go to a delegate, which starts the second phase, whose answers go to the proposer.
//!
//! A slot's value names an entry, and runs whatever its origin still has waiting on the shard up to
//! that entry. So an entry may be chosen twice and runs once, and an origin's order is kept.

mod leader;
mod progress;
mod slots;

use std::mem;

use kcensus_codec::baseline::pando::{Accept, Accepted, Commit, Message, Prepare, Promise, Ruling};
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Shard;
use kcensus_engine::protocol::{Frame, FrameError, NodeId};
use kcensus_engine::{ShardId, StateMachine};

use self::leader::Terms;
use self::slots::Slots;
use super::Setup;
use super::leader_log::LeaderLog;
use super::role::{OUT_OF_TURN, Order};
use super::site::{ReadRule, Site};

pub struct Pando<M: StateMachine> {
    site: Site<M, Slots>,
    majority: usize,
    delegate: NodeId,
    leader: NodeId,
    log: LeaderLog<Ruling>,
    terms: Terms,
    arena: Vec<u8>,
    inner_arena: Vec<u8>,
    /// Each step may call the next one directly, so each packs into a buffer of its own.
    spare_arenas: Vec<Vec<u8>>,
}

impl<M: StateMachine> Pando<M> {
    pub fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        Self {
            site: Site::new(setup, me, machine, ReadRule::quorum(setup, me)),
            majority: setup.majority(),
            delegate: setup.delegate(me),
            leader: setup.leader,
            log: LeaderLog::new(setup, me),
            terms: Terms::default(),
            arena: Vec::new(),
            inner_arena: Vec::new(),
            spare_arenas: Vec::new(),
        }
    }

    fn with_arena(&mut self, step: impl FnOnce(&mut Self, &mut Vec<u8>)) {
        let mut arena = self.spare_arenas.pop().unwrap_or_default();
        step(self, &mut arena);
        arena.clear();
        self.spare_arenas.push(arena);
    }

    fn prepare(&mut self, from: NodeId, prepare: Prepare<'_>) -> Result<(), FrameError> {
        let id = self.site.bundles.receive(from, prepare.entries)?;
        let bundle = &mut self.site.bundles[id];
        let bids = prepare.bids.iter().chain(std::iter::repeat(None)).take(bundle.len());
        bundle.progress.bids.extend(bids);
        let delegate = NodeId(prepare.delegate);
        self.with_arena(|this, refused| this.promise(id, delegate, refused));
        let progress = &mut self.site.bundles[id].progress;
        if progress.is_accept_early {
            let except = mem::take(&mut progress.early_except);
            self.accept(id, List::new(&except));
            self.site.bundles[id].progress.early_except = except;
        }
        Ok(())
    }

    fn promise(&mut self, id: BundleId, delegate: NodeId, refused: &mut Vec<u8>) {
        for entry in 0..self.site.bundles[id].len() {
            self.site.prefetch_from(id, entry);
            let bundle = &self.site.bundles[id];
            let (shard, bid) = (bundle.shard(entry), bundle.progress.bids[entry]);
            let open = self.site.lanes.open(shard);
            let is_promised = open.lane.promise(*open.mark, id, entry as u16, bid);
            let is_awaited = open.lane.has_decided();
            if !is_promised && bid.is_some() {
                (entry as u16).put(refused);
            }
            if !is_promised && self.log.is_leader() {
                self.take_over(shard, id);
            }
            if is_awaited {
                self.apply(shard);
            }
        }
        if self.site.bundles[id].progress.bids.iter().all(Option::is_none) {
            return;
        }
        // The `Prepare` itself stands for the proposer's promise.
        let (me, refused) = (self.site.me, List::new(refused));
        if delegate == me {
            self.count_promise(id, refused);
            if id.node != me.0 {
                self.count_promise(id, List::EMPTY);
            }
        } else if id.node != me.0 {
            self.site.outbox.send(delegate, &Promise { id, refused });
        }
    }

    fn count_promise(&mut self, id: BundleId, refused: List<'_, u16>) {
        self.with_arena(|this, arena| {
            let Ok(Some(bundle)) = this.site.bundles.expect(id) else { return };
            if let Some(except) = bundle.progress.promises.add(refused, this.majority, arena) {
                this.site.outbox.broadcast(this.site.peers, &Accept { id, except });
                this.accept(id, except);
            }
        });
    }

    fn accept(&mut self, id: BundleId, except: List<'_, u16>) {
        let has_payload = self.site.bundles.has_received(id);
        let Ok(Some(bundle)) = self.site.bundles.expect(id) else { return };
        if !has_payload {
            bundle.progress.is_accept_early = true;
            return bundle.progress.early_except.extend_from_slice(except.bytes());
        }
        self.site.prefetch(id);
        self.with_arena(|this, refused| {
            let (bundle, mut except) = (&this.site.bundles[id], except.iter().peekable());
            for ((entry, shard), bid) in (0u16..).zip(bundle.shards()).zip(&bundle.progress.bids) {
                let is_withdrawn = except.next_if_eq(&entry).is_some();
                let Some(slot) = *bid else { continue };
                let is_accepted = !is_withdrawn && !bundle.is_executed(entry.into()) && {
                    let open = this.site.lanes.open(shard);
                    open.lane.accept(*open.mark, id, slot)
                };
                if !is_accepted {
                    entry.put(refused);
                }
            }
            let (proposer, refused) = (NodeId(id.node), List::new(refused));
            if proposer == this.site.me {
                this.count_acceptance(id, refused);
            } else {
                this.site.outbox.send(proposer, &Accepted { number: id.number, refused });
            }
        });
    }

    fn count_acceptance(&mut self, id: BundleId, refused: List<'_, u16>) {
        self.with_arena(|this, arena| {
            let Some(bundle) = this.site.bundles.get_mut(id) else { return };
            if let Some(except) = bundle.progress.acceptances.add(refused, this.majority, arena) {
                this.site.outbox.broadcast(this.site.peers, &Commit { number: id.number, except });
                this.commit(id, except);
            }
        });
    }

    fn commit(&mut self, id: BundleId, except: List<'_, u16>) {
        let Some(bundle) = self.site.bundles.get(id) else { return };
        let mut except = except.iter().peekable();
        for entry in 0..bundle.len() {
            self.site.prefetch_from(id, entry);
            let (bundle, is_left) = (&self.site.bundles[id], except.next_if_eq(&(entry as u16)));
            if let (Some(slot), None) = (bundle.progress.bids[entry], is_left) {
                let shard = bundle.shard(entry);
                let value = Ruling { shard: Shard(shard.number()), slot, id: Some(id), skipped: 0 };
                self.decide(shard, value, true);
            }
        }
    }

    fn decide(&mut self, shard: ShardId, value: Ruling, is_fast: bool) {
        let open = self.site.lanes.open(shard);
        open.lane.decide(*open.mark, value, is_fast);
        self.apply(shard);
    }

    /// Applies the shard's decided slots, as far as they follow one another.
    fn apply(&mut self, shard: ShardId) {
        loop {
            let open = self.site.lanes.open(shard);
            let Some((id, is_fast)) = open.lane.take_decided(open.mark, &self.site.bundles) else {
                return self.site.settle(shard);
            };
            let Some(id) = id else { continue };
            while let Some(pending) = self.site.lanes.open(shard).lane.take_pending_through(id) {
                self.site.execute(pending.id, pending.entry.into(), is_fast && pending.id == id);
                if pending.id == id {
                    break;
                }
            }
        }
    }
}

impl<M: StateMachine> Order for Pando<M> {
    type Machine = M;
    type Lane = Slots;

    fn site(&self) -> &Site<M, Slots> {
        &self.site
    }

    fn site_mut(&mut self) -> &mut Site<M, Slots> {
        &mut self.site
    }

    fn propose(&mut self, id: BundleId) {
        let (site, delegate) = (&mut self.site, self.delegate);
        let bundle = &mut site.bundles[id];
        for entry in 0..bundle.len() {
            let open = site.lanes.open(bundle.shard(entry));
            bundle.progress.bids.push(open.lane.free_slot(*open.mark));
        }
        let bids = List::pack(bundle.progress.bids.iter().copied(), &mut self.arena);
        let prepare = Prepare { delegate: delegate.0, entries: bundle.entries(), bids };
        site.outbox.broadcast(site.peers, &prepare);
        self.with_arena(|this, refused| this.promise(id, delegate, refused));
    }

    fn handle(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        let (is_leader, is_from_leader) = (self.log.is_leader(), from == self.leader);
        match Message::decode(frame)? {
            Message::Prepare(prepare) => self.prepare(from, prepare)?,
            Message::Promise(Promise { id, refused }) => self.count_promise(id, refused),
            Message::Accept(Accept { id, except }) => self.accept(id, except),
            Message::Accepted(Accepted { number, refused }) => {
                self.count_acceptance(BundleId { node: self.site.me.0, number }, refused);
            }
            Message::Commit(Commit { number, except }) => {
                self.commit(BundleId { node: from.0, number }, except);
            }
            Message::Claims(message) if is_from_leader => self.report(message.claims),
            Message::Reports(message) if is_leader => {
                message.reports.iter().for_each(|report| self.take_report(&report));
            }
            Message::Rulings(message) if is_from_leader => {
                message.rulings.iter().for_each(|ruling| self.accept_ruling(ruling));
                self.log.commit(message.committed);
            }
            Message::RulingsAccepted(ack) if is_leader => self.log.acknowledge(from, ack.count),
            Message::RulingsCommitted(notice) if is_from_leader => self.log.commit(notice.count),
            _ => return Err(OUT_OF_TURN),
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.flush_rulings();
    }
}
