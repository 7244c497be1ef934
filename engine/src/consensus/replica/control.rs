//! What follows from pings, ticks, new configurations and operators.

use kcensus_codec::ids::{Epoch, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{CopyControl, Hint, Hints, Ping};
use kcensus_codec::value::SavedShard;

use super::Replica;
use crate::consensus::configuration::{Configuration, Configurations};
use crate::consensus::context::Role;
use crate::consensus::failure_detector::{View, works};
use crate::consensus::planner::Planned;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::reconfiguration::{amend, founding};
use crate::consensus::requests::Client;
use crate::protocol::{
    Access, Admin, NodeId, Order, ReplicaSet, Request, STILL_FILLING, Ticket, Time,
};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    pub(super) fn on_ping(&mut self, from: NodeId, ping: &Ping) {
        let is_ahead = ping.epoch > self.cx.config.epoch;
        if !self.rollback.check(from, ping.your_mark, is_ahead, &mut self.cx.outbox)
            && !self.cx.settings.has(Bug::IgnoreRollback)
        {
            self.reconfiguration.start_new_incarnation(&mut self.cx);
            self.start_marks(false);
            self.state_sync.tell_all_again();
        }
        let before =
            self.detector.get(from).map(|link| (link.identity.epoch, link.identity.voting));
        if before != Some((ping.epoch, ping.voting)) {
            self.barriers.ask_again(from);
        }
        if let Some(round_trip) = self.detector.on_ping(self.cx.now, from, ping) {
            self.clocks.hear(self.cx.now, from, ping.into(), round_trip);
            self.agree_on_time();
        }
        self.state_sync.on_ping(from, ping.incarnation);
        if self.cx.config.epoch == Epoch(0) {
            self.seek_configuration();
        }
        if ping.active && ping.epoch == self.cx.config.epoch {
            self.reconfiguration.note_active(ping.epoch);
        }
        self.review_role();
    }

    /// Begins the end of a turn: suspicions first, and then the timers that depend on them.
    pub(super) fn keep_watch(&mut self) {
        let is_tick = self.cx.now >= self.tick_at;
        if is_tick {
            self.detector.check(self.cx.now);
        }
        self.speak();
        if self.detector.take_changed() {
            self.redraw_view();
        }
        if is_tick {
            self.tick();
        }
    }

    pub(super) fn speak(&mut self) {
        let (now, mut identity) = (self.cx.now, self.reconfiguration.identity(&self.cx));
        // Gateways then turn to other replicas.
        identity.active &= !self.state_sync.is_copying();
        identity.behind = self.state_sync.is_far_behind();
        identity.copied_mib = (self.executor.staged().bytes() >> 20) as u32;
        let mark_of = |peer| self.rollback.mark_of(peer);
        self.detector.ping(now, (identity, self.clocks.reading(now)), mark_of, &mut self.cx.outbox);
        self.detector.share(now, &mut self.traffic, self.disk.write_us(), &mut self.cx.outbox);
    }

    fn tick(&mut self) {
        let (now, timeout) = (self.cx.now, self.cx.view.recovery_timeout);
        self.tick_at = now + self.cx.settings.ping_interval;
        self.review_role();
        self.agree_on_time();
        self.resume_postponed(now.earlier_by(timeout));
        // Most work is over long before any timeout, so only what has lasted is looked at.
        let lasting = now.earlier_by((timeout / 2).min(self.cx.settings.request_timeout));
        self.watch_since_before(if self.cx.lending.is_draining { Time::NEVER } else { lasting });
        self.cx.bundles.forget_awaited(now.earlier_by(policy::PAYLOAD_TIMEOUTS * timeout));
        self.proposer.tidy(&self.cx);
        let forwarding = self.requests.review(&mut self.cx, lasting);
        if forwarding.needs_new_term {
            self.ordered_log.ask_to_end(&self.cx);
        }
        self.ordered_log.tell_held_up(&mut self.cx, self.requests.take_held_up());
        self.ordered_log.tick::<M>(&mut self.cx, &self.detector, forwarding.has_any);
        self.review_views();
        self.read_index.retry(&mut self.cx, &self.acceptor);
        self.state_sync.fetch_from(self.barriers.retry(&self.cx));
        self.state_sync.tell_progress(&mut self.cx);
        self.state_sync.check_lag(&mut self.cx, &self.detector);
        if !self.state_sync.is_copying() {
            self.executor.drop_staged(&self.cx.settings);
        }
        self.audit.tick::<M>(&mut self.cx);
        self.seek_configuration();
        if self.can_amend() {
            match self.reconfiguration.next_due(&mut self.cx, &self.detector) {
                Some(config) => self.propose_configuration(&config, None),
                None if self.cx.view.planner() == Some(self.cx.me) => {
                    self.planner.look(&self.cx, &self.detector)
                }
                None => {}
            }
        }
        self.follow_up();
    }

    /// Slows the cluster's writers while a view that is being read takes too much memory, at either end.
    fn review_views(&mut self) {
        let cx = &mut self.cx;
        let patience = 2 * cx.view.recovery_timeout;
        let staged = self.executor.staged();
        let room = policy::room_while_copying(
            cx.settings.waiting_bytes,
            staged.waiting_bytes,
            staged.latest,
        );
        let is_swamped = self.state_sync.has_copied_since(cx.now.earlier_by(patience))
            && cx.bundles.bytes() > room;
        if cx.views.review(cx.now, patience, cx.settings.view_bytes) || is_swamped {
            let peers = cx.view.peers;
            self.hold(peers.iter());
        }
    }

    /// Holds this replica's writers, and tells its gateways and `others` to hold theirs.
    pub(super) fn hold(&mut self, others: impl Iterator<Item = NodeId>) {
        let (cx, mut packed) = (&mut self.cx, Vec::new());
        cx.probe.hit(Branch::WritersHeld);
        self.held_until = cx.now + policy::TICKS_PER_HOLD * cx.settings.ping_interval;
        let hints = List::pack([Hint::Hold], &mut packed);
        others.chain(self.requests.gateways()).for_each(|to| cx.outbox.send(to, &Hints { hints }));
    }

    pub(super) fn enter_configuration(&mut self) {
        let is_new_membership =
            self.reconfiguration.enter(&mut self.cx, self.executor.configurations().clone());
        let mut interrupted = Vec::new();
        if is_new_membership {
            interrupted = self.proposer.drop_ballots();
            interrupted
                .extend(self.ordered_log.step_down(&mut self.cx).then_some(ShardId::ORDERED));
            interrupted.sort_unstable();
            interrupted.dedup();
            self.barriers.restart();
        }
        self.review_role();
        self.redraw_view();
        if is_new_membership {
            self.read_index.restart(&mut self.cx, &self.acceptor);
            self.watch_since_before(Time::NEVER);
        }
        interrupted.into_iter().for_each(|shard| self.recover(shard));
        self.resume_postponed(Time::NEVER);
    }

    pub(super) fn review_role(&mut self) {
        let (own, cx) = (ReplicaSet::of(self.cx.me), &mut self.cx);
        let grace = policy::rollback_grace(cx.view.recovery_timeout, cx.settings.ping_interval);
        let quorums = cx.config.quorums;
        self.rollback.review(
            cx.now,
            quorums.replicas() - own,
            |peers| quorums.is_census(peers | own),
            grace,
        );
        let role = match self.reconfiguration.review(cx, &self.detector) {
            role if self.audit.has_diverged() => {
                Role { is_active: role.is_active, ..Role::default() }
            }
            role => Role { votes: role.votes && !self.rollback.is_waiting(), ..role },
        };
        self.barriers.drain_for(role.must_drain.then_some(cx.config.epoch), cx.now);
        if std::mem::replace(&mut cx.role, role).votes != role.votes {
            self.redraw_view();
        }
    }

    pub(super) fn start_marks(&mut self, has_past: bool) {
        let start = (self.cx.me, self.reconfiguration.incarnation(), self.cx.boot);
        self.rollback.start(start, has_past, &mut self.cx.outbox);
    }

    pub(super) fn on_planned(&mut self, planned: Planned) {
        let is_congested = self.busy_shards() >= self.cx.settings.heavy_shards
            && self.detector.are_links_queueing();
        let can_amend = self.can_amend();
        if let Some(config) =
            self.planner.on_planned(&mut self.cx, planned, is_congested, can_amend)
        {
            self.propose_configuration(&config, None);
        }
    }

    pub(super) fn on_admin(&mut self, ticket: Ticket, admin: Admin) {
        let amended = match () {
            () if !self.cx.role.votes || !self.cx.view.has_quorum => {
                Err("this node does not vote, or reaches no quorum")
            }
            () if !self.can_amend() || self.cx.config.quorums.outgoing.is_some() => {
                Err("another change is under way; try again")
            }
            () if let Some(node) =
                admin.newcomer().filter(|it| self.state_sync.is_filling(&self.cx, *it)) =>
            {
                let copied_mib = self.detector.get(node).map_or(0, |it| it.identity.copied_mib);
                let refusal = format!("{copied_mib} MiB are copied: {STILL_FILLING}");
                return self.cx.outbox.reply(ticket, |reply| reply.extend(refusal.bytes()));
            }
            () => amend(&self.cx, &self.detector, admin),
        };
        match amended {
            Ok(config) => self.propose_configuration(&config, Some(ticket)),
            Err(refusal) => {
                self.cx.outbox.reply(ticket, |reply| reply.extend_from_slice(refusal.as_bytes()))
            }
        }
    }

    /// A configuration follows only one that is active, so that knowing it proves that.
    fn can_amend(&self) -> bool {
        let is_proposing = self.requests.is_amending();
        self.cx.role.votes && self.cx.view.has_quorum && self.cx.role.is_active && !is_proposing
    }

    fn propose_configuration(&mut self, config: &Configuration, ticket: Option<Ticket>) {
        let (access, order, shards, bytes) =
            (Access::Write, Order::Session, &[ShardId::CONTROL], &config.pack());
        let command = Request { ticket: ticket.unwrap_or_default(), access, order, shards, bytes };
        self.requests.arrive(&mut self.cx, Client::Operator(ticket), command, true);
        self.start_requests();
    }

    /// Founds the cluster, or copies the control shard from a peer that is ahead.
    fn seek_configuration(&mut self) {
        if let Some(config) = founding(&self.cx, &self.reconfiguration, &self.detector) {
            let (mut state, mut packed) = (Vec::new(), Vec::new());
            Configurations::save_one(&config, &mut state);
            let shards = List::pack(
                [SavedShard { shard: ShardId::CONTROL.wire(), next: Slot(1), state: &state }],
                &mut packed,
            );
            let (executor, owners) = &mut self.executor();
            executor.install_alone(owners, shards).expect("the first table was checked");
        } else if let Some(peer) = self.reconfiguration.peer_to_copy_from(&self.cx, &self.detector)
        {
            self.cx.outbox.send(peer, &CopyControl { epoch: self.cx.config.epoch });
        }
    }

    fn redraw_view(&mut self) {
        let (me, links) = (self.cx.me, &self.detector);
        let view = View::draw(me, self.cx.role.votes, &self.cx.config, links);
        let before = std::mem::replace(&mut self.cx.view, view);
        if (before.healthy, before.hearings) != (self.cx.view.healthy, self.cx.view.hearings) {
            self.planner.note_changed_suspicions(self.cx.now);
        }
        self.proposer.abandon_broken_routes(&mut self.cx, &mut self.acceptor, |route| {
            works(route, me, links)
        });
        // Anything may have lost its owner, or found its quorum.
        if (before.voters, before.healthy) != (self.cx.view.voters, self.cx.view.healthy) {
            self.watch_since_before(Time::NEVER);
        }
    }

    pub(super) fn watch_since_before(&mut self, time: Time) {
        let (slots, claims) = (self.acceptor.open_slots(), self.requests.claims());
        self.watchdog.watch(&self.cx, slots.since_before(time).chain(claims.since_before(time)));
    }

    fn agree_on_time(&mut self) {
        self.clocks.retain(|peer| self.detector.hears(peer));
        self.clocks.agree(
            self.cx.me,
            self.cx.config.quorums.voters.set,
            self.cx.view.recovery_timeout,
        );
    }

    fn resume_postponed(&mut self, since_before: Time) {
        for held in self.reconfiguration.take_postponed_before(since_before) {
            // It was validated when it came, and what else is wrong with it harms only itself.
            let _ = self.route_held(&held);
            self.follow_up();
        }
    }
}
