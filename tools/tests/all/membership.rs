//! Changes to a running cluster: gateways, `kcensus member` and `kcensus tune`.

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::Emulation;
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
    assert!(!gateway.status().unwrap().voting);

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
    let roster = gateway.config.data.join("replicas.toml");
    eventually("b is remembered", || {
        std::fs::read_to_string(&roster).is_ok_and(|it| it.contains("\"b\""))
    });

    cluster.nodes.iter_mut().for_each(LocalNode::kill);
    gateway.start().unwrap();
    await_serving(&gateway);
    assert_eq!(call(&gateway, "GET k"), bulk("v"));
}

#[test]
fn removed_nodes_are_refused_by_every_node_and_across_restarts() {
    let (directory, mut cluster) = launch(3, |_| {});
    let (model, address) =
        (cluster.nodes[1].config.clone(), cluster.nodes[1].address().to_string());
    let (mut retired, _ports) = join(&model, 64, "g", directory.path());
    let (mut gateway, _ports) = join(&model, 65, "h", directory.path());
    [&retired, &gateway].into_iter().for_each(await_serving);
    assert_eq!(call(&retired, "SET k v"), ok());

    success(&["member", "remove", &address, "g"]);
    assert!(matches!(call(&retired, "GET k"), Value::Error(_)));
    await_log(&retired, "was removed from the cluster");
    assert_fails(&["member", "remove", &address, "g"], "removed already");
    assert_fails(&["member", "remove", &address, "away"], "add --gateway");
    assert_fails(&["member", "remove", &address, "a", "--gateway"], "a is a replica");
    success(&["member", "remove", &address, "away", "--gateway"]);
    // The others dial this one, and it is the one that is asked.
    success(&["member", "remove", &cluster.nodes[0].address().to_string(), "a"]);
    let links = |node: &LocalNode| {
        let links = node.status().into_iter().flat_map(|status| status.links);
        links.filter(|link| link.connected).map(|link| link.node).collect::<Vec<_>>()
    };
    let roster = gateway.config.data.join("replicas.toml");
    eventually("h notes it", || {
        std::fs::read_to_string(&roster).is_ok_and(|it| it.contains("\"a\""))
    });
    eventually("nobody talks to a or g", || {
        links(&cluster.nodes[0]).is_empty() && links(&retired).is_empty()
    });

    for node in cluster.nodes[1..].iter_mut().chain([&mut gateway, &mut retired]) {
        node.kill();
        node.start().unwrap();
    }
    eventually("h reads", || gateway.connect().is_ok() && call(&gateway, "GET k") == bulk("v"));
    eventually("the links are back", || links(&gateway) == ["b", "c"]);
    eventually("b has only c and h", || links(&cluster.nodes[1]) == ["c", "h"]);
    assert!(matches!(call(&retired, "GET k"), Value::Error(_)));
    assert_eq!(cluster.nodes[2].status().unwrap().removed, ["g", "away", "a"]);

    let (heir, _ports) = join(&model, 64, "i", directory.path());
    eventually("a newcomer with g's id reads", || call(&heir, "GET k") == bulk("v"));
}

#[test]
fn two_replicas_both_hold_a_write_unless_the_config_says_f_is_0() {
    for (replicas, f) in [(3, None), (2, None), (2, Some(0))] {
        let (_directory, mut cluster) = launch(replicas, |config| {
            (config.f, config.limits.request_timeout_ms) = (f, Some(2000));
            config.emulation = Some(Emulation::default());
            let row = |from| (0..replicas).map(|to| if from == to { 0.0 } else { 0.1 }).collect();
            config.plan.one_way_ms = Some((0..replicas).map(row).collect());
        });
        if let Some(mut dead) = cluster.nodes.pop_if(|node| node.config.name == "c") {
            dead.kill();
            success(&["member", "remove", &cluster.nodes[0].address().to_string(), "c"]);
        }
        let [a, b] = &cluster.nodes[..] else { unreachable!() };
        let copies = |node: &LocalNode| node.status().unwrap().plan.map(|plan| plan.quorum.len());
        eventually("there is a plan", || copies(a).is_some() && copies(b).is_some());
        assert_eq!(copies(a).min(copies(b)), Some(if f.is_some() { 1 } else { 2 }));
        if f.is_none() {
            a.administer(&["LINK", "b", "CUT"]).unwrap();
            assert!([a, b].iter().all(|node| matches!(call(node, "SET k v"), Value::Error(_))));
            a.administer(&["LINK", "b", "MEND"]).unwrap();
        }
        eventually("it is written", || call(a, "SET k v") == ok());
    }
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
