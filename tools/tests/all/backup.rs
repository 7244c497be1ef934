//! `kcensus backup` and `kcensus restore`.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::local::LocalNode;

use crate::nodes::*;

/// Strings and hashes, small and large, with and without deadlines.
fn fill(node: &LocalNode) {
    let mut client = node.connect().unwrap();
    for number in (0..5000).map(|number: u32| number.to_string()) {
        client.send(&["SET", &number, &"value".repeat(40)]);
        client.send(&["HSET", "wide", &number, "1"]);
    }
    client.send(&[&b"SET"[..], b"\0\xff\r\n", &[0xfe; 4 << 20], b"EX", b"9999"]);
    client.send(&["HSET", "small", "b", "1", "a", ""]);
    client.send(&["EXPIRE", "wide", "9999"]);
    for _ in 0..10_003 {
        assert!(!matches!(client.receive().unwrap(), Value::Error(_)));
    }
}

#[test]
fn a_restored_cluster_has_the_digest_of_its_source() {
    let (directory, old) = launch(3, |config| config.limits.request_timeout_ms = Some(60_000));
    let (_other_directory, new) =
        launch(1, |config| config.limits.request_timeout_ms = Some(60_000));
    fill(&old.nodes[0]);
    let path = directory.path().join("today.backup");
    let (file, from, to) = (
        path.to_str().unwrap(),
        old.nodes[1].address().to_string(),
        new.nodes[0].address().to_string(),
    );
    assert!(success(&["backup", &from, file]).contains("5003 keys"));
    assert_fails(&["backup", &from, file], "exists already");

    let whole = fs::read(file).unwrap();
    let mut damaged = whole.clone();
    damaged[whole.len() - 20] ^= 1;
    for (bytes, cause) in [
        (&damaged[..], "damaged"),
        (&whole[..whole.len() - 8], "cut short"),
        (b"", "not a kcensus backup"),
    ] {
        fs::write(file, bytes).unwrap();
        assert_fails(&["restore", &to, file], cause);
    }
    assert_eq!(call(&new.nodes[0], "DBSIZE"), Value::Integer(0));

    success(&["backup", &from, file, "--force"]);
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o077, 0);
    assert!(success(&["restore", &to, file]).contains("5003 keys"));
    assert_eq!(new.nodes[0].status().unwrap().digest, old.nodes[1].status().unwrap().digest);
    assert_eq!(call(&new.nodes[0], "HKEYS small"), Value::Array(vec![bulk("b"), bulk("a")]));
    assert_fails(&["restore", &to, file], "5003 keys already");
}

#[test]
fn every_type_database_deadline_and_script_is_restored() {
    let patient = |config: &mut Config| config.limits.request_timeout_ms = Some(60_000);
    let ((directory, old), (_other_directory, new)) = (launch(1, patient), launch(1, patient));
    let (mut client, mut commands) = (old.nodes[0].connect().unwrap(), Vec::new());
    // The large ones take several blocks of the file.
    for (database, size) in [(0, 2), (1, 2), (15, 3000)] {
        commands.push(format!("SELECT {database}"));
        for number in 1..=size {
            let item = format!("{number:x<200}");
            let forms =
                ["APPEND string", "LPUSH list", "SADD set", "ZADD zset 0.1", "XADD stream * f"];
            commands.extend(forms.map(|form| format!("{form} {item}")));
            commands.push(format!("HSET hash {number} {item}"));
        }
        commands.push("XGROUP CREATE stream group 0".into());
        commands.push("XREADGROUP GROUP group consumer COUNT 1 STREAMS stream >".into());
        let keys =
            ["string", "list", "set", "zset", "hash", "stream"].iter().skip(database % 2 * 2);
        commands.extend(keys.map(|key| format!("EXPIRE {key} 9999")));
    }
    for batch in commands.chunks(500) {
        batch.iter().for_each(|command| client.send(&Vec::from_iter(command.split(' '))));
        (0..batch.len())
            .for_each(|_| assert!(!matches!(client.receive().unwrap(), Value::Error(_))));
    }
    let library = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]).unwrap(), bulk("lib"));
    let Value::Bulk(digest) = client.call(&["SCRIPT", "LOAD", "return 8"]).unwrap() else {
        panic!()
    };

    let path = directory.path().join("all.backup");
    let (file, to) = (path.to_str().unwrap(), new.nodes[0].address().to_string());
    assert!(success(&["backup", &old.nodes[0].address().to_string(), file]).contains(" 18 keys"));
    assert!(success(&["restore", &to, file]).contains(" 18 keys"));
    assert_eq!(new.nodes[0].status().unwrap().digest, old.nodes[0].status().unwrap().digest);
    assert_eq!(call(&new.nodes[0], "INFO keyspace"), call(&old.nodes[0], "INFO keyspace"));
    assert_eq!(call(&new.nodes[0], "FCALL seven 0"), Value::Integer(7));
    assert_eq!(
        call(&new.nodes[0], &format!("EVALSHA {} 0", digest.escape_ascii())),
        Value::Integer(8)
    );
    assert_eq!(call(&new.nodes[0], "FLUSHDB"), ok());
    assert_fails(&["restore", &to, file], "12 keys already");
}

#[test]
fn a_backup_under_writes_holds_a_prefix_of_them() {
    const KEYS: i64 = 200;
    let (directory, old) = launch(3, |config| config.limits.request_timeout_ms = Some(60_000));
    let (_other_directory, new) = launch(1, |it| it.limits.request_timeout_ms = Some(60_000));
    let (gateway, _ports) = join(&old.nodes[0].config, 64, "g", directory.path());
    await_serving(&gateway);
    let path = directory.path().join("live.backup");
    let (acknowledged, done) = (AtomicI64::new(0), AtomicBool::new(false));
    // Together the keys fill many pages.
    let padding = "x".repeat(10_000);
    let mut writer = old.nodes[0].connect().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            for first in (1..100_000).step_by(10).take_while(|_| !done.load(SeqCst)) {
                for write in first..first + 10 {
                    let (key, value) = ((write % KEYS).to_string(), format!("{write:09}{padding}"));
                    writer.send(&["SET", &key, &value]);
                }
                (0..10).for_each(|_| assert_eq!(writer.receive().unwrap(), ok()));
                acknowledged.store(first + 9, SeqCst);
            }
        });
        eventually("every key is written", || acknowledged.load(SeqCst) >= KEYS);
        for source in [&old.nodes[2], &gateway] {
            let (before, file) = (acknowledged.load(SeqCst), path.to_str().unwrap());
            success(&["backup", &source.address().to_string(), file, "--force"]);
            assert_eq!(call(&new.nodes[0], "FLUSHALL"), ok());
            success(&["restore", &new.nodes[0].address().to_string(), file]);
            let writes = BTreeSet::from_iter((0..KEYS).map(|key| {
                let digits = call(&new.nodes[0], &format!("GETRANGE {key} 0 8"));
                str::from_utf8(digits.as_bytes().unwrap()).unwrap().parse::<i64>().unwrap()
            }));
            let last = *writes.last().unwrap();
            assert!(last >= before, "{last} is before {before}");
            assert_eq!(writes, (last - KEYS + 1..=last).collect());
        }
        done.store(true, SeqCst);
    });
}

#[test]
fn a_hash_that_is_larger_than_any_block_of_a_file_is_restored() {
    let patient = |config: &mut Config| {
        (config.limits.request_timeout_ms, config.memory) = (Some(60_000), true);
    };
    let ((directory, old), (_other_directory, new)) = (launch(1, patient), launch(1, patient));
    let (mut client, value) = (old.nodes[0].connect().unwrap(), "x".repeat(1 << 20));
    for field in (0..80).map(|field: u32| field.to_string()) {
        assert_eq!(client.call(&["HSET", "large", &field, &value]).unwrap(), Value::Integer(1));
    }
    assert_eq!(call(&old.nodes[0], "EXPIRE large 9999"), Value::Integer(1));
    let path = directory.path().join("large.backup");
    for (verb, node) in [("backup", &old.nodes[0]), ("restore", &new.nodes[0])] {
        let said = success(&[verb, &node.address().to_string(), path.to_str().unwrap()]);
        assert!(said.contains(" 1 keys"), "{said}");
    }
    assert_eq!(new.nodes[0].status().unwrap().digest, old.nodes[0].status().unwrap().digest);
}

#[test]
fn a_flush_ends_a_view() {
    let (_directory, cluster) = launch(1, |it| it.limits.request_timeout_ms = Some(60_000));
    fill(&cluster.nodes[0]);
    let mut client = cluster.nodes[0].connect().unwrap();
    let Value::Bulk(name) = client.call(&["KCENSUS", "DUMP"]).unwrap() else { panic!() };
    let next_page = [&b"KCENSUS"[..], b"DUMP", &name];
    assert!(matches!(client.call(&next_page).unwrap(), Value::Bulk(_)));
    assert_eq!(call(&cluster.nodes[0], "FLUSHALL"), ok());
    assert!(is_error(&client.call(&next_page).unwrap(), "ERR the view is gone"));
}

/// Every release must restore this file, so it must never be made again.
#[test]
fn a_released_backup_is_restored() {
    let (_directory, cluster) = launch(1, |it| it.limits.request_timeout_ms = Some(60_000));
    let (node, file) =
        (&cluster.nodes[0], concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1.backup"));
    assert!(success(&["restore", &node.address().to_string(), file]).contains("5 keys"));
    for (command, reply) in [
        ("MGET string {t}a {t}b", Value::Array(["one", "1", "2"].map(bulk).into())),
        ("PEXPIRETIME string", Value::Integer(7_258_118_400_000)),
        ("HKEYS small", Value::Array(["b", "a"].map(bulk).into())),
        ("HLEN wide", Value::Integer(200)),
    ] {
        assert_eq!(call(node, command), reply, "{command}");
    }
}

#[test]
fn an_unfinished_restore_serves_nothing_and_can_be_run_again() {
    let (directory, cluster) = launch(3, |it| it.limits.request_timeout_ms = Some(60_000));
    let (gateway, _ports) = join(&cluster.nodes[0].config, 64, "g", directory.path());
    await_serving(&gateway);
    let (to, out) = (gateway.address().to_string(), directory.path().join("part.backup"));
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1.backup");
    let interrupt = || {
        let mut client = gateway.connect().unwrap();
        for command in ["IMPORT BEGIN j", "MULTI", "IMPORT STEP j 1 - loading", "SET part 1"] {
            client.call(&Vec::from_iter(command.split(' '))).unwrap();
        }
        assert_eq!(client.call(&["EXEC"]).unwrap(), ok());
    };
    interrupt();
    for node in cluster.nodes.iter().chain([&gateway]) {
        for command in ["GET part", "MGET part other", "SET other 1", "DBSIZE"] {
            assert!(is_error(&call(node, command), "LOADING"), "{command}");
        }
    }
    assert!(get(&cluster.nodes[1], "/readyz").contains("a restore has not finished"));
    assert_fails(&["backup", &to, out.to_str().unwrap()], "only part");
    assert!(success(&["restore", &to, "--abort"]).starts_with("aborted"));
    assert_eq!(call(&gateway, "DBSIZE"), Value::Integer(0));
    interrupt();
    assert!(success(&["restore", &to, file]).contains("5 keys"));
    assert_eq!(call(&cluster.nodes[2], "EXISTS part string"), Value::Integer(1));
}

#[test]
fn a_killed_backup_leaves_no_file() {
    let (directory, mute) =
        (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut command = Command::new(BINARY);
    command.args(["backup", &mute.local_addr().unwrap().to_string()]);
    let mut backup = command.arg(directory.path().join("today.backup")).spawn().unwrap();
    // It opens its file before it asks for the first page.
    let (mut connection, _) = mute.accept().unwrap();
    connection.read_exact(&mut [0]).unwrap();
    backup.kill().unwrap();
    backup.wait().unwrap();
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
}
