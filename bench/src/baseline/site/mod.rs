//! What a replica of any baseline has: its state, its clients' requests, and the bundles in flight.

mod callers;
mod lanes;
mod reads;
mod rounds;

use kcensus_codec::baseline::{Message, Relayed};
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::Item;
use kcensus_codec::value::Shard;
use kcensus_engine::protocol::{
    Ahead, Failure, FrameError, NodeId, Outbox, ReplicaSet, Status, Ticket,
};
use kcensus_engine::{ShardId, StateMachine};

use callers::{Caller, Replies};
pub use lanes::{Lane, Lanes, Open};
pub use rounds::ReadRule;
use rounds::{Rounds, Waiting};

use super::Setup;
use super::bundles::{Bundles, mark, shard_id};
use super::draft::Draft;
use super::request::{Access, ShardRequest};
use super::role::OUT_OF_TURN;

pub struct Site<M: StateMachine, L: Lane> {
    pub me: NodeId,
    /// The other live replicas.
    pub peers: ReplicaSet,
    pub outbox: Outbox,
    pub machine: M,
    pub lanes: Lanes<M::Shard, L>,
    pub bundles: Bundles<L::Progress>,
    /// This turn's requests, which are submitted together, and their bytes.
    arrivals: Vec<(Ticket, Access, ShardId)>,
    arrived_bytes: Vec<u8>,
    draft: Draft<()>,
    replies: Replies,
    rounds: Rounds,
    scans: Vec<(ShardId, Waiting)>,
    /// Commands of this replica's own that took the fast path, and those that did not.
    fast_commits: u64,
    fallback_commits: u64,
    scratch: Vec<u8>,
    asked: Vec<Shard>,
    marks: Vec<u64>,
    packed_marks: Vec<u8>,
}

impl<M: StateMachine, L: Lane> Site<M, L> {
    pub fn new(setup: &Setup, me: NodeId, machine: M, rule: ReadRule) -> Self {
        Self {
            me,
            peers: setup.live.without(me),
            outbox: Outbox::new(false),
            machine,
            lanes: Lanes::new(),
            bundles: Bundles::new(),
            arrivals: Vec::new(),
            arrived_bytes: Vec::new(),
            draft: Draft::default(),
            replies: Replies::new(me),
            rounds: Rounds::new(rule),
            scans: Vec::new(),
            fast_commits: 0,
            fallback_commits: 0,
            scratch: Vec::new(),
            asked: Vec::new(),
            marks: Vec::new(),
            packed_marks: Vec::new(),
        }
    }

    /// Keeps a request of this replica's own client for [`Self::submit_arrivals`].
    pub fn arrive(&mut self, ShardRequest { ticket, access, shard, bytes }: ShardRequest<'_>) {
        self.arrivals.push((ticket, access, shard));
        bytes.put(&mut self.arrived_bytes);
    }

    pub fn submit_arrivals(&mut self) {
        let mut arrivals = std::mem::take(&mut self.arrivals);
        let mut packed = std::mem::take(&mut self.arrived_bytes);
        let mut rest = &packed[..];
        for (position, &(ticket, access, shard)) in arrivals.iter().enumerate() {
            self.lanes.prefetch(&Ahead::new(&arrivals, position), |(.., shard)| *shard, |_| {});
            let bytes = Item::take(&mut rest).expect("each arrival has its bytes");
            self.submit(self.me, ShardRequest { ticket, access, shard, bytes });
        }
        arrivals.clear();
        packed.clear();
        (self.arrivals, self.arrived_bytes) = (arrivals, packed);
    }

    /// Takes a request of a client of `node`: this replica, or a gateway.
    fn submit(
        &mut self,
        node: NodeId,
        ShardRequest { ticket, access, shard, bytes }: ShardRequest<'_>,
    ) {
        let caller = Caller { node, ticket };
        match access {
            Access::Write => {
                self.log_reads(shard, caller);
                self.lanes.open(shard).enqueue(&mut self.draft, self.me, caller, bytes);
            }
            Access::Read => self.start_read(shard, caller, bytes),
            Access::Scan => self.start_scan(shard, caller, bytes),
            Access::LocalRead => self.replies.send(&mut self.outbox, caller, |reply| {
                self.lanes.with_state(shard, |state| self.machine.read(state, bytes, reply));
            }),
            Access::LocalScan => self.replies.send(&mut self.outbox, caller, |reply| {
                self.machine.scan_from((shard, |id| self.lanes.states_from(id)), bytes, reply);
            }),
        }
    }

    pub fn receive(&mut self, from: NodeId, message: Message<'_>) -> Result<(), FrameError> {
        match message {
            Message::Query(query) => self.answer(from, query),
            Message::Answer(answer) => return self.take_answer(from, answer),
            Message::Requests(relayed) => {
                for Relayed { session, sequence, access, shard, bytes } in relayed.requests.iter() {
                    let access = *Access::ALL.get(usize::from(access)).ok_or(OUT_OF_TURN)?;
                    let (ticket, shard) = (Ticket { session, sequence }, shard_id(shard));
                    self.submit(from, ShardRequest { ticket, access, shard, bytes });
                }
            }
            Message::Standing(_) | Message::Replies(_) => return Err(OUT_OF_TURN),
        }
        Ok(())
    }

    pub fn has_draft(&self) -> bool {
        !self.draft.is_empty()
    }

    /// Makes a bundle of the commands that wait, if any do.
    pub fn seal(&mut self) -> Option<BundleId> {
        let entries = self.draft.seal(|()| {})?;
        Some(self.bundles.receive(self.me, entries).expect("a draft is well formed"))
    }

    /// Loads a bundle's shards into the cache, ahead of a pass over them.
    pub fn prefetch(&self, id: BundleId) {
        (0..self.bundles[id].len()).for_each(|entry| self.prefetch_from(id, entry));
    }

    /// The same a few steps ahead of a pass that has reached `entry`.
    #[inline(always)]
    pub fn prefetch_from(&self, id: BundleId, entry: usize) {
        self.lanes.prefetch(&self.bundles[id].ahead(entry), |place| place.shard, M::prefetch);
    }

    /// Runs an entry, and replies if it is this replica's own. [`Self::settle`] must follow.
    pub fn execute(&mut self, id: BundleId, entry: usize, is_fast: bool) {
        let bundle = &mut self.bundles[id];
        bundle.set_executed(entry);
        let (state, mut clients) = self.lanes.state_and_clients(bundle.shard(entry));
        clients = clients.filter(|_| id.node == self.me.0);
        for command in bundle.commands(entry) {
            let mut apply = |reply: &mut Vec<u8>| self.machine.apply(state, command, reply);
            if let Some(caller) =
                clients.as_mut().and_then(|clients| clients.writers.pop_front_if(|_| true))
            {
                self.replies.send(&mut self.outbox, caller, apply);
                self.fast_commits += u64::from(is_fast);
                self.fallback_commits += u64::from(!is_fast);
            } else {
                self.scratch.clear();
                apply(&mut self.scratch);
            }
        }
    }

    /// Runs a whole bundle, and the reads that waited for it.
    pub fn execute_all(&mut self, id: BundleId) {
        for entry in 0..self.bundles[id].len() {
            self.prefetch_from(id, entry);
            self.execute(id, entry, true);
            self.settle(self.bundles[id].shard(entry));
        }
    }

    /// From now on, readers that ask this replica about the bundle's shards must wait for the bundle.
    pub fn mark_accepted(&mut self, id: BundleId) {
        for entry in 0..self.bundles[id].len() {
            self.prefetch_from(id, entry);
            self.lanes.set_mark(self.bundles[id].shard(entry), mark(id));
        }
    }

    pub fn end_turn(&mut self) {
        self.bundles.release();
        self.serve_scans();
        self.rounds.release();
        self.replies.flush(&mut self.outbox);
    }

    /// Fails this replica's own clients' requests. A gateway fails its own.
    pub fn abandon(&mut self) {
        self.submit_arrivals();
        let scans = self.scans.iter().map(|(_, scan)| scan);
        let reads = self.lanes.clients().flat_map(|clients| clients.readers.iter()).chain(scans);
        let reads = reads.map(|read| (read.caller, Failure::NotApplied));
        let writes = self.lanes.clients().flat_map(|clients| clients.writers.iter());
        for (caller, failure) in reads.chain(writes.map(|&caller| (caller, Failure::Unknown))) {
            if caller.node == self.me {
                self.outbox.fail(caller.ticket, failure);
            }
        }
    }

    pub fn activity(&self) -> Status {
        Status {
            fast_commits: self.fast_commits,
            fallback_commits: self.fallback_commits,
            busy_shards: self.lanes.busy_count(),
            open_bundles: self.bundles.open_count(),
            ..Status::default()
        }
    }
}
