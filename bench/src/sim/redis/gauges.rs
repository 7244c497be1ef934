//! What a node is held to as it runs: its time limit, its limits on replies, and the cluster's time.

use std::time::Duration;

use anyhow::{Result, ensure};
use kcensus_engine::consensus::ASSURED_SHARE;
use kcensus_engine::front::Limits;
use kcensus_engine::protocol::{NodeId, Time};

use super::connection::Connection;
use crate::sim::scenario::{Leeway, Scenario};
use crate::sim::world::{Clock, Turn};

/// How much later than promised a request may fail: a few ticks of the timers.
const LATENESS: Duration = Duration::from_millis(500);

/// A request's time limit grows by this many times the lag of a link.
const LAGGING_HOPS: u32 = 3;

pub struct Gauges {
    limits: Limits,
    /// How long the node has run, by its own clock and without its pauses.
    pub awake: Duration,
    last_turn: Option<Time>,
    ping_interval: Duration,
    /// How long the protocol may take over a request, unless requests may wait for room.
    pub protocol_time_limit: Option<Duration>,
    leeway: Leeway,
    session_reply_bytes: usize,
    reply_bytes: usize,
    longest_reply: usize,
}

impl Gauges {
    pub fn new(scenario: &Scenario, id: NodeId, limits: Limits) -> Self {
        let settings = &scenario.settings;
        // A request may wait at a gateway, at its delegate, and for a disk that then stalls.
        let waits = 1 + u32::from(id.is_gateway()) + u32::from(scenario.stalls_disks());
        let time_limit = waits * limits.request_timeout + 2 * scenario.longest_round_trip();
        Self {
            limits,
            awake: Duration::ZERO,
            last_turn: None,
            ping_interval: settings.ping_interval,
            protocol_time_limit: (scenario.long_bytes == 0).then_some(time_limit + LATENESS),
            leeway: scenario.leeway(),
            session_reply_bytes: settings.session_reply_bytes,
            reply_bytes: settings.reply_bytes,
            longest_reply: 0,
        }
    }

    /// Begins a turn. A node that is not paused has one in every ping interval.
    pub fn wake(&mut self, local: Time) {
        let since = self.last_turn.replace(local).unwrap_or(local);
        self.awake += (local - since).min(self.ping_interval);
    }

    /// Whatever else is wrong, a client that reads its replies gets the next one in time. Only links
    /// that were seen to be slow, and moving, earn it more.
    pub fn check_wait(&self, connection: &mut Connection, turn: &Turn<'_>) -> Result<()> {
        let grace = LAGGING_HOPS * turn.longest_lag;
        let limit = (self.limits.request_timeout + grace) * 5 / 4 + LATENESS;
        let waited = connection.waited(self.awake, turn.now);
        ensure!(waited <= limit, "a client has waited {waited:?} for a reply");
        Ok(())
    }

    pub fn check_time(&self, cluster_time: Option<Duration>, now: Time) -> Result<()> {
        let truth = Duration::from_millis(Clock::true_unix_ms(now));
        let error = cluster_time.map_or(Duration::ZERO, |time| time.abs_diff(truth));
        ensure!(error <= self.leeway.at(now), "the cluster's time is off by {error:?}");
        Ok(())
    }

    pub fn note_reply(&mut self, bytes: usize) {
        self.longest_reply = self.longest_reply.max(bytes);
    }

    /// Replies count toward the core's room and then toward the front's buffers. Each of those takes
    /// one more while it is not full. A session's earliest reply has room too, as has the one that it
    /// needs next, and an `MGET` is held whole. Only the `overruns`, whose commands had run
    /// before their size was known, come on top of a connection's limit.
    pub fn check_replies(
        &self,
        connections: &[Connection],
        buffered_bytes: usize,
        overruns: usize,
    ) -> Result<()> {
        let Limits { reply_buffer_bytes, buffer_bytes, small_buffer_bytes, .. } = self.limits;
        let overshoot = 3 * self.longest_reply;
        let held = connections.iter().map(|it| it.unread_bytes.min(buffered_bytes));
        let most = held.clone().max().unwrap_or(0);
        let limit = reply_buffer_bytes
            + self.session_reply_bytes
            + overshoot
            + overruns * self.longest_reply;
        ensure!(most <= limit, "a connection holds {most} bytes of replies, over {limit}");
        let assured = small_buffer_bytes + self.session_reply_bytes / ASSURED_SHARE;
        let all = held.sum::<usize>().min(buffered_bytes);
        let limit = buffer_bytes + 2 * self.reply_bytes + connections.len() * (assured + overshoot);
        ensure!(all <= limit, "the node holds {all} bytes of replies, over {limit}");
        Ok(())
    }
}
