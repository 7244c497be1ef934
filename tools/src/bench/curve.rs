//! `kcensus bench curve`: latency against throughput.

use std::time::Duration;

use anyhow::Result;
use kcensus_bench::experiment::{Contender, Curve, Medians, Progress, Run, Sweep, in_rounds};
use kcensus_bench::load::Load;
use kcensus_bench::report::{curve_page, write_curve};
use serde_json::json;

use super::load::{LoadArgs, rounds};
use super::servers::{OutputArgs, ServerArgs};
use super::{report, table};
use crate::output;

/// Raise the rate from --rate to saturation, and find the knee
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    #[command(flatten)]
    servers: ServerArgs,
    /// What the local cluster runs; each gets a curve
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', default_value = "kcensus")]
    protocol: Vec<Contender>,
    /// The highest rate to try
    #[arg(long, value_name = "R", default_value_t = 1e7)]
    max_rate: f64,
    /// The knee is the highest rate with a mean within this [default: the mean at --rate, plus
    /// 10% and at least 2 ms]
    #[arg(long, value_name = "MS")]
    latency_limit: Option<f64>,
    /// How often to halve the gap around the knee
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(0..=20))]
    refine: u32,
    /// Offer these rates until one is not sustained, instead of searching for the knee and the peak
    #[arg(long, value_name = "R,...", value_delimiter = ',', conflicts_with_all = ["rate", "max_rate", "refine"])]
    rates: Vec<f64>,
    /// Measure this many times, with the protocols taking turns, and give medians with intervals
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = rounds())]
    repeat: u32,
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(mut args: Args) -> Result<()> {
    // Past saturation the backlog would take as long to drain as it took to build.
    let load = Load { drain: Duration::from_secs(2), ..args.load.load() };
    let sweep = Sweep {
        rate_max_per_s: args.max_rate,
        latency_limit_ms: args.latency_limit,
        refinements: args.refine,
    };
    let (each_protocol, directory) =
        (args.servers.each(&args.protocol, &load)?, args.output.directory()?);
    let (progress, rounds) = (Progress::default(), (&load, args.repeat));
    args.rates.sort_by(f64::total_cmp);
    args.rates.iter().try_for_each(|&rate_per_s| Load { rate_per_s, ..load.clone() }.check(1))?;
    let each = match args.rates.is_empty() {
        true => sweep.run(&each_protocol, rounds, &progress),
        false => in_rounds(&each_protocol, rounds, &progress, |series| {
            series.climb(&load, &args.rates, &progress)
        }),
    }?;
    drop(progress);
    let curves = Vec::from_iter(each.iter().map(|runs| sweep.curve(runs)));
    let (summary, runs) = (json!({ "curves": curves }), each.concat());
    let print_all = || curves.iter().zip(&each).try_for_each(|(curve, runs)| print(curve, runs));
    report(&runs, args.output.json.then_some(&summary), print_all)?;
    if let Some(directory) = directory {
        directory.save(&json!({ "runs": runs }), &summary, &runs)?;
        write_curve(&runs)?.map(|plot| directory.write("curve.svg", plot)).transpose()?;
        let page = directory.write("report.html", curve_page(&runs, directory.provenance())?)?;
        output::note(format_args!("wrote {}", page.display()));
    }
    Ok(())
}

fn print(curve: &Curve, runs: &[Run]) -> Result<()> {
    let Curve {
        latency_limit_ms, knee_per_s, peak_per_s, peak_spread, overload_share, points, ..
    } = curve;
    if let Some(cluster) = &points[0].cluster {
        output::line(format_args!("\n{cluster}"))?;
    }
    let head = [
        "offered/s",
        "achieved/s",
        "errors",
        "mean ms",
        "write mean",
        "write p99",
        "read p99",
        "CPU us",
        "generator",
        "host",
    ];
    if let Some(Medians { runs, mean_ms, .. }) = points[0].repeated {
        let percent = mean_ms.confidence * 100.0;
        output::line(format_args!("medians of {runs} runs, with {percent:.0}% intervals"))?;
    }
    table(&head, runs.iter().map(row))?;
    let peak = peak_spread.map_or(peak_per_s.to_string(), |peak| format!("{peak:.0}"));
    let knee = knee_per_s.map_or("none".into(), |rate| format!("{rate}/s"));
    let overload = overload_share
        .map_or("not reached".into(), |share| format!("{:.0}% of the peak", share * 100.0));
    output::line(format_args!(
        "knee (mean within {latency_limit_ms:.1} ms): {knee}; peak: {peak}/s; at twice that load: {overload}"
    ))
}

fn row(run: &Run) -> Vec<String> {
    let (summary, medians) = (run.measurement.summary(), run.medians());
    let shares = [summary.generator.cpu_share, summary.generator.host_cpu_share];
    let cpu_us = medians.busiest_cpu_us_per_request;
    let cells = [
        summary.offered_per_s.to_string(),
        format!("{:.0}", medians.achieved_per_s),
        medians.errors.to_string(),
        format!("{:.2}", medians.mean_ms),
        format!("{:.2}", medians.write_mean_ms),
        format!("{:.2}", medians.write_p99_ms.median),
        format!("{:.2}", medians.read_p99_ms.median),
        cpu_us.map_or("-".into(), |us| format!("{:.2}", us.median)),
    ];
    cells.into_iter().chain(shares.map(|share| format!("{:.0}%", share * 100.0))).collect()
}
