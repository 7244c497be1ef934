//! Whether the load is better off with everything lent. A contended command by itself costs three hops. But
//! it also holds up its session's other replies, and a session that is often held up runs best through
//! one log. So does a load that keeps very many slots open, each of which costs several ordered commands' work.

use std::time::Duration;

use kcensus_codec::peer::Forwarded;
use kcensus_codec::value::{Command, Origin, Part, Shard, Value};

use crate::consensus::bundles::Bundle;
use crate::consensus::context::Context;
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::policy;
use crate::protocol::Time;

#[derive(Clone, Copy, Debug, Default)]
struct Use {
    shard: Option<Shard>,
    node: u8,
    session: u32,
    at: Time,
}

#[derive(Clone, Debug, Default)]
pub struct Scales {
    ticks: u32,
    commands: u64,
    /// In how many shards they would have opened a slot as attempts.
    slots: u64,
    held_up: u64,
    collided: u64,
    /// About how many writes all replicas take between two weighings.
    writes: u64,
    /// Until when everything stays lent for the load's sake. Meanwhile one origin's sessions count as rivals too.
    paid_until: Time,
    /// The latest write to some shards, by their low bits.
    uses: Vec<Use>,
}

impl Scales {
    #[inline]
    pub fn note(&mut self, cx: &Context<impl Default>, origin: Origin, part: &Forwarded<'_>) {
        // Not all that comes here is contended: a loan outlasts its cause.
        let mut is_contended = false;
        for command in part.commands.iter() {
            self.commands += 1;
            is_contended |= self.note_uses(cx, (origin.node, part.session), command);
        }
        self.held_up += if is_contended { u64::from(part.held_up) } else { 0 };
    }

    /// A burst of pipelines collides round trips before any of it is forwarded. A few such attempts do not
    /// count, as their slots' batches get them through.
    pub fn note_collisions(&mut self, proposal: &Bundle, count: usize) {
        let homes = proposal.entries.iter().filter(|entry| entry.shard.is_lane());
        let parts = homes.flat_map(|it| Value::read(it.value_in(&proposal.payload)).parts.iter());
        for part in parts.take(count) {
            self.collided += 1;
            if let Part::Attempt { commands, .. } = part
                && self.collided > policy::LEAST_HELD_UP
            {
                self.held_up += commands.iter().skip(1).count() as u64;
            }
        }
    }

    pub fn note_held_up(&mut self, replies: u32) {
        self.held_up += policy::ROUND_TRIP_WEIGHT * u64::from(replies);
    }

    /// Whether lending everything pays, by what has come since the last weighing. A load that pauses would have to
    /// wait for the seal again, so it is taken to pay for a while longer.
    pub fn tip(&mut self, cx: &Context<impl Default>, open_slots: usize) -> bool {
        let (to_lend, to_return) = policy::HELD_UP_SHARES;
        let (commands, share, least) = match cx.shards.floor().0.is_lent() {
            true => (self.commands, to_return, 1),
            false => (self.writes.max(self.commands), to_lend, policy::LEAST_HELD_UP),
        };
        if self.held_up >= least && self.held_up * share >= commands
            || open_slots >= cx.settings.crowded_slots
        {
            self.paid_until = cx.now + cx.settings.loan_idle;
        }
        cx.now < self.paid_until
    }

    /// Takes a tick. Every few, it gives its verdict and starts again.
    pub fn weigh(&mut self, cx: &Context<impl Default>, links: &FailureDetector) -> Option<bool> {
        let period = policy::TICKS_PER_WEIGHING * cx.settings.ping_interval;
        self.writes = writes_in(period, cx, links);
        self.ticks += 1;
        if self.ticks < policy::TICKS_PER_WEIGHING {
            return None;
        }
        let in_flight = self.slots as f64 * span(cx).div_duration_f64(period);
        let factor = if cx.now < self.paid_until { policy::UNCROWDED_FACTOR } else { 1 };
        let pays = self.tip(cx, factor * in_flight as usize);
        (self.ticks, self.commands, self.slots, self.held_up, self.collided) = Default::default();
        Some(pays)
    }

    /// Returns whether a rival has just written any of the command's shards.
    #[inline]
    fn note_uses(
        &mut self,
        cx: &Context<impl Default>,
        (node, session): (u8, u32),
        command: Command<'_>,
    ) -> bool {
        self.uses.resize(policy::REMEMBERED_USES, Use::default());
        let span = span(cx);
        command.shards().fold(false, |is_contended, shard| {
            let latest = &mut self.uses[shard.0 as usize % policy::REMEMBERED_USES];
            let (last, is_recent) =
                (*latest, latest.shard == Some(shard) && cx.now < latest.at + span);
            if !matches!(command, Command::Query { .. }) {
                *latest = Use { shard: Some(shard), node, session, at: cx.now };
            }
            self.slots += u64::from(!is_recent);
            let is_rival = last.node != node || cx.now < self.paid_until && last.session != session;
            is_contended || is_recent && is_rival
        })
    }
}

/// About how long an attempt would be in flight.
#[inline]
fn span(cx: &Context<impl Default>) -> Duration {
    cx.view.longest_round_trip.max(policy::LEAST_CONTENTION_SPAN)
}

/// About how many writes all replicas take in that time.
fn writes_in(time: Duration, cx: &Context<impl Default>, links: &FailureDetector) -> u64 {
    let rows = cx.view.voters.iter().filter_map(|node| links.row(node));
    (rows.map(|row| f64::from(row.load.writes_per_s)).sum::<f64>() * time.as_secs_f64()) as u64
}
