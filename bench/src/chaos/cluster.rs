//! A local cluster that lives for one experiment.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::local::{LocalCluster, LocalNode};

use crate::experiment::Setup;
use crate::interrupt;
use crate::local::{await_that, scratch_directory};

/// Runs `experiment` on a new cluster that is not yet started. If it fails, the nodes' logs and data
/// are kept.
pub fn with_cluster<T>(
    binary: &Path,
    setup: &Setup,
    configure: impl Fn(&mut Config),
    experiment: impl FnOnce(&mut LocalCluster) -> Result<T>,
) -> Result<T> {
    ensure!(setup.deployment.network.down.is_empty(), "--down does not apply: every node starts");
    let mut directory = scratch_directory()?;
    let mut cluster = LocalCluster::prepare(binary, setup.layout(directory.path()))?;
    for node in &mut cluster.nodes {
        // Only emulated links can be cut.
        node.config.emulation.get_or_insert_default();
        node.config.clients.order = setup.order;
        configure(&mut node.config);
    }
    let outcome = experiment(&mut cluster);
    interrupt::check()?;
    directory.disable_cleanup(outcome.is_err());
    outcome.with_context(|| format!("the cluster in {} failed", directory.path().display()))
}

/// Starts the nodes that are not running, and waits until all serve.
pub fn start_all(cluster: &mut LocalCluster) -> Result<()> {
    cluster.start()?;
    await_that(cluster, |cluster| Ok(cluster.unready()?))
}

/// Where the running nodes take clients.
pub fn servers(cluster: &LocalCluster) -> Vec<SocketAddr> {
    cluster.nodes.iter().filter(|node| node.pid().is_some()).map(LocalNode::address).collect()
}

/// Kills a node and deletes its data directory.
pub fn wipe(node: &mut LocalNode) -> Result<()> {
    node.kill();
    if node.config.data.exists() {
        std::fs::remove_dir_all(&node.config.data).context("cannot wipe a data directory")?;
    }
    Ok(())
}
