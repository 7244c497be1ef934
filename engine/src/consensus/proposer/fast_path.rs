//! The fast path (paper, sections 4.2 and 4.3): a bundle travels its proposer's graph, and the delegate
//! commits when the evidence is in. An edge's id stands for evidence, but not for the entries that
//! it lists as spoiled.

use std::sync::Arc;

use kcensus_codec::ids::Epoch;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Commit, Evidence, PassOn, Spread};
use kcensus_solver::{EdgeId, Route};

use super::Proposer;
use crate::consensus::acceptor::Acceptor;
use crate::consensus::bundles::{Bundle, EntryRef};
use crate::consensus::configuration::Configuration;
use crate::consensus::context::Context;
use crate::consensus::shard_table::Handle;
use crate::protocol::{NodeId, Outbox, ReplicaSet};

impl Proposer {
    /// Takes up this replica's part in the graph of a bundle that has just been loaded.
    pub fn join_graph(
        &mut self,
        cx: &Context<impl Default>,
        handle: Handle,
        (epoch, plan): (Epoch, u8),
    ) {
        let proposer = NodeId(cx.bundles[handle].id.node);
        let flight = self.flights.entry(handle);
        if let Some(config) = cx.config.at(epoch)
            && let Some(route) = config.route(plan, proposer)
        {
            flight.edges_done.resize(route.strategy().edges.len(), false);
            flight.graph = Some((Arc::clone(config), plan));
        }
    }

    /// Gains the evidence that an edge stands for, and plays this replica's next part in the graph.
    pub fn follow_edge(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        handle: Handle,
        (from, edge, spoiled): (NodeId, u16, List<'_, u16>),
    ) {
        let flight = self.flights.entry(handle);
        let Some((config, plan)) = flight.graph.clone() else { return };
        let route = route_of(&cx.bundles[handle], &config, plan);
        let (edges, done) = (&route.strategy().edges, &mut flight.edges_done);
        if edges.get(usize::from(edge)).is_some_and(|edge| (edge.from, edge.to) == (from, cx.me)) {
            done[usize::from(edge)] = true;
            acceptor.witness(cx, handle, route.acceptors(EdgeId(edge)), spoiled);
        }
        for (number, edge) in edges.iter().enumerate() {
            if edge.from == cx.me && !done[number] && edge.after.iter().all(|id| done[id.index()]) {
                done[number] = true;
                let spoiled = acceptor.testify(cx, handle).spoiled();
                send_edge(
                    &cx.bundles[handle],
                    (config.epoch, plan, route),
                    number,
                    spoiled,
                    &mut cx.outbox,
                );
            }
        }
        if route.strategy().delegate != cx.me {
            return;
        }
        let is_complete = edges.iter().zip(&*done).all(|(edge, done)| edge.to != cx.me || *done);
        let spoiled = acceptor.evidence(handle).spoiled().bytes();
        let newly_spoiled =
            spoiled[std::mem::replace(&mut flight.abandoned_bytes, spoiled.len())..].to_vec();
        self.abandon(cx, acceptor, handle, List::new(&newly_spoiled).iter());
        if is_complete {
            commit(cx, acceptor, handle);
        }
    }

    /// Gives up the fast path for the bundles that commit here, if their graph no longer `works`.
    pub fn abandon_broken_routes(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        works: impl Fn(&Route) -> bool,
    ) {
        for handle in cx.bundles.handles().collect::<Vec<_>>() {
            let Some((config, plan)) = &self.flights.entry(handle).graph else { continue };
            let route = route_of(&cx.bundles[handle], config, *plan);
            if route.strategy().delegate == cx.me && !works(route) {
                self.abandon(cx, acceptor, handle, 0..cx.bundles[handle].entries.len() as u16);
            }
        }
    }

    /// Ends this replica's part in a bundle that has settled. Replicas further on in its graph may
    /// still need the payload, which then stands for no evidence.
    pub fn on_settled(&mut self, cx: &mut Context<impl Default>, handle: Handle, bundle: &Bundle) {
        let flight = std::mem::take(self.flights.entry(handle));
        let Some((config, plan)) = &flight.graph else { return };
        let route = route_of(bundle, config, *plan);
        for (number, edge) in route.strategy().edges.iter().enumerate() {
            if edge.from == cx.me && edge.payload && !flight.edges_done[number] {
                let mut all = Vec::new();
                (0..bundle.entries.len() as u16).for_each(|index| index.put(&mut all));
                send_edge(
                    bundle,
                    (config.epoch, *plan, route),
                    number,
                    List::new(&all),
                    &mut cx.outbox,
                );
            }
        }
    }

    /// Takes some entries to the fallback, unless a ballot is under way for them already.
    fn abandon(
        &mut self,
        cx: &mut Context<impl Default>,
        acceptor: &mut Acceptor,
        bundle: Handle,
        indices: impl Iterator<Item = u16>,
    ) {
        for index in indices {
            let entry = *cx.bundles.entry(EntryRef { bundle, index });
            let open =
                entry.is_open.then(|| acceptor.find(cx.shards.work(entry.shard), entry.slot));
            if open.flatten().is_some_and(|open| !open.is_in_ballot()) && !entry.is_decided {
                self.prepare(cx, acceptor, entry.shard, entry.slot);
            }
        }
    }
}

/// Every edge into the delegate has arrived, which the table's check has shown to meet the
/// requirement, for each entry that is not spoiled.
fn commit(cx: &mut Context<impl Default>, acceptor: &Acceptor, handle: Handle) {
    let mut entries = cx.bundles[handle].entries.iter().zip(0..);
    if entries.all(|(entry, index)| entry.is_decided || acceptor.evidence(handle).is_spoiled(index))
    {
        return;
    }
    // The delegate is a witness too. Without its evidence, its report would rule out what it committed.
    let evidence = acceptor.testify(cx, handle);
    let (id, except) = (cx.bundles[handle].id, evidence.spoiled());
    cx.outbox.broadcast(cx.view.peers, &Commit { id, except });
    for &(via, to) in &cx.view.detours {
        cx.outbox.send(via, &PassOn { id, to: to.0, except });
    }
    cx.decide(handle, |index| !evidence.is_spoiled(index));
}

/// The replicas that get a payload straight from this node, outside its graph: those that the graph
/// leaves out, and with backup requirements all that it reaches through a relay.
pub fn copy_targets(cx: &Context<impl Default>, plan: u8) -> ReplicaSet {
    let edges = cx.config.route(plan, cx.me).into_iter().flat_map(|route| &route.strategy().edges);
    let reached = edges.filter(|edge| edge.payload && (edge.from == cx.me || !cx.config.backup));
    cx.view.heard - reached.map(|edge| edge.to).collect()
}

fn route_of<'a>(bundle: &Bundle, config: &'a Configuration, plan: u8) -> &'a Route {
    config
        .route(plan, NodeId(bundle.id.node))
        .expect("a flight holds a configuration only for its route")
}

fn send_edge(
    bundle: &Bundle,
    (epoch, plan, route): (Epoch, u8, &Route),
    number: usize,
    spoiled: List<'_, u16>,
    outbox: &mut Outbox,
) {
    let (id, edge, to) = (bundle.id, number as u16, route.strategy().edges[number].to);
    if route.strategy().edges[number].payload {
        let spread = Spread { id, epoch, plan, edge, spoiled, entries: bundle.packed() };
        outbox.send(to, &bundle.payload.within(spread));
    } else {
        outbox.send(to, &Evidence { id, edge, spoiled });
    }
}
