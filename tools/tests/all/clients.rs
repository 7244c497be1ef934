//! What clients are told by a node that is full, or no longer a member.

use std::path::Path;

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::{Layout, LocalCluster};

use crate::nodes::*;

fn is_error(reply: &Value, start: &str) -> bool {
    matches!(reply, Value::Error(text) if text.starts_with(start))
}

#[test]
fn one_replica_s_limit_on_memory_holds_through_every_node() {
    let directory = tempfile::tempdir().unwrap();
    let layout = Layout::new(directory.path(), &["a", "b", "c", "g"]);
    let layout = Layout { gateways: vec!["g".into()], memory: true, ..layout };
    let mut cluster = LocalCluster::prepare(Path::new(BINARY), layout).unwrap();
    cluster.nodes.iter_mut().for_each(|node| node.config.limits.request_timeout_ms = Some(60_000));
    cluster.nodes[2].config.limits.memory_bytes = Some(10_000);
    start(&mut cluster);
    assert_eq!(call(&cluster.nodes[0], &format!("SET large {}", "x".repeat(10_000))), ok());
    for node in &cluster.nodes {
        eventually("it refuses to grow", || is_error(&call(node, "SET small 1"), "OOM"));
        let limit = Value::Array(vec![bulk("maxmemory"), bulk("10000")]);
        assert_eq!(call(node, "CONFIG GET maxmemory"), limit);
    }
    assert_eq!(call(&cluster.nodes[3], "DEL large"), Value::Integer(1));
    eventually("there is room again", || call(&cluster.nodes[3], "SET small 1") == ok());
}

#[test]
fn a_removed_replica_says_so_without_making_clients_wait() {
    // A request that waited for this would outlast the client.
    let (_directory, cluster) = launch(4, |it| it.limits.request_timeout_ms = Some(3_600_000));
    let (address, removed) = (cluster.nodes[0].address().to_string(), &cluster.nodes[3]);
    success(&["member", "remove", &address, "d"]);
    eventually(
        "d knows",
        || matches!(call(removed, "PING"), Value::Error(text) if text.contains("member")),
    );
    for command in ["SET k v", "GET k", "DBSIZE"] {
        let reply = call(removed, command);
        assert!(is_error(&reply, "CLUSTERDOWN"), "{reply:?}");
    }
}
