//! SwiftPaxos's client: it sends commands to every replica, and trusts the leader's speculative
//! results once a quorum has acknowledged the same paths.

use kcensus_codec::baseline::swiftpaxos::{Acks, Message, Propagate, Results, Vote};
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::{Item, List};
use kcensus_engine::protocol::{Frame, FrameError, NodeId, Outbox, ReplicaSet, Status, Ticket};

use super::tally::{Quorums, Tally};
use crate::baseline::Setup;
use crate::baseline::bundles::{Bundles, Recycle};
use crate::baseline::draft::Draft;
use crate::baseline::request::ShardRequest;
use crate::baseline::role::OUT_OF_TURN;

#[derive(Default)]
struct Proposal {
    tally: Tally,
    /// By command, until it is answered.
    tickets: Vec<Option<Ticket>>,
    /// By command, packed. They all arrive before the leader's vote.
    results: Vec<u8>,
}

impl Recycle for Proposal {
    fn clear(&mut self) {
        self.tally.clear();
        self.tickets.clear();
        self.results.clear();
    }
}

pub struct Proposer {
    me: NodeId,
    replicas: ReplicaSet,
    quorums: Quorums,
    draft: Draft<Ticket>,
    tickets: Vec<Option<Ticket>>,
    bundles: Bundles<Proposal>,
    fast_commits: u64,
    fallback_commits: u64,
}

impl Proposer {
    pub fn new(setup: &Setup, me: NodeId) -> Self {
        Self {
            me,
            replicas: setup.live,
            quorums: Quorums::new(setup),
            draft: Draft::default(),
            tickets: Vec::new(),
            bundles: Bundles::new(),
            fast_commits: 0,
            fallback_commits: 0,
        }
    }

    pub fn submit(&mut self, request: ShardRequest<'_>) {
        self.draft.push(request.shard, request.ticket, request.bytes);
    }

    pub fn receive(
        &mut self,
        from: NodeId,
        frame: Frame<'_>,
        outbox: &mut Outbox,
    ) -> Result<(), FrameError> {
        match Message::decode(frame)? {
            Message::Results(Results { number, replies }) if from == self.quorums.leader => {
                let bundle = self.bundles.get_mut(BundleId { node: self.me.0, number });
                bundle.ok_or(OUT_OF_TURN)?.progress.results.extend_from_slice(replies.bytes());
            }
            Message::Acks(Acks { fast, slow }) => {
                let quorums = self.quorums;
                for Vote { id, paths } in fast.iter() {
                    self.count(id, outbox, |tally| tally.vote(&quorums, from, paths.iter()))?;
                }
                slow.iter()
                    .try_for_each(|id| self.count(id, outbox, |tally| tally.follow(from)))?;
            }
            _ => return Err(OUT_OF_TURN),
        }
        Ok(())
    }

    pub fn end_turn(&mut self, outbox: &mut Outbox) {
        while let Some(entries) = self.draft.seal(|ticket| self.tickets.push(Some(ticket))) {
            outbox.broadcast(self.replicas, &Propagate { entries, paths: List::EMPTY });
            let id = self.bundles.receive(self.me, entries).expect("a draft is well formed");
            self.bundles[id].progress.tickets.append(&mut self.tickets);
        }
        self.bundles.release();
    }

    /// Gives up on every request that waits.
    pub fn abandon(&mut self) -> Vec<Ticket> {
        let mut tickets = Vec::new();
        while self.draft.seal(|ticket| tickets.push(ticket)).is_some() {}
        let numbers = (1..=self.bundles.received(self.me)).rev();
        let open =
            numbers.map_while(|number| self.bundles.get(BundleId { node: self.me.0, number }));
        tickets.extend(open.flat_map(|bundle| &bundle.progress.tickets).flatten());
        tickets
    }

    pub fn activity(&self) -> Status {
        let Self { fast_commits, fallback_commits, .. } = *self;
        let open_bundles = self.bundles.open_count();
        Status { fast_commits, fallback_commits, open_bundles, ..Status::default() }
    }

    /// Counts an acknowledgement, and answers the commands that it commits.
    fn count(
        &mut self,
        id: BundleId,
        outbox: &mut Outbox,
        add: impl FnOnce(&mut Tally),
    ) -> Result<(), FrameError> {
        let Some(bundle) = self.bundles.get_mut(id) else { return Ok(()) };
        add(&mut bundle.progress.tally);
        if bundle.is_all_executed() || !bundle.progress.tally.may_commit(&self.quorums) {
            return Ok(());
        }
        let (mut answered, mut offset) = (0, 0);
        for entry in 0..bundle.len() {
            let count = bundle.commands(entry).count();
            let Proposal { tally, tickets, results } = &mut bundle.progress;
            let is_committed = tally.is_committed(&self.quorums, entry);
            let mut rest = &results[offset..];
            for waiting in &mut tickets[answered..][..count] {
                let result = <&[u8]>::take(&mut rest).ok_or(OUT_OF_TURN)?;
                if let Some(ticket) = waiting.take_if(|_| is_committed) {
                    outbox.reply(ticket, |reply| reply.extend_from_slice(result));
                    self.fast_commits += u64::from(tally.is_unanimous(entry));
                    self.fallback_commits += u64::from(!tally.is_unanimous(entry));
                }
            }
            (answered, offset) = (answered + count, results.len() - rest.len());
            if is_committed {
                bundle.set_executed(entry);
            }
        }
        Ok(())
    }
}
