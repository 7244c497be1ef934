//! The key-value state machine: Redis's strings and hashes, with expiry and transactions.
//!
//! `commands` declares what clients can ask, `types` what a key can hold, and `state` keeps the keys.
//! Logged commands (`op`) and saved shards (`state::shard`) are stored data. What their bytes mean,
//! limits and weights included, never changes: new behaviour takes a new version or tag.

mod commands;
mod disposal;
mod double;
mod encoding;
pub(crate) mod error;
mod events;
mod float;
pub(crate) mod glob;
mod op;
mod outlook;
mod ranked;
mod reply;
mod rope;
mod scan;
mod spec;
mod state;
pub(crate) mod syntax;
mod types;

pub(crate) use commands::{Batch, GROUPS, WATCH, WATCH_BYTES, for_each_key, watched_keys};
use commands::{Logged, decode_put};
pub(crate) use encoding::{List, Operand};
use error::MALFORMED;
use kcensus_codec::resp::{Version, Writer};
pub(crate) use op::{Command, Stamp};
use outlook::Outlook;
use reply::{Reply, SHORT_BYTES};
pub(crate) use scan::{Scan, first_shard};
pub(crate) use spec::{Class, Keys, Spec};
pub(crate) use state::Entry;
use state::{Editor, Ledger, Mode, Scope, ScopeMut, View};
pub use state::{Shard, Totals};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{BadShard, Forecast, Read, Rest, ShardId, StateMachine};

/// The release of Redis whose commands these are. Clients and scripts choose features by it.
pub(crate) const REDIS_VERSION: &str = "7.2.0";

/// The longest key, or field of a hash.
pub const MAX_KEY_BYTES: usize = 16 << 10;
/// The longest string, or value of a field.
pub const MAX_VALUE_BYTES: usize = 4 << 20;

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
    sweeps: u64,
    scratch: Vec<u8>,
}

impl Store {
    pub fn totals(&self) -> Totals {
        self.ledger.totals
    }

    /// Runs a command on the scope that its seed gives. Returns whether it cleared the store.
    #[inline]
    fn run<'a>(
        &'a mut self,
        scope: impl FnOnce(Option<u64>) -> Option<ScopeMut<'a>>,
        mode: Mode,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> bool {
        let decoded = Logged::decode(command);
        let Some((logged, stamp, Some(scope))) = decoded.map(|it| (it.0, it.1, scope(it.2))) else {
            Writer::new(reply, Version::Resp2).error(MALFORMED);
            return false;
        };
        let mut editor = Editor::new(scope, self, mode, stamp.now_ms);
        logged.apply(&mut editor, &mut Reply::new(reply, stamp.version));
        editor.has_cleared()
    }

    #[inline]
    fn run_on_one(&mut self, shard: &mut Shard, mode: Mode, command: &[u8], reply: &mut Vec<u8>) {
        let Self { ledger, scratch, .. } = self;
        // Every replica applies every write, and most are a plain `SET` of a small string.
        if let Some((key, value)) = decode_put(command)
            && shard.put_small((key, value, None), Shard::next_version, ledger, scratch)
        {
            return Writer::new(reply, Version::Resp2).ok();
        }
        self.run(|seed| seed.is_none().then(|| ScopeMut::one(shard)), mode, command, reply);
    }

    #[inline]
    fn query<'a>(
        &self,
        scope: impl FnOnce(Option<u64>) -> Option<Scope<'a>>,
        query: &[u8],
        reply: &mut Vec<u8>,
    ) -> Read {
        let decoded = Logged::decode(query);
        let Some((logged, stamp, Some(scope))) = decoded.map(|it| (it.0, it.1, scope(it.2))) else {
            Writer::new(reply, Version::Resp2).error(MALFORMED);
            return Read::Done;
        };
        let view = View::new(scope, self.sweeps, stamp.now_ms);
        logged.read(view, &mut Reply::new(reply, stamp.version))
    }
}

impl StateMachine for Store {
    type Shard = Shard;

    const METERS_REPLIES: bool = true;
    const READS_ALIKE: bool = true;

    fn apply(&mut self, shard: &mut Shard, command: &[u8], reply: &mut Vec<u8>) {
        self.run_on_one(shard, Mode::Plain, command, reply);
    }

    fn apply_format_1(&mut self, shard: &mut Shard, command: &[u8], reply: &mut Vec<u8>) {
        self.run_on_one(shard, Mode::Format1, command, reply);
    }

    fn apply_across(
        &mut self,
        shards: &mut [(ShardId, Shard)],
        command: &[u8],
        reply: &mut Vec<u8>,
    ) {
        self.run(|seed| Some(ScopeMut::several(shards, seed)), Mode::Plain, command, reply);
    }

    fn apply_anywhere(
        &mut self,
        shards: &mut Vec<(ShardId, Shard)>,
        _rest: &mut dyn Rest<Self>,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> bool {
        self.run(|seed| Some(ScopeMut::several(shards, seed)), Mode::Clearing, command, reply)
    }

    fn read(&self, shard: &Shard, query: &[u8], reply: &mut Vec<u8>) -> Read {
        self.query(|seed| seed.is_none().then_some(Scope::One(shard)), query, reply)
    }

    fn read_across(&self, shards: &[(ShardId, &Shard)], query: &[u8], reply: &mut Vec<u8>) -> Read {
        self.query(|seed| Some(Scope::Borrowed { shards, seed }), query, reply)
    }

    fn is_blank(shard: &Shard) -> bool {
        shard.is_empty()
    }

    fn set_sweeps(&mut self, sweeps: u64) {
        self.sweeps = sweeps;
    }

    fn save(&self, shard: &Shard, out: &mut Vec<u8>) {
        shard.save(out);
    }

    fn share(shard: &Shard) -> Option<Shard> {
        shard.share()
    }

    fn save_piece(
        &self,
        shard: &Shard,
        cursor: &mut Vec<u8>,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        shard.save_piece(cursor, bytes, out)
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
        let outlook = Outlook::new(Scope::One(shard), 0).grown_by(growth_bytes);
        Logged::decode(command).map_or(short(0), |(logged, ..)| logged.forecast(outlook))
    }

    fn forecast_across(
        shards: &[(ShardId, &Shard)],
        growth_bytes: usize,
        command: &[u8],
    ) -> Forecast {
        Logged::decode(command).map_or(Forecast::default(), |(logged, _, seed)| {
            logged.forecast(Outlook::new(Scope::Borrowed { shards, seed }, growth_bytes))
        })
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
