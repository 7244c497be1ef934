//! What a node shows of itself.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use kcensus_codec::resp::Value;

use crate::nodes::*;

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    words.filter(|word| word.starts_with("kcensus_") || word.starts_with("process_")).collect()
}

#[test]
fn every_metric_that_is_shipped_or_documented_has_samples() {
    let (_directory, mut cluster) = prepare(3);
    cluster.encrypt(true).unwrap();
    start(&mut cluster);
    let node = &cluster.nodes[0];
    let mut client = node.connect().unwrap();
    for line in
        ["SET k v", "SET k w", "GET k", "MULTI", "GET k", "EXEC", "EVAL return(1) 0", "FLUSHALL"]
    {
        assert!(!is_error(&client.call(&Vec::from_iter(line.split(' '))).unwrap(), ""), "{line}");
    }
    for (kind, count) in [("write", 3.0), ("read", 1.0), ("transaction", 1.0), ("script", 1.0)] {
        let name =
            format!("kcensus_command_duration_seconds_bucket{{kind=\"{kind}\",le=\"+Inf\"}}");
        assert_eq!(metric(node, &name), count, "{kind}");
    }
    assert!(metric(node, "kcensus_command_duration_seconds_sum{kind=\"write\"}") > 0.0);
    assert!(metric(node, "kcensus_log_sync_duration_seconds_count") >= 3.0);
    assert!(metric(node, "kcensus_ordered_commands_total") >= 1.0);
    eventually("the disk is measured", || {
        node.status().unwrap().disk.is_some_and(|it| it.used_bytes > 0)
    });
    eventually("it has caught up", || {
        metric(node, "kcensus_peer_behind_bundles{peer=\"b\"}") == 0.0
    });

    let dashboard = include_str!("../../../examples/dashboard.json");
    serde_json::from_str::<serde_json::Value>(dashboard).unwrap();
    let page = get(node, "/metrics");
    let samples = Vec::from_iter(page.lines().filter(|line| !line.starts_with('#'))).join("\n");
    for (text, present) in [
        (dashboard, &samples),
        (include_str!("../../../examples/alerts.yml"), &samples),
        (include_str!("../../../docs/operations.md"), &page),
    ] {
        let named = metrics_in(text);
        assert!(named.len() > 10);
        assert_eq!(&named - &metrics_in(present), BTreeSet::new());
    }
}

#[test]
fn while_the_log_is_replayed_clients_get_loading_and_probes_are_answered() {
    let (_directory, mut cluster) = launch(1, |it| it.limits.request_timeout_ms = Some(60_000));
    let node = &mut cluster.nodes[0];
    let (mut client, started) = (node.connect().unwrap(), Instant::now());
    // They take as long to replay as to run, on any machine.
    let (script, mut count) =
        ("for _ = 1, 100000 do end return redis.call('INCR', KEYS[1])", Value::Integer(0));
    while started.elapsed() < Duration::from_secs(4) {
        count = client.call(&["EVAL", script, "1", "n"]).unwrap();
    }
    node.kill();
    node.start().unwrap();
    eventually("it listens", || node.connect().map(|fresh| client = fresh).is_ok());
    let mut read = || client.call(&["INCRBY", "n", "0"]).unwrap();
    assert!(is_error(&read(), "LOADING"));
    assert!(get(node, "/healthz").starts_with("HTTP/1.1 200"));
    assert!(get(node, "/readyz").ends_with("replaying its log\n"));
    eventually("the same connection is served", || read() == count);
}
