use std::fs;

use super::*;

const GOOD: &str = r#"cluster = "c"
name = "a"
shard_seed = 7
data = "state"
listen = { clients = "[::1]:6400", peers = "localhost:6401" }
nodes = [
    { id = 0, name = "a", addr = "a.example:1" },
    { id = 1, name = "b", addr = "b.example:1" },
    { id = 2, name = "c", addr = "[::1]:1" },
]
"#;

#[test]
fn a_saved_config_loads_with_paths_from_its_directory() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.toml");
    let mut config = Config::parse(GOOD).unwrap();
    config.shard_seed = i64::MAX as u64;
    config.save(&path).unwrap();
    config.data = directory.path().join("state");
    assert_eq!(Config::load(&path).unwrap(), config);
    assert_eq!((config.me(), config.tolerated()), (NodeId(0), 1));

    fs::write(&path, format!("\u{feff}{}", GOOD.replace('\n', "\r\n"))).unwrap();
    assert_eq!(Config::load(&path).unwrap().shard_seed, 7);
}

#[test]
fn each_mistake_is_named() {
    for (old, new, problem) in [
        ("shard_seed", "shard_sead", "line 3: unknown field `shard_sead`"),
        ("clients", "client", "line 5: unknown field `client`"),
        ("data = \"state\"\n", "", "missing field `data`"),
        ("name = \"a\"\n", "name = \"z\"\n", "no [[nodes]] entry"),
        ("id = 1", "id = 0", "two nodes have id 0"),
        ("id = 1", "id = 63", "b has id 63"),
        ("\"b\"", "\"a\"", "two nodes are named a"),
        ("\"b\"", "\"../b\"", "no slash"),
        ("b.example", "a.example", "two nodes have the address"),
        ("b.example:1", "b.example", "line 8: \"b.example\" is not HOST:PORT"),
        ("[::1]:1", "::1:1", "is not HOST:PORT"),
        (", addr = \"b.example:1\"", "", "replica b has no `addr`"),
        (", peers = \"localhost:6401\"", "", "needs `peers`"),
        ("data", "f = 2\ndata", "f = 2 needs"),
        ("data", "plan.one_way_ms = [[0]]\ndata", "3 rows of 3"),
        ("data", "emulation.delay_ms.b = nan\ndata", "NaN ms"),
        ("data", "clients.order = \"shard\"\ndata", "expected `connection` or `key`"),
        ("data", "clients.refuse_cross_shard = true\ndata", "unknown field `refuse_cross_shard`"),
        ("data", "limits.connections = 0\ndata", "at least 1"),
    ] {
        let error = Config::parse(&GOOD.replacen(old, new, 1)).unwrap_err();
        assert!(error.contains(problem), "{error:?} lacks {problem:?}");
    }
}

#[test]
fn a_misplaced_password_is_not_quoted() {
    for line in ["password = \"hunter2\"", "password = hunter2", "clients.password = \"hunter2"] {
        let error = Config::parse(&format!("{line}\n{GOOD}")).unwrap_err();
        assert!(error.starts_with("line 1") && !error.contains("hunter2"), "{error}");
    }
}
