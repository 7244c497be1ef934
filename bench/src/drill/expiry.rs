//! What a mass expiry does to other writes.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::LocalNode;

use super::Stage;
use crate::chaos::start_all;
use crate::interrupt;
use crate::local::await_within;

const PIPELINE_KEYS: usize = 50_000;
/// The deadlines are put off by this much for each key, so that all are written first.
const WRITING_TIME: Duration = Duration::from_micros(12);
const PATIENCE: Duration = Duration::from_secs(600);

impl Stage<'_> {
    pub(super) fn expiry(&mut self) -> Result<()> {
        start_all(self.cluster)?;
        let nodes: Vec<_> = self.cluster.nodes.iter().map(LocalNode::address).collect();
        let (keys, phase) = (self.settings.keys, self.settings.phase);
        let first = SystemTime::now() + WRITING_TIME * keys as u32 + 2 * phase;
        let first_ms = first.duration_since(SystemTime::UNIX_EPOCH)?.as_millis() as u64;

        self.progress.doing(format_args!("writing {keys} keys"));
        let mut client = self.cluster.nodes[0].connect()?;
        for start in (0..keys).step_by(PIPELINE_KEYS) {
            let numbers = start..keys.min(start + PIPELINE_KEYS as u64);
            for number in numbers.clone() {
                let deadline = (first_ms + number % 1000).to_string();
                client.send(&["SET", &format!("brief-{number}"), "value", "PXAT", &deadline]);
            }
            for _ in numbers {
                let reply = client.receive()?;
                ensure!(!matches!(reply, Value::Error(_)), "a key was refused: {reply:?}");
            }
        }
        let rest = (first - phase).duration_since(SystemTime::now());
        ensure!(rest.is_ok(), "the keys were not written in time: raise --duration");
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
