//! The files that `kcensus init` writes.

use std::fs;
use std::path::Path;

use kcensus_engine::runtime::config::Config;
use kcensus_engine::runtime::tls::PeerTls;
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use crate::nodes::*;

fn init<'a>(directory: &'a Path, line: &'a str) -> Vec<&'a str> {
    ["init", "--dir", directory.to_str().unwrap()].into_iter().chain(line.split(' ')).collect()
}

fn config(directory: &Path, name: &str) -> Config {
    Config::load(&directory.join(name).join("node.toml")).unwrap()
}

#[test]
fn clients_use_tls_beyond_loopback_unless_it_is_turned_off() {
    for (first, added, expected) in [
        ("a=a.example", "b=b.example", [true, true]),
        ("a=a.example", "b=b.example --no-client-tls", [true, false]),
        ("a=a.example --no-client-tls", "b=b.example", [false, false]),
        ("a=a.example --no-client-tls", "b=b.example --client-tls", [false, true]),
        ("a=localhost", "b=127.0.0.1:1", [false, false]),
        ("a=localhost", "--gateway b=b.example", [false, true]),
        ("a=localhost --client-tls", "b=127.0.0.1:1", [true, true]),
    ] {
        let directory = tempfile::tempdir().unwrap();
        let said = success(&init(directory.path(), first));
        assert_eq!(said.contains("clients must use TLS"), expected[0]);
        success(&init(directory.path(), &format!("--add {added}")));
        let configs = ["a", "b"].map(|name| config(directory.path(), name));
        assert!(configs.iter().all(|config| config.f.is_none()));
        assert_eq!(configs.map(|it| it.clients.tls.is_some()), expected, "{first}, then {added}");
    }
}

#[test]
fn a_node_added_after_a_change_of_authority_is_trusted_or_not_written() {
    let directory = tempfile::tempdir().unwrap();
    let (root, add) = (directory.path(), init(directory.path(), "--add b=b.example"));
    success(&init(root, "a=a.example"));
    let (key, mut theirs) = (KeyPair::generate().unwrap(), CertificateParams::default());
    theirs.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let new = theirs.self_signed(&key).unwrap().pem();
    let old = fs::read_to_string(root.join("ca.pem")).unwrap();
    let write = |file: &str, text: &str| fs::write(root.join(file), text).unwrap();

    write("a/ca.pem", &new);
    assert_fails(&add, "a/ca.pem would refuse the certificate of a new node");
    write("ca.pem", &new);
    assert_fails(&add, "key does not belong to its certificate");
    write("ca-key.pem", &key.serialize_pem());
    assert_fails(&add, "ca.pem would refuse the certificate of a:");
    assert!(!root.join("b").exists());

    write("ca.pem", &(old + &new));
    success(&add);
    let added = config(root, "b");
    write("b/ca.pem", &new);
    PeerTls::load(&added, added.tls.as_ref().unwrap()).unwrap();
}

#[test]
fn init_refuses_bad_sites_and_never_overwrites() {
    let directory = tempfile::tempdir().unwrap();
    let init = |rest: &[&'static str]| {
        [&["init", "--dir", directory.path().to_str().unwrap()], rest].concat()
    };
    for (rest, cause) in [
        (&["a"][..], "expected NAME=HOST"),
        (&["a=::1"], "in brackets"),
        (&["a=localhost", "b=localhost"], "would share a port"),
        (&["a=localhost:1", "a=localhost:2"], "two nodes are named a"),
        (&["Tokyo=localhost"], "only a-z"),
        (&["a=localhost", "--f", "1"], "2f+1"),
        (&["--add", "a=localhost"], "ca.pem"),
    ] {
        assert_fails(&init(rest), cause);
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
    }
    success(&init(&["eu-west-1=[::1]:1", "us-west-2=[::1]:2", "--topology", "aws-nh-7"]));
    let config = Config::load(&directory.path().join("eu-west-1/node.toml")).unwrap();
    assert_eq!(config.plan.one_way_ms, Some(vec![vec![0.0, 58.5], vec![58.5, 0.0]]));
    assert_fails(&init(&["b=localhost"]), "is not empty");
    assert_fails(&init(&["--add", "eu-west-1=localhost"]), "two nodes are named");
}
