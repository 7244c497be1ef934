//! Background work. A replica looks through its store for overdue keys that nobody touches, and
//! touches them with a command. A gateway asks how much memory the data takes.

use std::time::Duration;

use kcensus_codec::resp::{Value, parse_integer};

use super::node::Node;
use super::settings::Settings;
use super::shared::Shared;
use super::translate::{Translated, translate_stamped};
use crate::protocol::{Access, Failure, Order, Request, Ticket, Time};
use crate::store::{Database, Scan, Stamp};

/// The sessions of the sweep's own requests.
const TOUCHES: u32 = Ticket::CHORES;
const SCANS: u32 = Ticket::CHORES + 1;

/// The pause after a page: with many overdue keys, with few, and at the end of the store.
const HURRIED: Duration = Duration::from_millis(1);
const STEADY: Duration = Duration::from_millis(10);
const RESTING: Duration = Duration::from_secs(1);
const MANY_KEYS: usize = 64;
/// Clients may be the ones who remove keys, so a replica that stands back still looks once in this many rests.
const MOST_RESTS: u32 = 30;
/// How often a gateway asks for the weight. Its writes overshoot the limit for up to this long.
const WEIGHING: Duration = Duration::from_millis(100);
/// Each replica leaves a key alone this much longer than the one before, so that they seldom contend.
const STAGGER_MS: u64 = 2000;

pub(super) struct Sweep {
    /// `NEVER` while a scan is in flight.
    due: Time,
    /// The reply to the last scan, until it is acted on.
    page: Option<Value>,
    database: Database,
    cursor: u64,
    grace_ms: u64,
    touches_in_flight: usize,
    /// How many keys had deadlines at the last look, unless this replica was then removing some.
    expiring_keys: u64,
    /// How often in a row it has stood back.
    rests: u32,
    sequence: u32,
}

impl Sweep {
    pub fn new(settings: &Settings) -> Self {
        let grace_ms = settings.node_index as u64 * STAGGER_MS;
        Self {
            due: Time(0),
            page: None,
            database: Database::FIRST,
            cursor: 0,
            grace_ms,
            touches_in_flight: 0,
            expiring_keys: 0,
            rests: 0,
            sequence: 0,
        }
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    pub fn reply(&mut self, ticket: Ticket, result: Result<&[u8], Failure>, shared: &mut Shared) {
        if ticket.session == TOUCHES {
            self.touches_in_flight -= 1;
            shared.counters.swept_keys += u64::from(result == Ok(b"+none\r\n"));
        } else {
            let page = result.ok().and_then(|reply| Value::parse(reply).ok()?);
            (self.page, self.due) = (Some(page.map_or(Value::Null, |page| page.0)), Time(0));
        }
    }

    #[inline]
    pub fn tick(&mut self, node: &mut dyn Node, shared: &mut Shared) {
        if shared.now < self.due {
            return;
        }
        let page = self.page.take();
        if page.is_some() {
            node.replies_taken(self.ticket(SCANS));
        }
        let pause = match (page, shared.time_ms) {
            (_, None) => Some(RESTING),
            (Some(page), Some(time_ms)) => Some(self.act(page, time_ms, node, shared)),
            (None, Some(time_ms)) => self.scan(time_ms, node, shared),
        };
        self.due = pause.map_or(Time::NEVER, |pause| shared.now + pause);
    }

    /// Sends a scan, or says how long to wait first.
    fn scan(&mut self, time_ms: u64, node: &mut dyn Node, shared: &mut Shared) -> Option<Duration> {
        if node.store().counts(self.database).expiring_keys == 0 {
            self.move_on(node);
        }
        let scan = match shared.settings.gateway {
            true if shared.memory_bytes.is_some() => Scan::WeightBytes,
            false
                if node.store().totals().expiring_keys > 0
                    && !node.store().holds_expiry(time_ms) =>
            {
                Scan::Overdue { cursor: self.cursor }
            }
            _ => return Some(RESTING),
        };
        if shared.unavailable(node).is_some() || shared.is_congested || self.stands_back(node) {
            return Some(RESTING);
        }
        if self.touches_in_flight >= shared.settings.limits.sweep_requests {
            return Some(STEADY);
        }
        let mut bytes = Vec::new();
        scan.log(self.stamp(time_ms.saturating_sub(self.grace_ms)), &mut bytes);
        let (ticket, shard) = (self.ticket(SCANS), scan.first_shard());
        let request = Request {
            ticket,
            access: Access::LocalScan,
            order: Order::Shard,
            shards: &[shard],
            bytes: &bytes,
        };
        node.submit(shared.now, request);
        None
    }

    /// Whether keys are going without this replica. It would catch up with the one that sweeps, and contend for each.
    fn stands_back(&mut self, node: &dyn Node) -> bool {
        let now = if self.touches_in_flight == 0 { node.store().totals().expiring_keys } else { 0 };
        let before = std::mem::replace(&mut self.expiring_keys, now);
        let are_going = self.grace_ms > 0 && before > now + MANY_KEYS as u64;
        self.rests = if are_going { (self.rests + 1) % MOST_RESTS } else { 0 };
        self.rests > 0
    }

    /// Returns how long to pause.
    fn act(
        &mut self,
        page: Value,
        time_ms: u64,
        node: &mut dyn Node,
        shared: &mut Shared,
    ) -> Duration {
        if let Value::Integer(bytes) = page {
            shared.remote_weight_bytes = bytes as u64;
            return WEIGHING;
        }
        let Value::Array(parts) = page else { return RESTING };
        let [Value::Bulk(cursor), Value::Array(keys)] = &parts[..] else { return RESTING };
        self.cursor = parse_integer(cursor).unwrap_or(0) as u64;
        // Any logged command removes its key if that is overdue, and `TYPE` does nothing else.
        let (seed, stamp) = (shared.settings.shard_seed, self.stamp(time_ms));
        let touch = |key: &Value| translate_stamped(&[b"TYPE", key.as_bytes()?], seed, stamp).ok();
        for Translated { shards, bytes, .. } in keys.iter().filter_map(touch) {
            let ticket = self.ticket(TOUCHES);
            node.submit(
                shared.now,
                Request {
                    ticket,
                    access: Access::Write,
                    order: Order::Shard,
                    shards: &shards,
                    bytes: &bytes,
                },
            );
            (self.touches_in_flight, self.expiring_keys) = (self.touches_in_flight + 1, 0);
        }
        match (self.cursor, keys.len()) {
            (0, _) if !self.move_on(node) => RESTING,
            (_, MANY_KEYS..) => HURRIED,
            _ => STEADY,
        }
    }

    /// Starts on the next database that has keys with deadlines. Returns `false` if that ends a round.
    fn move_on(&mut self, node: &dyn Node) -> bool {
        let mut expiring = Database::all().filter(|it| node.store().counts(*it).expiring_keys > 0);
        let later = expiring.clone().find(|database| *database > self.database);
        (self.database, self.cursor) = (later.or_else(|| expiring.next()).unwrap_or_default(), 0);
        later.is_some()
    }

    fn stamp(&self, now_ms: u64) -> Stamp {
        Stamp { now_ms, database: self.database, ..Stamp::default() }
    }

    fn ticket(&mut self, session: u32) -> Ticket {
        self.sequence = self.sequence.wrapping_add(1);
        Ticket { session, sequence: self.sequence }
    }
}
