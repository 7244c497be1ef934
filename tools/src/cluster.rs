//! `kcensus cluster`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use kcensus_bench::interrupt;
use kcensus_bench::local::await_within;
use kcensus_engine::runtime::local::{Layout, LocalCluster};

use crate::order::Order;
use crate::output;
use crate::packets::PacketFlags;
use crate::topology::TopologyArgs;

/// Long enough to replay large logs on a busy machine.
const START_PATIENCE: Duration = Duration::from_secs(300);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Run one node per region on this machine, with the regions' delays emulated
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    topology: TopologyArgs,
    /// Holds the configs, logs and data; the same one reopens the same data
    /// [default: kcensus-data/TOPOLOGY]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// Region i takes Redis clients on port P+i; the other ports are within P+999
    #[arg(long, value_name = "P", default_value_t = 6400)]
    port: u16,
    /// Keep nothing on disk, and found a new cluster
    #[arg(long)]
    memory: bool,
    /// Which of a connection's commands keep their order
    #[arg(long, value_enum, default_value = "connection")]
    order: Order,
    /// Do not delay the links
    #[arg(long)]
    no_delay: bool,
    /// Do not tell the nodes the latencies, so that they must measure them
    #[arg(long)]
    no_table: bool,
    /// Use TLS between the nodes and for clients
    #[arg(long)]
    tls: bool,
    /// Vary each delay by up to this share of itself, such as 0.05
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, conflicts_with_all = ["no_delay", "packets"])]
    jitter: f64,
    #[command(flatten)]
    packets: PacketFlags,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    ensure!((0.0..=1.0).contains(&args.jitter), "--jitter is a share, from 0 to 1");
    let name = args.topology.topology.file_stem().unwrap_or_default();
    let directory = args.dir.unwrap_or_else(|| Path::new("kcensus-data").join(name));
    let layout = Layout {
        port: Some(args.port),
        memory: args.memory,
        f: args.topology.flags.selection().f,
        delayed: !args.no_delay,
        packets: args.packets.get(),
        ..Layout::of(&directory, &args.topology.load()?)
    };
    let mut cluster = LocalCluster::prepare(&std::env::current_exe()?, layout)?;
    for config in cluster.nodes.iter_mut().map(|node| &mut node.config) {
        config.clients.order = args.order.into();
        config.plan.one_way_ms.take_if(|_| args.no_table);
        config.emulation.iter_mut().for_each(|emulation| emulation.jitter = args.jitter);
    }
    if args.tls {
        cluster.encrypt(true)?;
    }
    interrupt::catch()?;
    cluster.start()?;
    let outcome = supervise(&mut cluster, &directory);
    cluster.stop();
    // Once interrupted, whatever else went wrong was the interruption's doing.
    if interrupt::check().is_err() { Ok(()) } else { outcome }
}

/// Returns only with an error, which an interruption is too.
fn supervise(cluster: &mut LocalCluster, directory: &Path) -> anyhow::Result<()> {
    await_within(START_PATIENCE, cluster, |cluster| Ok(cluster.unready()?))
        .with_context(|| format!("the cluster in {} did not start", directory.display()))?;
    cluster.write_manifest()?;
    output::line(describe(cluster, directory))?;
    loop {
        interrupt::sleep(POLL_INTERVAL)?;
        interrupt::check()?;
        for node in &mut cluster.nodes {
            if let Some(obituary) = node.reap() {
                let config = node.config_path();
                output::note(format!(
                    "{obituary}\nrestart it: kcensus serve --config {}",
                    config.display()
                ));
            }
        }
    }
}

fn describe(cluster: &LocalCluster, directory: &Path) -> String {
    let nodes = &cluster.nodes;
    let width = nodes.iter().map(|node| node.config.name.chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    for node in nodes {
        let role = if node.config.member().is_gateway() { "gateway" } else { "replica" };
        let (name, port) = (&node.config.name, node.address().port());
        let tls =
            node.config.tls.as_ref().map(|tls| format!(" --tls --cacert {}", tls.ca.display()));
        text += &format!("{name:width$}  {role}  redis-cli -p {port}{}\n", tls.unwrap_or_default());
    }
    let kept = if nodes[0].config.memory { "Configs and logs" } else { "Data, configs and logs" };
    text + &format!(
        "\nEvery node is serving. {kept} are in {}. Ctrl-C stops them.",
        directory.display()
    )
}
