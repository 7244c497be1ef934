//! A [`Report`] in Prometheus's text format.

use super::Report;
use super::report::{LinkReport, Traffic};

/// Counters, by Prometheus's convention, are the names that end in `_total`.
pub fn render(report: &Report) -> String {
    let mut text = String::new();
    for (name, help, value) in scalars(report) {
        family(&mut text, name, help, [(String::new(), value)]);
    }
    for (name, help, value) in optional_scalars(report) {
        family(&mut text, name, help, value.map(|value| (String::new(), value)));
    }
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
        ("kcensus_ready", "Whether requests are served.", report.unavailable.is_none().into()),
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
fn optional_scalars(report: &Report) -> [(&'static str, &'static str, Option<f64>); 2] {
    [
        ("kcensus_clock_skew_seconds", "How far its clock is ahead of the cluster's.", report.clock_skew_ms.map(|ms| ms / 1e3)),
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
    text.push_str(&format!("# HELP {name} {help}\n# TYPE {name} {kind}\n"));
    text.extend(samples.into_iter().map(|(labels, value)| format!("{name}{labels} {value}\n")));
}

fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{{{name}=\"{value}\"}}")
}
