//! What every command that runs a local cluster needs: a place for it, and ways to wait on it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kcensus_engine::runtime::local::{LocalCluster, LocalNode};
use tempfile::TempDir;

use crate::interrupt;

/// How long anything that must happen may take, on however busy a machine.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) fn scratch_directory() -> Result<TempDir> {
    TempDir::with_prefix("kcensus-bench-").context("cannot make a directory for the cluster")
}

/// Waits until `objection` has none.
pub fn await_that(
    cluster: &mut LocalCluster,
    objection: impl FnMut(&mut LocalCluster) -> Result<Option<String>>,
) -> Result<()> {
    await_within(PATIENCE, cluster, objection)
}

pub fn await_within(
    patience: Duration,
    cluster: &mut LocalCluster,
    mut objection: impl FnMut(&mut LocalCluster) -> Result<Option<String>>,
) -> Result<()> {
    let started = Instant::now();
    loop {
        check_alive(cluster)?;
        let Some(objection) = objection(cluster)? else { return Ok(()) };
        ensure!(started.elapsed() < patience, "after {patience:?}, {objection}");
        interrupt::sleep(Duration::from_millis(20))?;
    }
}

/// Fails if a node has ended by itself.
pub(crate) fn check_alive(cluster: &mut LocalCluster) -> Result<()> {
    match cluster.nodes.iter_mut().find_map(LocalNode::reap) {
        Some(obituary) => bail!(obituary),
        None => Ok(()),
    }
}
