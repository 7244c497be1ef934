//! SwiftPaxos. The fast quorum votes on each entry's dependencies as the entry arrives, and every
//! replica then adopts the leader's vote and says so. An entry commits once a fast quorum has voted
//! as the leader did or adopted its vote, or a majority has adopted it.

mod acks;
mod history;
mod proposer;
mod speculation;
mod tally;

use std::mem;

use kcensus_codec::baseline::swiftpaxos::{Acks, Message, Path, Propagate, Vote};
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::{Item, List};
use kcensus_engine::StateMachine;
use kcensus_engine::protocol::{Frame, FrameError, NodeId};

use self::acks::Acknowledgements;
use self::history::{History, extend};
pub use self::proposer::Proposer;
use self::speculation::Speculation;
use self::tally::Quorums;
use super::Setup;
use super::bundles::mark;
use super::role::{OUT_OF_TURN, Order};
use super::site::{ReadRule, Site};

pub struct SwiftPaxos<M: StateMachine> {
    site: Site<M, History>,
    quorums: Quorums,
    acks: Acknowledgements,
    speculation: Speculation<M>,
    /// Bundles that the leader has voted on, in its order, which wait for some payload.
    unadopted: Vec<BundleId>,
    /// This replica's vote on the latest bundle, packed; empty if it cast none.
    vote: Vec<u8>,
}

impl<M: StateMachine + Default> SwiftPaxos<M> {
    pub fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        let site = Site::new(setup, me, machine, ReadRule::leader_in_quorum(setup, me));
        Self {
            acks: Acknowledgements::new(me, site.peers),
            site,
            quorums: Quorums::new(setup),
            speculation: Speculation::new(M::default()),
            unadopted: Vec::new(),
            vote: Vec::new(),
        }
    }
}

impl<M: StateMachine> SwiftPaxos<M> {
    /// Appends a bundle's entries to their shards' histories, and votes if that is of use.
    fn arrive(&mut self, id: BundleId) {
        let (me, quorums) = (self.site.me, &self.quorums);
        self.site.prefetch(id);
        if me == quorums.leader {
            self.speculation.run(&mut self.site, id);
        }
        let bundle = &mut self.site.bundles[id];
        let votes = quorums.fast.members.contains(me) && !bundle.progress.has_leader(quorums);
        self.vote.clear();
        for (entry, shard) in bundle.shards().enumerate() {
            let mut open = self.site.lanes.open(shard);
            open.append(id, entry);
            if votes {
                open.tip().put(&mut self.vote);
            }
            if me == quorums.leader {
                open.adopt(id);
            }
        }
        if votes {
            bundle.progress.vote(quorums, me, List::<Path>::new(&self.vote).iter());
        }
        bundle.progress.is_adopted = me == quorums.leader;
    }

    fn take_vote(&mut self, from: NodeId, Vote { id, paths }: Vote<'_>) -> Result<(), FrameError> {
        let Some(bundle) = self.site.bundles.expect(id)? else { return Ok(()) };
        bundle.progress.vote(&self.quorums, from, paths.iter());
        if from == self.quorums.leader && !self.adopt(id) {
            self.unadopted.push(id);
        }
        self.execute_committed(id);
        Ok(())
    }

    /// Adopts the leader's vote on a bundle, if all that comes before its entries is adopted.
    fn adopt(&mut self, id: BundleId) -> bool {
        let (me, site) = (self.site.me, &mut self.site);
        let Some(bundle) = site.bundles.get_mut(id) else { return false };
        let is_next = |(entry, path)| {
            site.lanes.prefetch(&bundle.ahead(entry), |place| place.shard, |_| {});
            extend(*site.lanes.open(bundle.shard(entry)).memo, mark(id)) == path
        };
        if !(0..bundle.len()).zip(bundle.progress.paths()).all(is_next) {
            return false;
        }
        bundle.shards().for_each(|shard| site.lanes.open(shard).adopt(id));
        let tally = &mut bundle.progress;
        tally.is_adopted = true;
        tally.follow(me);
        self.acks.slow(id, !tally.has_agreed(me));
        true
    }

    /// A quorum that agrees on an entry's path agrees on all before it, so those run too.
    fn execute_committed(&mut self, id: BundleId) {
        let Some(bundle) = self.site.bundles.get(id) else { return };
        let tally = &bundle.progress;
        if bundle.is_all_executed() || !tally.is_adopted || !tally.may_commit(&self.quorums) {
            return;
        }
        for entry in 0..bundle.len() {
            self.site.prefetch_from(id, entry);
            let bundle = &self.site.bundles[id];
            if !bundle.is_executed(entry) && bundle.progress.is_committed(&self.quorums, entry) {
                self.execute_through(id, entry);
            }
        }
    }

    fn execute_through(&mut self, last: BundleId, entry: usize) {
        let shard = self.site.bundles[last].shard(entry);
        loop {
            let history = self.site.lanes.open(shard).lane;
            let Some((id, entry)) = history.take_adopted() else { break };
            if history.adopted().next().is_none() {
                self.speculation.discard(shard);
            }
            self.site.execute(id, entry, self.site.bundles[id].progress.is_unanimous(entry));
            if id == last {
                break;
            }
        }
        self.site.settle(shard);
    }
}

impl<M: StateMachine> Order for SwiftPaxos<M> {
    type Machine = M;
    type Lane = History;

    fn site(&self) -> &Site<M, History> {
        &self.site
    }

    fn site_mut(&mut self) -> &mut Site<M, History> {
        &mut self.site
    }

    fn propose(&mut self, id: BundleId) {
        // The leader's votes must leave in the order that it cast them.
        self.flush();
        self.arrive(id);
        let (entries, paths) = (self.site.bundles[id].entries(), List::new(&self.vote));
        self.site.outbox.broadcast(self.site.peers, &Propagate { entries, paths });
        self.execute_committed(id);
    }

    fn handle(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        match Message::decode(frame)? {
            Message::Propagate(Propagate { entries, paths }) => {
                let id = self.site.bundles.receive(from, entries)?;
                if !paths.is_empty() {
                    self.site.bundles[id].progress.vote(&self.quorums, from, paths.iter());
                }
                self.arrive(id);
                if !self.vote.is_empty() {
                    self.acks.fast(&Vote { id, paths: List::new(&self.vote) });
                }
                if from == self.quorums.leader && !self.adopt(id) {
                    self.unadopted.push(id);
                }
                self.execute_committed(id);
            }
            Message::Acks(Acks { fast, slow }) => {
                fast.iter().try_for_each(|vote| self.take_vote(from, vote))?;
                for id in slow.iter() {
                    self.site.bundles.expect(id)?.into_iter().for_each(|b| b.progress.follow(from));
                    self.execute_committed(id);
                }
            }
            Message::Results(_) => return Err(OUT_OF_TURN),
        }
        Ok(())
    }

    fn flush(&mut self) {
        let mut unadopted = mem::take(&mut self.unadopted);
        unadopted.retain(|&id| {
            let is_adopted = self.adopt(id);
            self.execute_committed(id);
            !is_adopted
        });
        self.unadopted = unadopted;
        self.acks.flush(&mut self.site.outbox);
    }
}
