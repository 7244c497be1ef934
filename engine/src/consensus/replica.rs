//! A replica: its state, and the order in which events reach the handlers.

use std::time::Duration;

use kcensus_codec::ids::{Boot, BundleId, Epoch, Era, Incarnation};
use kcensus_codec::peer::Message;

use super::control::{Charters, Identity, Links, PlanJob, Planned, Replanner, Traffic, View};
use super::gateway::Subscriptions;
use super::learn::{Barriers, CatchUp, Checkpointer, Donor, Retention};
use super::outgoing::Outgoing;
use super::reply_room::ReplyRoom;
use super::request::{Commits, Parked, Queries};
use super::safeguards::Safeguards;
use super::slot::{HastyTerms, Watch};
use super::state::{Buffers, Bundles, Early, Handle, Kind, Logs};
use super::{Branch, Counters, Decision, Settings};
use crate::protocol::{
    Access, Admin, Frame, FrameError, NodeId, Outbox, Protocol, Request, Status, Ticket, Time,
    frames,
};
use crate::{ShardId, StateMachine};

/// More messages than this cannot overtake one payload.
const EARLY_MESSAGES: usize = 256;

/// One replica of a cluster. [`super::Recovery`] makes one.
#[derive(Clone, Debug)]
pub struct Replica<M: StateMachine<Shard = S>, S = <M as StateMachine>::Shard> {
    pub(super) settings: Settings,
    pub(super) me: NodeId,
    pub(super) boot: Boot,
    pub(super) now: Time,
    pub(super) tick_at: Time,
    pub(super) standing: Standing,
    /// Whether the charter names this incarnation, and it has caught up.
    pub(super) has_vote: bool,
    /// Whether it uses that vote, having asked its peers whether its disk was rolled back.
    pub(super) voting: bool,
    pub(super) safeguards: Safeguards,
    /// Whether it votes and holds all shards, however stale.
    pub(super) is_whole: bool,

    pub(super) watching: Option<Watch>,

    pub(super) machine: M,
    pub(super) logs: Logs<S>,
    pub(super) bundles: Bundles,
    pub(super) charters: Charters,
    /// The newest charter whose consequences were drawn.
    pub(super) entered: (Epoch, Era),
    pub(super) era_entered_at: Time,
    /// Messages that wait for the next charter, and since when.
    pub(super) postponed: Vec<(Time, Early)>,

    pub(super) links: Links,
    pub(super) view: View,
    pub(super) traffic: Traffic,
    pub(super) replanner: Replanner,
    /// Since when a peer has been known to have a newer charter.
    pub(super) behind_since: Option<Time>,

    /// This turn's writes and reads, which are queued together.
    pub(super) arrivals: Vec<(ShardId, Handle, Access)>,
    /// Those of the writes that were alone on their shards.
    pub(super) lone_listed: Vec<(ShardId, Handle)>,
    /// Shards with commands to propose, and those with commands to order as their leader.
    pub(super) lanes_listed: Vec<ShardId>,
    pub(super) reigns_listed: Vec<ShardId>,
    pub(super) hasty_terms: HastyTerms,
    pub(super) queries: Queries,
    /// Whether room for replies may have come free.
    pub(super) may_resume: bool,
    pub(super) reply_room: ReplyRoom<Parked>,
    pub(super) subscriptions: Subscriptions,

    pub(super) barriers: Barriers,
    pub(super) catch_up: CatchUp,
    pub(super) retention: Retention,
    pub(super) donor: Donor,
    pub(super) checkpointer: Checkpointer,

    pub(super) outgoing: Outgoing,
    pub(super) outbox: Outbox,
    pub(super) buffers: Buffers,
    pub(super) commits: Commits,
    pub(super) counters: Counters,
    pub(super) decisions: Vec<Decision>,
}

/// What a replica keeps across restarts, apart from shards and votes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Standing {
    pub incarnation: Incarnation,
    pub founder: bool,
    /// The newest epoch for which it has caught up.
    pub ready: Epoch,
    pub next_bundle: u64,
}

impl<M: StateMachine> Replica<M> {
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Whether it votes, or will once it has asked its peers whether its disk was rolled back.
    pub fn is_voting(&self) -> bool {
        self.has_vote
    }

    /// The decisions learned since the last call, if the settings ask to observe them.
    pub fn take_decisions(&mut self) -> Vec<Decision> {
        std::mem::take(&mut self.decisions)
    }

    /// Whether all state of slots, bundles and requests is released.
    pub fn is_quiescent(&self) -> bool {
        self.logs.busy_count() == 0
            && self.bundles.len() == 0
            && self.retention.bytes() == 0
            && self.queries.is_idle()
            && self.barriers.is_idle()
            && self.reply_room.is_empty()
    }

    pub(super) fn next_bundle_id(&mut self) -> BundleId {
        self.standing.next_bundle += 1;
        BundleId { node: self.me.0, number: self.standing.next_bundle - 1 }
    }

    /// The bundle that `message` is about, if its payload is here. If that is yet to come, the
    /// message is held until it has.
    pub(super) fn loaded_or_hold(
        &mut self,
        id: BundleId,
        from: NodeId,
        message: Message<'_>,
    ) -> Option<Handle> {
        let handle = self.bundles.open(id, self.now)?;
        let bundle = &mut self.bundles[handle];
        if bundle.kind != Kind::Awaited {
            return Some(handle);
        }
        if bundle.early.len() < EARLY_MESSAGES {
            let mut frame = self.buffers.empty();
            message.encode(&mut frame);
            bundle.early.push(Early { from, frame });
        }
        self.counters.hit(Branch::EvidenceBeforePayload);
        None
    }

    /// Handles the messages that waited for this bundle's payload.
    pub(super) fn release_held(&mut self, handle: Handle) -> Result<(), FrameError> {
        while let Some(early) = self.bundles[handle].early.pop() {
            self.dispatch_held(early)?;
        }
        Ok(())
    }

    pub(super) fn dispatch_held(&mut self, Early { from, frame }: Early) -> Result<(), FrameError> {
        frames(&frame).try_for_each(|held| self.dispatch(from, Message::decode(held?)?))?;
        self.buffers.give_back(frame);
        Ok(())
    }

    fn dispatch(&mut self, from: NodeId, message: Message<'_>) -> Result<(), FrameError> {
        match message {
            Message::Ping(ping) => self.on_ping(from, &ping),
            Message::Measurements(measured) => self.links.on_measurements(from, &measured),
            Message::Spread(spread) => return self.on_spread(from, spread),
            Message::Evidence(evidence) => self.on_evidence(from, evidence),
            Message::Commit(commit) => self.on_commit(from, commit),
            Message::PassOn(pass_on) => self.on_pass_on(pass_on),
            Message::Prepare(prepare) => self.on_prepare(from, prepare),
            Message::Promises(promises) => self.on_promises(from, promises),
            Message::Accept(accept) => return self.on_accept(from, accept),
            Message::Accepted(accepted) => self.on_accepted(from, accepted),
            Message::Forward(forward) => self.on_forward(from, forward),
            Message::Hints(hints) => self.on_hints(from, hints),
            Message::Query(query) => self.on_query(from, query),
            Message::Answer(answer) => self.on_answer(from, answer),
            Message::Barrier(barrier) => self.on_barrier(from, barrier),
            Message::Horizon(horizon) => self.on_horizon(from, horizon),
            Message::OnDisk(_) if from.is_gateway() => {}
            Message::OnDisk(on_disk) => {
                let rollback = &mut self.safeguards.rollback;
                rollback.hear(from, on_disk.mark, &mut self.outbox);
                self.links
                    .get_mut(from)
                    .into_iter()
                    .for_each(|it| it.mark = rollback.mark_of(from));
            }
            Message::Digests(digests) => self.on_digests(from, digests),
            Message::Progress(progress) => self.on_progress(from, progress),
            Message::Fetch(fetch) => self.on_fetch(from, fetch),
            Message::Learn(learn) => return self.on_learn(learn),
            Message::Fetched(fetched) => self.on_fetched(from, fetched),
            Message::Forgotten(forgotten) => self.on_forgotten(from, forgotten),
            Message::CopyShards(copy) => self.on_copy_shards(from, copy),
            Message::Chunk(chunk) => return self.on_chunk(from, chunk),
            Message::Errands(errands) => return self.on_errands(from, errands),
            Message::Feed(_) => return Err(FrameError::Malformed("a feed is for a gateway")),
        }
        Ok(())
    }

    /// What a handler leaves for afterwards, so that nothing is freed under it.
    pub(super) fn follow_up(&mut self) {
        self.settle_bundles();
        if self.entered.0 != self.charters.epoch {
            self.enter_epoch();
        }
    }

    pub(super) fn settle_bundles(&mut self) {
        while let Some(handle) = self.bundles.next_settled() {
            self.relay_payload_left(handle);
            let (bundle, spares) = self.bundles.with_spare_bytes(handle);
            self.retention.keep(bundle, spares, &self.settings);
            self.bundles.forget(handle);
        }
    }

    fn identity(&self) -> Identity {
        let Standing { incarnation, founder, ready, .. } = self.standing;
        let (epoch, active) = (self.charters.epoch, self.charters.active);
        let memory_bytes = self.settings.memory_bytes.unwrap_or(0);
        Identity { incarnation, epoch, ready, active, voting: self.voting, founder, memory_bytes }
    }

    pub(super) fn agree_on_time(&mut self) {
        self.links.clocks.agree(self.me, self.charters.quorums.voters.set, self.view.patience);
    }

    fn speak(&mut self) {
        let identity = self.identity();
        self.links.speak(self.now, identity, &mut self.traffic, &mut self.outbox);
    }

    fn tick(&mut self) {
        self.tick_at = self.now + self.settings.ping_interval;
        self.renew_hasty_terms();
        self.review_readiness();
        self.agree_on_time();
        self.audit();
        let patience = self.view.patience;
        self.resume_postponed(|waited| waited > patience);
        self.begin_watch();
        self.retry_queries();
        self.retry_barriers();
        self.tell_progress();
        self.check_lag();
        self.bundles.tidy_spares();
        self.govern();
        self.follow_up();
    }

    fn unavailable(&self) -> Option<&'static str> {
        Some(match () {
            () if self.safeguards.diverged.is_some() => {
                "this node's data differs from the majority's; move its directory away and restart it"
            }
            () if self.disk_stalled().is_some() => {
                "the disk has stalled: a write to it does not finish"
            }
            () if self.charters.epoch == Epoch(0) && self.standing.founder => {
                "the cluster forms once all its founders have met"
            }
            () if self.charters.epoch == Epoch(0) => {
                "this node has no state, and no peer that it reaches has any"
            }
            () if self.charters.member(self.me).is_none() => "this node is not a member",
            () if self.has_vote && !self.voting && self.view.heard.is_empty() => {
                "no quorum of voting replicas is reachable"
            }
            () if self.has_vote && !self.voting => {
                "this node is asking its peers how far it had come"
            }
            () if !self.voting && !self.view.has_quorum => {
                "this node lost its state, and too few replicas that kept theirs are reachable"
            }
            () if !self.is_whole => "this node is catching up",
            () if !self.view.has_quorum => "no quorum of voting replicas is reachable",
            () if self.links.clocks.is_wanting() => "the clocks of the replicas in reach disagree",
            () => return None,
        })
    }
}

impl<M: StateMachine> Protocol for Replica<M> {
    type Machine = M;

    fn submit(&mut self, now: Time, request: Request<'_>) {
        self.now = now;
        self.on_request(request);
    }

    fn replies_taken(&mut self, Ticket { session, sequence }: Ticket) {
        self.take_replies((session, None), sequence);
    }

    fn cluster_time(&mut self, now: Time, wall_clock: Duration) -> Option<Duration> {
        self.links.clocks.set_wall_clock(now, wall_clock);
        self.links.clocks.time(now)
    }

    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        self.now = now;
        let message = Message::decode(frame)?;
        // Its state is of no use to anybody.
        let is_heeded = matches!(message, Message::Ping(_) | Message::Errands(_));
        if self.safeguards.diverged.is_some() && !is_heeded {
            return Ok(());
        }
        if self.postpone_if_ahead(from, message) {
            return Ok(());
        }
        let result = self.dispatch(from, message);
        self.follow_up();
        result
    }

    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        self.now = now;
        self.links.set_up(
            now,
            (peer, self.safeguards.rollback.mark_of(peer)),
            up,
            &mut self.outbox,
        );
        self.end_subscription(peer);
        self.barriers.forget_answers(peer);
        self.donor.abandon(peer);
    }

    fn end_turn(&mut self, now: Time) {
        self.now = now;
        let is_due = now >= self.tick_at;
        if is_due {
            self.links.check(now);
        }
        self.speak();
        if self.links.take_changed() {
            self.redraw_view();
        }
        if is_due {
            self.tick();
        }
        self.watch();
        self.queue_arrivals();
        self.send_accepts();
        self.propose_listed();
        self.follow_up();
        self.lead_listed();
        self.send_owed_reports();
        self.outgoing.send(self.view.peers, self.settings.batch_bytes, &mut self.outbox);
        self.send_accepts();
        self.follow_up();
        self.advance_barriers();
        self.donate();
        self.advance_checkpoint();
        self.subscriptions.send(self.settings.batch_bytes, &mut self.outbox);
        self.speak();
        self.traffic.watch_disk(now, &self.outbox);
        self.watch_for_stall();
    }

    fn deadline(&self) -> Time {
        let has_work = !self.lone_listed.is_empty()
            || (!self.lanes_listed.is_empty() || !self.outgoing.accepts.is_empty())
                && self.room_at_quorum() > 0
            || self.outgoing.owed.keys().any(|peer| self.outbox.room(*peer) > 0)
            || self.may_resume
            || !self.reigns_listed.is_empty()
            || !self.outgoing.is_empty()
            || self.watching.is_some()
            || self.links.has_changed()
            || self.donor.is_serving(&self.outbox)
            || self.checkpointer.can_go_on(&self.outbox);
        if has_work { self.now } else { self.tick_at.min(self.links.deadline()) }
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn machine(&self) -> &M {
        &self.machine
    }

    fn status(&self) -> Status {
        let status = super::control::status(
            &self.settings,
            &self.charters,
            &self.links,
            &self.view,
            &self.commits,
        );
        let (diverged, disk_stalled) = (self.safeguards.diverged.is_some(), self.disk_stalled());
        Status {
            refuses: diverged
                || self.charters.epoch > Epoch(0) && self.charters.member(self.me).is_none(),
            diverged,
            disk_stalled,
            // Pings wait for the disk too, so the silence is this node's own.
            suspected: if disk_stalled.is_some() { Default::default() } else { status.suspected },
            rollback_known_by: self.safeguards.rollback_known_by,
            voting: self.voting,
            unavailable: self.unavailable(),
            busy_shards: self.logs.busy_count(),
            open_bundles: self.bundles.len(),
            retained_bytes: self.retention.bytes(),
            ..status
        }
    }

    fn take_job(&mut self) -> Option<PlanJob> {
        self.replanner.take_job()
    }

    fn planned(&mut self, now: Time, planned: Planned) {
        self.now = now;
        self.on_planned(planned);
    }

    fn administer(&mut self, now: Time, ticket: Ticket, admin: Admin) {
        self.now = now;
        self.on_admin(ticket, admin);
    }
}
