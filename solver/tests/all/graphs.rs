//! What replicas rely on in a table: its graphs, its trimmed requirements, and its errors.

use kcensus_solver::{
    Latencies, Network, NodeId, Options, Plan, ReplicaSet, Requirement, SolveError, Strategy,
    Table, predict, solve,
};

use crate::brute_force::shortest_us;
use crate::networks::{built_in, connected, nodes, random};

fn plans() -> impl Iterator<Item = (Network, Plan)> {
    let measured = ["aws-nh-7", "aws-ea-7", "aws-eu-7", "aws-na-7", "aws-random-31"]
        .map(|n| built_in(n, None));
    let with_clients = Network::new(built_in("aws-random-31", None).latencies, 7);
    let networks =
        connected(600, 12).map(|(_, network)| network).chain(measured).chain([with_clients]);
    networks.map(|network| (network.clone(), solve(&network, &Options::default()).unwrap()))
}

/// Delivers messages in order of time, as replicas would. Returns when the delegate has them all,
/// having checked that it then knows all that the requirement asks.
fn simulate_us(network: &Network, strategy: &Strategy) -> u32 {
    let Strategy { proposer, delegate, edges, requirement } = strategy;
    let blank = vec![ReplicaSet::EMPTY; network.replicas];
    let mut delivered: Vec<Option<Vec<ReplicaSet>>> = vec![None; edges.len()];
    let (mut unsent, mut in_flight): (Vec<usize>, Vec<_>) =
        ((0..edges.len()).collect(), Vec::new());
    let (mut holders, mut now_us) = (vec![*proposer], 0);
    let knowledge = |node: NodeId, ids: Vec<usize>, delivered: &[Option<Vec<ReplicaSet>>]| {
        let mut seen = blank.clone();
        let mut own = ReplicaSet::of(node);
        for id in ids {
            for (known, &carried) in seen.iter_mut().zip(delivered[id].as_ref()?) {
                *known |= carried;
                own |= carried;
            }
        }
        if network.live().contains(node) {
            seen[node.index()] |= own;
        }
        Some(seen)
    };
    loop {
        let awaited = (0..edges.len()).filter(|&id| edges[id].to == *delegate).collect();
        if let Some(seen) = knowledge(*delegate, awaited, &delivered) {
            assert!(holders.contains(delegate) && requirement.is_met_by(&seen));
            return now_us;
        }
        unsent.retain(|&id| {
            let edge = &edges[id];
            let after = edge.after.iter().map(|id| id.index()).collect();
            let seen =
                knowledge(edge.from, after, &delivered).filter(|_| holders.contains(&edge.from));
            let arrival_us = now_us + network.link_us(edge.from, edge.to).unwrap();
            seen.map(|seen| in_flight.push((arrival_us, id, seen))).is_none()
        });
        in_flight.sort_by(|a, b| b.cmp(a));
        let (arrival_us, id, seen) = in_flight.pop().expect("the graph stalls");
        (now_us, delivered[id]) = (arrival_us, Some(seen));
        holders.extend(edges[id].payload.then_some(edges[id].to));
    }
}

#[test]
fn each_graph_takes_exactly_the_planned_time() {
    for (network, plan) in plans() {
        let shortest = shortest_us(&network);
        for strategy in plan.table.strategies() {
            let (g, p) = (strategy.delegate, strategy.proposer);
            let relayed_us = shortest[g.index()][p.index()];
            let reply_us = if network.relayed_replies { relayed_us } else { network.link_us(g, p) };
            let latency_us = simulate_us(&network, strategy) + reply_us.unwrap();
            assert_eq!(Some(latency_us), plan.latencies_us[p.index()], "{p} in {network:?}");
        }
        assert_eq!(predict(&plan.table, &network), plan.latencies_us);
        let mut weighted = nodes(&network).map(|node| (node, network.weights[node.index()]));
        assert!(
            weighted.all(|(node, weight)| plan.table.route(node).is_some() == weight.is_some())
        );
        let hubs = plan.table.hubs();
        assert_eq!(
            (hubs.iter().copied().collect(), hubs.len()),
            (network.live(), network.live().len())
        );
    }
}

#[test]
fn the_payload_reaches_every_live_replica_once_and_directly_where_it_can() {
    for (network, plan) in plans() {
        for route in plan.table.routes() {
            let Strategy { proposer, edges, .. } = route.strategy();
            let payloads = || edges.iter().filter(|edge| edge.payload);
            let mut reached: Vec<NodeId> = payloads().map(|edge| edge.to).collect();
            reached.sort();
            assert_eq!(reached, network.live().without(*proposer).iter().collect::<Vec<_>>());
            for edge in payloads().filter(|edge| !route.needed().contains(edge.to)) {
                assert!(edge.after.is_empty());
                assert!(edge.from == *proposer || network.link_us(*proposer, edge.to).is_none());
            }
        }
    }
}

#[test]
fn no_fact_is_left_that_could_be_dropped() {
    for (network, plan) in plans() {
        for Strategy { proposer, delegate, requirement, .. } in plan.table.strategies() {
            let rivals = || plan.table.strategies().filter(|rival| rival.proposer != *proposer);
            for (w, x) in requirement
                .quorum()
                .iter()
                .flat_map(|w| requirement.of(w).iter().map(move |x| (w, x)))
            {
                let mut sets = requirement.by_witness().to_vec();
                sets[w.index()] = sets[w.index()].without(x);
                if w == x {
                    sets.iter_mut().for_each(|set| *set = set.without(x));
                    sets[w.index()] = ReplicaSet::EMPTY;
                }
                let less = Requirement::new(sets);
                let is_safe = less.is_valid(network.f)
                    && rivals().all(|rival| less.is_compatible(&rival.requirement, network.f));
                assert!(
                    !is_safe || (w, x) == (*delegate, *delegate),
                    "{w} need not see {x} for {proposer}"
                );
            }
        }
    }
}

#[test]
fn a_write_among_31_replicas_costs_under_three_messages_each() {
    let plan = solve(&built_in("aws-random-31", None), &Options::default()).unwrap();
    let commit_notices = 30;
    let messages: usize = plan.table.strategies().map(|s| s.edges.len() + commit_notices).sum();
    assert!(messages < 3 * 31 * 31, "{messages} messages for 31 writes");
}

#[test]
fn an_old_table_is_priced_under_new_latencies() {
    let (a, b, c) = (NodeId(0), NodeId(1), NodeId(2));
    let mut network = Network::new(Latencies::from_fn(3, |x, y| Some(10 * (x + y) as u32)), 3);
    let table = solve(&network, &Options::default()).unwrap().table;
    assert_eq!(predict(&table, &network), [Some(20), Some(20), Some(40)]);
    assert_eq!(table.hubs(), [a, b, c]);
    network.latencies.set(a, c, Some(500));
    assert_eq!(predict(&table, &network), [Some(20), Some(20), Some(520)]);
    network.latencies.set(a, c, None);
    assert_eq!(predict(&table, &network), [Some(20), Some(20), None]);
    network.latencies.set(a, c, Some(20));
    network.down.insert(b);
    assert_eq!(predict(&table, &network), [None, None, Some(40)]);
}

#[test]
fn two_replicas_with_an_f_of_one_both_witness_every_write() {
    let mut gateways = 0;
    for (network, plan) in plans().filter(|(n, _)| (n.replicas, n.f) == (2, 1)) {
        let strategies: Vec<Strategy> = plan.table.strategies().cloned().collect();
        assert!(strategies.iter().all(|s| s.requirement.quorum() == network.live()));
        gateways += strategies.iter().filter(|s| s.proposer != s.delegate).count();
        Table::check(2, 0, strategies, Vec::new()).unwrap();
    }
    assert!(gateways > 5);

    let pair = Network { f: 1, ..Network::new(Latencies::from_fn(2, |_, _| Some(1)), 2) };
    let error = |network: Network| solve(&network, &Options::default()).unwrap_err();
    let (down, latencies) = (ReplicaSet::first(1), Latencies::new(2));
    assert_eq!(error(Network { down, ..pair.clone() }), SolveError::TooManyDown { down: 1, f: 0 });
    assert_eq!(error(Network { latencies, ..pair }), SolveError::Partitioned { needed: 2 });
    for (replicas, f) in [(0, 0), (1, 1), (2, 2), (3, 2), (4, 2)] {
        assert!(Table::check(replicas, f, Vec::new(), Vec::new()).is_err());
    }
}

#[test]
fn what_cannot_be_solved_is_an_error() {
    let error = |network: Network| solve(&network, &Options::default()).unwrap_err();
    let five = Network::new(Latencies::from_fn(6, |_, _| Some(1)), 5);
    let pairs = Latencies::from_fn(6, |a, b| (a / 2 == b / 2).then_some(1));
    let lone = Latencies::from_fn(6, |a, _| (a != 4).then_some(1));
    let down = ReplicaSet::first(3);
    assert_eq!(
        error(Network { f: 3, ..five.clone() }),
        SolveError::Tolerance { replicas: 5, f: 3 }
    );
    assert_eq!(error(Network { down, ..five.clone() }), SolveError::TooManyDown { down: 3, f: 2 });
    assert_eq!(error(Network::new(pairs, 5)), SolveError::Partitioned { needed: 3 });
    assert_eq!(error(Network::new(lone, 5)), SolveError::Unreachable(NodeId(4)));
    assert_eq!(error(Network { replicas: 7, ..five.clone() }), SolveError::Size);
    assert_eq!(error(Network { weights: Vec::new(), ..five }), SolveError::Size);
    assert_eq!(error(Network::new(Latencies::new(64), 64)), SolveError::Size);
    assert_eq!(error(Network::new(Latencies::new(0), 0)), SolveError::Size);
    let line = Latencies::from_fn(5, |a, b| (a.abs_diff(b) == 1).then_some(u32::MAX));
    assert_eq!(error(Network::new(line, 5)), SolveError::TooFar);
}

#[test]
fn those_who_can_still_commit_get_a_plan() {
    let mut dropped = 0;
    for seed in 0..1500 {
        let mut network = random(seed, 8);
        let lost = NodeId(seed as u8 % 4);
        for other in nodes(&network) {
            let (from, to) = if seed % 3 == 0 { (lost, other) } else { (other, lost) };
            network.latencies.set(from, to, None);
        }
        let weights = network.weights.clone();
        if network.drop_unreachable().is_ok() {
            let plan = solve(&network, &Options::default()).unwrap();
            assert_eq!(predict(&plan.table, &network), plan.latencies_us, "seed {seed}");
            dropped += usize::from(weights != network.weights);
        }
    }
    assert!(dropped > 300);
}
