//! `kcensus bench paper`: the paper's experiments and their report.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use kcensus_bench::experiment::paper::{Experiment, Programme, Results};
use kcensus_bench::experiment::{Contender, Progress};
use kcensus_bench::load::Load;
use kcensus_bench::report::{ResultsDirectory, headline, paper_page};

use super::load::{rounds, seconds};
use super::servers::OutputArgs;
use super::{chosen, report};
use crate::output;
use crate::packets::PacketFlags;

/// Run the paper's seven experiments, and write an HTML report to --out [default: results/paper]
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// Take under five minutes instead of hours: short runs, and few sizes, rates and failures
    #[arg(long)]
    quick: bool,
    /// Run only these experiments
    #[arg(long, value_enum, value_delimiter = ',', value_name = "A,B")]
    only: Vec<Experiment>,
    /// Run only these protocols
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', value_name = "A,B")]
    protocol: Vec<Contender>,
    /// Seconds of load before each measurement [default: 5, or 0.4 with --quick]
    #[arg(long, value_name = "S", value_parser = seconds)]
    warmup: Option<Duration>,
    /// Seconds that each measurement lasts [default: 10, or 1 with --quick]
    #[arg(long, value_name = "S", value_parser = seconds)]
    duration: Option<Duration>,
    /// Measure this many times, with the protocols taking turns, and give medians with intervals
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = rounds())]
    repeat: u32,
    #[command(flatten)]
    packets: PacketFlags,
    /// Measure nothing: draw the report in DIR again from the results there
    #[arg(long, value_name = "DIR", exclusive = true)]
    redraw: Option<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    if let Some(path) = &args.redraw {
        let saved = ResultsDirectory::read(path)?;
        return draw(&saved.results, &ResultsDirectory::create(path, saved.provenance)?);
    }
    let Load { mut warmup, mut duration, .. } = Load::default();
    if args.quick {
        (warmup, duration) = (Duration::from_millis(400), Duration::from_secs(1));
    }
    let programme = Programme {
        experiments: chosen(&args.only),
        protocols: chosen(&args.protocol),
        quick: args.quick,
        packets: args.packets.get(),
        warmup: args.warmup.unwrap_or(warmup),
        duration: args.duration.unwrap_or(duration),
        rounds: args.repeat,
    };
    let directory = args.output.directory_or("results/paper")?;
    let (results, outcome) = programme.run(&Progress::default());
    if results.runs.is_empty() && outcome.is_err() {
        return outcome;
    }
    let figures = results.figures();
    directory.save(&results, &figures, results.runs.iter().map(|trial| &trial.run))?;
    draw(&results, &directory)?;
    outcome?;
    report(results.runs.iter().map(|it| &it.run), args.output.json.then_some(&figures), || Ok(()))
}

fn draw(results: &Results, directory: &ResultsDirectory) -> Result<()> {
    if let Some(plot) = headline(results)? {
        directory.write("latency.svg", plot)?;
    }
    let page = directory.write("report.html", paper_page(results, directory.provenance())?)?;
    output::note(format_args!("wrote {}", page.display()));
    Ok(())
}
