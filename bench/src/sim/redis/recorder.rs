//! The real store, with a record of all that it runs.

use std::cell::{Cell, RefCell};
use std::hash::{DefaultHasher, Hash, Hasher};

use kcensus_engine::front::translate;
use kcensus_engine::protocol::NodeId;
use kcensus_engine::store::{self, Store};
use kcensus_engine::{BadShard, Forecast, Read, ShardId, StateMachine};

use super::server::Server;
use crate::sim::member::{Machine, Member};
use crate::sim::scenario::Scenario;
use crate::sim::world::{Execution, Service};

/// So much of a reply goes into its shard's digest.
const DIGESTED_BYTES: usize = 256;

/// Goes before each of the front's requests, so that no two are equal.
#[derive(Clone, Copy)]
pub(super) struct Label {
    pub request: u32,
    pub shard: u32,
    pub is_write: bool,
    /// The read goes through the log, as one does that meets an overdue key.
    pub needs_log: bool,
}

impl Label {
    pub fn put_before(self, bytes: &[u8]) -> Vec<u8> {
        let words = [self.request, self.shard].map(u32::to_le_bytes);
        [words.as_flattened(), &[self.is_write.into(), self.needs_log.into()], bytes].concat()
    }

    fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (request, bytes) = bytes.split_first_chunk()?;
        let (shard, bytes) = bytes.split_first_chunk()?;
        let ([is_write, needs_log], bytes) = bytes.split_first_chunk()?;
        let (request, shard) = (u32::from_le_bytes(*request), u32::from_le_bytes(*shard));
        Some((Self { request, shard, is_write: *is_write != 0, needs_log: *needs_log != 0 }, bytes))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Shard {
    last: Execution,
    keys: store::Shard,
}

#[derive(Clone, Debug, Default)]
pub struct Recorder {
    store: Store,
    executions: RefCell<Vec<Execution>>,
    /// The sum of the shards' digests.
    digest: u32,
    corrupts: Cell<bool>,
}

impl Recorder {
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The next write leaves a stray key in its shard, of which the record says nothing.
    pub fn corrupt_next_write(&self) {
        self.corrupts.set(true);
    }

    pub fn is_corruption_pending(&self) -> bool {
        self.corrupts.get()
    }

    fn advance(&mut self, shard: &mut Shard, last: Execution) {
        self.digest = self.digest.wrapping_sub(shard.last.digest).wrapping_add(last.digest);
        shard.last = last;
        if last.position > 0 {
            self.executions.get_mut().push(last);
        }
    }
}

impl Machine for Recorder {
    fn service(scenario: &Scenario, id: NodeId, seed: u64) -> Box<dyn Service<Member<Self>>> {
        Box::new(Server::new(scenario, id, seed))
    }

    fn take_executions(&self) -> Vec<Execution> {
        self.executions.take()
    }

    fn order_digest(&self) -> u32 {
        self.digest
    }

    fn contents(&self) -> String {
        format!("{:?}", self.store.totals())
    }
}

impl StateMachine for Recorder {
    type Shard = Shard;

    const METERS_REPLIES: bool = Store::METERS_REPLIES;

    fn apply(&mut self, shard: &mut Shard, bytes: &[u8], reply: &mut Vec<u8>) {
        let Some((label, command)) = Label::split(bytes) else { return };
        let (start, before) = (reply.len(), self.store.totals().digest);
        self.store.apply(&mut shard.keys, command, reply);
        let (reply, change) = (&reply[start..], self.store.totals().digest.wrapping_sub(before));

        let mut hasher = DefaultHasher::new();
        (shard.last.digest, label.request, change, reply.len()).hash(&mut hasher);
        reply[..reply.len().min(DIGESTED_BYTES)].hash(&mut hasher);
        let last = Execution {
            key: label.shard,
            position: shard.last.position.wrapping_add(1),
            request: if label.is_write { label.request } else { Execution::READ },
            digest: hasher.finish() as u32,
            is_aborted: matches!(reply, b"*-1\r\n" | b"_\r\n"),
        };
        self.advance(shard, last);
        if label.is_write && self.corrupts.take() {
            let stray = translate(&["SET", "stray", "1"], 0, 0).expect("that is a command");
            self.store.apply(&mut shard.keys, &stray.bytes, &mut Vec::new());
        }
    }

    fn forecast(shard: &Shard, growth_bytes: usize, bytes: &[u8]) -> Forecast {
        let forecast = |(_, command)| Store::forecast(&shard.keys, growth_bytes, command);
        Label::split(bytes).map(forecast).unwrap_or_default()
    }

    fn digest(shard: &Shard) -> Option<u64> {
        Store::digest(&shard.keys)
    }

    fn read(&self, shard: &Shard, bytes: &[u8], reply: &mut Vec<u8>) -> Read {
        match Label::split(bytes) {
            Some((Label { needs_log: true, .. }, _)) => Read::NeedsLog,
            Some((_, query)) => self.store.read(&shard.keys, query, reply),
            None => Read::Done,
        }
    }

    fn save(&self, shard: &Shard, out: &mut Vec<u8>) {
        shard.last.save(out);
        self.store.save(&shard.keys, out);
    }

    fn load(&mut self, shard: &mut Shard, mut saved: &[u8]) -> Result<(), BadShard> {
        let last = Execution::load(&mut saved).ok_or(BadShard)?;
        self.store.load(&mut shard.keys, saved)?;
        self.advance(shard, last);
        Ok(())
    }

    fn scan<'a>(
        &self,
        shards: impl Iterator<Item = (ShardId, &'a Shard)>,
        bytes: &[u8],
        reply: &mut Vec<u8>,
    ) {
        if let Some((_, query)) = Label::split(bytes) {
            self.store.scan(shards.map(|(id, shard)| (id, &shard.keys)), query, reply);
        }
    }
}
