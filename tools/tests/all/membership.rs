//! Changes to a running cluster: gateways, `kcensus member` and `kcensus tune`.

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::LocalNode;

use crate::nodes::*;

#[test]
fn replicas_and_gateways_come_and_go() {
    let (directory, mut cluster) = launch(3, |_| {});
    let (model, address) =
        (cluster.nodes[1].config.clone(), cluster.nodes[1].address().to_string());
    let (gateway, _ports) = join(&model, 64, "g", directory.path());
    await_serving(&gateway);
    assert_eq!(call(&gateway, "INCR n"), Value::Integer(1));
    assert!(!gateway.status().unwrap().voting && !gateway.config.data.exists());

    assert_fails(&["member", "add", &address, "d"], "must be started first");
    let (newcomer, _ports) = join(&model, 3, "d", directory.path());
    assert!(!newcomer.status().unwrap().voting);
    assert_eq!(success(&["member", "add", &address, "d"]), "members: a, b, c, d (f = 1)\n");
    assert_fails(&["member", "add", &address, "d"], "is a member already");
    cluster.nodes[0].kill();
    eventually("a is missed", || cluster.nodes[1].status().unwrap().suspected == ["a"]);
    await_serving(&cluster.nodes[1]);
    assert_eq!(success(&["member", "remove", &address, "a"]), "members: b, c, d (f = 1)\n");
    await_log(&gateway, "link up peer=\"d\"");

    cluster.nodes[2].kill();
    eventually("c is missed", || cluster.nodes[1].status().unwrap().suspected == ["c"]);
    assert_fails(&["member", "remove", &address, "d"], "would lose the quorum");
    eventually("the gateway reads", || call(&gateway, "GET n") == bulk("1"));
    assert_eq!(call(&newcomer, "INCR n"), Value::Integer(2));
}

#[test]
fn a_gateway_restarts_after_every_replica_in_its_config_is_replaced() {
    let (directory, mut cluster) = launch(1, |_| {});
    let (model, address) = (cluster.nodes[0].config.clone(), cluster.nodes[0].address());
    let (mut gateway, _ports) = join(&model, 64, "g", directory.path());
    await_serving(&gateway);
    assert_eq!(call(&gateway, "SET k v"), ok());
    let (newcomer, _ports) = join(&model, 1, "b", directory.path());
    success(&["member", "add", &address.to_string(), "b"]);
    success(&["member", "remove", &newcomer.address().to_string(), "a"]);
    await_log(&gateway, "link up peer=\"b\"");
    eventually("b is remembered", || gateway.config.data.join("replicas.toml").exists());

    cluster.nodes.iter_mut().for_each(LocalNode::kill);
    gateway.start().unwrap();
    await_serving(&gateway);
    assert_eq!(call(&gateway, "GET k"), bulk("v"));
}

#[test]
fn a_cluster_plans_by_itself_for_the_objective_that_it_is_given() {
    let (_directory, cluster) = launch(3, |config| config.plan.objective = Some("max".into()));
    let (address, other) = (cluster.nodes[1].address().to_string(), &cluster.nodes[2]);
    eventually("there is a plan", || other.status().unwrap().plan.is_some());
    assert_eq!(other.status().unwrap().objective, "max");
    success(&["tune", &address, "--objective", "p99", "--backup-requirements", "on"]);
    eventually("the others know", || {
        success(&["status", &other.address().to_string()]).contains("p99 latency, with backup")
    });
    assert_fails(&["tune", &address, "--objective", "p101"], "is no objective");
}
