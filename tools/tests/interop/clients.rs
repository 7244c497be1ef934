//! Redis's own tools and the usual libraries, with their default settings.

use std::collections::HashMap;
use std::process::Command;

use kcensus_codec::resp::write_command;
use redis::TypedCommands;

use crate::{Cluster, Program, installed};

#[test]
fn redis_cli() {
    let cluster = Cluster::small();
    let cli = |node, arguments: &[&str], input: &[u8]| {
        Program::run(
            Command::new("redis-cli").args(["-p", &cluster.port(node)]).args(arguments),
            input,
        )
    };
    assert_eq!(cli(0, &["SET", "greeting", "hello"], b""), "OK\n");
    assert_eq!(cli(1, &["-3", "GET", "greeting"], b""), "hello\n");
    assert_eq!(cli(2, &[], b"MULTI\nSTRLEN greeting\nEXEC\n"), "OK\nQUEUED\n5\n");
    let mut writes = Vec::new();
    (0..20_000).for_each(|key| write_command(&mut writes, &["SET", &format!("key{key}"), "1"]));
    assert!(cli(0, &["--pipe"], &writes).contains("errors: 0, replies: 20000"));
    assert_eq!(cli(3, &["--scan", "--pattern", "key*"], b"").lines().count(), 20_000);
}

#[test]
fn redis_benchmark() {
    let cluster = Cluster::small();
    for options in ["-n 2000", "-n 8000 -P 16 -r 1000"] {
        let arguments =
            format!("-p {} {options} -t ping,set,get,incr,hset,mset --csv", cluster.port(0));
        let report = Program::run(Command::new("redis-benchmark").args(arguments.split(' ')), b"");
        assert_eq!(report.lines().count(), 1 + 7, "{report}");
    }
}

#[test]
fn redis_py() {
    let (python, cluster) = (installed("redis-py", "venv/bin/python"), Cluster::small());
    Program::run(
        Command::new(python).args(["-", &cluster.port(0)]),
        include_bytes!("libraries/check.py"),
    );
}

/// The script stops the other replicas for longer than redis-py waits for a reply.
#[test]
fn redis_py_repeats_no_write_in_an_outage() {
    let (python, cluster) = (installed("redis-py", "venv/bin/python"), Cluster::small());
    let pid = |node: usize| cluster.local.nodes[node].pid().unwrap().to_string();
    Program::run(
        Command::new(python).args(["-", &cluster.port(0), &cluster.port(3), &pid(1), &pid(2)]),
        include_bytes!("libraries/outage.py"),
    );
}

#[test]
fn ioredis_and_node_redis() {
    let (modules, cluster) = (installed("ioredis", "node_modules"), Cluster::small());
    let mut node = Command::new("node");
    node.arg("--input-type=module").current_dir(modules.join("..")).env("PORT", cluster.port(0));
    Program::run(&mut node, include_bytes!("libraries/check.mjs"));
}

#[test]
fn redis_rs() -> redis::RedisResult<()> {
    let cluster = Cluster::small();
    for (count, query) in [(1, ""), (2, "?protocol=resp3")] {
        let url = format!("redis://127.0.0.1:{}/{query}", cluster.port(0));
        let mut connection = redis::Client::open(url)?.get_connection()?;
        connection.set_ex("a", 1, 1000)?;
        assert_eq!(connection.incr("a", 2)?, 3);
        assert_eq!(connection.mget(&["a", "none"])?, [Some("3".into()), None]);
        connection.hset("h", "f", 1)?;
        assert_eq!(connection.hgetall("h")?, HashMap::from([("f".into(), "1".into())]));
        let counts: (i64, i64) =
            redis::transaction(&mut connection, &["left"], |connection, pipe| {
                pipe.incr("left", 1).incr("right", 1).query(connection)
            })?;
        assert_eq!(counts, (count, count));
    }
    Ok(())
}
