//! `kcensus bench compare`: beside redis-server, Valkey and etcd.

use std::time::Duration;

use anyhow::{Result, ensure};
use kcensus_bench::experiment::Progress;
use kcensus_bench::experiment::compare::{Comparison, Method, Row};
use serde_json::json;

use super::load::{rounds, seconds};
use super::{print_json, table};
use crate::output;

/// Measure redis-server, Valkey, and with the `etcd` feature etcd, beside kcensus
#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// Make only these comparisons
    #[arg(long, value_enum, value_delimiter = ',', value_name = "A,B")]
    only: Vec<Comparison>,
    /// About how many seconds each timed step lasts
    #[arg(long, value_name = "S", default_value = "4", value_parser = seconds)]
    duration: Duration,
    /// Measure this many times, with the systems taking turns, and give medians with intervals
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = rounds())]
    repeat: u32,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        (0.1..=60.0).contains(&args.duration.as_secs_f64()),
        "the duration must be from 0.1 to 60 s"
    );
    if args.only.is_empty() && !cfg!(feature = "etcd") {
        output::note("etcd is left out: build with --features etcd, as `make compare` does");
    }
    let mut rows = Vec::new();
    let progress = Progress::default();
    let method = Method { duration: args.duration, rounds: args.repeat, progress: &progress };
    let outcome = super::chosen(&args.only)
        .into_iter()
        .try_for_each(|comparison| comparison.run(&method, &mut rows));
    drop(progress);
    // What was measured before a failure took minutes, and still holds.
    if !rows.is_empty() {
        print(rows, args.json)?;
    }
    outcome
}

fn print(rows: Vec<Row>, as_json: bool) -> Result<()> {
    if as_json {
        return print_json(&json!({ "comparisons": rows }));
    }
    let row = |Row { measure, kcensus, rival, theirs, ratio }| {
        let figure = |value: f64| format!("{value:.*}", if value < 100.0 { 2 } else { 0 });
        vec![measure, figure(kcensus), rival, figure(theirs), ratio.to_string()]
    };
    table(&["", "kcensus", "against", "theirs", "ratio"], rows.into_iter().map(row))
}
