//! The key-value state machine: Redis's strings and hashes, with expiry and transactions.
//!
//! `commands` declares what clients can ask, `types` what a key can hold, and `state` keeps the keys.
//! Logged commands (`op`) and saved shards (`state::shard`) are stored data. What their bytes mean,
//! limits and weights included, never changes: new behaviour takes a new version or tag.

mod commands;
mod encoding;
pub(crate) mod error;
mod float;
pub(crate) mod glob;
mod op;
mod outlook;
mod ranked;
mod reply;
mod scan;
mod spec;
mod state;
pub(crate) mod syntax;
mod types;

pub(crate) use commands::{Batch, GROUPS, WATCH};
use commands::{Logged, decode_put};
pub(crate) use encoding::{List, Operand};
use error::MALFORMED;
use kcensus_codec::resp::{Version, Writer};
pub(crate) use op::{Command, Stamp};
use outlook::Outlook;
use reply::{Reply, SHORT_BYTES};
pub(crate) use scan::{Scan, first_shard};
pub(crate) use spec::{Class, Keys, Merge, Spec};
pub(crate) use state::Entry;
use state::{Editor, Ledger, View};
pub use state::{Shard, Totals};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{BadShard, Forecast, Read, ShardId, StateMachine};

/// The longest key, or field of a hash.
pub const MAX_KEY_BYTES: usize = 16 << 10;
/// The longest string, or value of a field.
pub const MAX_VALUE_BYTES: usize = 4 << 20;
/// The most that the keys of one shard may weigh. Its saved form is never larger.
pub const MAX_SHARD_BYTES: usize = 30 << 20;

/// The most stored data that one reply holds. Naming a large key many times costs a client little.
pub const MAX_REPLY_BYTES: usize = 32 << 20;
/// Matching takes up to the pattern's length times the name's.
const MAX_PATTERN_BYTES: usize = 512;
const MAX_INTEGER_BYTES: usize = "-9223372036854775808".len();

/// The shard of a key: that of its `{tag}`, by the rule of Redis Cluster, or else its own.
#[inline]
pub fn shard_of(seed: u64, key: &[u8]) -> ShardId {
    let tag = memchr::memchr(b'{', key).and_then(|open| {
        let rest = &key[open + 1..];
        memchr::memchr(b'}', rest).filter(|&end| end > 0).map(|end| &rest[..end])
    });
    ShardId::new(xxh3_64_with_seed(tag.unwrap_or(key), seed))
}

/// What is known of all shards together. The shards themselves are the engine's to keep.
#[derive(Clone, Debug, Default)]
pub struct Store {
    ledger: Ledger,
    scratch: Vec<u8>,
}

impl Store {
    pub fn totals(&self) -> Totals {
        self.ledger.totals
    }
}

impl StateMachine for Store {
    type Shard = Shard;

    const METERS_REPLIES: bool = true;

    fn apply(&mut self, shard: &mut Shard, command: &[u8], reply: &mut Vec<u8>) {
        let Self { ledger, scratch } = self;
        // Every replica applies every write, and most are a plain `SET` of a small string.
        if let Some((key, value)) = decode_put(command)
            && shard.put_small((key, value, None), Shard::next_version, ledger, scratch)
        {
            return Writer::new(reply, Version::Resp2).ok();
        }
        let Some((logged, Stamp { now_ms, version })) = Logged::decode(command) else {
            return Writer::new(reply, Version::Resp2).error(MALFORMED);
        };
        let mut editor = Editor::new(shard, ledger, scratch, now_ms);
        logged.apply(&mut editor, &mut Reply::new(reply, version));
    }

    fn read(&self, shard: &Shard, query: &[u8], reply: &mut Vec<u8>) -> Read {
        let Some((logged, Stamp { now_ms, version })) = Logged::decode(query) else {
            Writer::new(reply, Version::Resp2).error(MALFORMED);
            return Read::Done;
        };
        logged.read(View::new(shard, now_ms), &mut Reply::new(reply, version))
    }

    fn save(&self, shard: &Shard, out: &mut Vec<u8>) {
        shard.save(out);
    }

    fn load(&mut self, shard: &mut Shard, saved: &[u8]) -> Result<(), BadShard> {
        let loaded = Shard::load(saved, &mut self.scratch).ok_or(BadShard)?;
        shard.entries().for_each(|entry| self.ledger.subtract(&entry));
        loaded.entries().for_each(|entry| self.ledger.add(&entry));
        *shard = loaded;
        Ok(())
    }

    #[inline]
    fn forecast(shard: &Shard, growth_bytes: usize, command: &[u8]) -> Forecast {
        let short = |growth_bytes| Forecast { reply_bytes: SHORT_BYTES, growth_bytes };
        // A small `SET` is not worth looking up what it replaces.
        if let Some((_, value)) = decode_put(command).filter(|put| put.1.len() <= SHORT_BYTES) {
            return short(value.len().saturating_sub(growth_bytes));
        }
        let outlook = Outlook::new(shard).grown_by(growth_bytes);
        Logged::decode(command).map_or(short(0), |(logged, _)| logged.forecast(outlook))
    }

    fn digest(shard: &Shard) -> Option<u64> {
        Some(shard.digest())
    }

    #[inline]
    fn prefetch(shard: &Shard) {
        shard.prefetch();
    }

    fn scan<'a>(
        &self,
        shards: impl Iterator<Item = (ShardId, &'a Shard)>,
        query: &[u8],
        reply: &mut Vec<u8>,
    ) {
        let mut reply = Writer::new(reply, Version::Resp2);
        match Scan::read(&mut &*query) {
            Some(scan) => scan.run(self.totals(), shards, &mut reply),
            None => reply.error(MALFORMED),
        }
    }
}

#[cfg(test)]
mod tests;
