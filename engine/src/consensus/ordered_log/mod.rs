//! Ordering by a leader, for the shards on which the fast path would keep conflicting. Each such shard
//! has a *term* of its own, in which its leader orders commands in pipelined slots until it cools.
//!
//! A decided value opens the term, and its slots name their leader. They have no fast path, and the
//! leader owns their lowest ballot. Any other ballot that finds one of them free ends the term there,
//! so a slot of a term runs only if all before it hold what the leader proposed.

mod leader;
#[cfg(test)]
mod tests;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Forward, Forwarded, Hint, Hints};
use kcensus_codec::value::Then;

use self::leader::LeaderState;
use super::context::Context;
use super::failure_detector::FailureDetector;
use super::lists::{Lists, frames_of};
use super::policy;
use super::probe::{Branch, Bug};
use super::shard_table::QuickMap;
use crate::ShardId;
use crate::protocol::{NodeId, Time, recycle};

/// Signs of contention, which can justify giving a shard a leader.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pressure {
    /// The slots just lost, and the rivals that share the next.
    pub conflicts: usize,
    /// Slots in a row that were won with more commands waiting.
    pub backlogs: u8,
}

#[derive(Clone, Debug, Default)]
pub struct OrderedLog {
    /// The terms that this replica leads, or soon will, and those of them that have gathered something.
    led: QuickMap<ShardId, LeaderState>,
    listed: Vec<ShardId>,
    /// Until when a peer's word that it keeps losing a shard's slots is heeded.
    contended: QuickMap<ShardId, Time>,
    /// How many terms were opened in this tick on one conflict or a short backlog.
    hasty_terms: usize,
    /// Gathered for the end of the turn.
    entries: Vec<u8>,
    forwards: Lists<NodeId>,
    hints: Vec<u8>,
    /// Shards whose next slot must be recovered, and those whose next slot a term waits for.
    leaderless: Vec<ShardId>,
    awaited: Vec<ShardId>,
}

impl OrderedLog {
    /// How the shard's log is to go on after this replica's next value.
    #[inline]
    pub fn term_for(
        &mut self,
        cx: &Context<impl Default>,
        shard: ShardId,
        pressure: Pressure,
    ) -> Then {
        let Pressure { conflicts, backlogs } = pressure;
        let is_contended =
            conflicts > 1 || !self.contended.is_empty() && self.contended.contains_key(&shard);
        let may_be_hot = conflicts == 1 || backlogs >= policy::BACKLOGS_BEFORE_HASTY_TERM;
        if shard == ShardId::CONTROL || !is_contended && !may_be_hot {
            return Then::Stay;
        }
        let is_hasty = !is_contended && self.hasty_terms < cx.settings.hasty_terms;
        self.hasty_terms += usize::from(is_hasty);
        let best = cx.view.best_leader.unwrap_or(cx.me);
        let leader = match () {
            () if is_contended || is_hasty && conflicts == 1 => best,
            () if !is_hasty && backlogs < policy::BACKLOGS_BEFORE_TERM => return Then::Stay,
            // A term's messages take no detours, so a replica that is cut from its leader would starve.
            () if cx.view.leaders.contains(cx.me) => cx.me,
            () => best,
        };
        Then::Lead { leader: leader.0, membership: cx.config.membership }
    }

    /// The leader of the term, if commands can be forwarded to it. If not, the term is ended.
    pub fn reachable_leader(
        &mut self,
        cx: &Context<impl Default>,
        shard: ShardId,
        term: Slot,
    ) -> Option<NodeId> {
        let leader = term.leader().map(NodeId).filter(|leader| cx.view.voters.contains(*leader));
        if leader.is_none() {
            self.ask_to_end(cx, shard, term);
            self.leaderless.push(shard);
        }
        leader
    }

    /// Sends a part of this replica's own to a leader, without waiting for earlier ones.
    pub fn forward(&mut self, cx: &Context<impl Default>, leader: NodeId, part: &Forwarded<'_>) {
        if leader == cx.me {
            self.on_forwarded(cx, leader, part)
        } else {
            part.put(self.forwards.of(leader))
        }
    }

    pub fn on_forwarded(&mut self, cx: &Context<impl Default>, from: NodeId, part: &Forwarded<'_>) {
        let shard = ShardId::from_wire(part.shard);
        if self.try_to_lead(cx, shard, part.term)
            && let Some(leader) = self.led.get_mut(&shard)
        {
            leader.take(cx, from, part, &mut self.entries);
        }
    }

    /// The shard's log has come to `next` in another term, or by a copy. `opening` is what the last
    /// applied value asked for, and `None` after a copy.
    pub fn on_term_reached(
        &mut self,
        cx: &mut Context<impl Default>,
        shard: ShardId,
        next: Slot,
        opening: Option<Then>,
    ) {
        // In a later membership epoch another incarnation of this node may have led the term already.
        let may_lead = matches!(opening, Some(Then::Lead { leader, membership }) if leader == cx.me.0
            && (membership == cx.config.membership || cx.settings.has(Bug::LeadAcrossMemberships)));
        if may_lead && cx.role.votes && self.state_for(cx, shard, next).open(next) {
            cx.probe.hit(Branch::TermOpened);
            self.listed.push(shard);
        }
        if self.led.get(&shard).is_some_and(|leader| leader.is_over_at(next)) {
            self.led.remove(&shard);
        }
    }

    /// A leader that is busy outruns any ballot, so it is asked to end its term itself.
    pub fn ask_to_end(&mut self, cx: &Context<impl Default>, shard: ShardId, term: Slot) {
        match term.leader() {
            Some(leader) if leader == cx.me.0 => self.end(cx, shard, term),
            Some(_) => Hint::EndTerm { shard: shard.wire(), term }.put(&mut self.hints),
            None => {}
        }
    }

    /// Asks whoever wins the shard's next slot to open a term.
    pub fn tell_contended(&mut self, shard: ShardId) {
        Hint::Contended { shard: shard.wire() }.put(&mut self.hints);
    }

    pub fn on_hint(
        &mut self,
        cx: &mut Context<impl Default>,
        links: &FailureDetector,
        from: NodeId,
        hint: Hint,
    ) {
        match hint {
            Hint::Contended { shard } => {
                self.contended
                    .insert(ShardId::from_wire(shard), cx.now + 2 * cx.view.recovery_timeout);
            }
            Hint::EndTerm { shard, term } => match term.leader().map(NodeId) {
                Some(leader) if leader == cx.me => self.end(cx, ShardId::from_wire(shard), term),
                // The sender's own link to the leader may be what is wrong.
                Some(leader) if links.is_broken(from, leader) => {
                    cx.outbox.send(leader, &Hints { hints: List::pack([hint], &mut Vec::new()) });
                }
                _ => {}
            },
        }
    }

    /// Ends the terms that have cooled, and hands over those that another replica would lead better.
    pub fn tick(&mut self, cx: &mut Context<impl Default>) {
        self.hasty_terms = 0;
        self.contended.retain(|_, until| *until >= cx.now);
        for (shard, leader) in &mut self.led {
            if leader.review(cx) {
                self.listed.push(*shard);
            }
        }
    }

    /// A leader's ballot is good only in the membership epoch of its term's opening. Returns the shards
    /// that were in use.
    pub fn step_down(&mut self, cx: &Context<impl Default>) -> Vec<ShardId> {
        if cx.settings.has(Bug::LeadAcrossMemberships) {
            return Vec::new();
        }
        self.entries.clear();
        let was_busy = |leader: &LeaderState| leader.idle_for(cx.now) < cx.view.recovery_timeout;
        self.led.drain().filter(|(_, leader)| was_busy(leader)).map(|(shard, _)| shard).collect()
    }

    /// Sends what this turn gathered, and gives `propose` the entries for the slots led from here.
    pub fn end_turn(&mut self, cx: &mut Context<impl Default>, propose: impl FnOnce(&[u8])) {
        for shard in self.listed.drain(..) {
            self.led
                .get_mut(&shard)
                .into_iter()
                .for_each(|leader| leader.propose(shard, &mut self.entries));
        }
        propose(&self.entries);
        recycle(&mut self.entries);
        let bytes = cx.settings.batch_bytes;
        frames_of(&self.hints, bytes)
            .for_each(|hints| cx.outbox.broadcast(cx.view.peers, &Hints { hints }));
        self.hints.clear();
        self.forwards.drain(|to, list| {
            frames_of(list, bytes).for_each(|parts| cx.outbox.send(to, &Forward { parts }))
        });
    }

    pub fn take_leaderless(&mut self) -> Vec<ShardId> {
        std::mem::take(&mut self.leaderless)
    }

    pub fn take_awaited(&mut self) -> Vec<ShardId> {
        std::mem::take(&mut self.awaited)
    }

    pub fn has_work(&self) -> bool {
        !(self.listed.is_empty()
            && self.hints.is_empty()
            && self.leaderless.is_empty()
            && self.awaited.is_empty())
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.forwards.bytes() + self.entries.len()
    }

    pub fn leads(&self, shard: ShardId) -> bool {
        self.led.get(&shard).is_some_and(LeaderState::is_open)
    }

    pub fn len(&self) -> usize {
        self.led.len()
    }

    fn end(&mut self, cx: &Context<impl Default>, shard: ShardId, term: Slot) {
        if self.try_to_lead(cx, shard, term) {
            self.led.get_mut(&shard).into_iter().for_each(LeaderState::release);
        }
    }

    /// Returns whether this replica leads `term` or soon will, and then lists the shard for this turn's
    /// accepts. If the term names this replica but it cannot lead, it has the term recovered.
    fn try_to_lead(&mut self, cx: &Context<impl Default>, shard: ShardId, term: Slot) -> bool {
        let next = cx.shards.next(shard);
        if term.leader() != Some(cx.me.0) || term < next.term() {
            return false;
        }
        if term > next {
            self.state_for(cx, shard, term.term());
            self.awaited.push(shard);
        }
        match self.led.get(&shard).filter(|leader| leader.term() == term) {
            Some(leader) if leader.has_ended() => return false,
            Some(leader) => {
                self.listed.extend((!leader.has_gathered()).then_some(shard));
                return true;
            }
            None => self.leaderless.extend((term == next.term()).then_some(shard)),
        }
        false
    }

    /// The shard's leader state, which is for `term` unless it is for a later one.
    fn state_for(
        &mut self,
        cx: &Context<impl Default>,
        shard: ShardId,
        term: Slot,
    ) -> &mut LeaderState {
        let leader = self.led.entry(shard).or_insert_with(|| LeaderState::new(cx, term));
        if leader.term() < term {
            *leader = LeaderState::new(cx, term);
        }
        leader
    }
}
