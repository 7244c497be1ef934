//! A gateway (the paper's non-voting process, section 4.5) takes clients in a region without a
//! replica. It counts toward no quorum and holds no data, only each shard's slot counter.
//!
//! It starts a write along its own graph, and its delegate commits, executes and replies. Whatever
//! cannot go that way, such as a read or a write that lost its slot, the delegate runs as an errand.

mod delegate;
mod delegation;
mod requests;

use std::time::Duration;

use kcensus_codec::ids::{Epoch, Incarnation, Mark};
use kcensus_codec::peer::{Chunk, Message};

pub(super) use self::delegate::Subscriptions;
use self::delegation::Delegation;
use self::requests::{Lane, Pending};
use super::Settings;
use super::control::{self, Charters, Identity, Links, Traffic, View};
use super::learn::copy_of;
use super::outgoing::Lists;
use super::request::Commits;
use super::state::{Buffers, QuickMap};
use crate::protocol::{
    Frame, FrameError, NodeId, Outbox, Protocol, Request, Shards, Status, Ticket, Time,
};
use crate::{ShardId, StateMachine};

#[derive(Clone)]
pub struct Gateway<M> {
    settings: Settings,
    now: Time,
    tick_at: Time,
    /// Stays empty.
    machine: M,
    charters: Charters,
    links: Links,
    view: View,
    traffic: Traffic,
    /// The last is the one in use. The others are left once nothing waits for them.
    delegations: Vec<Delegation>,
    delegations_begun: u64,
    counters: Shards<(), ()>,
    lanes: QuickMap<ShardId, Lane>,
    spare_lanes: Vec<Lane>,
    lanes_listed: Vec<ShardId>,
    /// The requests that a delegate is running, by their number.
    errands: QuickMap<u32, Pending>,
    next_errand: u32,
    /// The sessions whose replies hold room at a delegate, each with the latest of those.
    long_replies: QuickMap<u32, u32>,
    /// The most that the replies to proposals from here can hold.
    proposed_reply_bytes: usize,
    /// Starts at random, since a gateway keeps nothing across restarts.
    next_bundle: u64,
    proposals: Lists<u8>,
    outbox: Outbox,
    buffers: Buffers,
    commits: Commits,
}

impl<M: StateMachine> Gateway<M> {
    pub fn new(settings: Settings, machine: M, now: Time) -> Self {
        Self {
            now,
            tick_at: now,
            machine,
            charters: Charters::new(&settings),
            links: Links::new(&settings),
            view: View::default(),
            traffic: Traffic::default(),
            delegations: Vec::new(),
            delegations_begun: 0,
            counters: Shards::default(),
            lanes: QuickMap::default(),
            spare_lanes: Vec::new(),
            lanes_listed: Vec::new(),
            errands: QuickMap::default(),
            next_errand: 0,
            long_replies: QuickMap::default(),
            proposed_reply_bytes: 0,
            next_bundle: settings.draw(0) >> 1,
            proposals: Lists::default(),
            outbox: Outbox::new(false).with_link_limit(settings.link_bytes),
            buffers: Buffers::default(),
            commits: Commits::default(),
            settings,
        }
    }

    /// Whether no request is left.
    pub fn is_quiescent(&self) -> bool {
        self.lanes.is_empty() && self.errands.is_empty()
    }

    fn on_chunk(&mut self, chunk: Chunk<'_>) -> Result<(), FrameError> {
        for saved in chunk.shards.iter().filter(|saved| saved.shard == ShardId::CONTROL.wire()) {
            let loaded = self.charters.load(saved.state, &self.settings);
            loaded.map_err(|_| FrameError::Malformed("the table cannot be read"))?;
        }
        self.redraw_view();
        Ok(())
    }

    fn redraw_view(&mut self) {
        let epoch = self.charters.epoch;
        self.charters.active |=
            self.links.heard().any(|(_, it)| it.identity.active && it.identity.epoch == epoch);
        self.view = View::draw(self.settings.me, false, &self.charters, &self.links);
        self.choose_delegate();
    }

    fn seek_charter(&mut self) {
        if let Some(peer) = self.links.ahead_of(self.charters.epoch) {
            self.outbox.send(peer, &copy_of(ShardId::CONTROL));
        }
    }
}

impl<M: StateMachine> Protocol for Gateway<M> {
    type Machine = M;

    fn submit(&mut self, now: Time, request: Request<'_>) {
        self.now = now;
        self.on_request(request);
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        self.take_replies(ticket);
    }

    fn cluster_time(&mut self, now: Time, wall_clock: Duration) -> Option<Duration> {
        self.links.clocks.set_wall_clock(now, wall_clock);
        self.links.clocks.time(now)
    }

    fn receive(&mut self, now: Time, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        self.now = now;
        match Message::decode(frame)? {
            Message::Ping(ping) => {
                self.links.on_ping(now, from, &ping, &mut self.outbox);
                // A config may list replicas that are long gone.
                if self.charters.epoch > Epoch(0) {
                    let replicas = self.charters.quorums.voters.set;
                    self.links.clocks.agree(self.settings.me, replicas, self.view.patience);
                }
            }
            Message::Measurements(measured) => self.links.on_measurements(from, &measured),
            Message::Chunk(chunk) => return self.on_chunk(chunk),
            Message::Feed(feed) => self.on_feed(from, feed),
            _ => return Err(FrameError::Malformed("that message is for a replica")),
        }
        Ok(())
    }

    fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        self.now = now;
        self.links.set_up(now, (peer, Mark::default()), up, &mut self.outbox);
        self.lose_delegations(|delegation| delegation.node == peer);
    }

    fn end_turn(&mut self, now: Time) {
        self.now = now;
        let is_due = now >= self.tick_at;
        if is_due {
            self.tick_at = now + self.settings.ping_interval;
            self.links.check(now);
        }
        let (incarnation, epoch) = (Incarnation(self.settings.entropy), self.charters.epoch);
        let identity = Identity { incarnation, epoch, ..Identity::default() };
        self.links.speak(now, identity, &mut self.traffic, &mut self.outbox);
        if self.links.take_changed() || is_due {
            self.redraw_view();
        }
        if is_due {
            self.seek_charter();
            self.review_requests();
        }
        self.send_listed();
        self.delegations
            .iter_mut()
            .for_each(|delegation| delegation.send(self.settings.batch_bytes, &mut self.outbox));
    }

    fn deadline(&self) -> Time {
        let has_work = self.delegations.iter().any(Delegation::has_unsent);
        if has_work { self.now } else { self.tick_at.min(self.links.deadline()) }
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn machine(&self) -> &M {
        &self.machine
    }

    fn status(&self) -> Status {
        let unavailable = match self.delegations.last() {
            _ if self.charters.epoch == Epoch(0) => {
                Some("no replica of a formed cluster is reachable")
            }
            Some(it) if it.is_confirmed() && self.view.heard.contains(it.node) => self
                .links
                .clocks
                .is_wanting()
                .then_some("the clocks of the replicas in reach disagree"),
            _ => Some("no replica that has a quorum is reachable"),
        };
        let status =
            control::status(&self.settings, &self.charters, &self.links, &self.view, &self.commits);
        Status { unavailable, busy_shards: self.lanes.len(), ..status }
    }
}
