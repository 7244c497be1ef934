//! The baseline protocols as real servers.

use std::path::Path;

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::local::{Layout, LocalCluster};

use crate::nodes::{
    BINARY, PATIENCE, assert_refuses_to_start, bulk, call, eventually, is_error, ok,
};

/// Replicas `a`, `b` and `c`, of which `c` is down, and a gateway `d`. None has started.
fn prepare(directory: &Path, protocol: &str) -> LocalCluster {
    let layout = Layout {
        gateways: vec!["d".into()],
        one_way_ms: Some(vec![vec![1.0; 4]; 4]),
        memory: true,
        ..Layout::new(directory, &["a", "b", "c", "d"])
    };
    let mut cluster = LocalCluster::prepare(Path::new(BINARY), layout).unwrap();
    for node in &mut cluster.nodes {
        (node.config.protocol, node.config.down) = (Some(protocol.into()), vec!["c".into()]);
    }
    cluster
}

#[test]
fn each_serves_with_a_replica_down_and_stops_when_it_loses_another() {
    for protocol in ["multipaxos", "epaxos", "swiftpaxos", "pando"] {
        let directory = tempfile::tempdir().unwrap();
        let mut cluster = prepare(directory.path(), protocol);
        [0, 1, 3].into_iter().for_each(|node| cluster.nodes[node].start().unwrap());
        cluster.wait_until_ready(PATIENCE).unwrap();
        let [a, b, _, gateway] = &mut cluster.nodes[..] else { unreachable!() };

        assert_eq!(call(gateway, "SET count 5"), ok(), "{protocol}");
        assert_eq!(call(a, "INCR count"), Value::Integer(6), "{protocol}");
        assert_eq!(call(gateway, "INCR count"), Value::Integer(7), "{protocol}");
        for node in [&a, &b, &gateway] {
            assert_eq!(call(node, "GET count"), bulk("7"), "{protocol}");
            let page = Value::Array(vec![bulk("0"), Value::Array(vec![bulk("count")])]);
            assert_eq!(call(node, "SCAN 0"), page, "{protocol}");
            for command in ["KEYS *", "MSET count 0 other 0", "FLUSHALL"] {
                assert!(is_error(&call(node, command), "TRYAGAIN"), "{protocol}: {command}");
            }
        }

        b.kill();
        for node in [&a, &gateway] {
            eventually("it stops serving", || node.status().unwrap().unavailable.is_some());
            assert!(matches!(call(node, "GET count"), Value::Error(_)), "{protocol}");
        }
    }
}

#[test]
fn a_config_that_a_baseline_cannot_run_on_is_refused() {
    let refuses = |cause: &str, edit: fn(&mut Config)| {
        let directory = tempfile::tempdir().unwrap();
        let mut cluster = prepare(directory.path(), "pando");
        edit(&mut cluster.nodes[0].config);
        assert_refuses_to_start(&cluster.nodes[0], cause);
    };
    refuses("the baselines are multipaxos", |config| config.protocol = Some("raft".into()));
    refuses("memory = true", |config| config.memory = false);
    refuses("`one_way_ms` under [plan]", |config| config.plan.one_way_ms = None);
    refuses("2 replicas are down", |config| config.down.push("b".into()));
    refuses("the ids 0, 1, 2", |config| config.nodes[2].id = 5);
    refuses("lacks a link", |config| {
        config.plan.one_way_ms.as_mut().unwrap()[0][1] = f64::INFINITY
    });
}
