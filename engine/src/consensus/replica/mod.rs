//! A replica: the owners, and the order in which events reach them. No rule of the protocol is here.
//!
//! `messages.rs` routes what peers send, `turn.rs` what is started when a turn ends, and `control.rs`
//! what follows from pings, ticks and new configurations.

mod control;
mod messages;
mod recovery;
mod survivor;
mod turn;

use std::fmt::{self, Debug, Write};
use std::hash::Hasher;
use std::time::Duration;

use kcensus_codec::ids::{Boot, Epoch, Lineage};
use kcensus_codec::peer::Message;
pub use recovery::Recovery;
pub use survivor::{Holdings, Survivor};

use super::acceptor::Acceptor;
use super::audit::Audit;
use super::bundles::EntryRef;
use super::checkpointer::Checkpointer;
use super::clocks::Clocks;
use super::context::Context;
use super::disk_watch::DiskWatch;
use super::executor::{Executor, Owners};
use super::failure_detector::FailureDetector;
use super::ordered_log::OrderedLog;
use super::planner::{PlanJob, Planned, Planner};
use super::probe::{Bug, Counters, Decision, Overruns};
use super::proposer::Proposer;
use super::read_index::{Barriers, ReadIndex};
use super::reconfiguration::Reconfiguration;
use super::requests::{Client, Requests};
use super::rollback::RollbackGuard;
use super::state_sync::StateSync;
use super::traffic::Traffic;
use super::watchdog::Watchdog;
use super::{policy, status};
use crate::protocol::{
    Admin, Flow, Frame, FrameError, NodeId, Outbox, Protocol, Request, Status, Ticket, Time,
};
use crate::{ShardId, StateMachine};

/// One replica of a cluster. [`Recovery`] makes one.
#[derive(Clone, Debug)]
pub struct Replica<M: StateMachine<Shard = S>, S = <M as StateMachine>::Shard> {
    cx: Context<S>,

    acceptor: Acceptor,
    proposer: Proposer,
    ordered_log: OrderedLog,
    executor: Executor<M, S>,
    watchdog: Watchdog,

    requests: Requests,
    read_index: ReadIndex,
    barriers: Barriers,

    state_sync: StateSync,
    checkpointer: Checkpointer,

    reconfiguration: Reconfiguration,
    planner: Planner,
    detector: FailureDetector,
    traffic: Traffic,
    clocks: Clocks,

    disk: DiskWatch,
    rollback: RollbackGuard,
    audit: Audit,

    tick_at: Time,
    /// No commands are sent before this, since some replica is short of memory for a view.
    held_until: Time,
    /// Empty between uses.
    decided: Vec<(ShardId, EntryRef)>,
}

impl<M: StateMachine> Replica<M> {
    pub fn counters(&self) -> &Counters {
        self.cx.probe.counters()
    }

    /// Whether it votes, or will once it has asked its peers whether its disk was rolled back.
    pub fn is_voting(&self) -> bool {
        self.cx.role.has_vote
    }

    /// The decisions learned since the last call, if the settings ask to observe them.
    pub fn take_decisions(&mut self) -> Vec<Decision> {
        self.cx.probe.take_decisions()
    }

    /// The replies that have outgrown their room since the last call.
    pub fn take_overruns(&mut self) -> Overruns {
        self.requests.take_overruns()
    }

    /// Whether all state of slots, bundles and requests is released.
    pub fn is_quiescent(&self) -> bool {
        self.busy_shards() + self.cx.bundles.len() + self.state_sync.retained_bytes() == 0
            && !self.cx.lending.is_sealed
            && !self.cx.shards.floor().0.is_lent()
            && self.requests.is_idle()
            && self.read_index.is_idle()
            && self.barriers.is_idle()
    }

    /// About how many shards have something under way.
    fn busy_shards(&self) -> usize {
        self.acceptor
            .open_slots()
            .len()
            .max(self.requests.claims().len())
            .max(self.cx.lending.loans.len())
    }

    fn executor(&mut self) -> (&mut Executor<M>, Owners<'_, M::Shard>) {
        let Self { executor, cx, acceptor, requests, .. } = self;
        (executor, Owners { cx, acceptor, requests })
    }

    /// Without a quorum a command stays here, so that its client can be told "not applied". One that is sent
    /// from a stale state would be in doubt once that is copied over.
    fn may_send(&self) -> bool {
        self.cx.role.votes
            && self.cx.view.has_quorum
            && !self.state_sync.is_copying()
            // The change may be the removal of the replica that holds them.
            && (self.cx.now >= self.held_until || self.requests.is_amending())
    }

    /// For a pass over shards that votes, or looks at votes.
    fn prefetch_slots(&self, shards: impl Iterator<Item = ShardId>) {
        self.cx.shards.prefetch_slots(shards, self.acceptor.open_slots());
    }

    /// For a pass over shards that runs requests.
    fn prefetch(&self, shards: impl Iterator<Item = ShardId>) {
        if self.cx.lends_everything() {
            return self.cx.shards.prefetch_states(shards, M::prefetch);
        }
        self.cx.shards.prefetch(
            shards,
            (self.acceptor.open_slots(), self.requests.claims()),
            M::prefetch,
        );
    }

    fn unavailable(&self) -> Option<&'static str> {
        let Context { config, role, view, me, .. } = &self.cx;
        Some(match () {
            () if self.audit.has_diverged() => {
                "this node's data differs from the majority's; move its directory away and restart it"
            }
            () if self.disk.stalled_for(&self.cx).is_some() => {
                "the disk has stalled: a write to it does not finish"
            }
            () if config.epoch == Epoch(0) && self.reconfiguration.is_founder() => {
                "the cluster forms once all its founders have met"
            }
            () if config.epoch == Epoch(0) => {
                "this node has no state, and no peer that it reaches has any"
            }
            () if !role.is_whole && self.state_sync.is_far_behind() => {
                "this node is catching up: it is being filled from a peer"
            }
            () if config.member(*me).is_none() => "this node is not a member",
            () if role.has_vote && !role.votes && !view.heard.is_empty() => {
                "this node is asking its peers how far it had come"
            }
            () if !role.has_vote && !view.has_quorum => {
                "this node lost its state, and too few replicas that kept theirs are reachable"
            }
            () if !role.is_whole || self.state_sync.is_copying() => "this node is catching up",
            () if !view.has_quorum => "no quorum of voting replicas is reachable",
            () => return status::clock_trouble(&self.clocks),
        })
    }
}

impl<M: StateMachine> Protocol for Replica<M> {
    type Machine = M;

    #[inline]
    fn submit(&mut self, now: Time, request: Request<'_>) {
        self.cx.now = now;
        if self.disk.has_given_up(&self.cx) {
            return self.cx.outbox.refuse(request.ticket);
        }
        self.traffic.note(&request);
        let (client, is_welcome) = (Client::Local(request.ticket), !self.audit.has_diverged());
        self.requests.arrive(&mut self.cx, client, request, is_welcome);
        if self.requests.arrived() >= policy::ARRIVALS_PER_PASS {
            self.start_requests();
        }
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        self.requests.replies_taken(&mut self.cx.outbox, ticket, None);
    }

    fn listen(&mut self, wishes: &[u8]) {
        self.requests.listen(self.cx.me, wishes);
        self.requests.relay_events(&mut self.cx, self.executor.machine_mut());
    }

    fn cluster_time(&mut self, now: Time, wall_clock: Duration) -> Option<Duration> {
        self.clocks.set_wall_clock(now, wall_clock);
        self.clocks.time(now)
    }

    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        self.cx.now = now;
        let message = Message::decode(frame)?;
        // A state that has diverged is of no use to anybody.
        let is_ignored = self.audit.has_diverged()
            && !matches!(message, Message::Ping(_) | Message::Delegated(_));
        if is_ignored || self.reconfiguration.postpone(&self.cx, from, message) {
            return Ok(());
        }
        let result = self.route(from, message);
        self.follow_up();
        result
    }

    fn lineage(&self) -> Lineage {
        let is_blind = self.cx.settings.has(Bug::IgnoreLineage);
        if is_blind { Lineage::FOUNDED } else { self.reconfiguration.lineage() }
    }

    fn join(&mut self, lineage: Lineage) {
        self.reconfiguration.join(&mut self.cx, lineage);
    }

    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        self.cx.now = now;
        if up && !peer.is_gateway() {
            let boot = Boot(self.cx.settings.draw(now.0 >> 1) as u32);
            self.rollback.on_connected(self.cx.me, peer, boot, &mut self.cx.outbox);
        }
        self.detector.link_changed(now, peer, up);
        self.requests.end_subscription(&mut self.cx, peer);
        self.barriers.forget_answers(peer);
        self.state_sync.link_changed(peer);
        if up {
            // The first ping must show the peer its mark before any of its frames replaces that.
            self.speak();
        }
    }

    fn link_flowed(&mut self, now: Time, peer: NodeId, flow: Flow) {
        self.detector.on_flow(now, peer, flow);
    }

    fn end_turn(&mut self, now: Time) {
        self.cx.now = now;
        self.watchdog.begin_turn();
        self.keep_watch();
        self.review_shards();
        self.start_requests();
        // What others wait for gets the links' room before anything new does.
        self.acceptor.send_promises(&mut self.cx);
        self.state_sync.donate(&mut self.cx, &self.executor);
        self.send_accepts();
        self.propose();
        self.finish_ballots();
        self.keep_up();
        self.speak();
        self.disk.watch(&mut self.cx);
    }

    fn deadline(&self) -> Time {
        let Context { outbox, now, .. } = &self.cx;
        let has_work = (self.requests.has_listed() && self.may_send()
            || self.proposer.has_accepts())
            && self.cx.room_at_quorum() > 0
            || self.requests.has_work()
            || self.proposer.has_prepares()
            || self.acceptor.has_promises_to_send(outbox)
            || self.ordered_log.has_work(&self.cx)
            || self.watchdog.is_watching()
            || self.state_sync.can_donate(&self.cx)
            || self.checkpointer.can_go_on(&self.cx);
        if has_work { *now } else { self.tick_at.min(self.detector.deadline()) }
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.cx.outbox
    }

    fn machine(&self) -> &M {
        self.executor.machine()
    }

    fn epoch(&self) -> u32 {
        self.cx.config.epoch.0
    }

    fn status(&self) -> Status {
        let Context { config, role, me, .. } = &self.cx;
        let status = status::of(&self.cx, &self.detector, &self.clocks, self.requests.commits());
        let (diverged, disk_stalled) = (self.audit.has_diverged(), self.disk.stalled_for(&self.cx));
        Status {
            voting: role.votes,
            unavailable: self.unavailable(),
            refuses: diverged || config.epoch > Epoch(0) && config.member(*me).is_none(),
            diverged,
            disk_stalled,
            // Pings wait for the disk too, so the silence is this node's own.
            suspected: if disk_stalled.is_some() { Default::default() } else { status.suspected },
            rollback_known_by: self.rollback.known_by(),
            busy_shards: self.busy_shards(),
            open_bundles: self.cx.bundles.len(),
            retained_bytes: self.state_sync.retained_bytes(),
            behind: self.state_sync.behind(&self.cx),
            ordered_commands: self.cx.probe.ordered_commands,
            lent_shards: self.cx.lending.loans.len(),
            is_everything_lent: self.cx.shards.floor().0.is_lent(),
            sweeps: self.executor.sweeps(),
            ..status
        }
    }

    fn take_job(&mut self) -> Option<PlanJob> {
        self.planner.take_job()
    }

    fn planned(&mut self, now: Time, planned: Planned) {
        self.cx.now = now;
        self.on_planned(planned);
    }

    fn administer(&mut self, now: Time, ticket: Ticket, admin: Admin) {
        self.cx.now = now;
        self.on_admin(ticket, admin);
    }
}

impl<M: StateMachine<Shard: Clone + Debug> + Clone + Debug> Replica<M> {
    /// Tells states apart, for the exhaustive check. It goes by `Debug`, so no field can be forgotten.
    pub fn fingerprint(&self, hasher: &mut dyn Hasher) {
        struct Hashing<'a>(&'a mut dyn Hasher);
        impl Write for Hashing<'_> {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                self.0.write(text.as_bytes());
                Ok(())
            }
        }
        let mut state = self.clone();
        state.cx.probe = Default::default();
        state.requests.forget_statistics();
        write!(Hashing(hasher), "{state:?}").expect("hashing cannot fail");
    }
}
