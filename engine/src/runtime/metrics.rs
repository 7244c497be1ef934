//! A [`Report`] in Prometheus's text format.

use super::Report;
use super::report::{Histogram, LinkReport, Traffic};

/// Counters, by Prometheus's convention, are the names that end in `_total`.
pub fn render(report: &Report) -> String {
    let mut text = String::new();
    for (name, help, value) in scalars(report) {
        family(&mut text, name, help, [(String::new(), value)]);
    }
    for (name, help, value) in optional_scalars(report) {
        family(&mut text, name, help, value.map(|value| (String::new(), value)));
    }
    let version = [(label("version", &report.version), 1.0)];
    family(&mut text, "kcensus_build_info", "The release that runs, as a label.", version);
    let expiries = report.expiries.iter();
    let expiries = expiries.map(|it| (label("certificate", &it.certificate), it.unix_s as f64));
    let name = "kcensus_certificate_expiry_timestamp_seconds";
    family(&mut text, name, "When a certificate in use expires.", expiries);
    let kinds = report.latency.iter().map(|(kind, times)| (label("kind", kind), times));
    let help = "From a command's arrival to its reply, if that needs the cluster.";
    histograms(&mut text, "kcensus_command_duration_seconds", help, kinds);
    let syncs = report.disk_syncs.iter().map(|times| (String::new(), times));
    histograms(&mut text, "kcensus_log_sync_duration_seconds", "Writes of the log to disk.", syncs);

    let commits = [("fast", report.fast_commits), ("fallback", report.fallback_commits)];
    let commits = commits.map(|(path, count)| (label("path", path), count as f64));
    family(&mut text, "kcensus_commits_total", "This node's committed commands.", commits);

    let planned_ms = report.plan.as_ref().and_then(|plan| plan.latency_ms);
    let latencies = [("planned", planned_ms), ("measured", report.write_latency_ms)];
    let latencies =
        latencies.into_iter().filter_map(|(kind, ms)| Some((label("kind", kind), ms? / 1e3)));
    family(
        &mut text,
        "kcensus_write_latency_seconds",
        "This node's mean time to commit.",
        latencies,
    );

    let by_peer = |value: &dyn Fn(&LinkReport) -> Option<f64>| -> Vec<_> {
        let sample = |link: &LinkReport| Some((label("peer", &link.node), value(link)?));
        report.links.iter().filter_map(sample).collect()
    };
    let connected = by_peer(&|link| Some(link.connected.into()));
    family(&mut text, "kcensus_peer_connected", "Whether the link is up.", connected);
    let suspected = by_peer(&|link| Some(report.suspected.contains(&link.node).into()));
    family(&mut text, "kcensus_peer_suspected", "Whether the peer seems dead.", suspected);
    let round_trips = by_peer(&|link| Some(link.round_trip_ms? / 1e3));
    family(&mut text, "kcensus_peer_round_trip_seconds", "The measured round trip.", round_trips);
    let behind = by_peer(&|link| Some(link.behind_bundles? as f64));
    let help = "Bundles of commands that the peer has applied, and this replica has not.";
    family(&mut text, "kcensus_peer_behind_bundles", help, behind);
    for (name, help, value) in TRAFFIC {
        family(&mut text, name, help, by_peer(&|link| value(link.traffic.as_ref()?)));
    }
    text
}

type Reading = fn(&Traffic) -> Option<f64>;

#[rustfmt::skip]
const TRAFFIC: [(&str, &str, Reading); 6] = [
    ("kcensus_peer_loss_ratio", "The share of recent packets that were sent again.", |it| Some(it.loss)),
    ("kcensus_peer_sent_bytes_per_second", "Recent throughput to the peer.", |it| Some(it.sent_bytes_per_s as f64)),
    ("kcensus_peer_received_bytes_per_second", "Recent throughput from the peer.", |it| Some(it.received_bytes_per_s as f64)),
    ("kcensus_peer_queued_bytes", "What waits for the link.", |it| Some(it.queued_bytes as f64)),
    ("kcensus_peer_lag_seconds", "The age of that, beyond a round trip.", |it| Some(it.lag_ms / 1e3)),
    ("kcensus_peer_datagrams", "Whether datagrams reach the peer.", |it| it.datagrams.map(f64::from)),
];

#[rustfmt::skip]
fn scalars(report: &Report) -> impl IntoIterator<Item = (&'static str, &'static str, f64)> {
    let Report { work, process, .. } = report;
    let cpu_seconds = (process.cpu_user_us + process.cpu_system_us) as f64 / 1e6;
    [
        ("kcensus_ready", "Whether requests are served.", report.unready().is_none().into()),
        ("kcensus_voting", "Whether this node counts toward quorums.", report.voting.into()),
        ("kcensus_diverged", "Whether its data differs from the majority's.", report.diverged.into()),
        ("kcensus_rolled_back", "Whether it started from an old copy.", report.rollback_known_by.is_some().into()),
        ("kcensus_disk_stalled_seconds", "The age of a stalled write, or 0.", report.disk_stalled_ms.unwrap_or(0.0) / 1e3),
        ("kcensus_epoch", "The number of the newest table.", report.epoch.into()),
        ("kcensus_table_active", "Whether its fast path is in use.", report.table_active.into()),
        ("kcensus_keys", "Keys held.", report.keys as f64),
        ("kcensus_data_bytes", "The size of the data held.", report.data_bytes as f64),
        ("kcensus_clients", "Client connections.", report.clients as f64),
        ("kcensus_busy_shards", "Shards with work under way.", report.busy_shards as f64),
        ("kcensus_retained_bytes", "Decisions kept for laggards.", report.retained_bytes as f64),
        ("kcensus_lent_shards", "Shards lent one by one to the ordered log.", report.lent_shards as f64),
        ("kcensus_everything_lent", "Whether all commands go through the ordered log.", report.everything_lent.into()),
        ("kcensus_ordered_commands_total", "Commands from here that ran in the ordered log.", report.ordered_commands as f64),
        ("kcensus_failed_logins_total", "Wrong passwords.", report.failed_logins as f64),
        ("kcensus_reloads_total", "Reloads of certificates and passwords.", report.reloads as f64),
        ("kcensus_reload_failed", "Whether the latest reload failed.", report.reload_error.is_some().into()),
        ("kcensus_requests_total", "Requests answered.", work.requests as f64),
        ("kcensus_failed_requests_total", "Requests that failed.", work.failed_requests as f64),
        ("kcensus_turns_total", "Turns of the event loop.", work.turns as f64),
        ("kcensus_sent_frames_total", "Frames to peers.", work.frames_sent as f64),
        ("kcensus_sent_bytes_total", "Bytes to peers.", work.bytes_sent as f64),
        ("kcensus_received_frames_total", "Frames from peers.", work.frames_received as f64),
        ("kcensus_received_bytes_total", "Bytes from peers.", work.bytes_received as f64),
        ("kcensus_log_syncs_total", "Groups of records synced.", work.disk_writes as f64),
        ("kcensus_log_bytes_total", "Bytes of records synced.", work.disk_bytes as f64),
        ("process_cpu_seconds_total", "User and system CPU time.", cpu_seconds),
        ("process_resident_memory_bytes", "Resident memory.", process.rss_bytes as f64),
    ]
}

#[rustfmt::skip]
fn optional_scalars(report: &Report) -> [(&'static str, &'static str, Option<f64>); 5] {
    [
        ("kcensus_clock_skew_seconds", "How far its clock is ahead of the cluster's.", report.clock_skew_ms.map(|ms| ms / 1e3)),
        ("kcensus_disk_used_bytes", "What the data directory takes.", report.disk.map(|disk| disk.used_bytes as f64)),
        ("kcensus_disk_free_bytes", "What is left on its file system.", report.disk.map(|disk| disk.free_bytes as f64)),
        ("kcensus_disk_total_bytes", "The size of its file system.", report.disk.map(|disk| disk.total_bytes as f64)),
        ("kcensus_memory_limit_bytes", "The cluster's lowest limit on data.", report.memory_bytes.map(|bytes| bytes as f64)),
    ]
}

fn family(
    text: &mut String,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, f64)>,
) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    text.push_str(&heading(name, help, kind));
    text.extend(samples.into_iter().map(|(label, value)| sample(name, &[&label], value)));
}

fn histograms<'a>(
    text: &mut String,
    name: &str,
    help: &str,
    all: impl Iterator<Item = (String, &'a Histogram)>,
) {
    text.push_str(&heading(name, help, "histogram"));
    for (own, histogram) in all {
        text.extend(histogram.cumulative().map(|(bound, count)| {
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
            sample(&format!("{name}_bucket"), &[&own, &label("le", &bound)], count as f64)
        }));
        text.push_str(&sample(&format!("{name}_sum"), &[&own], histogram.sum_seconds()));
        text.push_str(&sample(&format!("{name}_count"), &[&own], histogram.total() as f64));
    }
}

fn heading(name: &str, help: &str, kind: &str) -> String {
    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n")
}

/// An empty label is none.
fn sample(name: &str, labels: &[&str], value: f64) -> String {
    match labels.join(",").trim_start_matches(',') {
        "" => format!("{name} {value}\n"),
        labels => format!("{name}{{{labels}}} {value}\n"),
    }
}

fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{name}=\"{value}\"")
}
