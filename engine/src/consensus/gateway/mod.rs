//! A gateway (the paper's non-voting process, section 4.5) takes clients in a region without a
//! replica. It counts toward no quorum and holds no data, only each shard's slot counter.
//!
//! It starts a write along its own graph, and its delegate commits, executes and replies. Whatever
//! cannot go that way, such as a read or a write that lost its slot, the delegate runs as a request of its own.

mod delegation;
mod listening;
mod proposals;
mod requests;

use std::time::Duration;

use kcensus_codec::ids::{Epoch, Incarnation, Mark};
use kcensus_codec::peer::{Control, CopyControl, Hint, Hints, Message};

use self::delegation::Delegation;
use self::proposals::Proposal;
use self::requests::{InFlight, Pending, Session};
use super::clocks::Clocks;
use super::context::Context;
use super::failure_detector::{FailureDetector, Identity, View};
use super::lists::Lists;
use super::policy;
use super::requests::Commits;
use super::settings::Settings;
use super::shard_table::{QuickMap, QuickSet};
use super::status;
use super::traffic::Traffic;
use crate::protocol::{
    Flow, Frame, FrameError, Lineage, NodeId, Outbox, Protocol, Request, Status, Ticket, Time,
};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug)]
pub struct Gateway<M> {
    /// Its shards have slot counters, and no state.
    cx: Context<()>,
    lineage: Lineage,
    tick_at: Time,
    /// Until then writes go to the delegate, which holds them.
    held_until: Time,
    /// Stays empty.
    machine: M,
    detector: FailureDetector,
    traffic: Traffic,
    clocks: Clocks,
    /// The last is the one in use. The others are left once nothing waits for them.
    delegations: Vec<Delegation>,
    delegations_begun: u64,
    /// The one that feeds it events.
    listens_to: Option<u64>,
    /// The sessions that have requests waiting or forwarded, and those of them that may be able to send.
    sessions: QuickMap<u32, Session>,
    listed: Vec<u32>,
    in_flight: QuickMap<(u32, ShardId), InFlight>,
    /// The sessions that were told in this turn to end.
    severed: QuickSet<u32>,
    /// By session, the delegation that has its view, and when that was last read.
    views: QuickMap<u32, (u64, Time)>,
    /// The requests that a delegate is running, by their number.
    forwarded: QuickMap<u32, Pending>,
    next_number: u32,
    /// The sessions whose replies have held room at a delegate since the last review, each with the latest
    /// of those that still does, and its delegation.
    long_replies: QuickMap<u32, Option<(u32, u64)>>,
    /// The most that the replies to proposals from here can hold.
    proposed_reply_bytes: usize,
    proposals: QuickMap<ShardId, Proposal>,
    unspread: Lists<u8>,
    commits: Commits,
}

impl<M: StateMachine> Gateway<M> {
    pub fn new(settings: Settings, machine: M, now: Time) -> Self {
        let detector = FailureDetector::new(settings.me, settings.ping_interval);
        let mut cx = Context { now, ..Context::new(settings) };
        // At random, since a gateway keeps nothing across restarts.
        cx.bundles.number_from(cx.settings.draw(0) >> 1);
        let (traffic, clocks, delegations, delegations_begun, sessions, listed) =
            Default::default();
        let (in_flight, severed, views, unspread) = Default::default();
        let (forwarded, next_number, long_replies, proposed_reply_bytes, proposals, commits) =
            Default::default();
        Self {
            cx,
            lineage: Lineage::NONE,
            tick_at: now,
            held_until: now,
            machine,
            detector,
            traffic,
            clocks,
            delegations,
            delegations_begun,
            listens_to: None,
            sessions,
            listed,
            in_flight,
            severed,
            views,
            forwarded,
            next_number,
            long_replies,
            proposed_reply_bytes,
            proposals,
            unspread,
            commits,
        }
    }

    /// Whether no request is left.
    pub fn is_quiescent(&self) -> bool {
        self.sessions.is_empty() && self.in_flight.is_empty() && self.proposals.is_empty()
    }

    fn on_control(&mut self, control: Control<'_>) -> Result<(), FrameError> {
        for saved in control.shards.iter().filter(|saved| saved.shard == ShardId::CONTROL.wire()) {
            let epoch = self.cx.config.epoch;
            let loaded = self.cx.config.load(saved.state, &self.cx.settings);
            self.cx.role.is_active &= self.cx.config.epoch == epoch;
            loaded.map_err(|_| FrameError::Malformed("the table cannot be read"))?;
        }
        self.redraw_view();
        Ok(())
    }

    fn redraw_view(&mut self) {
        let epoch = self.cx.config.epoch;
        self.cx.role.is_active |= self.cx.config.is_first()
            || self
                .detector
                .heard()
                .any(|(_, it)| it.identity.active && it.identity.epoch == epoch);
        self.cx.view = View::draw(self.cx.me, false, &self.cx.config, &self.detector);
        self.choose_delegate();
    }

    fn seek_configuration(&mut self) {
        if let Some(peer) = self.detector.ahead_of(self.cx.config.epoch) {
            self.cx.outbox.send(peer, &CopyControl { epoch: self.cx.config.epoch });
        }
    }
}

impl<M: StateMachine> Protocol for Gateway<M> {
    type Machine = M;

    fn submit(&mut self, now: Time, request: Request<'_>) {
        self.cx.now = now;
        self.on_request(request);
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        self.take_replies(ticket);
    }

    fn listen(&mut self, wishes: &[u8]) {
        self.pass_wishes(wishes);
    }

    fn cluster_time(&mut self, now: Time, wall_clock: Duration) -> Option<Duration> {
        self.clocks.set_wall_clock(now, wall_clock);
        self.clocks.time(now)
    }

    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        self.cx.now = now;
        match Message::decode(frame)? {
            Message::Ping(ping) => {
                if let Some(round_trip) = self.detector.on_ping(now, from, &ping) {
                    self.clocks.hear(now, from, (&ping).into(), round_trip);
                }
                self.clocks.retain(|peer| self.detector.hears(peer));
                // A config may list replicas that are long gone.
                if self.cx.config.epoch > Epoch(0) {
                    let replicas = self.cx.config.quorums.voters.set;
                    self.clocks.agree(self.cx.me, replicas, self.cx.view.recovery_timeout);
                }
            }
            Message::Measurements(measured) => self.detector.on_measurements(from, &measured),
            Message::Control(control) => return self.on_control(control),
            Message::Hints(Hints { hints }) if hints.iter().all(|it| matches!(it, Hint::Hold)) => {
                self.held_until = now + policy::TICKS_PER_HOLD * self.cx.settings.ping_interval
            }
            Message::Feed(feed) => self.on_feed(from, feed),
            _ => return Err(FrameError::Malformed("that message is for a replica")),
        }
        Ok(())
    }

    fn lineage(&self) -> Lineage {
        self.lineage
    }

    fn join(&mut self, lineage: Lineage) {
        self.lineage = lineage;
    }

    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        self.cx.now = now;
        self.detector.link_changed(now, peer, up);
        self.lose_delegations(|delegation| delegation.node == peer);
    }

    fn link_flowed(&mut self, now: Time, peer: NodeId, flow: Flow) {
        self.detector.on_flow(now, peer, flow);
    }

    fn end_turn(&mut self, now: Time) {
        self.cx.now = now;
        let is_due = now >= self.tick_at;
        if is_due {
            self.tick_at = now + self.cx.settings.ping_interval;
            self.detector.check(now);
        }
        let (incarnation, epoch) = (Incarnation(self.cx.settings.entropy), self.cx.config.epoch);
        let identity = Identity { incarnation, epoch, ..Identity::default() };
        self.detector.ping(
            now,
            (identity, self.clocks.reading(now)),
            |_| Mark::default(),
            &mut self.cx.outbox,
        );
        self.detector.share(now, &mut self.traffic, 0, &mut self.cx.outbox);
        if self.detector.take_changed() || is_due {
            self.redraw_view();
        }
        if is_due {
            self.seek_configuration();
            self.review_requests();
        }
        self.send_listed();
        self.severed.clear();
        self.delegations.iter_mut().for_each(|delegation| {
            delegation.send(self.cx.settings.batch_bytes, &mut self.cx.outbox)
        });
    }

    fn deadline(&self) -> Time {
        let has_work = self.delegations.iter().any(Delegation::has_unsent);
        if has_work { self.cx.now } else { self.tick_at.min(self.detector.deadline()) }
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.cx.outbox
    }

    fn machine(&self) -> &M {
        &self.machine
    }

    fn epoch(&self) -> u32 {
        self.cx.config.epoch.0
    }

    fn status(&self) -> Status {
        let unavailable = match self.delegations.last() {
            _ if self.cx.config.epoch == Epoch(0) => {
                Some("no replica of a formed cluster is reachable")
            }
            Some(it) if it.is_confirmed() && self.cx.view.heard.contains(it.node) => {
                status::clock_trouble(&self.clocks)
            }
            _ => Some("no replica that has a quorum is reachable"),
        };
        let status = status::of(&self.cx, &self.detector, &self.clocks, &self.commits);
        Status { unavailable, busy_shards: self.in_flight.len(), ..status }
    }
}
