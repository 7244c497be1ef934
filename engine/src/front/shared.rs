//! What all sessions share.

use std::collections::VecDeque;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::blocking::{Ending, Lines, Waiters};
use super::channels::Channels;
use super::config::Config;
use super::listening::Listening;
use super::node::{Clock, Node};
use super::session::SessionId;
use super::settings::Settings;
use super::spares::Spares;
use super::stats::Stats;
use super::window::Window;
use crate::protocol::{Status, Ticket, Time};
use crate::throttle::Throttle;

/// How long a node that was available is taken to be so without asking.
const AVAILABILITY_LIFETIME: Duration = Duration::from_millis(20);

/// A `KCENSUS` command that is the driver's to answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdminCall {
    pub ticket: Ticket,
    /// The words after `KCENSUS`. There is at least one.
    pub arguments: Vec<String>,
}

/// What a command has decided of another connection.
pub(super) enum Verdict {
    Kill,
    Unblock(Ending),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub connections: usize,
    pub connections_opened: u64,
    pub connections_refused: u64,
    pub slow_readers_closed: u64,
    /// Subscribers that were disconnected because they would have missed messages.
    pub subscribers_dropped: u64,
    /// Connections whose blocking command has found nothing so far.
    pub blocked: usize,
    pub protocol_errors: u64,
    pub failed_logins: u64,
    pub commands: u64,
    /// Requests that failed and were not applied, and those that may have been.
    pub not_applied: u64,
    pub unknown: u64,
    pub refused_for_memory: u64,
    /// Overdue keys that this node's sweep removed.
    pub swept_keys: u64,
    pub in_flight_requests: usize,
    pub in_flight_bytes: usize,
    /// Unread replies, partial requests and open transactions.
    pub buffered_bytes: usize,
}

pub(super) struct Shared {
    pub settings: Settings,
    pub config: Config,
    pub counters: Counters,
    pub admin_calls: VecDeque<AdminCall>,
    pub verdicts: Vec<(SessionId, Verdict)>,
    pub stats: Stats,
    pub listening: Listening,
    pub channels: Channels,
    pub waiters: Waiters,
    pub lines: Lines,
    pub spares: Spares,
    pub failed_logins: Throttle,
    pub started: Option<Time>,
    /// As of the latest input or tick.
    pub now: Time,
    /// The cluster's Unix time then, if it was known.
    pub time_ms: Option<u64>,
    /// Whether no other session has waited longer than the one that is running.
    pub has_turn: bool,
    pub is_congested: bool,
    pub window: Window,
    /// How many sessions have requests in flight or waiting.
    pub busy_connections: usize,
    /// The lowest limit of this node and the replicas.
    pub memory_bytes: Option<u64>,
    /// On a gateway, the weight of the data as a replica last told it.
    pub remote_weight_bytes: u64,
    /// Why the node will not serve again until an operator acts.
    pub refuses: Option<&'static str>,
    available_until: Time,
    /// The time limit as configured. That of the settings follows the protocol's.
    request_timeout: Duration,
}

impl Shared {
    pub fn new(settings: Settings) -> Self {
        let mut shared = Self {
            listening: Listening::new(settings.gateway),
            memory_bytes: settings.limits.memory_bytes,
            request_timeout: settings.limits.request_timeout,
            settings,
            config: Config::default(),
            counters: Counters::default(),
            admin_calls: VecDeque::new(),
            verdicts: Vec::new(),
            stats: Stats::default(),
            channels: Channels::default(),
            waiters: Waiters::default(),
            lines: Lines::default(),
            spares: Spares::default(),
            failed_logins: Throttle::default(),
            started: None,
            now: Time(0),
            time_ms: None,
            has_turn: true,
            is_congested: false,
            window: Window::default(),
            busy_connections: 0,
            remote_weight_bytes: 0,
            refuses: None,
            available_until: Time(0),
        };
        shared.follow_config();
        shared
    }

    #[inline]
    pub fn set_clock(&mut self, clock: Clock, node: &mut dyn Node) {
        (self.now, self.time_ms) = (clock.now, node.cluster_time_ms(clock));
        self.started.get_or_insert(clock.now);
    }

    pub fn follow(&mut self, status: &Status) {
        self.window.round_trip = status.expected_latency();
        self.settings.limits.request_timeout = self.request_timeout + status.grace;
        self.refuses = lasting_refusal(status);
        let limits = [self.settings.limits.memory_bytes, status.memory_bytes];
        self.memory_bytes = limits.into_iter().flatten().min();
    }

    /// A number that looks random, and differs for each command and each `place` within it.
    #[inline]
    pub fn draw(&self, place: u64) -> u64 {
        xxh3_64_with_seed(&(self.counters.commands ^ place << 40).to_le_bytes(), self.now.0)
    }

    /// Whether a request can be stamped and has room.
    #[inline]
    pub fn takes_requests(&self) -> bool {
        let (limits, counters) = (&self.settings.limits, &self.counters);
        self.time_ms.is_some()
            && !self.is_congested
            && counters.in_flight_requests < limits.in_flight_requests.max(1)
            && counters.in_flight_bytes < limits.in_flight_bytes.max(1)
    }

    #[inline]
    pub fn window_is_full(&self) -> bool {
        self.counters.in_flight_requests >= self.window.requests(&self.settings.limits)
    }

    /// Whether a session that waits for `own` replies may add a request to a full window. One
    /// connection must not shut the others out, so they can have their shares on top of it.
    pub fn has_share(&self, own: usize) -> bool {
        let window = self.window.requests(&self.settings.limits);
        let is_within = self.counters.in_flight_requests < window.saturating_mul(2);
        own == 0 || is_within && own * self.busy_connections < window
    }

    #[inline]
    pub fn buffers_are_full(&self) -> bool {
        self.counters.buffered_bytes > self.settings.limits.buffer_bytes
    }

    #[inline]
    pub fn weight_bytes(&self, node: &dyn Node) -> u64 {
        node.store().totals().bytes.max(self.remote_weight_bytes)
    }

    /// Why the node cannot serve, if it cannot.
    pub fn unavailable(&mut self, node: &dyn Node) -> Option<&'static str> {
        if self.now < self.available_until {
            return None;
        }
        let no_time = self.time_ms.is_none().then_some("the cluster's time is not known yet");
        let status = node.status();
        self.refuses = lasting_refusal(&status);
        let reason = status.unavailable.or(no_time);
        if reason.is_none() {
            self.available_until = self.now + AVAILABILITY_LIFETIME;
        }
        reason
    }
}

fn lasting_refusal(status: &Status) -> Option<&'static str> {
    status.unavailable.filter(|_| status.refuses)
}
