//! Changing the table without a pause.
//!
//! 1. The control log decides a charter. A replica that learns it has sealed the epoch before.
//! 2. Each replica drains: it passes a barrier asked of sealed voters, and says that it is ready.
//! 3. Once n-f are ready the charter is active. Until then, proposers use the fallback.
//!
//! A new incarnation is admitted by a charter of a new era, and votes once it is ready itself.

use kcensus_codec::ids::{Epoch, Era, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accept, Barrier, Message, Ping, Query};
use kcensus_codec::value::SavedShard;

use super::charter::Member;
use super::{Charter, Charters, View};
use crate::consensus::state::Early;
use crate::consensus::{Branch, Bug, Replica};
use crate::protocol::{NodeId, ReplicaSet};
use crate::{ShardId, StateMachine};

/// Each era's incarnations number their bundles from a base of its own.
const BUNDLES_PER_ERA_BITS: u32 = 44;
/// The most messages that wait for a charter.
const POSTPONED_MESSAGES: usize = 1024;

impl<M: StateMachine> Replica<M> {
    pub(crate) fn on_ping(&mut self, from: NodeId, ping: &Ping) {
        let before = self.links.get(from).map(|link| link.identity);
        self.check_mark(from, ping.your_mark);
        self.links.on_ping(self.now, from, ping, &mut self.outbox);
        if before.is_some_and(|before| (before.epoch, before.voting) != (ping.epoch, ping.voting)) {
            self.barriers.ask_again(from);
        }
        if self.charters.epoch == Epoch(0) {
            self.found();
            self.seek_charter();
        }
        self.agree_on_time();
        self.charters.active |= ping.active && ping.epoch == self.charters.epoch;
        self.review_readiness();
    }

    /// Replica 0 writes the first charter, once every founder is there and none knows of one.
    pub(super) fn found(&mut self) {
        if self.me != NodeId(0) || !self.standing.founder || self.charters.epoch > Epoch(0) {
            return;
        }
        let founder = |node: NodeId| {
            let incarnation = match self.links.get(node).filter(|link| link.is_heard()) {
                _ if node == self.me => self.standing.incarnation,
                Some(link) if link.identity.founder && link.identity.epoch == Epoch(0) => {
                    link.identity.incarnation
                }
                _ => return None,
            };
            Some(Member {
                node,
                incarnation,
                admitted: Era(0),
                votes_from: Epoch(0),
                card: String::new(),
            })
        };
        let Some(members) = self.charters.quorums.replicas().iter().map(founder).collect() else {
            return;
        };
        let charter = Charter { era: Era(1), members, ..self.charters.successor() };
        let (mut state, mut packed) = (Vec::new(), Vec::new());
        Charters::save_one(&charter, &mut state);
        let saved = SavedShard { shard: ShardId::CONTROL.wire(), next: Slot(1), state: &state };
        self.install(List::pack([saved], &mut packed)).expect("the first table was checked");
    }

    /// Draws the consequences of a new charter, or of a start.
    pub(crate) fn enter_epoch(&mut self) {
        let (_, era_before) =
            std::mem::replace(&mut self.entered, (self.charters.epoch, self.charters.era));
        // The seal is on disk before anybody hears of it.
        self.outbox.await_log();
        self.review_readiness();
        self.redraw_view();
        if era_before != self.charters.era {
            self.enter_era();
        }
        self.resume_postponed(|_| true);
    }

    /// Ballots, reigns and answers of the era before count for nothing now.
    fn enter_era(&mut self) {
        self.era_entered_at = self.now;
        self.outgoing.accepts.clear();
        self.outgoing.bids.clear();
        self.restart_queries();
        self.barriers.restart();
        let mut interrupted = Vec::new();
        let mut walk = None;
        while let Some(handle) = self.logs.activities.after(walk) {
            walk = Some(handle);
            let activity = &mut self.logs.activities[handle];
            let reign = activity.reign.take();
            let rounds = activity.instances.iter_mut().filter_map(|instance| instance.round.take());
            if rounds.count() > 0
                || reign.is_some_and(|it| self.now - it.active_at < self.view.patience)
            {
                interrupted.push(activity.shard);
            }
        }
        interrupted.into_iter().for_each(|shard| self.recover(shard));
    }

    pub(crate) fn become_ready(&mut self, epoch: Epoch) {
        self.standing.ready = epoch;
        self.log_standing();
        self.review_readiness();
    }

    /// Works out whether the charter is active and this replica votes, and drains while either waits.
    pub(crate) fn review_readiness(&mut self) {
        self.review_rollback_wait();
        let (epoch, ready) = (self.charters.epoch, self.standing.ready);
        if !self.charters.active && epoch > Epoch(0) {
            let peers = self.links.heard().filter(|(_, link)| link.identity.ready >= epoch);
            let own = (ready >= epoch).then_some(self.me);
            let all_ready: ReplicaSet = peers.map(|(peer, _)| peer).chain(own).collect();
            if self.charters.quorums.is_census(all_ready) {
                self.charters.active = true;
                self.counters.hit(Branch::TableActivated);
            }
        }
        let is_forgetful = self.settings.has(Bug::VoteAfterWipe);
        let member = self.charters.member(self.me);
        let member =
            member.filter(|it| it.incarnation == self.standing.incarnation || is_forgetful);
        if let Some(member) = member {
            let base = u64::from(member.admitted.0) << BUNDLES_PER_ERA_BITS;
            self.standing.next_bundle = self.standing.next_bundle.max(base);
        }
        let member = member.filter(|_| self.safeguards.diverged.is_none());
        let voting = member.is_some_and(|member| ready >= member.votes_from || is_forgetful);
        self.has_vote = voting;
        // A replica that was added votes at once, but its state is whole only once it has drained.
        self.is_whole =
            voting && member.is_some_and(|it| it.admitted == Era(0) || ready > Epoch(0));
        let must_drain =
            member.is_some() && ready < epoch && !(self.is_whole && self.charters.active);
        self.barriers.drain_for(must_drain.then_some(epoch));
        let voting = voting && !self.safeguards.rollback.is_waiting();
        if std::mem::replace(&mut self.voting, voting) != voting {
            self.redraw_view();
        }
    }

    /// Goes on after the bundles that this incarnation made before a restart. The log may also hold
    /// a successor's, whose numbers are not this one's to continue.
    pub(crate) fn skip_used_bundle_numbers(&mut self) {
        let (next, era_of) = (self.standing.next_bundle, |number| number >> BUNDLES_PER_ERA_BITS);
        let ranges = self.bundles.received().iter();
        let own = ranges.filter(|it| it.node == self.me.0 && era_of(it.start) == era_of(next));
        self.standing.next_bundle = own.map(|it| it.start + it.count).fold(next, u64::max);
    }

    pub(crate) fn redraw_view(&mut self) {
        let view = View::draw(self.me, self.voting, &self.charters, &self.links);
        let before = std::mem::replace(&mut self.view, view);
        if (before.healthy, before.hearings) != (self.view.healthy, self.view.hearings) {
            self.replanner.note_upheaval(self.now);
        }
        self.abandon_broken_routes();
        if (before.voters, before.healthy) != (self.view.voters, self.view.healthy) {
            self.begin_full_watch();
        }
    }

    /// Holds a message from the next epoch or era, whose charter is about to arrive, and says so.
    pub(crate) fn postpone_if_ahead(&mut self, from: NodeId, message: Message<'_>) -> bool {
        let is_next_era = |era: Era| era.0.checked_sub(1) == Some(self.charters.era.0);
        let is_next = match message {
            Message::Spread(spread) => spread.epoch.0.checked_sub(1) == Some(self.charters.epoch.0),
            Message::Accept(Accept { era, .. })
            | Message::Query(Query { era, .. })
            | Message::Barrier(Barrier { era, .. }) => is_next_era(era),
            Message::Prepare(prepare) => {
                prepare.bids.iter().next().is_some_and(|bid| is_next_era(bid.ballot.era()))
            }
            _ => false,
        };
        let is_held = is_next && self.postponed.len() < POSTPONED_MESSAGES;
        if is_held {
            let mut frame = self.buffers.empty();
            message.encode(&mut frame);
            self.postponed.push((self.now, Early { from, frame }));
        }
        is_held
    }

    /// Handles the postponed messages that have waited as long as `is_due` asks.
    pub(crate) fn resume_postponed(&mut self, is_due: impl Fn(std::time::Duration) -> bool) {
        let due = self.postponed.extract_if(.., |(since, _)| is_due(self.now - *since));
        for (_, early) in due.collect::<Vec<_>>() {
            // It was validated when it came, and what else is wrong with it harms only itself.
            let _ = self.dispatch_held(early);
            self.follow_up();
        }
    }
}
