//! Routes each message to its owner.

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accept, Commit, Learn, Message, PassOn, Promise, Spread};
use kcensus_codec::value::Entry;

use super::Replica;
use crate::consensus::acceptor::Vote;
use crate::consensus::bundles::{Held, Kind};
use crate::consensus::executor::Event;
use crate::consensus::probe::Branch;
use crate::consensus::proposer::Outcome;
use crate::consensus::read_index::{Barriers, ReadIndex};
use crate::consensus::shard_table::Handle;
use crate::protocol::{FrameError, NodeId, ReplicaSet, frames};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    pub(super) fn route(&mut self, from: NodeId, message: Message<'_>) -> Result<(), FrameError> {
        match message {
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
            Message::Forward(it) => it
                .parts
                .iter()
                .for_each(|part| self.ordered_log.on_forwarded(&self.cx, from, &part)),
            Message::Hints(it) => it.hints.iter().for_each(|hint| {
                self.ordered_log.on_hint(&mut self.cx, &self.detector, from, hint)
            }),

            Message::Query(query) => {
                self.prefetch_slots(query.shards.iter().map(ShardId::from_wire));
                ReadIndex::on_query(&mut self.cx, &self.acceptor, from, query);
            }
            Message::Answer(answer) => self.read_index.on_answer(&self.cx, from, answer),
            Message::Barrier(barrier) => Barriers::on_barrier(&mut self.cx, from, barrier),
            Message::BarrierAnswer(answer) => self.barriers.on_answer(self.cx.now, from, answer),

            Message::Progress(progress) => self.state_sync.on_progress(from, progress),
            Message::Fetch(fetch) => self.state_sync.on_fetch(
                &mut self.cx,
                self.reconfiguration.incarnation(),
                from,
                fetch,
            ),
            Message::Learn(learn) => self.on_learn(learn)?,
            Message::Fetched(fetched) => self.state_sync.on_fetched(&mut self.cx, from, fetched),
            Message::Forgotten(forgotten) => {
                self.state_sync.on_forgotten(&mut self.cx, from, forgotten)
            }
            Message::CopyShards(copy) => self.state_sync.on_copy_shards(&self.cx, from, copy),
            Message::Chunk(chunk) => {
                self.executor.install(
                    &mut self.cx,
                    &mut self.acceptor,
                    &mut self.requests,
                    chunk.shards,
                )?;
                if self.state_sync.on_chunk(&mut self.cx, from, &chunk) {
                    self.reconfiguration.log_hard_state(&mut self.cx);
                }
            }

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
        if self.executor.configurations().epoch != self.cx.config.epoch {
            self.enter_configuration();
        }
        for event in self.executor.take_events() {
            match event {
                Event::TermReached { shard, next, opening } => {
                    self.ordered_log.on_term_reached(&mut self.cx, shard, next, opening)
                }
                Event::Sample(shard, next, digest) => {
                    self.audit.sample(self.cx.now, (shard, next, digest))
                }
            }
        }
        while let Some((number, round)) = self.read_index.pop_answered() {
            self.prefetch(round.indexes.iter().map(|(shard, _)| *shard));
            for index in round.indexes {
                self.requests.on_read_index(&mut self.cx, self.executor.machine(), number, index);
            }
        }
    }

    pub(super) fn apply_decided(&mut self) {
        self.cx.bundles.take_newly_decided(&mut self.decided);
        self.prefetch(self.decided.iter().map(|(shard, _)| *shard));
        for (_, at) in self.decided.drain(..) {
            self.executor.on_decided(&mut self.cx, &mut self.acceptor, &mut self.requests, at);
        }
        while let Some((handle, bundle)) = self.cx.bundles.pop_settled() {
            self.proposer.on_settled(&mut self.cx, handle, &bundle);
            self.state_sync.on_settled(&self.cx, bundle);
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
            let delegate = self.acceptor.on_proposal(&mut self.cx, handle, (epoch, plan), spoiled);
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
        let Some((handle, true)) = self.load(id, Kind::Paxos { membership }, entries)? else {
            return Ok(());
        };
        self.proposer.on_accept(
            &mut self.cx,
            &mut self.acceptor,
            handle,
            (from, membership, withdrawn),
        );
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
                Some(Outcome::Free(free)) => {
                    let own = self.requests.part_for(&self.cx, shard, slot);
                    let then = self.term_for(
                        shard,
                        self.cx.shards.work(shard),
                        free.rivals(!own.is_empty()),
                    );
                    self.proposer.propose_freely(&mut self.cx, free, &own, then);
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
