//! Placement against trying every set of regions.

use kcensus_solver::{
    Baseline, Clients, Deployment, Options, Score, Selection, Topology, Wishes, floors, place,
    solve,
};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::networks::options;

fn random_case(seed: u64) -> (Topology, Wishes) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let (regions, spread) = (rng.random_range(3..=8), if seed.is_multiple_of(2) { 4 } else { 100 });
    let mut file = String::from("from,to,one_way_ms\n");
    for (a, b) in (0..regions).flat_map(|a| (0..regions).map(move |b| (a, b))) {
        let ms = if rng.random_bool(0.05) {
            "-".to_owned()
        } else {
            rng.random_range(1..spread).to_string()
        };
        file += &format!("r{a},r{b},{ms}\n");
    }
    let clients = Vec::from_iter(rng.random_bool(0.3).then(|| "r1".to_owned()));
    let wishes = Wishes {
        replicas: rng.random_range(1..regions),
        selection: Selection {
            clients,
            f: rng.random_bool(0.2).then_some(0),
            ..Selection::default()
        },
        weights: (1..regions).map(|r| (format!("r{r}"), rng.random_range(0..4).into())).collect(),
        hop_us: rng.random_range(0..2) * 1000,
    };
    (Topology::parse(file.as_bytes(), None).unwrap(), wishes)
}

fn best_of_all(topology: &Topology, wishes: &Wishes, options: &Options) -> Option<Score> {
    let regions = topology.regions();
    let sets =
        (0u32..1 << regions.len()).filter(|hosts| hosts.count_ones() as usize == wishes.replicas);
    let scores = sets.filter_map(|hosts| {
        let clients =
            (0..regions.len()).filter(|r| hosts >> r & 1 == 0).map(|r| regions[r].clone());
        let selection = Selection { clients: clients.collect(), ..wishes.selection.clone() };
        let mut deployment = Deployment::new(topology, &selection).unwrap();
        deployment.weigh(&wishes.weights).unwrap();
        deployment.network.hop_us = wishes.hop_us;
        let is_allowed =
            wishes.selection.clients.iter().all(|barred| selection.clients.contains(barred));
        Some(solve(&deployment.as_run(), options).ok().filter(|_| is_allowed)?.score)
    });
    scores.min_by(|a, b| a.partial_cmp(b).unwrap())
}

#[test]
fn placement_equals_brute_force_or_proves_its_gap() {
    let mut cut_short = 0;
    for seed in 0..200 {
        let (topology, wishes) = random_case(seed);
        for options in ["mean", "p50", "max"].map(options) {
            let best = best_of_all(&topology, &wishes, &options);
            let found = place(&topology, &wishes, &options).ok();
            assert!(found.iter().all(|found| found.bound_us.is_none()));
            let score =
                found.map(|found| solve(&found.deployment.as_run(), &options).unwrap().score);
            assert_eq!(score, best, "seed {seed}, {}", options.objective);

            let hasty = place(&topology, &wishes, &Options { step_limit: 0, ..options }).ok();
            assert_eq!(hasty.is_some(), best.is_some(), "seed {seed}");
            if let Some(bound_us) = hasty.and_then(|hasty| hasty.bound_us) {
                assert!(bound_us <= best.unwrap().objective_us, "seed {seed}");
                cut_short += 1;
            }
        }
    }
    assert!(cut_short > 300);
}

#[test]
fn no_protocol_commits_below_the_floor_in_any_placement() {
    let world = Topology::built_in("aws-random-31").unwrap();
    let five =
        Wishes { replicas: 5, selection: Selection::default(), weights: Vec::new(), hop_us: 0 };
    let mut clients_at_the_floor = 0;
    for (topology, wishes) in (0..200).map(random_case).chain([(world, five)]) {
        let Ok(placement) = place(&topology, &wishes, &Options::default()) else { continue };
        let network = placement.deployment.as_run();
        let floors_us = floors(&network).unwrap();
        let rivals =
            Baseline::ALL.map(|b| b.predict(&network, Clients::AsDesigned).unwrap().latencies_us);
        let own = solve(&network, &Options::default()).unwrap().latencies_us;
        for (node, latency_us) in rivals.iter().chain([&own]).flat_map(|us| us.iter().enumerate()) {
            let (Some(latency_us), floor_us) = (*latency_us, floors_us[node].unwrap()) else {
                continue;
            };
            assert!(latency_us >= floor_us, "node {node} in {network:?}");
            clients_at_the_floor += usize::from(node >= network.replicas && latency_us == floor_us);
        }
    }
    assert!(clients_at_the_floor > 100);
}

#[test]
fn impossible_wishes_name_the_limit() {
    let topology = Topology::built_in("aws-nh-7").unwrap();
    for (replicas, f, cause) in [
        (0, None, "at least 1"),
        (8, None, "7 regions can host"),
        (64, None, "limit of 63"),
        (3, Some(2), "f = 2 needs at least 5 replicas"),
    ] {
        let wishes = Wishes {
            replicas,
            selection: Selection { f, ..Selection::default() },
            weights: Vec::new(),
            hop_us: 0,
        };
        let error = place(&topology, &wishes, &Options::default()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
