//! EPaxos, not thrifty. Each entry of a bundle is an instance, and those on one shard conflict.
//!
//! This file is every replica's part; `coordinator` is the proposer's.

mod coordinator;
mod graph;
mod search;

use kcensus_codec::baseline::epaxos::{
    Accept, Accepted, Addition, Commit, Message, PreAccept, PreAccepted,
};
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::{Item, List};
use kcensus_engine::protocol::{Frame, FrameError, NodeId};
use kcensus_engine::{ShardId, StateMachine};

use self::graph::{Graph, Instance, covers};
use self::search::Search;
use super::Setup;
use super::bundles::{Recycle, mark, marked};
use super::role::{OUT_OF_TURN, Order};
use super::site::{Open, ReadRule, Site};

/// The wave of the entries that stay on the fast path.
const FAST: u8 = 0;

#[derive(Default)]
pub struct Progress {
    /// By entry.
    waves: Vec<u8>,
    /// From here on, only at the proposer: how many bundles of each replica it had when it proposed.
    known: Vec<u64>,
    /// By wave: how many replicas have pre-accepted (wave 0) or accepted.
    answers: Vec<usize>,
    /// The dependencies that no wave has taken yet.
    additions: Vec<Addition>,
}

impl Recycle for Progress {
    fn clear(&mut self) {
        self.waves.clear();
        self.known.clear();
        self.answers.clear();
        self.additions.clear();
    }
}

pub struct EPaxos<M: StateMachine> {
    site: Site<M, Graph>,
    majority: usize,
    /// `None` if too few replicas are alive for it.
    fast_quorum: Option<usize>,
    /// The highest sequence number seen.
    sequence: u64,
    /// The shards on which something may have become ready to run.
    touched: Vec<ShardId>,
    search: Search,
    ready: Vec<Instance>,
    spare_dependencies: Vec<Vec<BundleId>>,
    conflicts: Vec<BundleId>,
    arena: Vec<u8>,
    inner_arena: Vec<u8>,
}

impl<M: StateMachine> EPaxos<M> {
    pub fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        let fast = setup.fast_quorum();
        Self {
            site: Site::new(setup, me, machine, ReadRule::quorum(setup, me)),
            majority: setup.majority(),
            fast_quorum: fast.is_met_by(setup.live).then_some(fast.size),
            sequence: 0,
            touched: Vec::new(),
            search: Search::default(),
            ready: Vec::new(),
            spare_dependencies: Vec::new(),
            conflicts: Vec::new(),
            arena: Vec::new(),
            inner_arena: Vec::new(),
        }
    }

    fn pre_accept(&mut self, from: NodeId, message: PreAccept<'_>) -> Result<(), FrameError> {
        let id = self.site.bundles.receive(from, message.entries)?;
        self.sequence = self.sequence.max(message.sequence);
        self.arena.clear();
        let mut lists = message.dependencies.iter();
        for entry in 0..self.site.bundles[id].len() {
            self.site.prefetch_from(id, entry);
            let proposed = lists.next().unwrap_or(List::EMPTY);
            self.record(id, entry, message.sequence);
            for &dependency in self.conflicts.iter().filter(|conflict| conflict.node != id.node) {
                if !proposed.iter().any(|known| covers(known, dependency)) {
                    Addition { entry: entry as u16, dependency }.put(&mut self.arena);
                }
            }
            self.depend(id, entry, proposed.iter());
        }
        let additions = List::new(&self.arena);
        self.site.outbox.send(from, &PreAccepted { number: id.number, additions });
        Ok(())
    }

    /// Adds an instance to its graph, and leaves in `conflicts` what it must follow here.
    fn record(&mut self, id: BundleId, entry: usize, sequence: u64) {
        let bundle = &mut self.site.bundles[id];
        bundle.progress.waves.push(FAST);
        let shard = bundle.shard(entry);
        let Open { mark: &mut last, lane: graph, .. } = self.site.lanes.open(shard);
        self.conflicts.clear();
        self.conflicts.extend(graph.newest());
        if !self.conflicts.is_empty() {
            touch(graph, shard, &mut self.touched);
        }
        if last != 0 && !self.conflicts.iter().any(|&newer| covers(newer, marked(last))) {
            self.conflicts.push(marked(last));
        }
        graph.insert(Instance {
            id,
            entry,
            sequence,
            is_committed: false,
            dependencies: Vec::new(),
        });
    }

    fn depend(&mut self, id: BundleId, entry: usize, on: impl IntoIterator<Item = BundleId>) {
        let graph = self.site.lanes.open(self.site.bundles[id].shard(entry)).lane;
        graph.depend(id, on, &self.site.bundles, &mut self.spare_dependencies);
    }

    fn accept(&mut self, id: BundleId, accept: Accept<'_>) -> Result<(), FrameError> {
        let waves = &mut self.site.bundles.get_mut(id).ok_or(OUT_OF_TURN)?.progress.waves;
        if accept.all {
            waves.fill(accept.wave);
        }
        for Addition { entry, dependency } in accept.additions.iter() {
            let waves = &mut self.site.bundles[id].progress.waves;
            *waves.get_mut(usize::from(entry)).ok_or(OUT_OF_TURN)? = accept.wave;
            self.depend(id, entry.into(), [dependency]);
            // An instance that waits for this one may now prune its dependency.
            let shard = self.site.bundles[id].shard(entry.into());
            touch(self.site.lanes.open(shard).lane, shard, &mut self.touched);
        }
        Ok(())
    }

    fn commit(&mut self, id: BundleId, wave: u8) {
        let Some(bundle) = self.site.bundles.get(id) else { return };
        self.site.prefetch(id);
        for (shard, _) in bundle.shards().zip(&bundle.progress.waves).filter(|(_, w)| **w == wave) {
            let graph = self.site.lanes.open(shard).lane;
            graph.commit(id);
            touch(graph, shard, &mut self.touched);
        }
    }

    fn execute_ready(&mut self, shard: ShardId) {
        loop {
            let open = self.site.lanes.open(shard);
            open.lane.is_touched = false;
            open.lane.take_component(&self.site.bundles, &mut self.search, &mut self.ready);
            let Some(last) = self.ready.last() else { return self.site.settle(shard) };
            *open.mark = mark(last.id);
            for Instance { id, entry, mut dependencies, .. } in self.ready.drain(..) {
                self.site.execute(id, entry, self.site.bundles[id].progress.waves[entry] == FAST);
                if dependencies.capacity() > 0 {
                    dependencies.clear();
                    self.spare_dependencies.push(dependencies);
                }
            }
        }
    }
}

fn touch(graph: &mut Graph, shard: ShardId, touched: &mut Vec<ShardId>) {
    if !std::mem::replace(&mut graph.is_touched, true) {
        touched.push(shard);
    }
}

impl<M: StateMachine> Order for EPaxos<M> {
    type Machine = M;
    type Lane = Graph;

    fn site(&self) -> &Site<M, Graph> {
        &self.site
    }

    fn site_mut(&mut self) -> &mut Site<M, Graph> {
        &mut self.site
    }

    fn propose(&mut self, id: BundleId) {
        self.coordinate(id);
    }

    fn handle(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        let me = self.site.me;
        let theirs = |number| BundleId { node: from.0, number };
        let mine = |number| BundleId { node: me.0, number };
        match Message::decode(frame)? {
            Message::PreAccept(message) => self.pre_accept(from, message)?,
            Message::PreAccepted(PreAccepted { number, additions }) => {
                self.count_pre_acceptance(mine(number), additions)?;
            }
            Message::Accept(accept @ Accept { number, wave, .. }) => {
                self.accept(theirs(number), accept)?;
                self.site.outbox.send(from, &Accepted { number, wave });
            }
            Message::Accepted(Accepted { number, wave }) => {
                self.count_acceptance(mine(number), wave)
            }
            Message::Commit(Commit { number, wave }) => self.commit(theirs(number), wave),
        }
        Ok(())
    }

    fn flush(&mut self) {
        for index in 0..self.touched.len() {
            self.execute_ready(self.touched[index]);
        }
        self.touched.clear();
    }
}
