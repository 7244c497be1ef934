//! `kcensus sim`: runs the fault simulator.

use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Instant;

use anyhow::{Context, bail};
use kcensus_bench::sim::exhaustive::{Check, census};
use kcensus_bench::sim::{self, Coverage, Options};
use serde_json::json;

use crate::output;

/// Each job is a thread.
const MAX_JOBS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Run the real front, protocol, store and log under seeded faults, in virtual time, and check every guarantee
#[derive(clap::Args)]
pub struct Args {
    /// The first seed
    #[arg(long, default_value_t = 0, value_name = "S")]
    seed: u64,
    /// How many seeds to run [default: 1000, or 1 with --trace]
    #[arg(long, value_name = "N")]
    runs: Option<NonZeroU64>,
    /// How many seeds to run at once [default: one per core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Print every message, request and fault, with its time in milliseconds
    #[arg(long, conflicts_with_all = ["json", "jobs"])]
    trace: bool,
    /// Go on after a seed has failed
    #[arg(long)]
    keep_going: bool,
    /// Instead of seeds, try every order of events in small clusters, and enumerate the census
    #[arg(long, exclusive = true)]
    exhaustive: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.exhaustive {
        return exhaust();
    }
    let runs = args.runs.map_or(if args.trace { 1 } else { 1000 }, NonZeroU64::get);
    let end = args.seed.checked_add(runs).context("--seed plus --runs must be below 2^64")?;
    let cores = std::thread::available_parallelism().ok().filter(|_| !args.trace);
    let jobs = args.jobs.or(cores).unwrap_or(NonZeroUsize::MIN).min(MAX_JOBS);
    name_seed_in_panics();

    let (began, mut coverage) = (Instant::now(), Coverage::default());
    let (mut passed, mut failed, mut printed) = (0u64, Vec::new(), Ok(()));
    sim::soak(args.seed..end, jobs, Options { trace: args.trace, planted: None }, |report| {
        coverage.add(&report.coverage);
        if args.trace {
            printed = output::line(report.trace.trim_end());
        }
        match report.verdict {
            Ok(()) => passed += 1,
            Err(error) => {
                output::note(format_args!("seed {} failed: {error:#}", report.seed));
                failed.push(report.seed);
            }
        }
        printed.is_ok() && (failed.is_empty() || args.keep_going)
    });
    printed?;
    failed.sort_unstable();
    let seconds = began.elapsed().as_secs_f64();
    if args.json {
        output::json(&summary(passed, &failed, seconds, &coverage))?;
    } else {
        let Coverage { replied, not_applied, unknown, .. } = coverage;
        output::line(format_args!(
            "{passed} seeds passed and {} failed in {seconds:.1} s; requests: {replied} answered, \
             {not_applied} not applied, {unknown} unknown",
            failed.len()
        ))?;
    }
    match failed.first() {
        Some(&seed) => bail!("a check did not hold; {}", replay(seed)),
        None => Ok(()),
    }
}

fn exhaust() -> anyhow::Result<()> {
    for (replicas, f, tables) in census::DEEP {
        let census::Enumerated { censuses, narrow_pairs } =
            census::enumerate(replicas, f, tables, None)?;
        output::line(format_args!(
            "{replicas} replicas, f = {f}, {tables} tables: {censuses} censuses; \
             {narrow_pairs} pairs of quorums share one replica"
        ))?;
    }
    for check in Check::QUICK.iter().chain(Check::DEEP) {
        let explored = check.run(None).with_context(|| check.to_string())?;
        output::line(format_args!("{check}: {} states", explored.states))?;
    }
    Ok(())
}

fn summary(passed: u64, failed: &[u64], seconds: f64, coverage: &Coverage) -> serde_json::Value {
    let Coverage { branches, ordeals, commits_adopted, replied, not_applied, unknown } = coverage;
    let branches = branches.iter().map(|(branch, count)| (format!("{branch:?}"), json!(count)));
    let ordeals = ordeals.iter().map(|(ordeal, count)| (format!("{ordeal:?}"), json!(count)));
    json!({
        "passed": passed,
        "failed_seeds": failed,
        "seconds": seconds,
        "requests": { "answered": replied, "not_applied": not_applied, "unknown": unknown },
        "commits_adopted": commits_adopted,
        "branches": branches.collect::<serde_json::Map<_, _>>(),
        "ordeals": ordeals.collect::<serde_json::Map<_, _>>(),
    })
}

fn replay(seed: u64) -> String {
    format!("replay it with: kcensus sim --seed {seed} --runs 1 --trace")
}

/// An assertion of the core that fails is a failed check too.
fn name_seed_in_panics() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if let Some(seed) = sim::running_seed() {
            output::note(format_args!("seed {seed} failed; {}", replay(seed)));
        }
    }));
}
