//! `kcensus recover`.

use std::path::{Path, PathBuf};

use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::stopped::Stopped;

use crate::output;
use crate::progress::Progress;

/// Make a stopped replica a cluster of one, when too many of its peers are gone for good
///
/// Without --yes it only says what the replica holds, and what may be lost.
#[derive(clap::Args)]
pub struct Args {
    /// The replica's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Do it. The other replicas are then refused for good
    #[arg(long)]
    yes: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let stopped = read(&args.config)?;
    output::line(describe(&stopped))?;
    if !args.yes {
        return output::line(
            "Nothing was changed. Of the replicas that are left, choose the one with the highest \
             table and then the most batches, and run this there with --yes.",
        );
    }
    stopped.recover(Progress::of_bytes("finding the log's end"))?;
    output::line(format_args!(
        "This replica is now a cluster of one. Start it with: kcensus serve --config {}",
        args.config.display()
    ))
}

pub fn read(config: &Path) -> anyhow::Result<Stopped> {
    Ok(Stopped::read(&Config::load(config)?, Progress::of_bytes("reading the log"))?)
}

fn describe(stopped: &Stopped) -> String {
    let (holdings, totals) = (stopped.holdings(), stopped.totals());
    let age = stopped.written_at.and_then(|time| time.elapsed().ok());
    let rows = [
        ("members", format!("{} (table {})", stopped.members().join(", "), holdings.epoch)),
        ("last written", age.map_or("unknown".into(), |it| format!("{} s ago", it.as_secs()))),
        ("applied", format!("{} batches", holdings.bundles)),
        (
            "data",
            format!("{} keys, {} bytes, digest {:016x}", totals.keys, totals.bytes, totals.digest),
        ),
        (
            "undecided",
            format!("{} commands are kept, {} dropped", holdings.guessed, holdings.dropped),
        ),
    ];
    let rows = rows.map(|(name, value)| vec![name.to_owned(), value]);
    format!("{}\n\n{}\n", output::align(&rows, 0..0), losses(stopped).join("\n"))
}

/// What its data may lack, or have too much of.
pub fn losses(stopped: &Stopped) -> Vec<String> {
    let (it, replicas) = (stopped.holdings(), stopped.holdings().members.len());
    let sentences = [
        (it.has_diverged, "Its data was found to differ from the majority's.".into()),
        (!it.is_whole, "It was not a member, or was still being filled, so any key may be lost.".into()),
        (
            it.copies < replicas,
            format!(
                "A write was acknowledged once {} of {replicas} replicas had it. Those that had not \
                 reached this one are lost, and so is all that the others did after it last heard them.",
                it.copies
            ),
        ),
        (
            it.copies >= replicas,
            "Every replica had each acknowledged write, so none is lost unless the members changed later.".into(),
        ),
        (it.guessed > 0, "Some of the commands that are kept may never have been acknowledged.".into()),
        (
            it.dropped > 0,
            "The dropped commands wait behind ones that it lacks, or could run twice. Some may \
             have been acknowledged."
                .into(),
        ),
    ];
    sentences.into_iter().filter_map(|(holds, sentence)| holds.then_some(sentence)).collect()
}
