//! `kcensus member`.

use std::time::Duration;

use anyhow::{Context, ensure};
use kcensus_bench::interrupt::retry;
use kcensus_engine::runtime::control;

use crate::connect::ConnectArgs;
use crate::output;

/// How long to watch a change that was accepted.
const PATIENCE: Duration = Duration::from_secs(600);

/// Change the nodes of a running cluster, one at a time
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a replica of a node that `kcensus init --add` wrote, and that is running
    Add(Change),
    /// Take a replica or a gateway, dead or alive, out of the cluster. Every node then refuses its name
    Remove {
        #[command(flatten)]
        change: Change,
        /// It is a gateway, and need not be connected
        #[arg(long)]
        gateway: bool,
    },
}

#[derive(clap::Args)]
struct Change {
    #[command(flatten)]
    node: ConnectArgs,
    /// The node to add or remove
    name: String,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (verb, stays, kind, Change { node, name }) = match args.command {
        Command::Add(change) => ("add", true, None, change),
        Command::Remove { change, gateway } => {
            ("remove", false, gateway.then_some("gateway"), change)
        }
    };
    if stays {
        output::note(format_args!("{name} is added once it has copied the data"));
    }
    control::change(&mut node.connect()?, &[&["MEMBER", verb, &name], kind.as_slice()].concat())
        .with_context(|| format!("cannot {verb} {name}"))?;
    output::note("the change is decided; waiting for the replicas to catch up");
    let report = retry(PATIENCE, || {
        let report = control::status(&mut node.connect()?)?;
        // A table is active once a quorum knows it. A node that has left hears no more of that.
        let is_known = report.table_active || report.node == name;
        let listed = if stays { &report.members } else { &report.removed };
        let is_done = is_known && !report.membership_changing && listed.contains(&name);
        ensure!(is_done, "the change goes on; `kcensus status` shows when it ends");
        Ok(report)
    })?;
    output::line(format!("members: {} (f = {})", report.members.join(", "), report.f))
}
