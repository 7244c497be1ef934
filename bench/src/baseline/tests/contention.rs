//! Random clusters whose clients fight over a few keys.

use kcensus_solver::{Latencies, ReplicaSet};
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use super::*;

/// Set `KCENSUS_BASELINE_SEEDS` for a soak.
const SEEDS: u64 = 400;
const REQUESTS: u32 = 150;

/// With links that ignore the triangle inequality, some replicas down, and some gateways.
fn random_network(random: &mut impl Rng) -> Network {
    let replicas = *[1, 2, 3, 3, 4, 5, 5, 6, 7, 7, 9].choose(random).unwrap();
    let nodes = replicas + random.random_range(0..3);
    let longest_us = *[1000, 5000, 30_000].choose(random).unwrap();
    let latencies = Latencies::from_fn(nodes, |_, _| Some(random.random_range(500..=longest_us)));
    let mut network = Network::new(latencies, replicas);
    if random.random_ratio(1, 4) {
        network.f = random.random_range(0..=network.f);
    }
    if random.random_ratio(1, 3) {
        let down = random.random_range(0..=network.f);
        network.down =
            ReplicaSet::first(replicas).iter().choose_multiple(random, down).into_iter().collect();
    }
    network
}

fn random_ask(random: &mut impl Rng, keys: u32, number: u32) -> Ask {
    let key = random.random_range(0..keys);
    match random.random_range(0..20) {
        0 => Ask::LoggedGet(key),
        1 => Ask::Scan(key),
        2..10 => Ask::Key(key, Command::Get),
        _ if key % 2 == 1 => append(key, number),
        _ => Ask::Key(key, Command::Incr),
    }
}

fn run(rival: Rival, seed: u64) -> (u64, u64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let network = random_network(&mut random);
    let mut cluster = Cluster::new(rival, &network);
    cluster.world.network.jitter_percent = *[0, 30, 300].choose(&mut random).unwrap();
    let nodes: Vec<_> = nodes(&network).collect();
    for &node in &nodes {
        let gathering_us = *[0, 0, 300, 5000].choose(&mut random).unwrap();
        cluster.world.node_mut(node).gathering = Duration::from_micros(gathering_us);
    }
    let keys = *[1, 2, 5, 20].choose(&mut random).unwrap();
    let gap_us = *[2000, 8000, 40_000].choose(&mut random).unwrap();
    let (mut at, mut node) = (START, nodes[0]);
    for number in 0..REQUESTS {
        // Otherwise the same node takes one more request in the same turn.
        if random.random_ratio(2, 3) {
            at = at + Duration::from_micros(random.random_range(0..gap_us));
            node = *nodes.choose(&mut random).unwrap();
        }
        let ask = random_ask(&mut random, keys, number);
        cluster.world.submit(at, node, random.random_range(0..3), ask);
    }
    cluster.finish().unwrap_or_else(|error| panic!("{rival}, seed {seed}: {error:#}"));
    cluster.paths()
}

/// Gives how many commands took the fast path and how many did not, over all seeds.
fn run_all(rival: Rival) -> (u64, u64) {
    let seeds = std::env::var("KCENSUS_BASELINE_SEEDS").map_or(SEEDS, |text| text.parse().unwrap());
    let paths = (0..seeds).map(|seed| run(rival, seed));
    paths.fold((0, 0), |sum, paths| (sum.0 + paths.0, sum.1 + paths.1))
}

fn assert_takes_both_paths(rival: Rival) {
    let (fast, slow) = run_all(rival);
    assert!(fast.min(slow) * 10 > fast + slow, "{rival}: {fast} fast and {slow} slow");
}

#[test]
fn multi_paxos_is_linearizable() {
    assert!(matches!(run_all(Rival::MultiPaxos), (1.., 0)));
}

#[test]
fn epaxos_is_linearizable_on_both_paths() {
    assert_takes_both_paths(Rival::EPaxos);
}

#[test]
fn swiftpaxos_is_linearizable_on_both_paths() {
    assert_takes_both_paths(Rival::SwiftPaxos);
}

#[test]
fn pando_is_linearizable_on_both_paths() {
    assert_takes_both_paths(Rival::Pando);
}
