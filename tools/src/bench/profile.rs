//! `kcensus bench profile`: where the event loops' time goes.

use anyhow::Result;
use kcensus_bench::experiment::{
    Contender, NodeProfile, Profile, Progress, Servers, Setup, Testbed,
};
use kcensus_bench::report::flame_graph;

use super::load::LoadArgs;
use super::servers::{ClusterArgs, OutputArgs};
use super::{report, table};
use crate::output;

/// Show each node's time by stage, system calls, allocations and batch sizes, and write a flame
/// graph to --out [default: results/profile]
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// What the local cluster runs
    #[arg(long, value_enum, ignore_case = true, default_value = "kcensus")]
    protocol: Contender,
    /// Skip the second run, in which perf samples the busiest node
    #[arg(long)]
    no_flame_graph: bool,
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    let servers =
        Servers::Local(Setup { profile: true, ..args.cluster.setup(args.protocol)? }.into());
    let (load, directory) = (args.load.load(), args.output.directory_or("results/profile")?);
    let progress = Progress::default();
    let mut testbed = Testbed::start(&servers, &load, &progress)?;
    let run = testbed.measure(&load, &progress)?;
    let stacks = (!args.no_flame_graph).then(|| testbed.sample_busiest(&run, &load, &progress));
    drop((testbed, progress));

    // The counters are worth having even where perf is missing or not allowed.
    let profile = Profile::new(&run, stacks.iter().flatten().next());
    report([&run], args.output.json.then_some(&profile), || print(&profile))?;
    directory.save(&run, &profile, [&run])?;
    if let Some(stacks) = stacks.transpose()? {
        directory.write("stacks.folded", stacks.folded())?;
        let graph = directory.write("flame.svg", flame_graph(&stacks)?)?;
        output::note(format_args!("wrote {}", graph.display()));
    }
    Ok(())
}

fn print(profile: &Profile) -> Result<()> {
    super::run::print(&profile.figures)?;
    let head =
        ["us per request", "user", "system", "receive", "submit", "propose", "send", "reply"];
    section(profile, &head, |node| {
        vec![
            node.user_us,
            node.system_us,
            node.receive_us,
            node.submit_us,
            node.propose_us,
            node.send_us,
            node.reply_us,
        ]
    })?;
    let head =
        ["calls per request", "polls", "reads", "writes", "timers", "disk writes", "allocations"];
    section(profile, &head, |node| {
        vec![
            node.polls,
            node.socket_reads,
            node.socket_writes,
            node.timer_settings,
            node.disk_writes,
            node.allocations,
        ]
    })?;
    let head = ["batches", "requests per turn", "requests per frame", "bytes per frame"];
    section(profile, &head, |node| {
        vec![node.requests_per_turn, node.requests_per_frame, node.bytes_per_frame]
    })?;
    if !profile.functions.is_empty() {
        output::line("\nthe busiest node's samples")?;
    }
    let mut functions = profile.functions.iter();
    functions
        .try_for_each(|(name, share)| output::line(format_args!("{:5.1}%  {name}", share * 100.0)))
}

fn section(profile: &Profile, head: &[&str], values: fn(&NodeProfile) -> Vec<f64>) -> Result<()> {
    let row = |node: &NodeProfile| {
        let cells = values(node).into_iter().map(|value| format!("{value:.3}"));
        [node.node.clone()].into_iter().chain(cells).collect()
    };
    output::line("")?;
    table(head, profile.nodes.iter().map(row))
}
