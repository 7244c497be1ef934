//! The runbooks for an upgrade, a dead disk, a dead region and a lost majority, one after another.

use super::*;

#[test]
fn a_deployment_is_upgraded_and_outlives_a_disk_a_region_and_its_majority() {
    let Some(_directory) = isolate() else { return };
    let mut servers = NODES.map(Server::start);
    NODES.iter().for_each(|node| drop(run(&step("ready"), node)));
    run(&step("use"), "");

    assert!(run(&step("upgrade-backup"), "").starts_with("wrote 1 keys"));
    let binary = env!("CARGO_BIN_EXE_kcensus");
    run(&format!("mount -t tmpfs tmpfs /usr/local/bin && ln -s {binary} kcensus"), "");
    for (server, node) in servers.iter_mut().zip(NODES) {
        run(&format!("PID={}\n{}", server.0.id(), step("upgrade-install")), node);
        assert!(server.0.wait().unwrap().success());
        *server = start(node);
    }

    let [tokyo, mut ireland, oregon] = servers;
    drop(tokyo);
    run(&step("disk-look"), "");
    run(&step("disk-empty"), "tokyo");
    let tokyo = start("tokyo");
    assert_greets("tokyo");

    drop(oregon);
    run(&step("add"), "");
    let mumbai = Server::start("mumbai");
    assert!(run(&step("replace"), "").ends_with("members: tokyo, ireland, mumbai (f = 1)\n"));
    run(&step("ready"), "mumbai");
    assert_greets("mumbai");

    drop((tokyo, mumbai));
    ireland.stop();
    assert!(run(&step("lost-look"), "ireland").contains("1 keys"));
    assert!(run(&step("lost-recover"), "ireland").contains("now a cluster of one"));
    let _ireland = start("ireland");
    // The two come back, and are a quorum of the old cluster.
    let _old = ["tokyo", "mumbai"].map(Server::start);
    run(&step("ready"), "tokyo");
    assert_eq!(connect(0).unwrap().call(&["DEL", "greeting"]).unwrap(), Value::Integer(1));
    run(&step("lost-add"), "");
    let _new = ["seoul", "ohio"].map(Server::start);
    assert!(run(&step("lost-grow"), "").ends_with("members: ireland, seoul, ohio (f = 1)\n"));
    run(&step("ready"), "ohio");
    assert_greets("ohio");
}

fn start(node: &str) -> Server {
    let server = Server::start(node);
    run(&step("ready"), node);
    server
}

fn assert_greets(node: &str) {
    let get = r#"REDISCLI_AUTH="$(cat prod/password)" \
        redis-cli -h "$NODE.example.com" -p 6400 --tls --cacert prod/ca.pem GET greeting"#;
    assert_eq!(run(get, node), "hello\n");
}
