//! The runbooks for moving from Redis, and back.

use super::*;

fn redis(command: &str) -> String {
    let output = shell(&format!("redis-cli -h redis.example.com {command}"), "").output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn data_moves_in_from_redis_and_back() {
    let Some(_directory) = isolate() else { return };
    let _servers = NODES.map(Server::start);
    NODES.iter().for_each(|node| drop(run(&step("ready"), node)));
    run("echo 10.77.0.254 redis.example.com >> hosts; mkdir old new", "");
    let start_redis = |directory: &str| {
        let options =
            "--bind 10.77.0.254 --protected-mode no --repl-diskless-sync-delay 0 --save ''";
        let script = format!("exec redis-server --dir {directory} {options} > /dev/null");
        let server = Server(shell(&script, "").spawn().unwrap());
        eventually("Redis serves", || redis("EXISTS nothing") == "0\n");
        server
    };
    let old = start_redis("old");
    redis("RPUSH queue early");

    assert_eq!(run(&step("move-backlog"), ""), "OK\n");
    let script = step("move-follow").replace("kcensus follow", "exec kcensus follow");
    let mut follow = Server(shell(&script, "").spawn().unwrap());
    let length = || connect(1).unwrap().call(&["LLEN", "queue"]).unwrap();
    eventually("the copy is served", || length() == Value::Integer(1));
    redis("RPUSH queue late");
    assert!(run(&step("move-wait"), "").ends_with("\n1\n"));
    follow.stop();
    assert_eq!(connect(2).unwrap().call(&["RPUSH", "queue", "new"]).unwrap(), Value::Integer(3));
    drop(old);

    assert!(run(&step("move-out"), "").starts_with("wrote 1 keys"));
    run("cp dump.rdb new/", "");
    let _new = start_redis("new");
    assert_eq!(redis("LRANGE queue 0 -1"), "early\nlate\nnew\n");

    connect(0).unwrap().call(&["FLUSHALL"]).unwrap();
    assert!(run(&step("move-file"), "").starts_with("restored 1 keys"));
    assert_eq!(length(), Value::Integer(3));
}
