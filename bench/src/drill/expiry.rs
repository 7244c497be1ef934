//! What a mass expiry does to other writes.

use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::LocalNode;

use super::Stage;
use crate::chaos::start_all;
use crate::interrupt;
use crate::load::closed::join;
use crate::local::await_within;

const PIPELINE_KEYS: usize = 8_000;
/// The deadlines are put off by this much for each key, so that all are written first.
const WRITING_TIME: Duration = Duration::from_micros(8);
/// And by this, for the cluster to come to rest.
const SETTLING: Duration = Duration::from_secs(8);
const PATIENCE: Duration = Duration::from_secs(600);

impl Stage<'_> {
    pub(super) fn expiry(&mut self) -> Result<()> {
        start_all(self.cluster)?;
        let nodes: Vec<_> = self.cluster.nodes.iter().map(LocalNode::address).collect();
        let (keys, phase) = (self.settings.keys, self.settings.phase);
        let first = SystemTime::now() + WRITING_TIME * keys as u32 + SETTLING + phase;
        let first_ms = first.duration_since(SystemTime::UNIX_EPOCH)?.as_millis() as u64;

        self.progress.doing(format_args!("writing {keys} keys"));
        let share = |place: usize| (place as u64..keys).step_by(nodes.len());
        thread::scope(|scope| {
            let write = |(place, node)| scope.spawn(move || write(node, share(place), first_ms));
            join(self.cluster.nodes.iter().enumerate().map(write).collect())
        })?;
        let rest = (first - phase).duration_since(SystemTime::now());
        ensure!(rest.is_ok(), "the keys were not written in time: the host is too busy");
        interrupt::sleep(rest?)?;

        self.watch("before", &nodes, |_| interrupt::sleep(phase).map(|()| 0))?;
        self.watch(&format!("while {keys} keys expire"), &nodes, |cluster| {
            await_within(PATIENCE, cluster, |cluster| {
                let info = cluster.nodes[0].connect()?.call(&["INFO", "keyspace"])?;
                let info = String::from_utf8_lossy(info.as_bytes().unwrap_or_default());
                Ok((!info.contains(",expires=0,")).then(|| "keys have yet to go".into()))
            })?;
            Ok(0)
        })
    }
}

/// The deadlines are spread over the second from `first_ms`.
fn write(node: &LocalNode, numbers: impl Iterator<Item = u64>, first_ms: u64) -> Result<()> {
    let mut client = node.connect()?;
    for pipeline in Vec::from_iter(numbers).chunks(PIPELINE_KEYS) {
        for number in pipeline {
            let deadline = (first_ms + number % 1000).to_string();
            client.send(&["SET", &format!("brief-{number}"), "value", "PXAT", &deadline]);
        }
        for _ in pipeline {
            let reply = client.receive()?;
            ensure!(!matches!(reply, Value::Error(_)), "a key was refused: {reply:?}");
        }
    }
    Ok(())
}
