//! A baseline as a server, on the runtime and store that kcensus itself uses.

use anyhow::{Context, Result, ensure};
use kcensus_engine::protocol::NodeId;
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::{planning, prepare_memory, serve_protocol};
use kcensus_engine::store::Store;

use super::{Baseline, Order, Rival, Setup};

/// Serves Redis clients until SIGTERM or SIGINT.
pub fn serve(rival: Rival, config: &Config) -> Result<()> {
    let node = Baseline::new(&setup(rival, config)?, config.me(), Store::default());
    Ok(serve_protocol(config, node)?)
}

/// The same for another protocol, which is given the leader and quorums that `like` would have.
pub fn serve_own<O: Order<Machine = Store> + Send + 'static>(
    like: Rival,
    config: &Config,
    make: impl FnOnce(&Setup, NodeId, Store) -> O,
) -> Result<()> {
    prepare_memory()?;
    let node = Baseline::of(&setup(like, config)?, config.me(), Store::default(), make);
    Ok(serve_protocol(config, node)?)
}

fn setup(rival: Rival, config: &Config) -> Result<Setup> {
    ensure!(config.memory, "{rival} keeps nothing on disk, so it needs `memory = true`");
    ensure!(
        config.plan.one_way_ms.is_some(),
        "{rival} chooses its leader and quorums from `one_way_ms` under [plan], which is missing"
    );
    let mut network = planning::network(config);
    ensure!(
        config.replicas().all(|replica| usize::from(replica.id) < network.replicas),
        "the replicas of {rival} need the ids 0, 1, 2 and so on"
    );
    // The clients of a region whose replica is down count at the gateway that takes them.
    network.down.iter().for_each(|replica| network.weights[replica.index()] = None);
    Setup::new(rival, &network)
        .with_context(|| format!("{rival} cannot run on this `one_way_ms` and `down`"))
}
