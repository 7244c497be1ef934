//! `kcensus init`.

use std::path::{Path, PathBuf};

use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::init::{self, Choices, Site};
use kcensus_engine::runtime::planning;
use kcensus_solver::{Deployment, Selection};

use crate::output;
use crate::topology::TopologyFlags;

/// Write the configs, certificates and passwords of a real deployment
#[derive(clap::Args)]
pub struct Args {
    /// The replicas. Clients use the port (6400), peers the port + 1000, and HTTP the port + 2000
    #[arg(value_name = "NAME=HOST[:PORT]", required_unless_present = "gateway")]
    replicas: Vec<Site>,
    /// A node that takes clients but holds no data and does not vote; may be repeated
    #[arg(long, value_name = "NAME=HOST[:PORT]")]
    gateway: Vec<Site>,
    /// Gets one folder per node, and the key of the cluster's certificate authority
    #[arg(long, value_name = "D")]
    dir: PathBuf,
    /// Write these nodes for the cluster that is already in the directory
    #[arg(long, conflicts_with_all = ["cluster", "f", "memory", "topology"])]
    add: bool,
    /// The start of the cluster's id
    #[arg(long, value_name = "NAME", default_value = "kcensus")]
    cluster: String,
    /// Crashes to tolerate [default: (replicas - 1) / 2]
    #[arg(long, value_name = "F")]
    f: Option<usize>,
    /// Keep no data on disk
    #[arg(long)]
    memory: bool,
    /// Make clients use TLS too [default: if any host is beyond loopback]
    #[arg(long)]
    client_tls: bool,
    /// Let clients send passwords and data in the clear, as on a trusted network
    #[arg(long, conflicts_with = "client_tls")]
    no_client_tls: bool,
    /// A latency table with a region of each node's name, for the first plan. Without one, the
    /// nodes measure their links first
    #[arg(long, value_name = "TOPOLOGY")]
    topology: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let Args { replicas, gateway, dir, cluster, f, memory, .. } = args;
    let client_tls = args.client_tls.then_some(true).or(args.no_client_tls.then_some(false));
    let gateways = gateway.into_iter().map(|site| Site { gateway: true, ..site });
    let sites: Vec<_> = replicas.into_iter().chain(gateways).collect();
    let configs = if args.add {
        init::add(&dir, &sites, client_tls)?
    } else {
        let one_way_ms = args.topology.map(|table| latencies(&table, &sites)).transpose()?;
        init::found(&dir, &sites, Choices { name: cluster, f, memory, client_tls, one_way_ms })?
    };
    for (site, config) in sites.iter().zip(&configs) {
        let (folder, host) = (dir.join(&site.name), &site.clients.host);
        output::line(format!(
            "copy {} to {host}, and run: kcensus serve --config {}",
            folder.display(),
            config.display()
        ))?;
    }
    if Config::load(&configs[0])?.clients.tls.is_some() {
        let ca = dir.join(init::CA);
        output::line(format!("clients must use TLS: redis-cli --tls --cacert {}", ca.display()))?;
    }
    output::line(format!("keep the rest of {} private: it can issue certificates", dir.display()))
}

fn latencies(table: &Path, sites: &[Site]) -> anyhow::Result<Vec<Vec<f64>>> {
    let names = |keep: fn(&&Site) -> bool| {
        sites.iter().filter(keep).map(|site| site.name.clone()).collect()
    };
    let selection = Selection {
        regions: names(|_| true),
        clients: names(|site| site.gateway),
        ..Selection::default()
    };
    let deployment = Deployment::new(&TopologyFlags::default().read(table)?, &selection)?;
    Ok(planning::one_way_ms(&deployment.network.latencies, &deployment.order))
}
