//! Runs one seed, or many.

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use kcensus_engine::consensus::Bug;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::cluster::Cluster;
use super::coverage::Coverage;
use super::coverage::Ordeal;
use super::redis::Recorder;
use super::scenario::Scenario;
use super::trace::Trace;

thread_local! {
    static RUNNING: Cell<Option<u64>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub trace: bool,
    /// Has an effect only with the `mutants` feature.
    pub planted: Option<Bug>,
}

pub struct Report {
    pub seed: u64,
    /// The check that did not hold.
    pub verdict: Result<()>,
    pub coverage: Coverage,
    /// Empty unless it was asked for.
    pub trace: String,
}

/// The seed that this thread is running, for a panic's message.
pub fn running_seed() -> Option<u64> {
    RUNNING.get()
}

pub fn run(seed: u64, options: Options) -> Report {
    RUNNING.set(Some(seed));
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut cluster = Cluster::<Recorder>::new(Scenario::draw(&mut rng, options.planted), rng);
    cluster.world.trace = Trace::new(options.trace);
    cluster.world.note(format_args!("seed {seed}: {}", cluster.scenario));
    let verdict = cluster.run();
    cluster.world.ids().into_iter().for_each(|id| cluster.count_branches(id));
    let Cluster { mut world, mut coverage, scenario, .. } = cluster;
    if world.network.overtakings > 0 {
        coverage.note(Ordeal::FrameOvertaken);
    }
    if world.network.longest_lag > scenario.settings.ping_interval {
        coverage.note(Ordeal::LinkLagged);
    }
    coverage.add_history(world.history());
    coverage.commits_adopted = world.ledger.commits_adopted();
    RUNNING.set(None);
    Report { seed, verdict, coverage, trace: world.trace.take() }
}

/// Runs `seeds` on `jobs` threads, and hands over each report for as long as `goes_on` says so.
pub fn soak(
    seeds: Range<u64>,
    jobs: NonZeroUsize,
    options: Options,
    goes_on: impl FnMut(Report) -> bool + Send,
) {
    let (next, goes_on) = (AtomicU64::new(seeds.start), Mutex::new(goes_on));
    let take = || next.fetch_update(Relaxed, Relaxed, |seed| (seed < seeds.end).then(|| seed + 1));
    let work = || {
        while let Ok(seed) = take() {
            let report = run(seed, options);
            if !goes_on.lock().is_ok_and(|mut goes_on| goes_on(report)) {
                next.store(seeds.end, Relaxed);
            }
        }
    };
    std::thread::scope(|scope| (0..jobs.get()).for_each(|_| drop(scope.spawn(work))));
}
