//! The fast path (paper, sections 4.2 and 4.3): a bundle travels its proposer's graph, each replica
//! accepts the first value that it sees in a slot, and the delegate commits when the evidence is in.
//!
//! An edge id stands for evidence. An entry for which a replica does not hold all of that evidence
//! is spoiled: every edge that follows lists it, and it cannot commit.

use kcensus_codec::ids::{Ballot, Epoch, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Accepted, Commit, Evidence, Message, NO_EDGE, PassOn, Spread};
use kcensus_codec::record::{Received, Witnessed};
use kcensus_codec::value::Entry;
use kcensus_solver::{Edge, EdgeId, Route};
use smallvec::SmallVec;

use crate::consensus::control::{Charter, View, works};
use crate::consensus::state::{self, Bundle, EntryRef, Handle, Kind, Parts};
use crate::consensus::{Branch, Bug, Replica};
use crate::protocol::{FrameError, NodeId, Outbox, ReplicaSet};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    /// Starts a bundle of this replica's own along its graph.
    pub(crate) fn spread(&mut self, epoch: Epoch, plan: u8, entries: List<'_, Entry<'_>>) {
        let id = self.next_bundle_id();
        let spread = Spread { id, epoch, plan, edge: NO_EDGE, spoiled: List::EMPTY, entries };
        self.on_spread(self.me, spread).expect("a bundle made here is well formed");
        self.outbox.await_log();
        self.outbox.broadcast(copy_targets(&self.charters, plan, self.me, &self.view), &spread);
    }

    pub(crate) fn on_spread(&mut self, from: NodeId, spread: Spread<'_>) -> Result<(), FrameError> {
        self.tell_gateway_if_stale(spread);
        let Some(handle) = self.bundles.open(spread.id, self.now) else { return Ok(()) };
        if self.bundles[handle].kind == Kind::Awaited {
            let kind = Kind::Fast { epoch: spread.epoch, plan: spread.plan };
            self.bundles.load(handle, kind, spread.entries)?;
            self.accept_fast(handle, spread);
        }
        self.follow_edge(handle, from, spread.edge, spread.spoiled);
        self.release_held(handle)
    }

    pub(crate) fn on_evidence(&mut self, from: NodeId, evidence: Evidence<'_>) {
        if let Some(handle) = self.loaded_or_hold(evidence.id, from, Message::Evidence(evidence)) {
            self.follow_edge(handle, from, evidence.edge, evidence.spoiled);
        }
    }

    pub(crate) fn on_commit(&mut self, from: NodeId, commit: Commit<'_>) {
        if let Some(handle) = self.loaded_or_hold(commit.id, from, Message::Commit(commit)) {
            self.decide_except(handle, commit.except);
        }
    }

    pub(crate) fn on_pass_on(&mut self, PassOn { id, to, except }: PassOn<'_>) {
        self.outbox.broadcast(ReplicaSet(to) & self.view.peers, &Commit { id, except });
    }

    /// Accepts each entry whose slot is untouched here, and spoils the rest.
    fn accept_fast(&mut self, handle: Handle, spread: Spread<'_>) {
        let Spread { id, epoch, plan, .. } = spread;
        let charter = self.charters.at(epoch).cloned();
        let route = charter.as_ref().and_then(|charter| charter.route(plan, NodeId(id.node)));
        let delegate = route.map(|route| route.strategy().delegate);
        let is_sealed = epoch != self.charters.epoch && !self.settings.has(Bug::SkipSeal);
        // Nobody proposes under a charter before it is active.
        self.charters.active |= epoch == self.charters.epoch;
        if is_sealed {
            self.counters.hit(Branch::RefusedBySeal);
        }
        let is_enough = route.is_some_and(|it| self.charters.quorums.can_commit(it));
        let owner = delegate.filter(|_| self.voting && !is_sealed && is_enough);
        let promise = owner.map_or(Ballot::NONE, |owner| Ballot::first(self.charters.era, owner.0));

        let bundle = &mut self.bundles[handle];
        bundle.edges_done.resize(route.map_or(0, |route| route.strategy().edges.len()), false);
        bundle.charter = charter.filter(|_| delegate.is_some());
        bundle.spoil_all(spread.spoiled);
        let conflicts = self.attach_fast(handle, promise);
        let bundle = &self.bundles[handle];
        let (voted, refused, entries) = (owner.is_some(), bundle.spoiled(), bundle.packed());
        let received = Received { id, epoch, plan, voted, promise, refused, entries };
        self.outbox.log_lazily(&bundle.payload.within(received));

        if let Some(owner) = owner {
            if self.charters.backup {
                self.acknowledge_backup(handle, owner);
            }
            for (shard, slot) in conflicts {
                self.on_conflict(shard, slot, promise);
            }
        }
    }

    /// Ties a fast bundle's entries to their slots, accepting those that it can unless `promise` is
    /// `NONE`. Returns the open slots in which it did not accept.
    pub(crate) fn attach_fast(
        &mut self,
        handle: Handle,
        promise: Ballot,
    ) -> SmallVec<[(ShardId, Slot); 64]> {
        let is_own = self.bundles[handle].id.node == self.me.0;
        self.logs.begin_votes(handle, promise, is_own, self.now);
        let mut refused = SmallVec::new();
        let is_acceptable = |entry: &state::Entry| {
            promise != Ballot::NONE && !entry.is_spoiled() && entry.slot.leader().is_none()
        };
        self.attach(handle, is_acceptable, |replica, at| {
            let is_acceptable = is_acceptable(replica.bundles.entry(at));
            if !replica.attach_fast_entry(at, promise, is_acceptable) {
                let entry = replica.bundles.entry(at);
                refused.push((entry.shard, entry.slot));
            }
        });
        self.bundles[handle].seen = ReplicaSet::of(self.me);
        refused
    }

    /// Gives each entry a lone vote if it `may_be_alone` and its shard is idle, or else to `attach`.
    #[inline]
    pub(super) fn attach(
        &mut self,
        handle: Handle,
        may_be_alone: impl Fn(&state::Entry) -> bool,
        attach: impl FnMut(&mut Self, EntryRef),
    ) {
        let mut rest = std::mem::take(&mut self.buffers.entries);
        // Its own proposals' shards hold their requests.
        let is_own = self.bundles[handle].id.node == self.me.0;
        self.bundles.attach_where(handle, &mut rest, |ahead, at, entry| {
            match is_own {
                true => self.logs.warm_work(ahead, |it| it.shard, |_| {}),
                false => self.logs.warm_shards(ahead, |it| it.shard),
            }
            may_be_alone(entry).then(|| self.logs.vote_alone(entry.shard, entry.slot, at))?
        });
        self.visit_entries(handle, rest, Parts::SLOTS, attach);
    }

    /// Returns `false` if the slot is open, and the entry is not accepted in it.
    fn attach_fast_entry(&mut self, at: EntryRef, promise: Ballot, is_acceptable: bool) -> bool {
        let &state::Entry { shard, slot, .. } = self.bundles.entry(at);
        let Some(instance) = self.logs.open(shard, slot, self.now) else {
            self.bundles[at.bundle].spoil(at.index);
            return true;
        };
        self.bundles.attach(at);
        if is_acceptable && instance.is_untouched() {
            instance.accept_fast(at, promise);
            return true;
        }
        instance.others.push(at);
        // The report of this conflict will quote it.
        instance.fast.into_iter().for_each(|rival| self.bundles.warm_value(rival));
        if promise == Ballot::NONE || !self.settings.has(Bug::BareEdgeAfterConflict) {
            self.bundles[at.bundle].spoil(at.index);
        }
        false
    }

    /// Tells the delegate that its first ballot is promised, and its value accepted.
    fn acknowledge_backup(&mut self, handle: Handle, delegate: NodeId) {
        let refused = self.buffers.copy(self.bundles[handle].spoiled().bytes());
        let accepted = Accepted { id: self.bundles[handle].id, refused: List::new(&refused) };
        if delegate == self.me {
            self.on_accepted(self.me, accepted);
        } else {
            self.outbox.await_log();
            self.outbox.send(delegate, &accepted);
        }
        self.buffers.give_back(refused);
    }

    /// Gains the evidence that `edge` stands for, and plays this replica's next part in the graph.
    fn follow_edge(&mut self, handle: Handle, from: NodeId, edge: u16, spoiled: List<'_, u16>) {
        let Some(charter) = self.bundles[handle].charter.clone() else { return };
        let bundle = &mut self.bundles[handle];
        let route = route_of(bundle, &charter);
        let edges = &route.strategy().edges;
        if edges.get(usize::from(edge)).is_some_and(|edge| (edge.from, edge.to) == (from, self.me))
        {
            bundle.edges_done[usize::from(edge)] = true;
            bundle.spoil_all(spoiled);
            let seen = bundle.seen | route.acceptors(EdgeId(edge));
            if std::mem::replace(&mut bundle.seen, seen) != seen {
                let (id, spoiled) = (bundle.id, bundle.spoiled());
                self.outbox.log_lazily(&Witnessed { id, seen: seen.0, spoiled });
            }
        }
        let is_ready = |edge: &Edge, done: &[bool]| edge.after.iter().all(|id| done[id.index()]);
        send_edges(bundle, route, self.me, &mut self.outbox, is_ready);

        if route.strategy().delegate == self.me {
            let mut inbound =
                edges.iter().zip(&bundle.edges_done).filter(|(edge, _)| edge.to == self.me);
            let is_complete = inbound.all(|(_, done)| *done);
            let spoiled = self.buffers.copy(bundle.take_newly_spoiled().bytes());
            self.abandon(handle, List::new(&spoiled).iter());
            self.buffers.give_back(spoiled);
            if is_complete {
                self.commit(handle);
            }
        }
    }

    /// Every edge into the delegate has arrived, which the table's check has shown to meet the
    /// requirement, for each entry that is not spoiled.
    fn commit(&mut self, handle: Handle) {
        let bundle = &mut self.bundles[handle];
        if bundle.undecided.iter().all(|index| bundle.entries[usize::from(index)].is_spoiled()) {
            return;
        }
        // The delegate is a witness too: its own evidence is on disk before anybody hears.
        self.outbox.await_log();
        let (id, except) = (bundle.id, bundle.spoiled());
        self.outbox.broadcast(self.view.peers, &Commit { id, except });
        for &(via, to) in &self.view.detours {
            self.outbox.send(via, &PassOn { id, to: to.0, except });
        }
        self.decide(handle, |bundle, index| !bundle.entries[usize::from(index)].is_spoiled());
    }

    /// A bundle has settled before its graph was through. Replicas further on still need it.
    pub(crate) fn relay_payload_left(&mut self, handle: Handle) {
        let bundle = &mut self.bundles[handle];
        let Some(charter) = bundle.charter.take() else { return };
        let route = route_of(bundle, &charter);
        let mut edges = route.strategy().edges.iter().zip(&bundle.edges_done);
        if edges.any(|(edge, done)| edge.from == self.me && edge.payload && !done) {
            for index in bundle.indices() {
                bundle.spoil(index);
            }
            send_edges(bundle, route, self.me, &mut self.outbox, |edge, _| edge.payload);
        }
    }

    /// Gives up the fast path for the bundles that commit here, if their graph cannot be trusted.
    pub(crate) fn abandon_broken_routes(&mut self) {
        let mut walk = None;
        while let Some(handle) = self.bundles.after(walk) {
            walk = Some(handle);
            let bundle = &self.bundles[handle];
            let Some(charter) = &bundle.charter else { continue };
            let route = route_of(bundle, charter);
            if route.strategy().delegate == self.me && !works(route, self.me, &self.links) {
                self.abandon(handle, bundle.indices());
            }
        }
    }
}

/// The replicas that get a payload straight from its proposer, outside the graph: those that the
/// graph leaves out, and with backup requirements all that it reaches through a relay.
pub fn copy_targets(charter: &Charter, plan: u8, proposer: NodeId, view: &View) -> ReplicaSet {
    let edges = charter.route(plan, proposer).into_iter().flat_map(|route| &route.strategy().edges);
    let reached = edges.filter(|edge| edge.payload && (edge.from == proposer || !charter.backup));
    view.heard - reached.map(|edge| edge.to).collect()
}

fn route_of<'a>(bundle: &Bundle, charter: &'a Charter) -> &'a Route {
    let Kind::Fast { plan, .. } = bundle.kind else {
        unreachable!("only a fast bundle has a graph")
    };
    charter
        .route(plan, NodeId(bundle.id.node))
        .expect("a bundle holds a charter only for its route")
}

/// Sends the edges from `me` that have not left and are ready.
fn send_edges(
    bundle: &mut Bundle,
    route: &Route,
    me: NodeId,
    outbox: &mut Outbox,
    is_ready: impl Fn(&Edge, &[bool]) -> bool,
) {
    let Kind::Fast { epoch, plan } = bundle.kind else { return };
    for (edge, number) in route.strategy().edges.iter().zip(0..) {
        if edge.from != me
            || bundle.edges_done[usize::from(number)]
            || !is_ready(edge, &bundle.edges_done)
        {
            continue;
        }
        bundle.edges_done[usize::from(number)] = true;
        let (id, spoiled) = (bundle.id, bundle.spoiled());
        outbox.await_log();
        if edge.payload {
            let spread =
                Spread { id, epoch, plan, edge: number, spoiled, entries: bundle.packed() };
            outbox.send(edge.to, &bundle.payload.within(spread));
        } else {
            outbox.send(edge.to, &Evidence { id, edge: number, spoiled });
        }
    }
}
