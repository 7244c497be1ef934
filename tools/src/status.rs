//! `kcensus status`.

use anyhow::Context;
use kcensus_engine::runtime::report::{DiskUse, Expiry, PlanReport, Traffic};
use kcensus_engine::runtime::{Report, control};

use crate::connect::ConnectArgs;
use crate::output;

/// Show a running node's role, data, links and plan
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    node: ConnectArgs,
    /// Print one JSON object, with the event loop's counters too
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let report = control::status(&mut args.node.connect()?)
        .with_context(|| format!("no status from {}", args.node.address))?;
    if args.json { output::json(&report) } else { output::line(describe(&report).join("\n")) }
}

fn describe(report: &Report) -> Vec<String> {
    let Report { node, cluster, epoch, keys, digest, fast_commits, fallback_commits, .. } = report;
    let role = if report.voting { "voting" } else { "not voting" };
    let state = report.unready().map_or("serving".into(), |why| format!("unavailable: {why}"));
    let table = if report.table_active { "active" } else { "not active" };
    let changing = if report.membership_changing { ", changing" } else { "" };
    let backup = if report.backup_requirements { ", with backup requirements" } else { "" };
    let route =
        |plan: &PlanReport| format!("commit at {} with {}", plan.delegate, plan.quorum.join(", "));
    let planned_ms = report.plan.as_ref().and_then(|plan| plan.latency_ms);
    let lent = if report.everything_lent { "all".into() } else { report.lent_shards.to_string() };
    let mut lines = vec![
        format!("node     {node} of {cluster}, {role}"),
        format!("version  {}", report.version),
        format!("state    {state}"),
        format!("members  {} (f = {}){changing}", report.members.join(", "), report.f),
        format!("table    epoch {epoch}, {table}, for the {} latency{backup}", report.objective),
        format!("plan     {}", report.plan.as_ref().map_or("the fallback".into(), route)),
        format!(
            "writes   {} planned, {} measured",
            millis(planned_ms),
            millis(report.write_latency_ms)
        ),
        format!("data     {keys} keys, digest {digest}"),
        format!(
            "memory   {} used, limit {}",
            mib(Some(report.data_bytes)),
            mib(report.memory_bytes)
        ),
        format!("clock    {} ahead of the cluster", millis(report.clock_skew_ms)),
        format!("commits  {fast_commits} fast, {fallback_commits} fallback"),
        format!("ordered  {} commands, {lent} shards lent", report.ordered_commands),
        format!("clients  {}, {} failed logins", report.clients, report.failed_logins),
    ];
    // An embedded node's state is its program's.
    lines.retain(|line| {
        !digest.is_empty() || !line.starts_with("data") && !line.starts_with("memory")
    });
    lines.extend(
        (!report.removed.is_empty()).then(|| format!("removed  {}", report.removed.join(", "))),
    );
    lines.extend(report.expiries.iter().map(describe_expiry));
    lines.extend(report.reload_error.as_ref().map(|why| format!("reload   failed: {why}")));
    lines.extend(report.disk.map(|DiskUse { used_bytes, free_bytes, .. }| {
        format!("disk     {} used, {} free", mib(Some(used_bytes)), mib(Some(free_bytes)))
    }));
    lines
        .extend(report.disk_stalled_ms.map(|ms| format!("disk     stalled for {:.1} s", ms / 1e3)));
    let old_copy = |peer| format!("disk     was an old copy at this start, as {peer} knew");
    lines.extend(report.rollback_known_by.as_ref().map(old_copy));
    let width = report.links.iter().map(|link| link.node.chars().count()).fold(4, usize::max);
    let row = |peer: &str, state: &str, round_trip: &str, behind: &str, traffic: [String; 5]| {
        let [loss, sent, received, queued, way] = traffic;
        let figures = format!(
            "{round_trip:>10}  {behind:>6}  {loss:>6}  {sent:>12}  {received:>12}  {queued:>9}"
        );
        format!("{peer:width$}  {state:9}  {figures}  {way}").trim_end().to_owned()
    };
    let titles = ["loss", "sent", "received", "queued", "by"].map(String::from);
    lines.extend([String::new(), row("peer", "link", "round trip", "behind", titles)]);
    for link in &report.links {
        let state = match (link.connected, report.suspected.contains(&link.node)) {
            (false, _) => "down",
            (true, true) => "suspected",
            (true, false) => "up",
        };
        let traffic = link.traffic.as_ref().map(describe_traffic).unwrap_or_default();
        let behind = link.behind_bundles.map_or("-".into(), |bundles| bundles.to_string());
        lines.push(row(&link.node, state, &millis(link.round_trip_ms), &behind, traffic));
    }
    lines
}

fn describe_expiry(expiry: &Expiry) -> String {
    let (days, advice) = (expiry.days_left(), if expiry.is_near() { "; renew it" } else { "" });
    let when = if days < 0.0 { "has expired".into() } else { format!("expires in {days:.0} days") };
    format!("tls      the {} certificate {when}{advice}", expiry.certificate)
}

fn describe_traffic(traffic: &Traffic) -> [String; 5] {
    let mbit = |bytes_per_s: u64| format!("{:.2} Mbit/s", bytes_per_s as f64 * 8e-6);
    let datagrams = match traffic.datagrams {
        Some(true) => " and UDP",
        Some(false) => "; UDP does not arrive",
        None => "",
    };
    [
        format!("{:.2}%", 100.0 * traffic.loss),
        mbit(traffic.sent_bytes_per_s),
        mbit(traffic.received_bytes_per_s),
        mib(Some(traffic.queued_bytes)),
        format!("TCP ({}){datagrams}", traffic.congestion_control),
    ]
}

fn millis(ms: Option<f64>) -> String {
    ms.map_or("-".into(), |ms| format!("{ms:.2} ms"))
}

fn mib(bytes: Option<u64>) -> String {
    bytes.map_or("-".into(), |bytes| format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)))
}
