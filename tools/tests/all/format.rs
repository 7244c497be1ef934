//! The data directories of three replicas, in format 1, which every later release must open.
//!
//! They were left by kill -9 and must never be made again. The keys under `{saved}` are in a
//! checkpoint, those under `{logged}` are commands after it, and all replicas contended for `hot`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use kcensus_codec::frame::frames;
use kcensus_codec::record::Record;
use kcensus_codec::resp::Value;
use kcensus_codec::value::{self, Then};
use kcensus_engine::runtime::local::LocalCluster;
use kcensus_engine::storage::{DataDirectory, Files, Identity, SEGMENT_BYTES};
use tempfile::TempDir;

use crate::nodes::{bulk, call, ok, prepare, start};

const CLUSTER: &str = "format-1";
const SHARD_SEED: u64 = 1;
const YEAR_2200_MS: i64 = 7_258_118_400_000;

/// A cluster on a copy of the fixture.
fn restore() -> (TempDir, LocalCluster) {
    let (directory, mut cluster) = prepare(3);
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    for config in cluster.nodes.iter_mut().map(|node| &mut node.config) {
        (config.cluster, config.shard_seed) = (CLUSTER.into(), SHARD_SEED);
        fs::remove_file(config.data.join("founder")).unwrap();
        for file in fs::read_dir(fixture.join(&config.name)).unwrap().map(Result::unwrap) {
            fs::write(config.data.join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
        }
    }
    (directory, cluster)
}

#[test]
fn a_cluster_starts_from_format_1_with_all_its_data() {
    let (_directory, mut cluster) = restore();
    start(&mut cluster);
    let expected = [
        ("GET {}string", bulk("one+two")),
        ("GET {}counter", bulk("42")),
        ("GET {}float", bulk("1.5")),
        ("GET {}long", bulk(&"x".repeat(5000))),
        ("PEXPIRETIME {}expiring", Value::Integer(YEAR_2200_MS)),
        ("PTTL {}persisted", Value::Integer(-1)),
        ("HGETALL {}hash", Value::Array(["f", "v", "n", "7"].map(bulk).into())),
        ("HLEN {}wide", Value::Integer(600)),
        ("HGET {}wide 599", bulk("599")),
        ("MGET {}renamed {}transacted", Value::Array(["moved", "yes"].map(bulk).into())),
        ("EXISTS {}deleted {}old {}expired", Value::Integer(0)),
    ];
    for node in &cluster.nodes {
        for (tag, (command, reply)) in
            ["{saved}", "{logged}"].iter().flat_map(|tag| expected.iter().map(move |it| (tag, it)))
        {
            assert_eq!(&call(node, &command.replace("{}", tag)), reply, "{tag}: {command}");
        }
        assert_eq!(call(node, "MGET alone hot"), Value::Array(["1", "12"].map(bulk).into()));
        assert_eq!(call(node, "SET new value"), ok());
    }
}

#[test]
fn the_fixture_holds_every_kind_of_record_and_value() {
    let (_directory, cluster) = restore();
    let (mut kinds, mut thens) = (BTreeSet::new(), BTreeSet::new());
    for config in cluster.nodes.iter().map(|node| &node.config) {
        let identity =
            Identity { cluster: CLUSTER.into(), node: config.name.clone(), shard_seed: SHARD_SEED };
        let files = Files::lock(&config.data).unwrap();
        let replay = |records: &[u8]| {
            for frame in frames(records) {
                kinds.insert(frame?.kind);
                let Record::Received(received) = Record::decode(frame?)? else { continue };
                thens.extend(received.entries.iter().map(|entry| {
                    match value::Value::read(entry.value).then {
                        Then::Stay => "stay",
                        Then::Release => "release",
                        Then::Lead { .. } => "lead",
                        Then::Lend => "lend",
                    }
                }));
            }
            Ok(())
        };
        DataDirectory::open(files, &identity, SEGMENT_BYTES).unwrap().recover(replay).unwrap();
    }
    assert_eq!(kinds, (64..=69).collect());
    assert_eq!(thens, ["lead", "release", "stay"].into());
}
