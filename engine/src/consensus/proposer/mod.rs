//! Gets slots decided: it bundles this replica's proposals, plays its part in every bundle's graph,
//! commits, and runs its ballots when the fast path fails. What it may vote is the acceptor's to say.

mod ballots;
mod choice;
mod fast_path;
mod paxos;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use ballots::Outcome;
pub use fast_path::copy_targets;
use kcensus_codec::ids::{Ballot, MembershipEpoch, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::Prepares;
use kcensus_codec::value::{Entry, Part, Then, Value};
use smallvec::SmallVec;

use self::ballots::Round;
use super::acceptor::Acceptor;
use super::configuration::Configuration;
use super::context::Context;
use super::lists::{Lists, frames_of};
use super::shard_table::{ByHandle, QuickMap};
use crate::ShardId;
use crate::protocol::{ReplicaSet, recycle};

/// This replica's part in a bundle that is in flight.
#[derive(Clone, Debug, Default)]
struct Flight {
    /// The configuration that holds the bundle's graph, and the plan in it.
    graph: Option<(Arc<Configuration>, u8)>,
    /// For each edge of the graph, whether it has arrived here or left.
    edges_done: SmallVec<[bool; 32]>,
    /// How many bytes of the list of spoiled entries have been taken to the fallback.
    abandoned_bytes: usize,
    /// That of its `Accept`, once that has come.
    membership: Option<MembershipEpoch>,
    acknowledged: ReplicaSet,
    /// For each entry, the acknowledgers that refused it; empty while none has.
    refused_by: Vec<ReplicaSet>,
}

#[derive(Clone, Debug, Default)]
pub struct Proposer {
    flights: ByHandle<Flight>,
    /// This replica's ballots that are collecting promises.
    rounds: QuickMap<(ShardId, Slot), Round>,
    /// Its values that wait for a free ballot, and the size of those that came in this turn.
    offered: QuickMap<(ShardId, Slot), Vec<u8>>,
    offered_bytes: usize,
    /// Gathered for the end of the turn: entries for the fast path by plan, for Paxos's first phase,
    /// and for its second.
    proposals: Lists<u8>,
    prepares: Vec<u8>,
    accepts: Vec<u8>,
    value: Vec<u8>,
}

impl Proposer {
    /// Proposes a value of this replica's own: on the fast path of `plan` if that works, and else in a ballot.
    #[inline]
    pub fn propose(
        &mut self,
        (cx, acceptor): (&mut Context<impl Default>, &mut Acceptor),
        (shard, slot, plan): (ShardId, Slot, u8),
        then: Then,
        part: Option<Part<'_>>,
    ) {
        self.value.clear();
        Value::begin(then, &mut self.value);
        part.inspect(|part| part.put(&mut self.value));
        if cx.has_fast_path(plan) {
            let entry =
                Entry { shard: shard.wire(), slot, ballot: Ballot::NONE, value: &self.value };
            entry.put(self.proposals.of(plan));
        } else {
            self.offered_bytes += self.value.len();
            self.offered.insert((shard, slot), std::mem::take(&mut self.value));
            self.prepare(cx, acceptor, shard, slot);
        }
    }

    /// Proposes entries in ballots that need no first phase.
    pub fn propose_in_ballots(&mut self, entries: &[u8]) {
        self.accepts.extend_from_slice(entries);
    }

    /// The size of the values that have yet to be sent.
    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.proposals.bytes() + self.accepts.len() + self.offered_bytes
    }

    pub fn take_proposals(&mut self) -> Lists<u8> {
        std::mem::take(&mut self.proposals)
    }

    pub fn take_accepts(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.accepts)
    }

    /// Takes back buffers, with their capacity and any entries that were not sent.
    pub fn give_back_proposals(&mut self, proposals: Lists<u8>) {
        assert_eq!(self.proposals.bytes(), 0, "nothing is proposed while bundles are sent");
        self.proposals = proposals;
    }

    pub fn give_back_accepts(&mut self, mut accepts: Vec<u8>) {
        accepts.append(&mut self.accepts);
        self.accepts = accepts;
    }

    pub fn has_accepts(&self) -> bool {
        !self.accepts.is_empty()
    }

    pub fn has_prepares(&self) -> bool {
        !self.prepares.is_empty()
    }

    pub fn send_prepares(&mut self, cx: &mut Context<impl Default>) {
        for prepares in frames_of(&self.prepares, cx.settings.batch_bytes) {
            cx.outbox.broadcast(cx.view.peers, &Prepares { prepares });
        }
        recycle(&mut self.prepares);
        recycle(&mut self.value);
        self.offered_bytes = 0;
    }

    /// Ballots of an earlier membership epoch count for nothing. Returns the shards that had one.
    pub fn drop_ballots(&mut self) -> Vec<ShardId> {
        self.prepares.clear();
        let accepts = self.take_accepts();
        let unsent = List::<Entry<'_>>::new(&accepts).iter().map(|it| ShardId::from_wire(it.shard));
        self.rounds.drain().map(|((shard, _), _)| shard).chain(unsent).collect()
    }

    /// Forgets the ballots whose slots were decided without them.
    pub fn tidy(&mut self, cx: &Context<impl Default>) {
        self.rounds.retain(|(shard, slot), _| cx.shards.next(*shard) <= *slot);
        self.offered.retain(|(shard, slot), _| cx.shards.next(*shard) <= *slot);
    }

    fn put_accept(&mut self, shard: ShardId, slot: Slot, ballot: Ballot, value: &[u8]) {
        Entry { shard: shard.wire(), slot, ballot, value }.put(&mut self.accepts);
    }
}
