//! `kcensus recover`, `backup --config` and `member replace`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use kcensus_codec::resp::Value;
use kcensus_engine::client::Credential;
use kcensus_engine::runtime::config::{Config, Member, read_password};
use kcensus_engine::runtime::local::{FreePort, LocalNode};

use crate::nodes::*;

fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn text(path: PathBuf) -> String {
    path.to_str().unwrap().to_owned()
}

#[test]
fn a_survivor_is_backed_up_recovered_and_grown_while_the_old_nodes_run() {
    let (directory, mut cluster) = launch(3, |_| {});
    let (mut gateway, _ports) = join(&cluster.nodes[0].config, 64, "g", directory.path());
    await_serving(&gateway);
    ["SET k v", "RPUSH l a b"].into_iter().for_each(|command| drop(call(&gateway, command)));
    await_equal_digests(&cluster.nodes);
    // A write of its own takes all that it has learned to its disk.
    assert_eq!(call(&cluster.nodes[1], "INCR n"), Value::Integer(1));
    let (config, data) =
        (text(cluster.nodes[1].config_path()), cluster.nodes[1].config.data.clone());
    assert_fails(&["recover", "--config", &config, "--yes"], "in use by another process");
    assert_fails(&["recover", "--config", &text(gateway.config_path())], "is a gateway");
    cluster.nodes.iter_mut().chain([&mut gateway]).for_each(LocalNode::kill);

    let (before, file) = (files(&data), text(directory.path().join("backup")));
    let said = success(&["recover", "--config", &config]);
    let facts = ["a, b, c (table", "3 keys", "once 2 of 3 replicas had it", "Nothing was changed"];
    assert!(facts.iter().all(|fact| said.contains(fact)), "{said}");
    assert!(success(&["backup", "--config", &config, &file]).starts_with("wrote 3 keys"));
    assert_fails(&["backup", "--config", &config, &file], "exists already");
    assert!(files(&data) == before);
    let (_elsewhere, restored) = launch(1, |_| {});
    success(&["restore", &restored.nodes[0].address().to_string(), &file]);
    assert_eq!(call(&restored.nodes[0], "LINDEX l 1"), bulk("b"));

    success(&["recover", "--config", &config, "--yes"]);
    cluster.nodes.iter_mut().chain([&mut gateway]).for_each(|node| node.start().unwrap());
    let [a, b, _] = &cluster.nodes[..] else { unreachable!() };
    [a, b, &gateway].into_iter().for_each(await_serving);
    assert_eq!(call(&gateway, "SET k old"), ok());
    assert_eq!(call(b, "INCR n"), Value::Integer(2));
    await_log(&gateway, "other side of a `kcensus recover`");

    let (d, _ports) = join(&b.config, 3, "d", directory.path());
    assert_eq!(
        success(&["member", "add", &b.address().to_string(), "d"]),
        "members: b, d (f = 0)\n"
    );
    await_serving(&d);
    assert_eq!([call(&d, "GET k"), call(&d, "GET n")], [bulk("v"), bulk("2")]);
    assert!(b.status().unwrap().links.iter().all(|link| link.connected == (link.node == "d")));

    // Without its note of the old cluster, it takes the newer.
    gateway.kill();
    fs::remove_dir_all(&gateway.config.data).unwrap();
    gateway.start().unwrap();
    await_serving(&gateway);
    assert_eq!(call(&gateway, "GET k"), bulk("v"));
}

#[test]
fn a_directory_without_a_log_is_refused_and_left_alone() {
    let (_directory, cluster) = prepare(1);
    let (node, config) = (&cluster.nodes[0], text(cluster.nodes[0].config_path()));
    node.config.save(&node.config_path()).unwrap();
    let _ = fs::remove_dir_all(&node.config.data);
    assert_fails(&["recover", "--config", &config, "--yes"], "holds no log");
    assert!(!node.config.data.exists());
    fs::create_dir(&node.config.data).unwrap();
    assert_fails(&["backup", "--config", &config, &format!("{config}.backup")], "holds no log");
    assert!(files(&node.config.data).is_empty());
}

/// Starts a node that `kcensus init` wrote.
fn serve(root: &Path, name: &str) -> LocalNode {
    let mut config = Config::load(&root.join(name).join("node.toml")).unwrap();
    config.listen.http = None;
    let mut node = LocalNode::new(Path::new(BINARY), root, config);
    node.login.credential =
        Some(Credential::Client(read_password(&root.join("password")).unwrap()));
    node.start().unwrap();
    node
}

#[test]
fn a_dead_replica_is_replaced_by_one_with_an_id_that_was_used_before() {
    let directory = tempfile::tempdir().unwrap();
    let (root, dir) = (&directory.path().join("prod"), text(directory.path().join("prod")));
    // A node also takes the ports 1,000 and 2,000 above its own, so each has an address that no other test uses.
    let port = FreePort::claim().unwrap();
    let site = |name: &str, host: u8| format!("{name}=127.63.0.{host}:{}", port.address().port());
    success(&["init", "--dir", &dir, &site("a", 1), &site("b", 2), &site("c", 3)]);
    let [mut a, mut b, mut c] = ["a", "b", "c"].map(|name| serve(root, name));
    [&a, &b, &c].into_iter().for_each(await_serving);
    assert_eq!(call(&a, "SET k v"), ok());
    let (password, at) = (text(root.join("admin-password")), c.address().to_string());
    let replace =
        |old, new| ["member", "replace", &at, old, new, "--admin-password-file", &password];

    // The last id goes to d.
    let mut model = Config::load(&root.join("c/node.toml")).unwrap();
    let addr = "127.63.0.9:1".parse().ok();
    model.nodes.push(Member { id: 61, name: "past".into(), addr, round: 0 });
    model.save(&root.join("c/node.toml")).unwrap();
    success(&["init", "--dir", &dir, "--add", &site("d", 4)]);
    let d = serve(root, "d");
    await_log(&d, "link up peer=\"c\"");
    assert_fails(&replace("nobody", "d"), "no replica is named");
    assert_fails(&replace("b", "a"), "is a member already");
    assert_eq!(success(&replace("b", "d")), "members: a, c, d (f = 1)\n");

    a.kill();
    success(&["init", "--dir", &dir, "--add", &site("e", 5)]);
    let mut e = serve(root, "e");
    assert_eq!((e.config.member().id, e.config.member().round), (1, 1));
    assert_eq!(success(&replace("a", "e")), "members: e, c, d (f = 1)\n");
    assert_fails(&replace("a", "e"), "removed already");

    // The id's first holder is refused, and a member whose config and disk know nothing of e finds it.
    for node in [&mut b, &mut c, &mut e] {
        node.kill();
    }
    e.start().unwrap();
    b.start().unwrap();
    await_serving(&e);
    fs::remove_dir_all(&c.config.data).unwrap();
    c.start().unwrap();
    await_serving(&c);
    await_log(&c, "link up peer=\"e\"");
    assert_eq!(call(&e, "APPEND k w"), Value::Integer(2));
    assert!(matches!(call(&b, "GET k"), Value::Error(_)));
    assert_eq!(call(&c, "GET k"), bulk("vw"));
}
