//! A read index for all shards at once. A *barrier* is passed when this replica has settled every bundle
//! that n-f voters had received when it asked. It has then applied every value that was chosen before.
//!
//! That makes a scan linearizable. Asked of voters that have sealed the last epoch, it is the drain of
//! a change of configuration, and the catching up of a new incarnation. Asked of those that have applied
//! the ordered log's seal, it is the drain before everything is lent.

use kcensus_codec::ids::{Epoch, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{self, BarrierAnswer};

use super::may_answer;
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::consensus::probe::Bug;
use crate::protocol::{NodeId, ReplicaSet, Time};

/// What a barrier is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Passed {
    /// The scans that were given this number, or a lower.
    Scans(u64),
    Drain(Epoch),
    /// The seal is before this slot of the ordered log, and so is the start of its leader's term.
    Cut(Slot),
}

#[derive(Clone, Debug)]
struct Barrier {
    purpose: Passed,
    round: u64,
    began_at: Time,
    /// What each voter had received, and when it said so, until that has settled here.
    answers: Vec<(NodeId, RangeSet, Time)>,
    passed: ReplicaSet,
    asked: ReplicaSet,
    asked_at: Time,
    /// The voters whose links have broken or come up since it began. What they had may never have been sent here.
    parted: ReplicaSet,
}

impl Barrier {
    fn answered(&self) -> ReplicaSet {
        self.passed | self.answers.iter().map(|(voter, ..)| *voter).collect()
    }

    fn ask(&mut self, cx: &mut Context<impl Default>) {
        let unasked = (cx.view.peers | cx.own_vote()) - self.asked - self.answered();
        if unasked.is_empty() {
            return;
        }
        (self.asked, self.asked_at) = (self.asked | unasked, cx.now);
        let epoch = if let Passed::Drain(epoch) = self.purpose { epoch } else { Epoch(0) };
        let ordered = if let Passed::Cut(slot) = self.purpose { slot } else { Slot(0) };
        let (round, membership) = (self.round, cx.config.membership);
        let barrier = peer::Barrier { round, epoch, ordered, membership };
        cx.outbox.broadcast(unasked.without(cx.me), &barrier);
        if unasked.contains(cx.me) {
            self.answers.push((cx.me, cx.bundles.received().clone(), cx.now));
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Barriers {
    open: Vec<Barrier>,
    /// Rounds start at random, so that no two boots share one.
    round: u64,
    /// The number of the next barrier for scans, and whether any wait for it.
    scans: u64,
    has_scans: bool,
}

impl Barriers {
    pub fn starting_at(round: u64) -> Self {
        Self { round, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty() && !self.has_scans
    }

    /// The number of the barrier that a scan which comes now must wait for.
    pub fn join(&mut self) -> u64 {
        self.has_scans = true;
        self.scans
    }

    /// Drains for `epoch` alone, or for none.
    pub fn drain_for(&mut self, epoch: Option<Epoch>, now: Time) {
        self.keep_only(epoch.map(Passed::Drain), |it| matches!(it, Passed::Drain(_)), now);
    }

    /// The same for a cut.
    pub fn cut_for(&mut self, slot: Option<Slot>, now: Time) {
        self.keep_only(slot.map(Passed::Cut), |it| matches!(it, Passed::Cut(_)), now);
    }

    /// The peer may be able to answer now.
    pub fn ask_again(&mut self, peer: NodeId) {
        self.open.iter_mut().for_each(|barrier| barrier.asked = barrier.asked.without(peer));
    }

    /// Answers count only under the quorums of the membership epoch that they were asked in.
    pub fn restart(&mut self) {
        std::mem::take(&mut self.open)
            .into_iter()
            .for_each(|it| self.begin(it.purpose, it.began_at));
    }

    /// The peer may have come back without bundles that only it had.
    pub fn forget_answers(&mut self, peer: NodeId) {
        for barrier in self.open.iter_mut().filter(|_| !peer.is_gateway()) {
            barrier.answers.retain(|(voter, ..)| *voter != peer);
            barrier.parted.insert(peer);
        }
    }

    pub fn on_barrier(cx: &mut Context<impl Default>, from: NodeId, barrier: peer::Barrier) {
        let is_sealed = cx.ordered() >= barrier.ordered || cx.settings.has(Bug::CutBeforeSeal);
        if may_answer(cx, barrier.membership) && cx.config.epoch >= barrier.epoch && is_sealed {
            // A restart must not take the ordered log's seal back.
            if barrier.ordered > Slot(0) {
                cx.outbox.await_log();
            }
            let mut packed = Vec::new();
            let received = List::pack(cx.bundles.received().iter(), &mut packed);
            cx.outbox.send(from, &BarrierAnswer { round: barrier.round, received });
        }
    }

    pub fn on_answer(&mut self, now: Time, from: NodeId, answer: BarrierAnswer<'_>) {
        let barrier = self.open.iter_mut().find(|barrier| barrier.round == answer.round);
        if let Some(barrier) =
            barrier.filter(|it| !from.is_gateway() && !it.answered().contains(from))
        {
            barrier.answers.push((from, RangeSet::from_list(answer.received), now));
        }
    }

    /// Asks whoever has yet to be asked, and returns a barrier that is now passed.
    pub fn advance(&mut self, cx: &mut Context<impl Default>) -> Option<Passed> {
        if self.has_scans && self.open.len() < policy::CONCURRENT_BARRIERS {
            self.begin(Passed::Scans(self.scans), cx.now);
            (self.scans, self.has_scans) = (self.scans + 1, false);
        }
        for barrier in &mut self.open {
            barrier.ask(cx);
            let reached =
                barrier.answers.extract_if(.., |(_, it, _)| cx.bundles.settled().includes(it));
            barrier.passed |= reached.map(|(voter, ..)| voter).collect();
        }
        let position = self.open.iter().position(|barrier| {
            let is_skipped =
                matches!(barrier.purpose, Passed::Drain(_)) && cx.settings.has(Bug::SkipDrain);
            cx.config.quorums.is_census(barrier.passed) || is_skipped
        })?;
        Some(self.open.remove(position).purpose)
    }

    /// Asks again, and gives up on scans that have timed out. Returns the voters whose bundles do not
    /// come by themselves.
    pub fn retry(&mut self, cx: &Context<impl Default>) -> ReplicaSet {
        let timeout = cx.view.recovery_timeout;
        self.open.retain(|it| {
            !matches!(it.purpose, Passed::Scans(_))
                || cx.now - it.began_at <= cx.view.time_limit(&cx.settings)
        });
        // Writes wait for a cut, and a voter that is asked a moment before it has sealed says nothing.
        let overdue = self.open.iter_mut().filter(|barrier| {
            matches!(barrier.purpose, Passed::Cut(_)) || cx.now - barrier.asked_at > timeout
        });
        overdue.for_each(|barrier| barrier.asked = ReplicaSet::EMPTY);
        let late = self.open.iter().flat_map(|barrier| {
            let is_urgent =
                |voter| matches!(barrier.purpose, Passed::Cut(_)) && barrier.parted.contains(voter);
            barrier
                .answers
                .iter()
                .filter(move |(voter, _, since)| is_urgent(*voter) || cx.now - *since > timeout / 2)
        });
        late.map(|(voter, ..)| *voter).collect()
    }

    fn keep_only(&mut self, wanted: Option<Passed>, is_alike: fn(Passed) -> bool, now: Time) {
        self.open.retain(|it| !is_alike(it.purpose) || Some(it.purpose) == wanted);
        if let Some(wanted) =
            wanted.filter(|wanted| self.open.iter().all(|it| it.purpose != *wanted))
        {
            self.begin(wanted, now);
        }
    }

    fn begin(&mut self, purpose: Passed, began_at: Time) {
        self.round = self.round.wrapping_add(1);
        let (answers, passed, asked, asked_at, parted) = Default::default();
        self.open.push(Barrier {
            purpose,
            round: self.round,
            began_at,
            answers,
            passed,
            asked,
            asked_at,
            parted,
        });
    }
}
