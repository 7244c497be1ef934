//! A barrier is passed when this replica has settled every bundle that n-f voters had received when
//! it asked. It has then applied every value that was chosen before, on every shard.
//!
//! That makes a survey linearizable. Asked of voters that have sealed the last epoch, it is the
//! drain of a table change, and the catching up of a new incarnation.

use kcensus_codec::ids::Epoch;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{self, Horizon};

use crate::consensus::state::{RangeSet, Waiting};
use crate::consensus::{Bug, Replica};
use crate::protocol::{Failure, NodeId, ReplicaSet, Time};
use crate::{ShardId, StateMachine};

/// More surveys' barriers than this are not under way at once.
const CONCURRENT_BARRIERS: usize = 8;

#[derive(Clone, Debug, Default)]
struct Barrier {
    round: u64,
    /// The epoch that it makes this replica ready for; zero if it is for surveys.
    epoch: Epoch,
    surveys: Vec<(ShardId, Waiting)>,
    /// What each voter had received, and when it said so, until that has settled here.
    horizons: Vec<(NodeId, RangeSet, Time)>,
    passed: ReplicaSet,
    asked: ReplicaSet,
    asked_at: Time,
}

impl Barrier {
    fn answered(&self) -> ReplicaSet {
        self.passed | self.horizons.iter().map(|(voter, ..)| *voter).collect()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Barriers {
    open: Vec<Barrier>,
    waiting: Vec<(ShardId, Waiting)>,
    /// Rounds start at random, so that no two boots share one.
    round: u64,
}

impl Barriers {
    pub fn starting_at(round: u64) -> Self {
        Self { round, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty() && self.waiting.is_empty()
    }

    pub fn queue_survey(&mut self, start: ShardId, request: Waiting) {
        self.waiting.push((start, request));
    }

    /// Drains for `epoch` alone, or for none.
    pub fn drain_for(&mut self, epoch: Option<Epoch>) {
        self.open.retain(|barrier| barrier.epoch == Epoch(0) || Some(barrier.epoch) == epoch);
        if let Some(epoch) = epoch.filter(|epoch| self.open.iter().all(|it| it.epoch != *epoch)) {
            self.begin(epoch, Vec::new());
        }
    }

    /// The peer may be able to answer now.
    pub fn ask_again(&mut self, peer: NodeId) {
        self.open.iter_mut().for_each(|barrier| barrier.asked = barrier.asked.without(peer));
    }

    /// Answers count only under the quorums of the era that they were asked in.
    pub fn restart(&mut self) {
        for Barrier { epoch, surveys, .. } in std::mem::take(&mut self.open) {
            self.begin(epoch, surveys);
        }
    }

    /// The peer may have come back without bundles that only it had.
    pub fn forget_answers(&mut self, peer: NodeId) {
        self.open
            .iter_mut()
            .for_each(|barrier| barrier.horizons.retain(|(voter, ..)| *voter != peer));
    }

    fn begin(&mut self, epoch: Epoch, surveys: Vec<(ShardId, Waiting)>) {
        self.round = self.round.wrapping_add(1);
        self.open.push(Barrier { round: self.round, epoch, surveys, ..Barrier::default() });
    }
}

impl<M: StateMachine> Replica<M> {
    pub(crate) fn on_barrier(
        &mut self,
        from: NodeId,
        peer::Barrier { round, epoch, era }: peer::Barrier,
    ) {
        if self.voting && self.charters.epoch >= epoch && self.charters.era == era {
            // A drain counts on the seal. A read is none the worse for a bundle that a crash loses.
            if epoch > Epoch(0) {
                self.outbox.await_log();
            }
            let mut packed = self.buffers.empty();
            let received = List::pack(self.bundles.received().iter(), &mut packed);
            self.outbox.send(from, &Horizon { round, received });
            self.buffers.give_back(packed);
        }
    }

    pub(crate) fn on_horizon(&mut self, from: NodeId, horizon: Horizon<'_>) {
        let barrier = self.barriers.open.iter_mut().find(|barrier| barrier.round == horizon.round);
        if let Some(barrier) =
            barrier.filter(|it| !from.is_gateway() && !it.answered().contains(from))
        {
            barrier.horizons.push((from, RangeSet::from_list(horizon.received), self.now));
        }
    }

    pub(crate) fn advance_barriers(&mut self) {
        let barriers = &mut self.barriers;
        if !barriers.waiting.is_empty() && barriers.open.len() < CONCURRENT_BARRIERS {
            let surveys = std::mem::take(&mut barriers.waiting);
            barriers.begin(Epoch(0), surveys);
        }
        for barrier in &mut barriers.open {
            let own = if self.voting { ReplicaSet::of(self.me) } else { ReplicaSet::EMPTY };
            let unasked = (self.view.peers | own) - barrier.asked - barrier.answered();
            if !unasked.is_empty() {
                (barrier.asked, barrier.asked_at) = (barrier.asked | unasked, self.now);
                let ask = peer::Barrier {
                    round: barrier.round,
                    epoch: barrier.epoch,
                    era: self.charters.era,
                };
                self.outbox.broadcast(unasked - own, &ask);
                if unasked.meets(own) {
                    barrier.horizons.push((self.me, self.bundles.received().clone(), self.now));
                }
            }
            let reached =
                barrier.horizons.extract_if(.., |(_, it, _)| self.bundles.settled.includes(it));
            barrier.passed |= reached.map(|(voter, ..)| voter).collect();
        }
        while let Some(position) = self.barriers.open.iter().position(|barrier| {
            let skips_drain = barrier.epoch > Epoch(0) && self.settings.has(Bug::SkipDrain);
            self.charters.quorums.is_census(barrier.passed) || skips_drain
        }) {
            let Barrier { epoch, surveys, .. } = self.barriers.open.remove(position);
            for (start, Waiting { client, bytes, .. }) in surveys {
                client.into_iter().for_each(|client| self.survey(start, client, &bytes));
            }
            if epoch > self.standing.ready {
                self.become_ready(epoch);
            }
        }
    }

    /// Asks again, fetches what does not come by itself, and fails the surveys that are overdue.
    pub(crate) fn retry_barriers(&mut self) {
        let (now, patience) = (self.now, self.view.patience);
        let is_overdue =
            |(_, it): &mut (ShardId, Waiting)| now - it.since > self.settings.request_timeout;
        let mut overdue: Vec<_> = self.barriers.waiting.extract_if(.., is_overdue).collect();
        for barrier in &mut self.barriers.open {
            overdue.extend(barrier.surveys.extract_if(.., is_overdue));
            if now - barrier.asked_at > patience {
                barrier.asked = ReplicaSet::EMPTY;
            }
            for (voter, ..) in
                barrier.horizons.iter().filter(|(.., since)| now - *since > patience / 2)
            {
                self.catch_up.want(*voter);
            }
        }
        self.barriers
            .open
            .retain(|barrier| barrier.epoch > Epoch(0) || !barrier.surveys.is_empty());
        for (_, request) in overdue {
            self.replies().fail_waiting(request, Failure::NotApplied);
        }
    }
}
