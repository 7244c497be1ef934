//! Who votes, and how the cluster moves from one configuration to the next without a pause.
//!
//! 1. The control log decides a configuration. A replica that learns it has *sealed* the epoch before.
//! 2. Each replica *drains*: it passes a barrier asked of sealed voters, and says that it is ready.
//! 3. Once n-f are ready the configuration is *active*. Until then, proposers use the fallback.
//!
//! A new incarnation is admitted in a new membership epoch, and votes once it is ready itself.

mod amendments;
#[cfg(test)]
mod tests;

pub use amendments::{alone, amend, founding};
use kcensus_codec::ids::{Epoch, Incarnation, Lineage, MembershipEpoch};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accept, Barrier, Message, Query};
use kcensus_codec::{checksum, record};

use super::bundles::Held;
use super::configuration::{Configurations, Member};
use super::context::{Context, Role};
use super::failure_detector::{FailureDetector, Identity};
use super::policy;
use super::probe::{Branch, Bug};
use super::settings::Settings;
use crate::protocol::{NodeId, ReplicaSet, Time};

#[derive(Clone, Debug, Default)]
pub struct Reconfiguration {
    /// These four outlast a restart. `ready` is the newest epoch for which it has drained.
    incarnation: Incarnation,
    is_founder: bool,
    lineage: Lineage,
    ready: Epoch,
    /// The newest epoch that is known to be active.
    active: Epoch,
    membership_entered_at: Time,
    /// Since when a peer has been known to have a newer configuration.
    behind_since: Option<Time>,
    /// Messages that wait for the next configuration, and since when.
    postponed: Vec<(Time, Held)>,
}

impl Reconfiguration {
    pub fn new(settings: &Settings) -> Self {
        Self {
            incarnation: Incarnation(settings.draw(0).max(1)),
            is_founder: settings.founder,
            ..Self::default()
        }
    }

    pub fn replay(&mut self, cx: &mut Context<impl Default>, record: &record::HardState<'_>) {
        (self.incarnation, self.is_founder, self.ready) =
            (record.incarnation, record.founder, record.ready);
        cx.bundles.number_from(record.next_bundle);
    }

    pub fn replay_lineage(&mut self, lineage: Lineage) {
        self.lineage = lineage;
    }

    pub fn lineage(&self) -> Lineage {
        self.lineage
    }

    /// The log says so ahead of all that the first peer sends, so it never holds bundles of two lineages.
    pub fn join(&mut self, cx: &mut Context<impl Default>, lineage: Lineage) {
        self.lineage = lineage;
        self.log_hard_state(cx);
    }

    pub fn log_hard_state(&self, cx: &mut Context<impl Default>) {
        let &Self { incarnation, is_founder: founder, ready, .. } = self;
        let (next_bundle, settled) = (cx.bundles.next_number(), List::EMPTY);
        cx.outbox.log(&record::HardState { incarnation, founder, ready, next_bundle, settled });
        cx.outbox.log(&record::Joined { lineage: self.lineage });
    }

    pub fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    pub fn is_founder(&self) -> bool {
        self.is_founder
    }

    pub fn identity(&self, cx: &Context<impl Default>) -> Identity {
        Identity {
            incarnation: self.incarnation,
            epoch: cx.config.epoch,
            ready: self.ready,
            active: cx.role.is_active,
            voting: cx.role.votes,
            founder: self.is_founder,
            name: checksum::of(cx.settings.name.as_bytes()),
            behind: false,
            copied_mib: 0,
            memory_bytes: cx.settings.memory_bytes.unwrap_or(0),
        }
    }

    /// Goes on as a replica that has lost its votes. What it has applied is still sound.
    pub fn start_new_incarnation(&mut self, cx: &mut Context<impl Default>) {
        self.incarnation = Incarnation(cx.settings.draw(self.incarnation.0 >> 1).max(1));
        (self.is_founder, self.ready) = (false, Epoch(0));
        self.log_hard_state(cx);
    }

    /// Seals the epochs before a configuration that was just learned. Returns whether its membership
    /// epoch is new too.
    pub fn enter(
        &mut self,
        cx: &mut Context<impl Default>,
        configurations: Configurations,
    ) -> bool {
        // A drain counts on the seal, so it is on disk before anybody hears of it.
        if !cx.settings.has(Bug::DrainBeforeSealIsSynced) {
            cx.outbox.await_log();
        }
        let is_new =
            std::mem::replace(&mut cx.config, configurations).membership != cx.config.membership;
        if is_new {
            self.membership_entered_at = cx.now;
        }
        // A log of format 1 names no lineage.
        if self.lineage == Lineage::NONE && (self.is_founder || cx.config.epoch > Epoch(0)) {
            self.lineage = Lineage::FOUNDED;
        }
        is_new
    }

    /// A peer says that `epoch` is active, or has proposed under it, which nobody does before it is.
    pub fn note_active(&mut self, epoch: Epoch) {
        self.active = self.active.max(epoch);
    }

    pub fn on_drained(&mut self, cx: &mut Context<impl Default>, epoch: Epoch) {
        self.ready = self.ready.max(epoch);
        self.log_hard_state(cx);
    }

    /// This replica's role, as long as its disk and its state can be trusted.
    pub fn review(&mut self, cx: &mut Context<impl Default>, links: &FailureDetector) -> Role {
        let (epoch, ready) = (cx.config.epoch, self.ready);
        if cx.config.is_first() {
            self.note_active(epoch);
        }
        if self.active < epoch {
            let peers = links
                .heard()
                .filter(|(_, link)| link.identity.ready >= epoch)
                .map(|(peer, _)| peer);
            let all_ready: ReplicaSet = peers.chain((ready >= epoch).then_some(cx.me)).collect();
            if cx.config.quorums.is_census(all_ready) {
                self.note_active(epoch);
                cx.probe.hit(Branch::TableActivated);
            }
        }
        let is_active = epoch > Epoch(0) && self.active >= epoch;
        let is_forgetful = cx.settings.has(Bug::VoteAfterWipe);
        let member =
            cx.config.member(cx.me).filter(|it| it.incarnation == self.incarnation || is_forgetful);
        let Some(member) = member else { return Role { is_active, ..Role::default() } };
        cx.bundles.number_as_admitted_in(member.admitted);
        let has_vote = ready >= member.votes_from || is_forgetful;
        let is_whole = has_vote && self.is_filled_as(member);
        let must_drain = ready < epoch && !(is_whole && is_active);
        Role { has_vote, votes: has_vote, is_whole, is_active, must_drain }
    }

    /// Whether this replica is that member, and holds all shards.
    pub fn is_whole_as(&self, member: &Member) -> bool {
        member.incarnation == self.incarnation
            && self.ready >= member.votes_from
            && self.is_filled_as(member)
    }

    /// A replica that was added votes at once, but its state is whole only once it has drained.
    fn is_filled_as(&self, member: &Member) -> bool {
        member.admitted == MembershipEpoch(0) || self.ready > Epoch(0)
    }

    /// A peer to copy the control shard from, unless its decision may yet come by itself.
    pub fn peer_to_copy_from(
        &mut self,
        cx: &Context<impl Default>,
        links: &FailureDetector,
    ) -> Option<NodeId> {
        let ahead = links.ahead_of(cx.config.epoch);
        let since = self.behind_since.filter(|_| ahead.is_some());
        let is_due = since.map_or(cx.config.epoch == Epoch(0), |since| {
            cx.now - since > cx.view.recovery_timeout / 2
        });
        self.behind_since = ahead.map(|_| since.filter(|_| !is_due).unwrap_or(cx.now));
        ahead.filter(|_| is_due)
    }

    /// Holds a message from the next epoch, whose configuration is about to arrive. Returns whether it did.
    #[inline]
    pub fn postpone(
        &mut self,
        cx: &Context<impl Default>,
        from: NodeId,
        message: Message<'_>,
    ) -> bool {
        let is_next = |membership: MembershipEpoch| {
            membership.0.checked_sub(1) == Some(cx.config.membership.0)
        };
        let is_early = match message {
            Message::Spread(spread) => spread.epoch.0.checked_sub(1) == Some(cx.config.epoch.0),
            Message::Accept(Accept { membership, .. })
            | Message::Query(Query { membership, .. })
            | Message::Barrier(Barrier { membership, .. }) => is_next(membership),
            Message::Prepares(it) => {
                it.prepares.iter().next().is_some_and(|it| is_next(it.ballot.membership()))
            }
            _ => false,
        };
        let is_held = is_early && self.postponed.len() < policy::POSTPONED_MESSAGES;
        self.postponed.extend(is_held.then(|| (cx.now, Held::new(from, message))));
        is_held
    }

    pub fn take_postponed_before(&mut self, time: Time) -> Vec<Held> {
        self.postponed.extract_if(.., |(since, _)| *since < time).map(|(_, held)| held).collect()
    }
}
