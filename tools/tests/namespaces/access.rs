//! The runbooks for a leaked key and a full node.

use super::*;

fn start_all() -> [Server; 3] {
    let servers = NODES.map(Server::start);
    NODES.iter().for_each(|node| drop(run(&step("ready"), node)));
    servers
}

fn call(node: usize, words: &[&str]) -> Value {
    connect(node).unwrap().call(words).unwrap()
}

#[test]
fn a_leaked_key_is_replaced_while_the_cluster_serves() {
    let Some(_directory) = isolate() else { return };
    run(
        "kcensus init --dir prod --add --gateway mumbai=mumbai.example.com && cp -a prod leaked",
        "",
    );
    let servers = start_all();
    let leaked = "exec ip netns exec mumbai kcensus serve --config leaked/mumbai/node.toml";
    let _stale = Server(shell(leaked, "").spawn().unwrap());
    let read_through = |node: &str| {
        let read = "redis-cli -h $NODE.example.com -p 6400 --tls --cacert trusted.pem GET k";
        let script = format!(
            "cat {{leaked,prod}}/ca.pem > trusted.pem; REDISCLI_AUTH=$(cat leaked/password) {read}"
        );
        shell(&script, node).output().unwrap().stdout == b"v\n"
    };
    call(0, &["SET", "k", "v"]);
    eventually("the old files give access", || read_through("mumbai") && read_through("tokyo"));

    let mut count = 0;
    for (reloads, name) in (1..).zip(["leak-add", "leak-renew", "leak-drop"]) {
        run(&step(name), "");
        for (number, (server, node)) in servers.iter().zip(NODES).enumerate() {
            run(&format!("PID={}\n{}", server.0.id(), step("reload")), node);
            let status = || control::status(&mut connect(number)?);
            eventually("it has reloaded", || status().is_ok_and(|it| it.reloads == reloads));
            run(&step("ready"), node);
            for through in 0..3 {
                count += 1;
                assert_eq!(
                    call(through, &["INCR", "n"]),
                    Value::Integer(count),
                    "{name} at {node}"
                );
            }
        }
    }
    assert!(!["mumbai", "tokyo", "ireland", "oregon"].into_iter().any(read_through));
}

#[test]
fn a_full_node_is_given_room() {
    let Some(_directory) = isolate() else { return };
    let set_limit = |node, bytes: u64| run(&format!("BYTES={bytes}\n{}", step("full-raise")), node);
    NODES.iter().for_each(|node| drop(set_limit(node, 1 << 20)));
    run(
        "cd prod/tokyo; mv data old; mkdir data; mount -t tmpfs -o size=256m tmpfs data; cp -a old/. data",
        "",
    );
    let mut servers = start_all();
    let (value, mut written) = ("v".repeat(512 << 10), 0);
    let mut write = || {
        let reply = call(1, &["SET", &written.to_string(), &value]);
        written += usize::from(reply == Value::Simple("OK".into()));
        reply
    };

    eventually(
        "memory is full",
        || matches!(write(), Value::Error(text) if text.starts_with("OOM")),
    );
    assert!(run(&step("full-look"), "oregon").contains("limit 1.0 MiB"));
    for (server, node) in servers.iter_mut().zip(NODES) {
        set_limit(node, 200 << 20);
        server.stop();
        *server = Server::start(node);
        run(&step("ready"), node);
    }
    eventually("there is room", || write() == Value::Simple("OK".into()));

    run("! cat /dev/zero > prod/tokyo/data/filler", "");
    eventually("Tokyo stops", || {
        write();
        servers[0].0.try_wait().unwrap().is_some()
    });
    assert!(run(&step("full-disk"), "tokyo").contains("100%"));
    eventually("the others go on", || write() == Value::Simple("OK".into()));
    run("rm prod/tokyo/data/filler", "");
    servers[0] = Server::start("tokyo");
    run(&step("ready"), "tokyo");
    eventually("Tokyo has every write", || call(0, &["DBSIZE"]) == Value::Integer(written as i64));
}
