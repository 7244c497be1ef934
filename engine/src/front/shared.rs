//! What all sessions share.

use std::collections::VecDeque;
use std::time::Duration;

use super::Settings;
use super::commands::Index;
use super::replies::Spares;
use super::window::Window;
use crate::ShardId;
use crate::protocol::{Protocol, Request, Ticket, Time};
use crate::store::{Sizes, Store, shard_of};

/// How long a node that was available is taken to be so without asking.
const AVAILABILITY_LIFETIME: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Default)]
pub struct Clock {
    pub now: Time,
    /// The wall clock, which stamps commands.
    pub unix_ms: u64,
}

/// A `KCENSUS` command that is the driver's to answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdminCall {
    pub ticket: Ticket,
    /// The words after `KCENSUS`. There is at least one.
    pub arguments: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub connections: usize,
    pub connections_opened: u64,
    pub connections_refused: u64,
    pub slow_readers_closed: u64,
    pub protocol_errors: u64,
    pub failed_logins: u64,
    pub commands: u64,
    /// Requests that failed with `TRYAGAIN`, and with `UNKNOWN`.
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

/// The part of a protocol that a front uses.
pub(super) trait Node {
    fn submit(&mut self, now: Time, request: Request<'_>);
    fn store(&self) -> &Store;
    fn unavailable(&self) -> Option<&'static str>;
}

impl<P: Protocol<Machine = Store>> Node for P {
    fn submit(&mut self, now: Time, request: Request<'_>) {
        Protocol::submit(self, now, request);
    }

    fn store(&self) -> &Store {
        self.machine()
    }

    fn unavailable(&self) -> Option<&'static str> {
        self.status().unavailable
    }
}

pub(super) struct Shared {
    pub settings: Settings,
    pub commands: Index,
    pub counters: Counters,
    pub admin_calls: VecDeque<AdminCall>,
    /// Whether no other session has waited longer than the one that is running.
    pub has_turn: bool,
    pub window: Window,
    /// What this front's own traffic says of large keys, which the local store may not know.
    pub sizes_seen: Sizes,
    /// On a gateway, the weight of the data as a replica last told it.
    pub remote_weight_bytes: u64,
    pub spares: Spares,
    /// Room to sort the keys of a command by shard.
    pub key_order: Vec<(ShardId, u32)>,
    pub started: Option<Time>,
    available_until: Time,
}

impl Shared {
    pub fn new(settings: Settings) -> Self {
        Self {
            // A gateway does not know whether its replicas keep logs.
            window: Window::new(settings.durable || settings.gateway),
            settings,
            commands: Index::new(),
            counters: Counters::default(),
            admin_calls: VecDeque::new(),
            has_turn: true,
            sizes_seen: Sizes::default(),
            remote_weight_bytes: 0,
            spares: Spares::default(),
            key_order: Vec::new(),
            started: None,
            available_until: Time(0),
        }
    }

    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        shard_of(self.settings.shard_seed, key)
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        let limits = &self.settings.limits;
        self.window.is_full()
            || self.counters.in_flight_requests >= limits.in_flight_requests.max(1)
            || self.counters.in_flight_bytes >= limits.in_flight_bytes.max(1)
    }

    #[inline]
    pub fn buffers_are_full(&self) -> bool {
        self.counters.buffered_bytes > self.settings.limits.buffer_bytes
    }

    pub fn weight_bytes(&self, node: &dyn Node) -> u64 {
        node.store().totals().bytes.max(self.remote_weight_bytes)
    }

    /// Why the node cannot serve, if it cannot.
    pub fn unavailable(&mut self, now: Time, node: &dyn Node) -> Option<&'static str> {
        if now < self.available_until {
            return None;
        }
        let reason = node.unavailable();
        self.available_until = if reason.is_none() { now + AVAILABILITY_LIFETIME } else { now };
        reason
    }

    pub fn tidy(&mut self, now: Time) {
        self.started.get_or_insert(now);
        self.spares.tidy();
    }
}
