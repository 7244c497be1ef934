//! Paxos's first phase at a ballot's owner, which collects the reports of n-f frozen replicas.
//!
//! It overlaps the fast path: a proposal opens its delegate's first ballot, and on a conflict the
//! replicas report for that unasked.

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::Item;
use kcensus_codec::peer::{Prepare, Promise, Report};
use kcensus_codec::value::{Entry, Then, Value};

use super::Proposer;
use super::choice::{FreeBallot, Votes, bound_value};
use crate::ShardId;
use crate::consensus::acceptor::{Acceptor, is_barred};
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::consensus::probe::Branch;
use crate::protocol::{NodeId, ReplicaSet};

#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    ballot: Ballot,
    /// The highest ballot that it was refused for.
    preempted_by: Ballot,
    reporters: ReplicaSet,
    /// Each reporter's number and its report, packed.
    reports: Vec<u8>,
}

/// What a promise leaves for others to see to.
pub enum Outcome {
    /// Its sender knows the slot's decision.
    Decided,
    /// The ballot was refused for a higher one whose owner a seal has barred, so there can be no duel.
    Outbid,
    /// No value is bound to the ballot, which waits for [`Proposer::propose_freely`].
    Free(FreeBallot),
}

impl Proposer {
    /// Opens a ballot of this replica's own, and asks everyone to freeze for it.
    pub fn prepare(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        shard: ShardId,
        slot: Slot,
    ) {
        let (me, membership) = (cx.me, cx.config.membership);
        let may_vote = cx.role.votes && !slot.is_lent() && !is_barred(cx, shard, Some(me.0));
        let open = if may_vote { acceptor.open(cx, shard, slot) } else { None };
        let Some(open) = open.filter(|open| open.decided().is_none()) else { return };
        let first = Ballot::first(membership, me.0);
        let unheard = (cx.lending.is_draining && shard.can_be_lent())
            .then(|| Ballot::new(membership, policy::FIRST_DRAINING_ROUND, 0));
        let ballot = match self.rounds.get(&(shard, slot)) {
            None if open.can_use(first) && unheard.is_none() => first,
            round => open
                .promised()
                .max(unheard.unwrap_or(Ballot::NONE))
                .max(round.map_or(Ballot::NONE, |it| it.preempted_by))
                .preempt(membership, me.0),
        };
        self.begin_round(cx, acceptor, Prepare { shard: shard.wire(), slot, ballot })
            .put(&mut self.prepares);
    }

    pub fn on_promise(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        from: NodeId,
        Promise { prepare, report }: Promise<'_>,
    ) -> Option<Outcome> {
        let (shard, Prepare { slot, ballot, .. }) = (ShardId::from_wire(prepare.shard), prepare);
        if !cx.role.votes
            || (ballot.membership(), ballot.owner()) != (cx.config.membership, cx.me.0)
        {
            return None;
        }
        let open = acceptor.open(cx, shard, slot).filter(|open| open.decided().is_none())?;
        if report == Report::Decided {
            return Some(Outcome::Decided);
        }
        // Promises that nobody asked for can begin only round 1. Higher rounds need `prepare`, and do
        // not resume after a restart.
        if ballot.round() == 1 && open.can_use(ballot) && !self.rounds.contains_key(&(shard, slot))
        {
            self.begin_round(cx, acceptor, prepare);
        }
        let round = self.rounds.get_mut(&(shard, slot)).filter(|round| round.ballot == ballot)?;
        match report {
            Report::Preempted { by } => {
                round.preempted_by = round.preempted_by.max(by);
                cx.probe.hit(Branch::Duel);
                return is_barred(cx, shard, Some(by.owner())).then_some(Outcome::Outbid);
            }
            // Without that epoch's table its values cannot be judged. The table will come.
            Report::Frozen { fast: Some(vote), .. } if vote.epoch > cx.config.epoch => return None,
            _ if round.reporters.contains(from) => return None,
            _ => round.reporters.insert(from),
        }
        from.0.put(&mut round.reports);
        report.put(&mut round.reports);
        if !cx.config.quorums.is_census(round.reporters) {
            return None;
        }
        let reports = self.rounds.remove(&(shard, slot))?.reports;
        acceptor.spend(cx, shard, slot, ballot).then_some(())?;
        self.choose(cx, acceptor, prepare, &Votes::unpack(&reports)).map(Outcome::Free)
    }

    /// Gives a free ballot its value, which is all that was proposed.
    pub fn propose_freely(&mut self, cx: &mut Context<impl Default>, free: FreeBallot, then: Then) {
        if free.rivals() > 0 {
            cx.probe.hit(Branch::BatchedConflicts);
        }
        self.value.clear();
        Value::begin(then, &mut self.value);
        self.value.extend_from_slice(&free.parts);
        Entry {
            shard: free.shard.wire(),
            slot: free.slot,
            ballot: free.ballot,
            value: &self.value,
        }
        .put(&mut self.accepts);
    }

    fn begin_round(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        prepare: Prepare,
    ) -> Prepare {
        let reports = Vec::with_capacity(4 * policy::SHORT_VALUE_BYTES);
        let round = Round { ballot: prepare.ballot, reports, ..Round::default() };
        self.rounds.insert((ShardId::from_wire(prepare.shard), prepare.slot), round);
        acceptor.on_prepare(cx, cx.me, prepare);
        prepare
    }

    fn choose(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &Acceptor,
        prepare: Prepare,
        votes: &[Votes<'_>],
    ) -> Option<FreeBallot> {
        let (shard, Prepare { slot, ballot, .. }) = (ShardId::from_wire(prepare.shard), prepare);
        if let Some(bound) = bound_value(cx, shard, slot, votes) {
            self.put_accept(shard, slot, ballot, bound);
        } else if shard == ShardId::ORDERED || !slot.is_free() {
            // A leader's later slots may build on a value that is now lost, so its term ends.
            cx.probe.hit(Branch::TermRecovered);
            let mut value = Vec::new();
            Value::begin(
                if shard == ShardId::ORDERED { cx.next_term(None) } else { Then::Release },
                &mut value,
            );
            self.put_accept(shard, slot, ballot, &value);
        } else {
            let own = self.offered.remove(&(shard, slot));
            let known =
                acceptor.find(cx.shards.work(shard), slot).into_iter().flat_map(|it| it.entries());
            let known = own.as_deref().into_iter().chain(known.map(|at| cx.bundles.value(at)));
            return Some(FreeBallot::new(prepare, known, votes, &cx.settings));
        }
        None
    }
}
