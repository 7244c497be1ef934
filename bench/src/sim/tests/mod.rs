mod checks;
mod found;
mod garbled;
mod listeners;
mod load;
#[cfg(feature = "mutants")]
mod mutants;
mod races;
mod recoveries;
mod replacements;
mod scenarios;
mod script;
mod slow;

use kcensus_engine::consensus::Branch;

use super::coverage::Ordeal;
use super::exhaustive::{Check, census};
use super::{Coverage, Options, run, soak};

/// These always run. The rarest branches take about a thousand seeds each, so a few more may follow.
const SEEDS: u64 = 2_000;
const MOST_SEEDS: u64 = 8_000;

#[test]
fn the_fixed_seeds_pass_and_take_every_rare_branch() {
    let (mut coverage, mut failures) = (Coverage::default(), Vec::new());
    let jobs = std::thread::available_parallelism().unwrap();
    soak(0..MOST_SEEDS, jobs, Options::default(), |report| {
        coverage.add(&report.coverage);
        failures.extend(report.verdict.err().map(|it| format!("seed {}: {it:#}", report.seed)));
        report.seed < SEEDS
            || coverage.ordeals.len() < Ordeal::COUNT
            || coverage.branches.values().any(|count| *count == 0)
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let missed: Vec<_> = Branch::ALL.iter().filter(|it| coverage.branches[it] == 0).collect();
    assert!(missed.is_empty(), "no seed took {missed:?}");
    assert_eq!(coverage.ordeals.len(), Ordeal::COUNT, "seeds met only {:?}", coverage.ordeals);
    let Coverage { commits_adopted, replied, not_applied, unknown, .. } = coverage;
    assert!(commits_adopted > 0 && not_applied > 0 && unknown > 0, "{coverage:?}");
    assert!(replied > 2 * (not_applied + unknown), "most requests should succeed: {coverage:?}");
}

#[test]
fn a_seed_gives_the_same_trace_twice() {
    let trace = |seed| run(seed, Options { trace: true, planted: None }).trace;
    for seed in 0..20 {
        let first = trace(seed);
        assert!(first.contains(" answers request "), "{first}");
        assert!(first == trace(seed) && first != trace(seed + 1), "seed {seed}");
    }
}

#[test]
fn every_order_of_events_is_safe_within_the_quick_bounds() {
    for check in Check::QUICK {
        let explored = check.run(None).unwrap_or_else(|error| panic!("{check}: {error:#}"));
        assert!(explored.states > 100, "{check} hardly moved: {explored:?}");
    }
}

#[test]
fn a_committed_value_alone_survives_any_census() {
    for (replicas, f, tables) in [(5, 2, 60), (7, 3, 4)] {
        let enumerated = census::enumerate(replicas, f, tables, None).unwrap();
        assert!(enumerated.narrow_pairs > 0, "no two quorums shared a single replica");
    }
}
