//! `kcensus bench`: load generators and experiments.

mod chaos;
mod compare;
mod curve;
mod drill;
mod load;
mod paper;
mod profile;
mod run;
mod servers;

use clap::{Subcommand, ValueEnum};
use kcensus_bench::experiment::{Run, warnings};
use kcensus_bench::report::{Labelled, Warned};
use serde::Serialize;

use crate::output;

/// Measure latency, throughput and cost
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Merge(run::MergeArgs),
    Curve(curve::Args),
    Paper(paper::Args),
    Profile(profile::Args),
    Compare(compare::Args),
    Chaos(chaos::Args),
    Drill(drill::Args),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    kcensus_bench::interrupt::catch()?;
    match args.command {
        Command::Run(args) => run::run(args),
        Command::Merge(args) => run::merge(args),
        Command::Curve(args) => curve::run(args),
        Command::Paper(args) => paper::run(args),
        Command::Profile(args) => profile::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Chaos(args) => chaos::run(args),
        Command::Drill(args) => drill::run(args),
    }
}

fn print_json(results: &impl Serialize) -> anyhow::Result<()> {
    output::json(&Labelled { provenance: servers::provenance(), results })
}

/// Prints what must be said of the runs, and then their results: as JSON, or else through `print`.
fn report<'a>(
    runs: impl IntoIterator<Item = &'a Run>,
    json: Option<impl Serialize>,
    print: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    if let Some(results) = json {
        return print_json(&Warned::of(runs, results));
    }
    warnings(runs).iter().try_for_each(|text| output::line(format_args!("Warning: {text}.")))?;
    print()
}

/// All of them, unless some are named.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|one| named.is_empty() || named.contains(one)).cloned().collect()
}

/// Aligns the first column to the left, and the others to the right.
fn table(head: &[&str], rows: impl Iterator<Item = Vec<String>>) -> anyhow::Result<()> {
    let head = head.iter().map(|&title| title.to_owned()).collect();
    let rows: Vec<Vec<String>> = std::iter::once(head).chain(rows).collect();
    output::line(output::align(&rows, 1..usize::MAX))
}
