//! Routes each message to its owner.

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{
    Accept, Chunk, Commit, Control, Hint, Learn, Message, NO_EDGE, PassOn, Promise, Spread,
};
use kcensus_codec::record::Viewed;
use kcensus_codec::value::Entry;

use super::Replica;
use crate::consensus::acceptor::Vote;
use crate::consensus::bundles::{Held, Kind, RangeSet};
use crate::consensus::executor::Event;
use crate::consensus::probe::Branch;
use crate::consensus::proposer::{Outcome, Proposer};
use crate::consensus::read_index::{Barriers, ReadIndex};
use crate::consensus::shard_table::Handle;
use crate::protocol::{FrameError, NodeId, ReplicaSet, frames};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    pub(super) fn route(&mut self, from: NodeId, message: Message<'_>) -> Result<(), FrameError> {
        match message {
            Message::Spread(_) if self.ordered_log.shuns_proposals() => {}
            Message::Spread(spread) => self.on_spread(from, spread)?,
            Message::Evidence(it) => {
                if let Some(handle) = self.loaded_or_hold(it.id, from, message) {
                    self.proposer.follow_edge(
                        &mut self.cx,
                        &mut self.acceptor,
                        handle,
                        (from, it.edge, it.spoiled),
                    );
                }
            }
            Message::Commit(it) => {
                if let Some(handle) = self.loaded_or_hold(it.id, from, message) {
                    self.cx.decide_except(handle, it.except);
                }
            }
            Message::PassOn(PassOn { id, to, except }) => {
                self.cx
                    .outbox
                    .broadcast(ReplicaSet(to) & self.cx.view.peers, &Commit { id, except });
            }
            Message::Prepares(it) => {
                self.prefetch_slots(it.prepares.iter().map(|it| ShardId::from_wire(it.shard)));
                it.prepares
                    .iter()
                    .for_each(|prepare| self.acceptor.on_prepare(&mut self.cx, from, prepare));
            }
            Message::Promises(it) => self.on_promises(from, it.promises),
            Message::Accept(accept) => self.on_accept(from, accept)?,
            Message::Accepted(it) => {
                if let Some(handle) = self.loaded_or_hold(it.id, from, message) {
                    self.proposer.on_accepted(
                        &mut self.cx,
                        &mut self.acceptor,
                        handle,
                        (from, it.refused),
                    );
                }
            }
            Message::Forward(forward) => self.ordered_log.on_forward(&self.cx, from, forward),
            Message::Hints(it) => it.hints.iter().for_each(|hint| self.on_hint(from, hint)),
            Message::Query(query) => {
                self.prefetch_slots(query.shards.iter().map(ShardId::from_wire));
                ReadIndex::on_query(&mut self.cx, &self.acceptor, from, query);
            }
            Message::Answer(answer) => self.read_index.on_answer(&self.cx, from, answer),
            Message::Barrier(barrier) => Barriers::on_barrier(&mut self.cx, from, barrier),
            Message::BarrierAnswer(answer) => self.barriers.on_answer(self.cx.now, from, answer),

            Message::Progress(progress) => self.state_sync.on_progress(from, progress),
            Message::Fetch(fetch) => self.state_sync.on_fetch(&mut self.cx, from, fetch),
            Message::Learn(learn) => self.on_learn(learn)?,
            Message::Fetched(fetched) => self.state_sync.on_fetched(&mut self.cx, from, fetched),
            Message::Forgotten(forgotten) => {
                self.state_sync.on_forgotten(&mut self.cx, from, forgotten)
            }
            Message::CopyPages(copy) => self.state_sync.on_copy_pages(&self.cx, from, copy),
            Message::Chunk(chunk) => self.on_chunk(from, chunk)?,
            Message::CopyControl(it) if it.epoch < self.cx.config.epoch => {
                let packed = self.executor.save_control(&self.cx);
                self.cx.outbox.send(from, &Control { shards: List::new(&packed) });
            }
            Message::CopyControl(_) => {}
            Message::Control(it)
                if it.shards.iter().all(|it| it.shard == ShardId::CONTROL.wire()) =>
            {
                let (executor, owners) = &mut self.executor();
                executor.install_alone(owners, it.shards)?;
            }
            Message::Control(_) => return Err(FrameError::Malformed("that is no control shard")),
            Message::Ping(ping) => self.on_ping(from, &ping),
            Message::Measurements(measured) => self.detector.on_measurements(from, &measured),
            Message::OnDisk(it) => {
                let admitted = self.cx.config.member(from).map(|member| member.incarnation);
                self.rollback.hear((from, admitted), it.mark, &mut self.cx.outbox);
            }
            Message::Digests(it) => {
                if self.audit.on_digests::<M>(&mut self.cx, from, it.digests) {
                    self.review_role();
                }
            }

            Message::Delegated(frame) => {
                for (shard, slot) in self.requests.on_delegated(
                    &mut self.cx,
                    (from, frame),
                    !self.audit.has_diverged(),
                )? {
                    self.acceptor.open(&mut self.cx, shard, slot);
                    self.recover_unless_under_way(shard);
                }
            }
            Message::Feed(_) => return Err(FrameError::Malformed("a feed is for a gateway")),
        }
        Ok(())
    }

    /// What follows from any event: decided slots are applied, answered reads are run, and a new
    /// configuration is entered. It comes afterwards, so that nothing is freed under a handler.
    pub(super) fn follow_up(&mut self) {
        self.apply_decided();
        self.requests.relay_events(&mut self.cx, self.executor.machine_mut());
        if self.executor.configurations().epoch != self.cx.config.epoch {
            self.enter_configuration();
        }
        for event in self.executor.take_events() {
            match event {
                Event::TermReached { opening } => {
                    self.ordered_log.on_term_reached(&mut self.cx, opening)
                }
                Event::UsedEverything => self.ordered_log.keep_everything(),
                Event::Sample(shard, next, digest) => {
                    self.audit.sample(self.cx.now, (shard, next, digest))
                }
            }
        }
        while let Some((number, round)) = self.read_index.pop_answered() {
            self.prefetch(round.indexes.iter().map(|(shard, _)| *shard));
            self.requests.on_read_index(&mut self.cx, self.executor.machine(), (number, &round));
        }
    }

    pub(super) fn apply_decided(&mut self) {
        let mut decided = std::mem::take(&mut self.decided);
        self.cx.bundles.take_newly_decided(&mut decided);
        self.prefetch(decided.iter().map(|(shard, _)| *shard));
        let (executor, owners) = &mut self.executor();
        executor.on_decided(owners, &decided);
        decided.clear();
        self.decided = decided;
        loop {
            while let Some((handle, bundle)) = self.cx.bundles.pop_settled() {
                self.proposer.on_settled(&mut self.cx, handle, &bundle);
                self.state_sync.on_settled(&self.cx, bundle);
            }
            let (executor, owners) = &mut self.executor();
            if !executor.on_settled(owners) {
                return;
            }
        }
    }

    /// Takes the next page of a view, from a peer or from the log.
    pub(super) fn stage(&mut self, page: Viewed<'_>) -> Result<(), FrameError> {
        let (executor, owners) = &mut self.executor();
        executor.stage(owners, page)?;
        if page.is_last {
            self.requests.lose_events(&mut self.cx.outbox);
            self.state_sync.take_as_settled(&mut self.cx, &RangeSet::from_list(page.settled));
        }
        Ok(())
    }

    fn on_chunk(&mut self, from: NodeId, chunk: Chunk<'_>) -> Result<(), FrameError> {
        if !self.state_sync.on_chunk(&mut self.cx, from, &chunk) {
            return Ok(());
        }
        let Chunk { number, is_last, pieces, settled, .. } = chunk;
        let staged = self.stage(Viewed { number, is_last, pieces, settled });
        self.checkpointer.yield_to_copy(&mut self.cx);
        if staged.is_err() {
            self.audit.give_up(0, &mut self.cx.outbox);
            self.review_role();
        }
        staged
    }

    fn on_hint(&mut self, from: NodeId, hint: Hint) {
        match hint {
            Hint::Contended { shard } => {
                self.ordered_log.on_contended(&self.cx, ShardId::from_wire(shard))
            }
            Hint::EndTerm { term, heir } => self.ordered_log.on_end_term(
                &mut self.cx,
                &self.detector,
                (from, term, NodeId(heir)),
            ),
            Hint::HeldUp { replies } => self.ordered_log.on_held_up(replies),
            Hint::Hold => self.hold(std::iter::empty()),
        }
    }

    pub(super) fn on_spread(&mut self, from: NodeId, spread: Spread<'_>) -> Result<(), FrameError> {
        let Spread { id, epoch, plan, edge, spoiled, entries } = spread;
        self.requests.on_proposal(&self.cx, &spread);
        let Some((handle, is_new)) = self.load(id, Kind::Fast { epoch, plan }, entries)? else {
            return Ok(());
        };
        if is_new {
            if !self.cx.role.is_active && epoch == self.cx.config.epoch {
                self.reconfiguration.note_active(epoch);
                self.review_role();
            }
            let (delegate, conflicts) =
                self.acceptor.on_proposal(&mut self.cx, handle, (epoch, plan), spoiled);
            if conflicts > 0 {
                self.ordered_log.on_collisions(&self.cx.bundles[handle], conflicts);
            }
            // A gateway knows nothing of replicas that are being filled before they are added.
            if NodeId(id.node).is_gateway() && delegate == Some(self.cx.me) {
                let newcomers = self.cx.view.heard - self.cx.config.quorums.replicas();
                self.cx.outbox.broadcast(newcomers, &Spread { edge: NO_EDGE, ..spread });
            }
            self.proposer.join_graph(&self.cx, handle, (epoch, plan));
            if let Some(delegate) = delegate.filter(|_| self.cx.config.backup) {
                self.proposer.acknowledge_proposal(
                    &mut self.cx,
                    &mut self.acceptor,
                    handle,
                    delegate,
                );
            }
        }
        self.proposer.follow_edge(&mut self.cx, &mut self.acceptor, handle, (from, edge, spoiled));
        self.release_held(handle)
    }

    pub(super) fn on_accept(&mut self, from: NodeId, accept: Accept<'_>) -> Result<(), FrameError> {
        let Accept { id, membership, withdrawn, entries } = accept;
        let Some((handle, is_new)) = self.load(id, Kind::Paxos { membership }, entries)? else {
            return Ok(());
        };
        let take = if is_new { Proposer::on_accept } else { Proposer::on_overtaken_accept };
        let Self { proposer, cx, acceptor, .. } = self;
        take(proposer, cx, acceptor, handle, (from, membership, withdrawn));
        self.release_held(handle)
    }

    pub(super) fn on_promises(&mut self, from: NodeId, promises: List<'_, Promise<'_>>) {
        self.prefetch_slots(promises.iter().map(|it| ShardId::from_wire(it.prepare.shard)));
        for promise in promises.iter() {
            let (shard, slot) = (ShardId::from_wire(promise.prepare.shard), promise.prepare.slot);
            match self.proposer.on_promise(&mut self.cx, &mut self.acceptor, from, promise) {
                Some(Outcome::Decided) => self.watchdog.note_known_by(
                    &self.cx,
                    (shard, slot),
                    from,
                    self.state_sync.next_job(),
                ),
                Some(Outcome::Outbid) => {
                    self.proposer.prepare(&mut self.cx, &mut self.acceptor, shard, slot)
                }
                Some(Outcome::Free(free)) => {
                    let then = self.ordered_log.then_for(
                        &self.cx,
                        shard,
                        free.rivals() + 2 * usize::from(free.lends),
                    );
                    self.proposer.propose_freely(&mut self.cx, free, then);
                }
                None => {}
            }
        }
    }

    fn on_learn(&mut self, Learn { id, except, entries }: Learn<'_>) -> Result<(), FrameError> {
        let Some((handle, is_new)) = self.load(id, Kind::Learned, entries)? else { return Ok(()) };
        if is_new {
            self.cx.probe.hit(Branch::PayloadFetchedLate);
            self.acceptor.vote(&mut self.cx, handle, Vote::Abstain, List::EMPTY);
            // Nothing else makes a replica that only catches up write its log.
            self.cx.outbox.await_log();
        }
        self.cx.decide_except(handle, except);
        self.release_held(handle)
    }

    /// The bundle, unless it has settled, and whether its payload is new here.
    pub(super) fn load(
        &mut self,
        id: BundleId,
        kind: Kind,
        entries: List<'_, Entry<'_>>,
    ) -> Result<Option<(Handle, bool)>, FrameError> {
        let Some(handle) = self.cx.bundles.open(id, self.cx.now) else { return Ok(None) };
        let is_new = self.cx.bundles.load(handle, kind, entries, self.cx.settings.lent_bytes())?;
        if is_new {
            self.prefetch_slots(self.cx.bundles[handle].entries.iter().map(|entry| entry.shard));
        }
        Ok(Some((handle, is_new)))
    }

    fn loaded_or_hold(
        &mut self,
        id: BundleId,
        from: NodeId,
        message: Message<'_>,
    ) -> Option<Handle> {
        let handle = self.cx.bundles.loaded_or_hold(id, self.cx.now, (from, message));
        if handle.is_none() && self.cx.bundles.find(id).is_some() {
            self.cx.probe.hit(Branch::EvidenceBeforePayload);
        }
        handle
    }

    /// Handles the messages that overtook this bundle's payload.
    fn release_held(&mut self, handle: Handle) -> Result<(), FrameError> {
        self.cx.bundles.take_held(handle).iter().try_for_each(|held| self.route_held(held))
    }

    pub(super) fn route_held(&mut self, held: &Held) -> Result<(), FrameError> {
        frames(&held.frame).try_for_each(|frame| self.route(held.from, Message::decode(frame?)?))
    }
}
