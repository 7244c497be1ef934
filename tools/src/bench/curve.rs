//! `kcensus bench curve`: latency against throughput.

use std::time::Duration;

use anyhow::Result;
use kcensus_bench::experiment::{Contender, Curve, Figures, Progress, Sweep};
use kcensus_bench::load::Load;
use kcensus_bench::report::curve_page;
use serde_json::json;

use super::load::LoadArgs;
use super::servers::{OutputArgs, ServerArgs};
use super::{print_json, table};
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
    #[command(flatten)]
    load: LoadArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: Args) -> Result<()> {
    // Past saturation the backlog would take as long to drain as it took to build.
    let load = Load { drain: Duration::from_secs(2), ..args.load.load() };
    let sweep = Sweep {
        rate_max_per_s: args.max_rate,
        latency_limit_ms: args.latency_limit,
        refinements: args.refine,
    };
    let (each_protocol, directory) =
        (args.servers.each(&args.protocol, &load)?, args.output.directory()?);
    let (mut runs, mut curves) = (Vec::new(), Vec::new());
    for servers in &each_protocol {
        let ours = sweep.run(servers, &load, &Progress::default())?;
        curves.push(sweep.curve(&ours));
        runs.extend(ours);
    }
    let summary = json!({ "curves": curves });
    if args.output.json { print_json(&summary) } else { curves.iter().try_for_each(print) }?;
    if let Some(directory) = directory {
        directory.save(&json!({ "runs": runs }), &summary, &runs)?;
        let page = directory.write("report.html", curve_page(&runs, directory.provenance())?)?;
        output::note(format_args!("wrote {}", page.display()));
    }
    Ok(())
}

fn print(curve: &Curve) -> Result<()> {
    let Curve { latency_limit_ms, knee_per_s, peak_per_s, overload_share, points, .. } = curve;
    if let Some(cluster) = &points[0].cluster {
        output::line(format_args!("\n{cluster}"))?;
    }
    let head = [
        "offered/s",
        "achieved/s",
        "errors",
        "mean ms",
        "write p99",
        "read p99",
        "CPU us",
        "generator",
        "host",
    ];
    table(&head, points.iter().map(row))?;
    let knee = knee_per_s.map_or("none".into(), |rate| format!("{rate}/s"));
    let overload = overload_share
        .map_or("not reached".into(), |share| format!("{:.0}% of the peak", share * 100.0));
    output::line(format_args!(
        "knee (mean within {latency_limit_ms:.1} ms): {knee}; peak: {peak_per_s}/s; at twice that load: {overload}"
    ))
}

fn row(point: &Figures) -> Vec<String> {
    let summary = &point.summary;
    let counts = [summary.offered_per_s, summary.achieved_per_s, summary.errors];
    let times = [summary.mean_ms(), summary.write.p99_ms, summary.read.p99_ms];
    let cpu = point.cost.busiest_cpu_us_per_request.map_or("-".into(), |us| format!("{us:.2}"));
    let shares = [summary.generator.cpu_share, summary.generator.host_cpu_share];
    (counts.map(|count| count.to_string()).into_iter())
        .chain(times.map(|ms| format!("{ms:.2}")))
        .chain([cpu])
        .chain(shares.map(|share| format!("{:.0}%", share * 100.0)))
        .collect()
}
