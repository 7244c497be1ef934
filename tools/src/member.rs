//! `kcensus member`.

use std::time::Duration;

use anyhow::{Context, ensure};
use kcensus_bench::interrupt::retry;
use kcensus_engine::runtime::{Report, control};

use crate::connect::ConnectArgs;
use crate::output;
use crate::progress::Progress;

/// How long to watch a change that was accepted.
const PATIENCE: Duration = Duration::from_secs(600);
/// How long a node that has just been started may take to connect.
const START_PATIENCE: Duration = Duration::from_secs(5);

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
    /// Fill a running node that `kcensus init --add` wrote, and then swap it for a replica, dead or alive
    Replace {
        #[command(flatten)]
        node: ConnectArgs,
        /// The replica that leaves. Every node then refuses its name
        old: String,
        /// The node that takes its place
        new: String,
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
    match args.command {
        Command::Add(Change { node, name }) => change(&node, &["add", &name], None, Some(&name)),
        Command::Remove { change: Change { node, name }, gateway } => {
            let words = [&["remove", &name], gateway.then_some("gateway").as_slice()].concat();
            change(&node, &words, Some(&name), None)
        }
        Command::Replace { node, old, new } => {
            change(&node, &["replace", &old, &new], Some(&old), Some(&new))
        }
    }
}

/// Asks for a change, and waits until `old` has left and `new` is a member.
fn change(
    node: &ConnectArgs,
    words: &[&str],
    old: Option<&String>,
    new: Option<&String>,
) -> anyhow::Result<()> {
    if let Some(new) = new {
        output::note(format_args!("{new} is added once it has copied the data"));
        let mut client = node.connect()?;
        // If it never is, the node says so below.
        let _ = retry(START_PATIENCE, || {
            let Report { node, links, .. } = control::status(&mut client)?;
            let is_heard = links.iter().any(|it| it.node == *new && it.round_trip_ms.is_some());
            ensure!(is_heard || node == *new, "it is not heard yet");
            Ok(())
        });
    }
    let (mut progress, command) = (Progress::start(), [&["MEMBER"], words].concat());
    control::change_with(&mut node.connect()?, &command, |state| progress.tell(state))
        .with_context(|| format!("cannot {} {}", words[0], words[1]))?;
    output::note("the change is decided; waiting for the replicas to catch up");
    let report = retry(PATIENCE, || {
        progress.tell("still waiting");
        let report = control::status(&mut node.connect()?)?;
        // A table is active once a quorum knows it. A node that has left hears no more of that.
        let is_known = report.table_active || Some(&report.node) == old;
        let is_made = old.is_none_or(|old| report.removed.contains(old))
            && new.is_none_or(|new| report.members.contains(new));
        let is_done = is_known && !report.membership_changing && is_made;
        ensure!(is_done, "the change goes on; `kcensus status` shows when it ends");
        Ok(report)
    })?;
    output::line(format!("members: {} (f = {})", report.members.join(", "), report.f))
}
