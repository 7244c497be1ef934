//! The ordered log: one Multi-Paxos log for the commands that attempts would not get through. A shard is
//! *lent* to it, and its commands then go to the leader until the shard is returned.
//!
//! A decided value opens a *term*, and its slots name their leader, who owns their lowest ballot. Any other
//! ballot that finds one of them free ends the term there. So a slot of a term runs only if all before it
//! hold what the leader proposed, and an origin forwards a command again only in a later term.

mod blanks;
mod everything;
mod leader;
mod loans;
#[cfg(test)]
mod tests;
mod weighing;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Forward, Forwarded, Hint, Hints};
use kcensus_codec::value::{Origin, Then};

use self::blanks::Blanks;
use self::leader::Leader;
use super::acceptor::Acceptor;
use super::bundles::{Bundle, RangeSet};
use super::context::Context;
use super::failure_detector::FailureDetector;
use super::lists::frames_of;
use super::policy;
use super::probe::{Branch, Bug};
use super::proposer::Proposer;
use super::shard_table::QuickMap;
use crate::protocol::{NodeId, ReplicaSet, Time, recycle};
use crate::{ShardId, StateMachine};

/// What this replica forwards in the present term.
#[derive(Clone, Debug, Default)]
struct Forwards {
    term: Slot,
    unsent: Vec<u8>,
    frames: u64,
    sent_at: Time,
    /// Whether to send a frame even if it is empty, which shows the leader if the last was lost.
    must_probe: bool,
}

impl Forwards {
    /// What was gathered for an earlier term is forwarded again by whoever waits for it.
    fn follow(&mut self, term: Slot) {
        if self.term != term {
            *self = Self { term, ..Self::default() };
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct OrderedLog {
    /// Its part in the term that it leads, or soon will.
    leader: Option<Leader>,
    forwards: Forwards,
    term_reached_at: Time,
    /// When a term last had no leader, or one in reach.
    served_at: Time,
    /// Until when the leader's word that it wants a shard is heeded.
    contended: QuickMap<ShardId, Time>,
    /// How many shards were lent in this tick on one conflict.
    hasty_loans: usize,
    blanks: Blanks,
    hints: Vec<u8>,
    /// Shards whose next slot must be recovered, since no leader will fill it.
    leaderless: Vec<ShardId>,
    /// Whether the log's next slot must be recovered if it stays as it is.
    is_awaited: bool,
}

/// Every replica's part.
impl OrderedLog {
    #[inline]
    pub fn is_contended(&self, shard: ShardId) -> bool {
        !self.contended.is_empty() && self.contended.contains_key(&shard)
    }

    /// How the shard's log is to go on after this replica's next value, given how many `conflicts` it has met.
    #[inline]
    pub fn then_for(
        &mut self,
        cx: &Context<impl Default>,
        shard: ShardId,
        conflicts: usize,
    ) -> Then {
        let is_hot = conflicts > 1 || self.is_contended(shard);
        let is_hasty = !is_hot && conflicts == 1 && self.hasty_loans < cx.settings.hasty_loans;
        self.hasty_loans += usize::from(is_hasty);
        if shard.has_data() && (is_hot || is_hasty) { Then::Lend } else { Then::Stay }
    }

    /// Whether commands can be forwarded. If not, the term is ended.
    pub fn has_leader(&mut self, cx: &Context<impl Default>) -> bool {
        let has_leader = reachable_leader(cx).is_some();
        if !has_leader && !self.waits_its_turn(cx) && !self.leaderless.contains(&ShardId::ORDERED) {
            self.ask_to_end(cx);
            self.leaderless.push(ShardId::ORDERED);
        }
        has_leader
    }

    /// Where no replica reaches all, those that are cut from each other take turns, and each must get something done.
    pub fn waits_its_turn(&self, cx: &Context<impl Default>) -> bool {
        let (is_beyond_reach, turn) =
            (cx.view.healthy - cx.view.voters, 2 * cx.view.recovery_timeout);
        cx.ordered().leader().is_some_and(|leader| is_beyond_reach.contains(NodeId(leader)))
            && cx.view.best_leader.is_none()
            && cx.now - self.term_reached_at < turn
            && cx.now - self.served_at < policy::AWAITED_TURNS * turn
    }

    /// Sends commands to the leader, without waiting for earlier ones.
    #[inline]
    pub fn forward(&mut self, cx: &Context<impl Default>, part: &Forwarded<'_>) {
        self.forwards.follow(cx.ordered().term());
        part.put(&mut self.forwards.unsent);
    }

    /// Ends a shard's own term, which is left from format 1.
    pub fn end_term_of(&mut self, shard: ShardId) {
        self.leaderless.push(shard);
    }

    /// A leader that is busy outruns any ballot, so it is asked to end its term itself.
    pub fn ask_to_end(&mut self, cx: &Context<impl Default>) {
        let term = cx.ordered().term();
        match term.leader() {
            Some(leader) if leader == cx.me.0 => self.end(cx, term, None),
            Some(_) => Hint::EndTerm { term, heir: cx.me.0 }.put(&mut self.hints),
            None => {}
        }
    }

    /// Tells the leader how many replies here have waited for contended commands.
    pub fn tell_held_up(&mut self, cx: &mut Context<impl Default>, replies: u32) {
        match reachable_leader(cx).filter(|_| replies > 0) {
            Some(leader) if leader == cx.me => self.on_held_up(replies),
            Some(leader) => tell(cx, leader, Hint::HeldUp { replies }),
            None => {}
        }
    }

    pub fn on_contended(&mut self, cx: &Context<impl Default>, shard: ShardId) {
        self.contended.insert(shard, cx.now + 2 * cx.view.recovery_timeout);
    }

    pub fn on_end_term(
        &mut self,
        cx: &mut Context<impl Default>,
        links: &FailureDetector,
        (from, term, heir): (NodeId, Slot, NodeId),
    ) {
        let Some(leader) = term.leader().map(NodeId) else { return };
        // Were a leader to follow itself, the asker could starve. Whoever hears that one judges it.
        let is_fit = match heir == from {
            // Another term would only leave it further behind. It asks again once it has caught up.
            true if links.is_behind(from) => return,
            true => can_lead(cx, from),
            false => cx.config.quorums.voters.set.contains(heir),
        };
        let heir = if is_fit { heir } else { leader };
        if leader == cx.me {
            let next = (heir != leader).then(|| leader_that_serves(cx, links, (heir, from)));
            self.end(cx, term, next);
        } else if links.is_broken(from, leader) {
            // The sender's own link to the leader may be what is wrong.
            tell(cx, leader, Hint::EndTerm { term, heir: heir.0 });
        }
    }

    /// The log has come to another term, or was copied. `opening` is what the last applied value asked for,
    /// and `None` after a copy.
    pub fn on_term_reached(&mut self, cx: &mut Context<impl Default>, opening: Option<Then>) {
        let next = cx.ordered();
        self.term_reached_at = cx.now;
        // In a later membership epoch another incarnation of this node may have led the term already.
        let may_lead = matches!(opening, Some(Then::Lead { leader, membership })
            if next == next.term() && next.leader() == Some(leader) && leader == cx.me.0
                && (membership == cx.config.membership || cx.settings.has(Bug::LeadAcrossMemberships)));
        if may_lead && cx.role.votes && self.leader_for(cx, next).open(cx, next) {
            cx.probe.hit(Branch::TermOpened);
        }
        self.leader.take_if(|leader| leader.is_over_at(next));
        self.forwards.follow(next.term());
        self.tell_draining(cx);
    }

    /// `has_forwards` says whether commands from here wait for the leader.
    pub fn tick<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        links: &FailureDetector,
        has_forwards: bool,
    ) {
        self.hasty_loans = 0;
        if cx.ordered().leader().is_none() || reachable_leader(cx).is_some() {
            self.served_at = cx.now;
        }
        self.contended.retain(|shard, until| *until >= cx.now && !cx.shards.next(*shard).is_lent());
        let is_led = reachable_leader(cx).is_some_and(|leader| leader != cx.me || self.leads());
        let is_in_charge = self.leads() || !is_led && cx.view.best_leader == Some(cx.me);
        let wants_sweep = is_in_charge && self.blanks.are_worth_a_sweep::<M>(cx);
        let has_loans = !cx.lending.loans.is_empty() || cx.shards.floor().0.is_lent();
        // The first conflict should not have to wait for a leader.
        if is_in_charge && cx.ordered() == Slot(0) && cx.role.is_active {
            self.has_leader(cx);
        }
        if has_forwards {
            self.forwards.must_probe = self.has_leader(cx)
                && cx.now - self.forwards.sent_at > cx.view.recovery_timeout / 2;
        } else if !is_led && (has_loans || cx.lending.is_sealed || wants_sweep) {
            let leader = cx.ordered().leader().map(NodeId);
            self.is_awaited |= !leader.is_some_and(|it| may_serve_others(cx, links, it));
        }
        if let Some(leader) = &mut self.leader {
            leader.review(cx, links, wants_sweep);
        }
    }

    /// Sends what this turn gathered. `holders` gives the peers that have some bundles settled.
    pub fn end_turn(
        &mut self,
        (cx, acceptor): (&mut Context<impl Default>, &mut Acceptor),
        proposer: &mut Proposer,
        holders: impl Fn(&RangeSet) -> ReplicaSet,
    ) {
        self.send_forwards(cx);
        if let Some(leader) = &mut self.leader {
            for shard in leader.end_turn((cx, acceptor), proposer, holders) {
                if cx.shards.next(shard).leader().is_some() {
                    self.end_term_of(shard);
                } else {
                    self.on_contended(cx, shard);
                    Hint::Contended { shard: shard.wire() }.put(&mut self.hints);
                }
            }
        }
        self.tell_draining(cx);
        frames_of(&self.hints, cx.settings.batch_bytes)
            .for_each(|hints| cx.outbox.broadcast(cx.view.peers, &Hints { hints }));
        self.hints.clear();
    }

    pub fn take_leaderless(&mut self) -> Vec<ShardId> {
        std::mem::take(&mut self.leaderless)
    }

    pub fn take_awaited(&mut self) -> bool {
        std::mem::take(&mut self.is_awaited)
    }

    pub fn has_work(&self, cx: &Context<impl Default>) -> bool {
        !(self.hints.is_empty() && self.leaderless.is_empty())
            || self.leader.as_ref().is_some_and(|leader| leader.has_work(cx))
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.forwards.unsent.len()
    }

    fn send_forwards(&mut self, cx: &mut Context<impl Default>) {
        let (term, boot) = (self.forwards.term, cx.boot);
        let mut unsent = std::mem::take(&mut self.forwards.unsent);
        let probe = (std::mem::take(&mut self.forwards.must_probe) && unsent.is_empty())
            .then_some(List::EMPTY);
        let first = self.forwards.frames;
        for parts in frames_of(&unsent, cx.settings.batch_bytes).chain(probe) {
            let number =
                if cx.settings.has(Bug::ShareNumberInTurn) { first } else { self.forwards.frames };
            (self.forwards.frames, self.forwards.sent_at) = (number + 1, cx.now);
            let forward = Forward { term, boot, number, parts };
            match term.leader().map(NodeId) {
                Some(leader) if leader == cx.me => self.on_forward(cx, leader, forward),
                Some(leader) => cx.outbox.send(leader, &forward),
                None => {}
            }
        }
        recycle(&mut unsent);
        self.forwards.unsent = unsent;
    }
}

/// The leader's part.
impl OrderedLog {
    pub fn on_forward(&mut self, cx: &Context<impl Default>, from: NodeId, forward: Forward<'_>) {
        if let Some(leader) = self.try_to_lead(cx, forward.term) {
            leader.take(cx, Origin { node: from.0, boot: forward.boot }, forward);
        }
    }

    /// So many slots of a proposal were taken here already.
    pub fn on_collisions(&mut self, proposal: &Bundle, count: usize) {
        self.leader.iter_mut().for_each(|leader| leader.scales.note_collisions(proposal, count));
    }

    pub fn on_held_up(&mut self, replies: u32) {
        self.leader.iter_mut().for_each(|leader| leader.scales.note_held_up(replies));
    }

    /// Everything stays lent while commands need it.
    pub fn keep_everything(&mut self) {
        self.leader.iter_mut().for_each(Leader::want_everything);
    }

    pub fn leads(&self) -> bool {
        self.leader.as_ref().is_some_and(Leader::is_open)
    }

    /// The slot that voters must have reached, for the barrier that a cut waits for.
    pub fn wanted_barrier(&self) -> Option<Slot> {
        self.leader.as_ref()?.everything().wanted_barrier()
    }

    pub fn on_barrier_passed(&mut self, slot: Slot) {
        self.leader.iter_mut().for_each(|leader| leader.on_barrier_passed(slot));
    }

    /// Whether no proposal that is still to come can be chosen, and each would only put the cut off.
    pub fn shuns_proposals(&self) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.everything().is_finishing())
    }

    /// A leader's ballot is good only in the membership epoch of its term's opening. Returns whether this
    /// replica led.
    pub fn step_down(&mut self, cx: &mut Context<impl Default>) -> bool {
        let has_led =
            self.leader.take_if(|_| !cx.settings.has(Bug::LeadAcrossMemberships)).is_some();
        self.tell_draining(cx);
        has_led
    }

    fn tell_draining(&self, cx: &mut Context<impl Default>) {
        cx.lending.is_draining =
            self.leader.as_ref().is_some_and(|it| it.everything().is_draining());
    }

    fn end(&mut self, cx: &Context<impl Default>, term: Slot, heir: Option<NodeId>) {
        self.try_to_lead(cx, term).into_iter().for_each(|leader| leader.end(cx, heir));
    }

    /// Its part as the leader of `term`, if it leads that or soon will. If the term names this replica but
    /// it cannot lead, it has the term recovered.
    fn try_to_lead(&mut self, cx: &Context<impl Default>, term: Slot) -> Option<&mut Leader> {
        let next = cx.ordered();
        if term.leader() != Some(cx.me.0) || term < next.term() {
            return None;
        }
        if term > next {
            self.leader_for(cx, term.term());
            self.is_awaited = true;
        }
        let leader = self.leader.as_mut().filter(|leader| leader.term() == term);
        self.leaderless
            .extend((leader.is_none() && term == next.term()).then_some(ShardId::ORDERED));
        leader
    }

    /// Its part as a leader, which is for `term` unless it is for a later one.
    fn leader_for(&mut self, cx: &Context<impl Default>, term: Slot) -> &mut Leader {
        self.leader.take_if(|leader| leader.term() < term);
        self.leader.get_or_insert_with(|| Leader::new(cx, term))
    }
}

fn tell(cx: &mut Context<impl Default>, node: NodeId, hint: Hint) {
    let mut packed = Vec::new();
    cx.outbox.send(node, &Hints { hints: List::pack([hint], &mut packed) });
}

fn reachable_leader(cx: &Context<impl Default>) -> Option<NodeId> {
    cx.ordered().leader().map(NodeId).filter(|leader| can_lead(cx, *leader))
}

/// Such a leader is left alone until it is needed here. One that is out of reach may have a quorum that is out of
/// sight, so its hearers judge it.
fn may_serve_others(cx: &Context<impl Default>, links: &FailureDetector, leader: NodeId) -> bool {
    let judges = links.hearers(leader, cx.view.voters - cx.view.cut_off);
    leader != cx.me && cx.view.healthy.contains(leader)
        || !links.hears(leader) && !judges.is_empty()
}

/// The best leader may not reach an asker whose quorum is out of sight here. Another that does saves taking turns, and
/// so does the `sender` of its request, which is the asker itself if it was not passed on.
fn leader_that_serves(
    cx: &Context<impl Default>,
    links: &FailureDetector,
    (asker, sender): (NodeId, NodeId),
) -> NodeId {
    let sender = Some(sender).filter(|it| can_lead(cx, *it) && !links.is_behind(*it));
    let mut leaders = cx.view.best_leader.into_iter().chain(cx.view.leaders.iter()).chain(sender);
    leaders.find(|it| *it == asker || !links.is_broken(*it, asker)).unwrap_or(asker)
}

/// One that is cut off from a quorum can borrow nothing. It then proposes nothing, so no slot of its term gets stuck.
fn can_lead(cx: &Context<impl Default>, node: NodeId) -> bool {
    (cx.view.voters - cx.view.cut_off).contains(node)
}
