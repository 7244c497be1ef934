//! Paxos's second phase. Acceptors answer every replica, so that each learns the decision by
//! counting, one hop sooner than a notice would bring it.

use kcensus_codec::ids::{Ballot, MembershipEpoch};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accept, Accepted};

use super::{Flight, Proposer};
use crate::consensus::acceptor::Acceptor;
use crate::consensus::bundles::Kind;
use crate::consensus::context::Context;
use crate::consensus::probe::Branch;
use crate::consensus::shard_table::Handle;
use crate::protocol::{NodeId, ReplicaSet};

impl Flight {
    /// Counts an acknowledgement of every entry but the refused.
    fn acknowledge(&mut self, by: NodeId, refused: List<'_, u16>, entries: usize) {
        self.acknowledged.insert(by);
        for index in refused.iter() {
            self.refused_by.resize(entries, ReplicaSet::EMPTY);
            self.refused_by.get_mut(usize::from(index)).into_iter().for_each(|it| it.insert(by));
        }
    }

    fn accepted_by(&self, index: u16) -> ReplicaSet {
        self.acknowledged - self.refused_by.get(usize::from(index)).copied().unwrap_or_default()
    }
}

impl Proposer {
    /// Votes on an `Accept` that has just been loaded. A ballot's owner accepts its value before anybody
    /// else sees it, and withdraws the entries that it could not.
    pub fn on_accept(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        handle: Handle,
        (from, membership, withdrawn): (NodeId, MembershipEpoch, List<'_, u16>),
    ) {
        let has_voted = acceptor.on_accept(cx, handle, membership, withdrawn);
        let refused = acceptor.testify(cx, handle).spoiled();
        let (bundle, flight) = (&cx.bundles[handle], self.flights.entry(handle));
        let (id, entries) = (bundle.id, bundle.packed());
        flight.membership = Some(membership);
        if from == cx.me {
            let accept = Accept { id, membership, withdrawn: refused, entries };
            cx.outbox.broadcast(cx.view.peers, &bundle.payload.within(accept));
        } else {
            flight.acknowledge(from, withdrawn, bundle.entries.len());
            if has_voted {
                cx.outbox.broadcast(cx.view.peers, &Accepted { id, refused });
            }
        }
        flight.acknowledge(cx.me, refused, bundle.entries.len());
        self.count(cx, acceptor, handle);
    }

    /// A peer may teach a bundle that is not decided, ahead of its `Accept`. This replica then has no vote on it, but
    /// still counts the others'.
    pub fn on_overtaken_accept(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        handle: Handle,
        (from, membership, withdrawn): (NodeId, MembershipEpoch, List<'_, u16>),
    ) {
        if cx.bundles[handle].kind == Some(Kind::Learned) {
            self.flights.entry(handle).membership = Some(membership);
            self.on_accepted(cx, acceptor, handle, (from, withdrawn));
        }
    }

    pub fn on_accepted(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        handle: Handle,
        (from, refused): (NodeId, List<'_, u16>),
    ) {
        self.flights.entry(handle).acknowledge(from, refused, cx.bundles[handle].entries.len());
        self.count(cx, acceptor, handle);
    }

    /// With backup requirements, tells a proposal's delegate that its value is accepted, and so its
    /// first ballot promised.
    pub fn acknowledge_proposal(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        handle: Handle,
        delegate: NodeId,
    ) {
        if delegate == cx.me {
            let refused = acceptor.evidence(handle).spoiled().bytes().to_vec();
            self.on_accepted(cx, acceptor, handle, (delegate, List::new(&refused)));
        } else {
            let refused = acceptor.testify(cx, handle).spoiled();
            cx.outbox.send(delegate, &Accepted { id: cx.bundles[handle].id, refused });
        }
    }

    fn count(&mut self, cx: &mut Context<impl Default>, acceptor: &mut Acceptor, handle: Handle) {
        let (quorums, flight) = (cx.config.quorums, &self.flights[handle]);
        match cx.bundles[handle].kind {
            // Only the quorums of the bundle's own membership epoch can judge it.
            Some(Kind::Paxos { .. } | Kind::Learned)
                if flight.membership == Some(cx.config.membership)
                    && quorums.can_choose(flight.acknowledged) =>
            {
                cx.decide(handle, |index| {
                    let acceptors = flight.accepted_by(index);
                    acceptors == flight.acknowledged || quorums.can_choose(acceptors)
                });
            }
            Some(Kind::Fast { .. }) if quorums.is_census(flight.acknowledged) => {
                self.use_backup(cx, acceptor, handle)
            }
            _ => {}
        }
    }

    /// The backup requirement (paper, section 5.3). Where n-f replicas accepted a proposal and
    /// promised its first ballot, nothing else can commit, so that ballot needs no first phase.
    fn use_backup(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        handle: Handle,
    ) {
        let graph = self.flights[handle].graph.as_ref();
        if !cx.role.votes
            || graph.is_none_or(|(config, _)| config.membership != cx.config.membership)
        {
            return;
        }
        let first = Ballot::first(cx.config.membership, cx.me.0);
        for index in 0..cx.bundles[handle].entries.len() as u16 {
            let entry = cx.bundles[handle].entries[usize::from(index)];
            if !entry.is_decided
                && cx.config.quorums.is_census(self.flights[handle].accepted_by(index))
                && acceptor.spend(cx, entry.shard, entry.slot, first)
            {
                self.put_accept(entry.shard, entry.slot, first, cx.bundles[handle].value(index));
                cx.probe.hit(Branch::BackupUsed);
            }
        }
    }
}
