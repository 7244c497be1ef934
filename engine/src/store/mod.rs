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
pub(crate) mod index;
mod op;
mod outlook;
mod ranked;
mod reply;
mod roaming;
mod rope;
mod scan;
mod spec;
mod state;
pub(crate) mod subcommand;
mod subsequence;
pub(crate) mod syntax;
mod types;

pub(crate) use commands::{
    Batch, GROUPS, LAST_IDS, LOADING_MARK, SCANS, SELECT, STEP_FAILED, WATCH, WATCH_BYTES,
    for_each_key, watched_keys,
};
use commands::{LOADING, Logged, decode_put, string_growth};
pub(crate) use disposal::is_disposing;
pub(crate) use encoding::{List, Operand};
use error::MALFORMED;
use events::Audience;
pub(crate) use events::{Demand, Event, Interest, Notifications, Space, Wish};
use kcensus_codec::resp::{Version, Writer};
pub(crate) use op::{Command, Stamp};
use outlook::Outlook;
pub(crate) use reply::write_time;
use reply::{Reply, SHORT_BYTES};
pub(crate) use roaming::{let_roam, roams};
pub(crate) use scan::Scan;
pub(crate) use spec::{Class, Keys, Spec};
pub(crate) use state::{Counts, Database, Entry, HIDDEN_SHARD};
use state::{Holdings, Ledger, Mode, Scope, ScopeMut, View};
pub use state::{Shard, Totals};
pub(crate) use types::interchange::Rebuilder;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::protocol::{NodeId, Shards};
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
    has_strayed: bool,
    audience: Audience,
}

impl Store {
    #[inline]
    pub fn totals(&self) -> Totals {
        self.ledger.totals()
    }

    pub(crate) fn counts(&self, database: Database) -> Counts {
        self.ledger.counts(database)
    }

    /// Hands a decoded command to `apply`, which returns `None` if it does not fit its shards.
    #[inline]
    fn run(
        &mut self,
        command: &[u8],
        reply: &mut Vec<u8>,
        apply: impl FnOnce(&mut Self, (Logged<'_>, Stamp, Option<u64>), &mut Reply<'_>) -> Option<()>,
    ) {
        let decoded = Logged::decode(command);
        if self.is_loading() && !decoded.is_some_and(|it| it.0.is_import()) {
            return Writer::new(reply, Version::Resp2).error(LOADING);
        }
        if decoded.and_then(|it| apply(self, it, &mut Reply::new(reply, it.1.version))).is_none() {
            Writer::new(reply, Version::Resp2).error(MALFORMED);
        }
    }

    #[inline]
    fn run_on_one(&mut self, shard: &mut Shard, mode: Mode, command: &[u8], reply: &mut Vec<u8>) {
        // Every replica applies every write, and most are a plain `SET` of a small string.
        if let Some((key, value)) = decode_put(command)
            && !self.is_loading()
            && !self.is_followed(key)
            && shard.put_small(
                (Database::FIRST.name(key), value, None),
                Shard::next_version,
                &mut self.ledger,
                &mut self.scratch,
            )
        {
            return Writer::new(reply, Version::Resp2).ok();
        }
        if let Some((id, _)) = roaming::split(command) {
            let mut named = [(id, std::mem::take(shard))];
            self.roam(&mut named, command, reply);
            return [(_, *shard)] = named;
        }
        self.run(command, reply, |store, (logged, stamp, seed), reply| {
            let editor = &mut store.editor(ScopeMut::one(shard), mode, stamp);
            seed.is_none().then(|| logged.apply(editor, reply))
        });
    }

    #[inline]
    fn query<'a>(
        &'a self,
        scope: impl FnOnce(Option<u64>) -> Option<Scope<'a>>,
        query: &[u8],
        reply: &mut Vec<u8>,
    ) -> Read {
        if self.is_loading() {
            Writer::new(reply, Version::Resp2).error(LOADING);
            return Read::Done;
        }
        let decoded = Logged::decode(query);
        let Some((logged, stamp, Some(scope))) = decoded.map(|it| (it.0, it.1, scope(it.2))) else {
            Writer::new(reply, Version::Resp2).error(MALFORMED);
            return Read::Done;
        };
        let view = View::new(scope, self, stamp.database, stamp.now_ms);
        logged.read(view, &mut Reply::new(reply, stamp.version))
    }
}

impl StateMachine for Store {
    type Shard = Shard;

    const METERS_REPLIES: bool = true;
    const REPLIES_IN_ORDER: bool = true;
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
        if roams(command) {
            return self.roam(shards, command, reply);
        }
        self.run(command, reply, |store, (logged, stamp, seed), reply| {
            logged.apply(
                &mut store.editor(ScopeMut::several(shards, seed), Mode::Plain, stamp),
                reply,
            );
            Some(())
        });
    }

    fn apply_anywhere(
        &mut self,
        shards: &mut Vec<(ShardId, Shard)>,
        rest: &mut dyn Rest<Self>,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> bool {
        let mut has_cleared = false;
        self.run(command, reply, |store, (logged, stamp, seed), reply| {
            let mut holdings = Holdings::new(shards.drain(..), seed);
            let scope = ScopeMut::Roaming(&mut holdings, Some(rest));
            logged.apply(&mut store.editor(scope, Mode::Plain, stamp), reply);
            has_cleared = holdings.has_cleared();
            shards.extend(holdings.into_shards());
            Some(())
        });
        has_cleared
    }

    fn discard(shards: Shards<Shard, ()>) {
        disposal::dispose(shards);
    }

    #[inline]
    fn may_stray(command: &[u8]) -> bool {
        roams(command)
    }

    #[inline]
    fn take_strayed(&mut self) -> bool {
        std::mem::take(&mut self.has_strayed)
    }

    fn read(&self, shard: &Shard, query: &[u8], reply: &mut Vec<u8>) -> Read {
        if let Some((id, _)) = roaming::split(query) {
            return self.read_across(&[(id, shard)], query, reply);
        }
        self.query(|seed| seed.is_none().then_some(Scope::One(shard)), query, reply)
    }

    fn read_across(&self, shards: &[(ShardId, &Shard)], query: &[u8], reply: &mut Vec<u8>) -> Read {
        self.query(|seed| Some(Scope::Borrowed { shards, seed }), query, reply)
    }

    fn listen(&mut self, listener: NodeId, wishes: &[u8]) {
        self.audience.listen(listener, wishes);
    }

    #[inline]
    fn take_events(&mut self, tell: &mut dyn FnMut(NodeId, Option<&[u8]>)) {
        self.audience.take_events(tell);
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
        let outlook =
            |database| Outlook::new(Scope::One(shard), database, 0).grown_by(growth_bytes);
        if let Some((key, value)) = decode_put(command) {
            return short(string_growth(outlook(Database::FIRST), key, value.len()));
        }
        Logged::decode(command)
            .map_or(short(0), |(logged, stamp, _)| logged.forecast(outlook(stamp.database)))
    }

    fn forecast_across(
        shards: &[(ShardId, &Shard)],
        growth_bytes: usize,
        command: &[u8],
    ) -> Forecast {
        Logged::decode(command).map_or(Forecast::default(), |(logged, stamp, seed)| {
            logged.forecast(Outlook::new(
                Scope::Borrowed { shards, seed },
                stamp.database,
                growth_bytes,
            ))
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
        let Some((scan, Stamp { now_ms, version, database })) = Scan::decode(query) else {
            return Writer::new(reply, Version::Resp2).error(MALFORMED);
        };
        if self.is_loading() && scan != Scan::WeightBytes {
            return Writer::new(reply, Version::Resp2).error(LOADING);
        }
        let reply = &mut Writer::new(reply, version);
        scan.run(&self.ledger, (database, now_ms), shards, &|_, _| true, reply);
    }
}

#[cfg(test)]
mod tests;
