//! Terms: a shard that keeps conflicting, or that one region writes without pause, is given to a
//! leader, who orders its commands in pipelined slots until it cools.
//!
//! A decided value opens the term, and its slots name their leader. They have no fast path, and the
//! leader owns their lowest ballot. Any other ballot that finds one of them free ends the term
//! there, so a slot of a term runs only if all before it hold what the leader proposed.

use std::time::Duration;

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Forward, Forwarded, Hint, Hints};
use kcensus_codec::value::{Entry, Then};

use crate::consensus::state::{Buffers, Handle, Parts};
use crate::consensus::{Branch, Replica};
use crate::protocol::{Ahead, NodeId, Time, prefetch_all};
use crate::{ShardId, StateMachine};

/// Commands that come this many of the longest round trips apart would seldom clash.
const IDLE_ROUND_TRIPS: u32 = 32;
/// A leader that is not the hub hands over once the writer has changed this often.
const SHARED_AFTER_CHANGES: u32 = 4;

/// This replica's part as a term's leader. It is never logged: a restarted leader does not know
/// what its ballot was used for, so it has no reign, and recovers the term like anybody else.
#[derive(Clone, Debug, Default)]
pub struct Reign {
    term: Slot,
    /// The next slot to propose in; `None` until the term's opening is applied here.
    cursor: Option<Slot>,
    /// The parts for that slot, and how it is to end the term, if it is.
    parts: Vec<u8>,
    end: Option<Then>,
    listed: bool,
    /// Each origin's latest part that was taken.
    taken: Vec<(NodeId, u64)>,
    opened_at: Time,
    pub active_at: Time,
    /// When it last took any commands but this replica's own from a shallow queue in a flood.
    deep_at: Time,
    /// The latest origin, since when it has been the only one, and how often that has changed.
    writer: (NodeId, Time),
    writer_changes: u32,
}

impl Reign {
    pub fn is_open(&self) -> bool {
        self.cursor.is_some()
    }

    pub fn warm(&self) {
        prefetch_all(&self.taken);
    }

    /// Proposes what has gathered in the next slot.
    fn propose(&mut self, shard: ShardId, buffers: &mut Buffers, accepts: &mut Vec<u8>) {
        let Some(slot) = self.cursor.filter(|slot| slot.term() == self.term) else { return };
        if self.parts.is_empty() && self.end.is_none() {
            return;
        }
        let then = self.end.unwrap_or(Then::Stay);
        let mut value = buffers.empty();
        then.put(&mut value);
        value.extend_from_slice(&self.parts);
        Entry { shard: shard.wire(), slot, ballot: Ballot::LEAD, value: &value }.put(accepts);
        buffers.give_back(value);
        if !self.parts.is_empty() {
            buffers.give_back(std::mem::take(&mut self.parts));
        }
        self.cursor = Some(then.after(slot));
    }

    fn has_ended(&self) -> bool {
        self.cursor.is_some_and(|slot| slot.term() != self.term)
    }
}

impl<M: StateMachine> Replica<M> {
    /// A value with `then` is being applied, and the log goes on at `next`.
    pub(super) fn begin_term(&mut self, handle: Handle, then: Then, next: Slot) {
        // In a later era another incarnation of this node may have led the term already.
        if then != (Then::Lead { leader: self.me.0, era: self.charters.era }) || !self.voting {
            return;
        }
        let reign = self.reign_for(handle, next);
        if reign.term == next {
            reign.cursor = Some(next);
            self.counters.hit(Branch::TermOpened);
            self.list_reign(handle);
        }
    }

    /// The shard's reign, which is for `term` unless it is for a later one.
    fn reign_for(&mut self, handle: Handle, term: Slot) -> &mut Reign {
        let (now, reign) = (self.now, &mut self.logs.activities[handle].reign);
        reign.take_if(|reign| reign.term < term);
        reign.get_or_insert_with(|| {
            Box::new(Reign {
                term,
                opened_at: now,
                active_at: now,
                deep_at: now,
                writer: (self.me, now),
                ..Reign::default()
            })
        })
    }

    /// Ends a reign whose term is over, or was reached in a way that gives no right to lead it.
    pub(super) fn check_reign(&mut self, handle: Handle, next: Slot) {
        let reign = &mut self.logs.activities[handle].reign;
        reign.take_if(|it| it.term < next.term() || it.term == next.term() && !it.is_open());
    }

    pub(crate) fn on_forward(&mut self, from: NodeId, forward: Forward<'_>) {
        self.visit_items(
            forward.parts,
            |forwarded| forwarded.shard,
            Parts::REIGN,
            |replica, forwarded| replica.take_forwarded(from, &forwarded),
        );
    }

    pub(crate) fn take_forwarded(&mut self, from: NodeId, forwarded: &Forwarded<'_>) {
        let Forwarded { term, number, previous, part, .. } = *forwarded;
        let shard = ShardId::from_wire(forwarded.shard);
        let Some(handle) = self.reign_of(shard, term) else { return };
        self.list_reign(handle);
        let activity = &mut self.logs.activities[handle];
        let reign = activity.reign.as_mut().expect("just found");
        let own = activity.lane.as_ref().filter(|_| from == self.me);
        if own.is_none_or(|lane| !self.hasty_terms.is_shallow(lane.in_flight)) {
            reign.deep_at = self.now;
        }
        if reign.parts.len() >= self.settings.batch_bytes {
            reign.propose(shard, &mut self.buffers, &mut self.outgoing.accepts);
        }
        let position = reign.taken.iter().position(|(origin, _)| *origin == from);
        let is_in_order = previous.is_none() || previous == position.map(|at| reign.taken[at].1);
        if !is_in_order || reign.parts.len() >= self.settings.batch_bytes {
            // Commands are missing from here on. All are proposed again once the term is over.
            reign.end = Some(Then::Release);
            return;
        }
        match position {
            Some(position) => reign.taken[position].1 = number,
            None => reign.taken.push((from, number)),
        }
        if reign.parts.is_empty() {
            // Borrowed for the turn: a buffer for each of many terms would be cold.
            reign.parts = self.buffers.empty();
        }
        reign.parts.extend_from_slice(part);
        reign.active_at = self.now;
        if reign.writer.0 != from {
            reign.writer = (from, self.now);
            reign.writer_changes = reign.writer_changes.saturating_add(1);
        }
    }

    /// The activity in which this replica leads `term`, or soon will. If the term names it but it
    /// cannot lead, it has the term ended.
    fn reign_of(&mut self, shard: ShardId, term: Slot) -> Option<Handle> {
        let next = self.logs.next(shard);
        if term.leader() != Some(self.me.0) || term < next.term() {
            return None;
        }
        let (_, handle) = self.logs.begin(shard, self.now);
        if term > next {
            self.reign_for(handle, term.term());
        }
        match &self.logs.activities[handle].reign {
            Some(reign) if reign.term == term => (!reign.has_ended()).then_some(handle),
            _ => {
                if term == next.term() {
                    self.recover_unless_under_way(shard);
                }
                None
            }
        }
    }

    fn list_reign(&mut self, handle: Handle) {
        let activity = &mut self.logs.activities[handle];
        // The time that a term was idle is no time that its next slot was stuck.
        if activity.instances.is_empty() && activity.reign.as_ref().is_some_and(|it| it.is_open()) {
            activity.since = self.now;
        }
        if activity.reign.as_mut().is_some_and(|reign| !std::mem::replace(&mut reign.listed, true))
        {
            self.reigns_listed.push(activity.shard);
        }
    }

    pub(crate) fn lead_listed(&mut self) {
        for (position, &shard) in self.reigns_listed.iter().enumerate() {
            self.warm(&Ahead::new(&self.reigns_listed, position), |shard| *shard, Parts::REIGN);
            if let Some(reign) =
                self.logs.activity(shard).and_then(|activity| activity.reign.as_mut())
            {
                reign.listed = false;
                reign.propose(shard, &mut self.buffers, &mut self.outgoing.accepts);
            }
        }
        self.reigns_listed.clear();
    }

    pub(super) fn longest_round_trip(&self) -> Duration {
        let longest_us = self.links.heard().filter_map(|(_, link)| link.round_trip_us()).max();
        Duration::from_micros(longest_us.unwrap_or(0).into())
    }

    /// How long a led shard is idle before it returns to the fast path.
    pub(super) fn term_idle(&self) -> Duration {
        let round_trips = IDLE_ROUND_TRIPS * self.longest_round_trip();
        round_trips.max(self.settings.ping_interval).min(self.settings.term_idle)
    }

    /// Ends a term that has cooled, or that is not worth its cost in a flood. Hands over one that
    /// another node would lead better.
    pub(super) fn review_reign(&mut self, handle: Handle, idle: Duration) {
        let reign = self.logs.activities[handle].reign.as_mut();
        let Some(reign) = reign.filter(|it| it.is_open() && it.end.is_none()) else { return };
        let (now, (writer, alone_since)) = (self.now, reign.writer);
        let is_alone = reign.active_at - alone_since > idle;
        if is_alone {
            reign.writer_changes = 0;
        }
        let is_shared = reign.writer_changes >= SHARED_AFTER_CHANGES;
        let better = if is_alone { Some(writer) } else { self.view.hub.filter(|_| is_shared) };
        // A term lasts long enough for the farthest region's commands to get in.
        let is_mature = now - reign.opened_at > 2 * self.view.patience;
        let is_shallow = is_alone && reign.active_at - reign.deep_at > self.view.patience;
        let (end, branch) = match better {
            _ if !is_mature => return,
            _ if is_shallow || now - reign.active_at > idle => {
                (Then::Release, Branch::TermReleased)
            }
            Some(leader) if leader != self.me && self.view.leaders.contains(leader) => {
                (Then::Lead { leader: leader.0, era: self.charters.era }, Branch::TermHandedOver)
            }
            _ => return,
        };
        reign.end = Some(end);
        self.counters.hit(branch);
        self.list_reign(handle);
    }

    pub(crate) fn on_hints(&mut self, from: NodeId, hints: Hints<'_>) {
        for hint in hints.hints.iter() {
            match hint {
                Hint::Contended { shard } => {
                    let (_, activity) = self.logs.activate(ShardId::from_wire(shard), self.now);
                    activity.contended_until = Some(self.now + 2 * self.view.patience);
                }
                Hint::EndTerm { shard, term } => match term.leader().map(NodeId) {
                    Some(leader) if leader == self.me => {
                        self.end_term(ShardId::from_wire(shard), term)
                    }
                    // The sender's own link to the leader may be what is wrong.
                    Some(leader) if self.links.is_broken(from, leader) => {
                        self.outbox
                            .send(leader, &Hints { hints: List::pack([hint], &mut Vec::new()) });
                    }
                    _ => {}
                },
            }
        }
    }

    pub(crate) fn end_term(&mut self, shard: ShardId, term: Slot) {
        if let Some(handle) = self.reign_of(shard, term) {
            let reign = self.logs.activities[handle].reign.as_mut().expect("just found");
            reign.end = Some(Then::Release);
            self.list_reign(handle);
        }
    }
}
