//! `kcensus bench run` and `merge`: one load at one rate.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use kcensus_bench::experiment::{Contender, Figures, Medians, Progress, Run, in_rounds};
use kcensus_bench::load::{Latency, Load};
use kcensus_bench::report::ResultsDirectory;

use super::load::{FleetArgs, LoadArgs, rounds};
use super::servers::{OutputArgs, ServerArgs};
use super::{report, table};
use crate::output;

/// Offer one load at one rate, and measure its latency and cost
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[command(flatten)]
    servers: ServerArgs,
    /// What the local cluster runs
    #[arg(long, value_enum, ignore_case = true, default_value = "kcensus")]
    protocol: Contender,
    /// Measure this many times, each with the next seed, and give medians with intervals
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = rounds(), conflicts_with = "start_at")]
    repeat: u32,
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    fleet: FleetArgs,
    #[command(flatten)]
    output: OutputArgs,
}

/// Combine the results of generators that ran together
#[derive(clap::Args)]
pub struct MergeArgs {
    /// What each `bench run --out` wrote
    #[arg(value_name = "DIR", required = true)]
    parts: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    let load = Load { part: args.fleet.part, start_at: args.fleet.start_at, ..args.load.load() };
    let (servers, directory) =
        (args.servers.servers(args.protocol, &load)?, args.output.directory()?);
    let progress = Progress::default();
    let runs = in_rounds(&[servers], (&load, args.repeat), &progress, |series| {
        series.measure(&load, &progress).map(drop)
    })?;
    drop(progress);
    present(&runs[0][0], directory, args.output.json)
}

pub fn merge(args: MergeArgs) -> Result<()> {
    let read = |part: &PathBuf| Ok(ResultsDirectory::read(part)?.results);
    let runs = args.parts.iter().map(read).collect::<Result<Vec<Run>>>()?;
    let mut run = runs[0].clone();
    for (index, part) in args.parts.iter().enumerate().skip(1) {
        ensure!(!runs[..index].contains(&runs[index]), "{} repeats an earlier run", part.display());
        run.merge(runs[index].clone())
            .with_context(|| format!("cannot merge {}", part.display()))?;
    }
    present(&run, args.output.directory()?, args.output.json)
}

fn present(run: &Run, directory: Option<ResultsDirectory>, json: bool) -> Result<()> {
    let figures = run.figures();
    report([run], json.then_some(&figures), || print(&figures))?;
    directory.map_or(Ok(()), |directory| directory.save(run, &figures, [run]))
}

pub fn print(figures: &Figures) -> Result<()> {
    let Figures { cluster, workload, summary, cost, repeated } = figures;
    if let Some(cluster) = cluster {
        let planned =
            cluster.delay.then(|| format!("; planned mean {:.2} ms", cluster.planned_mean_ms));
        output::line(format_args!("{cluster}{}", planned.unwrap_or_default()))?;
    }
    output::line(workload)?;
    repeated.as_ref().map_or(Ok(()), print_medians)?;
    output::line(format_args!(
        "offered {}/s, achieved {}/s, {} errors\n",
        summary.offered_per_s, summary.achieved_per_s, summary.errors
    ))?;
    let regions = summary.regions.iter().filter(|_| summary.regions.len() > 1);
    let writes = regions.clone().map(|region| (format!("  {}", region.region), region.write));
    let reads = regions.map(|region| (format!("  {}", region.region), region.read));
    let rows = [("write".into(), summary.write)].into_iter().chain(writes);
    let rows = rows.chain([("read".into(), summary.read)]).chain(reads);
    let head = ["ms", "mean", "p50", "p90", "p99", "p99.9", "max", "requests"];
    table(&head, rows.filter(|(_, latency)| latency.count > 0).map(latency_row))?;

    let costs = [
        (cost.fast_path_share.map(|share| share * 100.0), "% of writes on the fast path"),
        (cost.busiest_cpu_us_per_request, "us of CPU per request at the busiest node"),
        (cost.bytes_per_request_per_replica, "bytes per request per replica"),
        (cost.messages_per_request_per_replica, "messages per request per replica"),
        (cost.peak_rss_mib, "MiB at the largest node"),
    ];
    let lines =
        costs.iter().filter_map(|(value, what)| Some(format!("\n{:9.2} {what}", (*value)?)));
    output::line(String::from_iter(lines))
}

fn print_medians(medians: &Medians) -> Result<()> {
    let figures = [
        ("achieved/s", Some(medians.achieved_per_s), 0),
        ("write mean, ms", Some(medians.write_mean_ms), 2),
        ("write p99, ms", Some(medians.write_p99_ms), 2),
        ("read mean, ms", Some(medians.read_mean_ms), 2),
        ("read p99, ms", Some(medians.read_p99_ms), 2),
        ("CPU per request, us", medians.busiest_cpu_us_per_request, 2),
    ];
    let rows = figures.into_iter().filter_map(|(name, spread, digits)| {
        Some(vec![name.into(), format!("{:.digits$}", spread.filter(|it| it.high > 0.0)?)])
    });
    let Medians { runs, errors, mean_ms, .. } = medians;
    let head = format!("median ({:.0}% interval)", mean_ms.confidence * 100.0);
    output::line(format_args!("\n{runs} runs, with {errors} errors in all"))?;
    table(&["", &head], rows)?;
    output::line("\nThe run with the median latency:")
}

fn latency_row((name, latency): (String, Latency)) -> Vec<String> {
    let Latency { count, mean_ms, p50_ms, p90_ms, p99_ms, p999_ms, max_ms } = latency;
    let times = [mean_ms, p50_ms, p90_ms, p99_ms, p999_ms, max_ms].map(|ms| format!("{ms:.2}"));
    [name].into_iter().chain(times).chain([count.to_string()]).collect()
}
