//! Real processes under kills, pauses, cut links and wipes.
//!
//! A round starts clients in every region, strikes once, demands progress of the nodes that still
//! have a quorum, and heals. Then the replicas must reach one digest with no traffic, and the
//! clients' history, with a last read of every key, must be one that a single server could give.

mod audit;
mod clients;
mod cluster;
mod fault;
mod session;
mod workload;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::local::LocalCluster;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

pub use audit::{Audit, await_equal_digests};
pub use clients::{Clients, Record};
pub use cluster::{servers, start_all, wipe, with_cluster};
pub use fault::Fault;

use crate::check::Outcome;
use crate::experiment::{Progress, Setup};
use crate::interrupt;
use fault::Strike;

/// What `tiny_limits` sets both the checkpoint limit and the retention limit to.
const TINY_LIMIT_BYTES: usize = 16 << 10;

#[derive(Clone, Debug)]
pub struct Settings {
    pub rounds: u32,
    /// Taken in turn.
    pub faults: Vec<Fault>,
    /// Picks victims, moments and commands. Real timing still differs from run to run.
    pub seed: u64,
    /// Makes checkpoints and state transfers happen all the time.
    pub tiny_limits: bool,
    /// For a busy machine: requests wait far longer than they do by default, and no outage is made
    /// to outlast them.
    pub patient: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    /// How many rounds each fault had.
    pub rounds: BTreeMap<&'static str, u32>,
    pub answered: usize,
    pub not_applied: usize,
    pub unknown: usize,
    /// Read again after the last round.
    pub keys: usize,
    pub digest: String,
    pub seconds: f64,
}

/// Runs the rounds on a cluster of `binary`. Fails at the first check that does.
pub fn run(
    binary: &Path,
    setup: &Setup,
    settings: &Settings,
    progress: &Progress,
) -> Result<Summary> {
    ensure!(settings.rounds > 0, "there must be at least one round");
    ensure!(!settings.faults.is_empty(), "there must be at least one fault");
    settings.faults.iter().try_for_each(|fault| fault.check(setup))?;
    let configure = |config: &mut Config| {
        if settings.tiny_limits {
            config.limits.checkpoint_bytes = Some(TINY_LIMIT_BYTES as u64);
            config.limits.retention_bytes = Some(TINY_LIMIT_BYTES);
        }
        if settings.patient {
            be_patient(config);
        }
    };
    with_cluster(binary, setup, configure, |cluster| run_rounds(cluster, settings, progress))
}

/// Keeps a stall of the machine from timing requests out. The clients wait longer still.
pub fn be_patient(config: &mut Config) {
    config.limits.request_timeout_ms = Some(25_000);
}

fn run_rounds(
    cluster: &mut LocalCluster,
    settings: &Settings,
    progress: &Progress,
) -> Result<Summary> {
    let started = Instant::now();
    start_all(cluster)?;
    let mut random = ChaCha8Rng::seed_from_u64(settings.seed);
    let order = cluster.nodes[0].config.clients.order.into();
    let (mut audit, mut summary) = (Audit::new(order), Summary::default());
    for (round, &fault) in (1..=settings.rounds).zip(settings.faults.iter().cycle()) {
        let turn = summary.rounds.entry(fault.name()).or_default();
        let strike = Strike::draw(fault, *turn, cluster, &mut random);
        *turn += 1;
        let title = format!("round {round} of {} ({})", settings.rounds, strike.describe(cluster));
        progress.doing(&title);
        let record =
            run_round(cluster, settings, round, &strike, &mut random).context(title.clone())?;
        await_equal_digests(cluster).context(title.clone())?;
        audit.add(&servers(cluster), &record).context(title.clone())?;
        record.check_answers(cluster, &strike.spared, strike.killed()).context(title.clone())?;
        progress.note(format_args!("{title}: {} requests checked", record.history.len()));
        summary.count(&record);
    }
    summary.keys = audit.read_all_again(&servers(cluster)).context("after the last round")?;
    summary.digest = await_equal_digests(cluster)?;
    summary.seconds = started.elapsed().as_secs_f64();
    Ok(summary)
}

fn run_round(
    cluster: &mut LocalCluster,
    settings: &Settings,
    round: u32,
    strike: &Strike,
    random: &mut impl Rng,
) -> Result<Record> {
    let everyone: Vec<usize> = (0..cluster.nodes.len()).collect();
    let clients = Clients::start(&servers(cluster), round, random.random());
    clients.await_progress(cluster, &everyone).context("before the fault")?;
    pause_up_to(Duration::from_millis(200), random)?;

    strike.inflict(cluster)?;
    // Some outages end before anyone has noticed them.
    if random.random_ratio(3, 4) {
        clients.await_progress(cluster, &strike.spared).context("during the fault")?;
        pause_up_to(Duration::from_millis(500), random)?;
    }
    if !settings.patient && !strike.fault.kills() && random.random_ratio(1, 2) {
        // A victim's requests time out, and what its clients are told then must prove true.
        interrupt::sleep(cluster.nodes[0].config.request_timeout() * 5 / 4)?;
    }
    strike.heal(cluster)?;
    if strike.fault.kills() && random.random_ratio(1, 4) {
        // Again, in the middle of recovery.
        pause_up_to(Duration::from_millis(400), random)?;
        strike.inflict(cluster)?;
        strike.heal(cluster)?;
    }

    start_all(cluster)?;
    clients.await_progress(cluster, &everyone).context("after the fault")?;
    Ok(clients.finish())
}

fn pause_up_to(limit: Duration, random: &mut impl Rng) -> Result<()> {
    interrupt::sleep(limit.mul_f64(random.random()))
}

impl Summary {
    fn count(&mut self, record: &Record) {
        for operation in &record.history {
            *match operation.outcome {
                Outcome::Replied { .. } => &mut self.answered,
                Outcome::NotApplied => &mut self.not_applied,
                Outcome::Unknown => &mut self.unknown,
            } += 1;
        }
    }
}
