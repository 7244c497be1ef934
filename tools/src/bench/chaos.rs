//! `kcensus bench chaos`: real processes under faults.

use anyhow::Result;
use kcensus_bench::chaos::{self, Fault, Settings, Summary};
use kcensus_bench::experiment::{Contender, Progress};

use super::print_json;
use super::servers::ClusterArgs;
use crate::output;

/// Kill, pause, cut off and wipe the nodes of a local cluster, and check what its clients saw
#[derive(clap::Args)]
#[command(mut_arg("down", |down| down.hide(true)))]
#[command(mut_arg("order", |order| order.default_value("connection")))]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// How many faults to inflict, one at a time
    #[arg(long, value_name = "N", default_value_t = 14)]
    rounds: u32,
    /// Taken in turn: kill-one, kill-f, kill-all, pause, cut, isolate, wipe [default: all that the
    /// mode must survive]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    faults: Vec<Fault>,
    /// Checkpoint, and catch up by copying state, after a few kilobytes
    #[arg(long)]
    tiny_limits: bool,
    /// Picks victims, moments and commands
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let Args { rounds, faults, tiny_limits, seed, .. } = args;
    let setup = args.cluster.setup(Contender::Kcensus)?;
    let faults = if faults.is_empty() { Fault::survivable(setup.memory) } else { faults };
    let settings = Settings { rounds, faults, seed, tiny_limits, patient: false };
    let summary = chaos::run(&std::env::current_exe()?, &setup, &settings, &Progress::default())?;
    if args.json {
        return print_json(&summary);
    }
    let Summary { answered, not_applied, unknown, keys, digest, seconds, .. } = summary;
    output::line(format_args!(
        "{rounds} rounds passed in {seconds:.0} s: {answered} requests succeeded, {not_applied} were \
         not applied and {unknown} had an unknown outcome.\n\
         One server could have given the history, none of {keys} keys lost a write, and every digest is {digest}."
    ))
}
