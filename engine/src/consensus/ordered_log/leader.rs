//! A replica's part as one term's leader. It is never logged: a restarted leader does not know what
//! its ballot was used for, so it recovers the term like anybody else.

use std::time::Duration;

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::Item;
use kcensus_codec::peer::Forwarded;
use kcensus_codec::value::{Entry, Then};
use smallvec::SmallVec;

use crate::ShardId;
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::protocol::{NodeId, Time};

#[derive(Clone, Debug, Default)]
pub struct LeaderState {
    term: Slot,
    /// The next slot to propose in; `None` until the term's opening is applied here.
    cursor: Option<Slot>,
    /// The parts for that slot, and how it is to end the term, if it is.
    parts: Vec<u8>,
    end: Option<Then>,
    /// The number of each origin's latest part that was taken.
    taken: SmallVec<[(NodeId, u64); 7]>,
    opened_at: Time,
    active_at: Time,
    /// The latest origin, since when it has been the only one, and how often that has changed.
    writer: (NodeId, Time),
    writer_changes: u32,
}

impl LeaderState {
    pub fn new(cx: &Context<impl Default>, term: Slot) -> Self {
        Self {
            term,
            opened_at: cx.now,
            active_at: cx.now,
            writer: (cx.me, cx.now),
            ..Self::default()
        }
    }

    pub fn term(&self) -> Slot {
        self.term
    }

    /// The opening of `term` is applied. Returns whether that is this one.
    pub fn open(&mut self, term: Slot) -> bool {
        self.cursor = (self.term == term).then_some(term);
        self.is_open()
    }

    pub fn is_open(&self) -> bool {
        self.cursor.is_some()
    }

    pub fn has_ended(&self) -> bool {
        self.cursor.is_some_and(|slot| slot.term() != self.term)
    }

    /// Whether the log has passed the term, or reached it in a way that gives no right to lead it.
    pub fn is_over_at(&self, next: Slot) -> bool {
        self.term < next.term() || self.term == next.term() && !self.is_open()
    }

    pub fn has_gathered(&self) -> bool {
        !self.parts.is_empty() || self.end.is_some()
    }

    pub fn idle_for(&self, now: Time) -> Duration {
        now - self.active_at
    }

    pub fn release(&mut self) {
        self.end = Some(Then::Release);
    }

    /// Takes an origin's part, unless an earlier one is missing. The term then ends, and the origin
    /// proposes again what it still has.
    pub fn take(
        &mut self,
        cx: &Context<impl Default>,
        from: NodeId,
        part: &Forwarded<'_>,
        entries: &mut Vec<u8>,
    ) {
        if self.parts.len() >= cx.settings.batch_bytes {
            self.propose(ShardId::from_wire(part.shard), entries);
        }
        let latest = self.taken.iter_mut().find(|(origin, _)| *origin == from);
        let has_gap = part.previous.is_some() && part.previous != latest.as_ref().map(|it| it.1);
        if has_gap && !cx.settings.has(Bug::IgnoreGapInForwards)
            || self.parts.len() >= cx.settings.batch_bytes
        {
            return self.release();
        }
        match latest {
            Some((_, number)) => *number = part.number,
            None => self.taken.push((from, part.number)),
        }
        self.parts.extend_from_slice(part.part);
        self.active_at = cx.now;
        if self.writer.0 != from {
            (self.writer, self.writer_changes) =
                ((from, cx.now), self.writer_changes.saturating_add(1));
        }
    }

    /// Proposes what has gathered in the next slot.
    pub fn propose(&mut self, shard: ShardId, entries: &mut Vec<u8>) {
        let Some(slot) = self.cursor.filter(|_| self.has_gathered() && !self.has_ended()) else {
            return;
        };
        let (then, value) = (self.end.unwrap_or(Then::Stay), &mut self.parts);
        // The parts become the value where they lie, and a short one's buffer serves the next slot.
        let parts_bytes = value.len();
        then.put(value);
        value.rotate_left(parts_bytes);
        Entry { shard: shard.wire(), slot, ballot: Ballot::LEAD, value }.put(entries);
        value.clear();
        if value.capacity() > policy::SHORT_VALUE_BYTES {
            *value = Vec::new();
        }
        self.cursor = Some(then.after(slot));
    }

    /// Returns whether it has now decided to end the term.
    pub fn review(&mut self, cx: &mut Context<impl Default>) -> bool {
        // A term lasts long enough for the farthest region's commands to get in.
        if !self.is_open()
            || self.end.is_some()
            || cx.now - self.opened_at <= 2 * cx.view.recovery_timeout
        {
            return false;
        }
        let idle = policy::IDLE_ROUND_TRIPS * cx.view.longest_round_trip;
        let idle = idle.max(cx.settings.ping_interval).min(cx.settings.term_idle);
        let (writer, alone_since) = self.writer;
        let better = if self.active_at - alone_since > idle {
            self.writer_changes = 0;
            Some(writer)
        } else {
            cx.view.best_leader.filter(|_| self.writer_changes >= policy::SHARED_AFTER_CHANGES)
        };
        if self.idle_for(cx.now) > idle {
            self.release();
            cx.probe.hit(Branch::TermReleased);
        } else if let Some(leader) =
            better.filter(|it| *it != cx.me && cx.view.leaders.contains(*it))
        {
            self.end = Some(Then::Lead { leader: leader.0, membership: cx.config.membership });
            cx.probe.hit(Branch::TermHandedOver);
        }
        self.end.is_some()
    }
}
