//! The networks that tests plan for.

use kcensus_solver::{
    Deployment, Latencies, Network, NodeId, Objective, Options, Selection, Topology,
};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub fn built_in(name: &str, first: Option<usize>) -> Network {
    let selection = Selection { first, ..Selection::default() };
    Deployment::new(&Topology::built_in(name).unwrap(), &selection).unwrap().network
}

pub fn options(objective: &str) -> Options {
    Options { objective: objective.parse::<Objective>().unwrap(), ..Options::default() }
}

pub fn nodes(network: &Network) -> impl Iterator<Item = NodeId> + Clone + use<> {
    (0..network.latencies.nodes() as u8).map(NodeId)
}

/// Latencies that are tied, instant, lopsided or broken, with every option in play.
pub fn random(seed: u64, most_nodes: usize) -> Network {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let nodes = rng.random_range(1..=most_nodes).max(rng.random_range(1..=most_nodes));
    let replicas = nodes - rng.random_range(0..=2).min(nodes - 1);
    let spread = *[2, 5, 20, 1000].choose(&mut rng).unwrap();
    let broken_share = *[0.0, 0.0, 0.15].choose(&mut rng).unwrap();
    let on_a_line = rng.random_bool(0.5);
    let places: Vec<u32> = (0..nodes).map(|_| rng.random_range(0..spread * 3)).collect();
    let mut latencies = Latencies::from_fn(nodes, |a, b| {
        let apart_us = if on_a_line { places[a].abs_diff(places[b]) } else { 0 };
        (!rng.random_bool(broken_share)).then(|| apart_us + rng.random_range(0..spread))
    });
    if rng.random_bool(0.5) {
        let get =
            |a: usize, b: usize| latencies.get(NodeId(a.min(b) as u8), NodeId(a.max(b) as u8));
        latencies = Latencies::from_fn(nodes, get);
    }
    let mut network = Network::new(latencies, replicas);
    if rng.random_bool(0.3) {
        network.f = rng.random_range(0..=network.f);
    }
    if network.f > 0 && rng.random_bool(0.3) {
        network.down.insert(NodeId(rng.random_range(0..replicas as u8)));
    }
    if rng.random_bool(0.5) {
        let weights = [Some(0), Some(1), Some(1), Some(2), Some(7), None];
        network.weights.fill_with(|| *weights.choose(&mut rng).unwrap());
    }
    network.hop_us = *[0, 0, 1, 3].choose(&mut rng).unwrap();
    network.relayed_replies = rng.random_bool(0.7);
    if replicas == 2 {
        network.f = rng.random_range(0..=1);
    }
    network
}

/// Those of the first `count` random networks in which every proposer can reach every live replica.
pub fn connected(count: u64, most_nodes: usize) -> impl Iterator<Item = (u64, Network)> {
    let is_connected = |network: &Network| {
        let shortest = crate::brute_force::shortest_us(network);
        let linked = |a: NodeId, b: NodeId| shortest[a.index()][b.index()].is_some();
        let answered = |a| network.live().iter().any(|r| network.link_us(r, a).is_some());
        nodes(network)
            .all(|a| answered(a) && network.live().iter().all(|r| linked(a, r) && linked(r, a)))
    };
    (0..count)
        .map(move |seed| (seed, random(seed, most_nodes)))
        .filter(move |(_, n)| is_connected(n))
}
