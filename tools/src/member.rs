//! `kcensus member`.

use std::time::Duration;

use anyhow::{Context, ensure};
use kcensus_bench::interrupt::retry;
use kcensus_engine::runtime::control;

use crate::connect::ConnectArgs;
use crate::output;

/// How long to watch a change that was accepted.
const PATIENCE: Duration = Duration::from_secs(600);

/// Change the replicas of a running cluster, one at a time
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a replica of a node that `kcensus init --add` wrote, and that is running
    Add(Change),
    /// Take a replica, dead or alive, out of the cluster
    Remove(Change),
}

#[derive(clap::Args)]
struct Change {
    #[command(flatten)]
    node: ConnectArgs,
    /// The replica to add or remove
    name: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (verb, stays, Change { node, name }) = match args.command {
        Command::Add(change) => ("add", true, change),
        Command::Remove(change) => ("remove", false, change),
    };
    if stays {
        output::note(format_args!("{name} is added once it has copied the data"));
    }
    control::change(&mut node.connect()?, &["MEMBER", verb, &name])
        .with_context(|| format!("cannot {verb} {name}"))?;
    output::note("the change is decided; waiting for the replicas to catch up");
    let report = retry(PATIENCE, || {
        let report = control::status(&mut node.connect()?)?;
        let is_done = !report.membership_changing && report.members.contains(&name) == stays;
        ensure!(is_done, "the change goes on; `kcensus status` shows when it ends");
        Ok(report)
    })?;
    output::line(format!("members: {} (f = {})", report.members.join(", "), report.f))
}
