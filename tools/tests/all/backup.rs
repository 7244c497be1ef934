//! `kcensus backup` and `kcensus restore`.

use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::LocalNode;

use crate::nodes::{BINARY, assert_fails, bulk, call, eventually, launch, ok, success};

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
fn a_backup_under_load_has_every_earlier_write_and_no_torn_transaction() {
    let (directory, old) = launch(3, |config| config.limits.request_timeout_ms = Some(60_000));
    let (_other_directory, new) = launch(1, |_| {});
    let path = directory.path().join("live.backup");
    let (acknowledged, done) = (AtomicI64::new(0), AtomicBool::new(false));
    // Together the two keys are larger than a page of the backup.
    let (keys, padding) = (["{pair}a", "{pair}b"], "x".repeat(200_000));
    let mut writer = old.nodes[0].connect().unwrap();
    let before = thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1..2000).take_while(|_| !done.load(SeqCst)) {
                let value = format!("{round:09}{padding}");
                assert_eq!(writer.call(&["MSET", keys[0], &value, keys[1], &value]).unwrap(), ok());
                acknowledged.store(round, SeqCst);
            }
        });
        eventually("writes are under way", || acknowledged.load(SeqCst) >= 3);
        let before = acknowledged.load(SeqCst);
        success(&["backup", &old.nodes[2].address().to_string(), path.to_str().unwrap()]);
        done.store(true, SeqCst);
        before
    });
    success(&["restore", &new.nodes[0].address().to_string(), path.to_str().unwrap()]);
    let [a, b] = keys.map(|key| {
        let digits = call(&new.nodes[0], &format!("GETRANGE {key} 0 8"));
        str::from_utf8(digits.as_bytes().unwrap()).unwrap().parse::<i64>().unwrap()
    });
    assert!(a == b && a >= before, "{a} and {b}, after {before}");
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
