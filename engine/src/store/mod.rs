//! The key-value state machine: Redis's strings and hashes, with expiry and transactions.
//!
//! Commands (`command`) and saved shards (`state::shard`) are stored data. What their bytes mean,
//! limits and weights included, never changes: new behaviour takes a new tag.

mod command;
mod encoding;
mod float;
pub(crate) mod glob;
mod run;
mod sizes;
mod state;
mod survey;

pub(crate) use command::{Answer, Command, Condition, Expiry, Listing, Op, Page};
pub(crate) use encoding::{List, Operand};
use kcensus_codec::resp::{Version, Writer};
pub(crate) use sizes::{Fingerprint, Sizes};
pub(crate) use state::{CURSOR_RANK_BITS, Entry, Value};
use state::{Editor, Ledger};
pub use state::{Shard, Totals};
pub(crate) use survey::Survey;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{BadShard, Read, ShardId, StateMachine};

/// The longest key, or field of a hash.
pub const MAX_KEY_BYTES: usize = 16 << 10;
/// The longest string, or value of a field.
pub const MAX_VALUE_BYTES: usize = 4 << 20;
/// The most that the keys of one shard may weigh. Its saved form is never larger.
pub const MAX_SHARD_BYTES: usize = 30 << 20;

/// The most stored data that one reply holds. Naming a large key many times costs a client little.
pub const MAX_REPLY_BYTES: usize = 32 << 20;

/// An error reply, from its code on. The command that gets it has changed nothing.
pub(crate) type Refusal = &'static str;

pub(crate) const NOT_AN_INTEGER: Refusal = "ERR value is not an integer or out of range";
pub(crate) const VALUE_TOO_LARGE: Refusal = "ERR string exceeds maximum allowed size (4 MiB)";
pub(crate) const REPLY_TOO_LARGE: Refusal = "ERR a reply is limited to 32 MiB";
const MALFORMED: Refusal = "ERR malformed command";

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

    pub(crate) fn sizes(&self) -> &Sizes {
        &self.ledger.sizes
    }
}

impl StateMachine for Store {
    type Shard = Shard;

    fn apply(&mut self, shard: &mut Shard, command: &[u8], reply: &mut Vec<u8>) {
        // Every replica applies every write, and most are this one.
        if let Some((key, value)) = Command::decode_put(command)
            && shard.put_alone(
                (key, value, None),
                Shard::next_version,
                &mut self.ledger,
                &mut self.scratch,
            )
        {
            return Writer::new(reply, Version::Resp2).ok();
        }
        let Some(Command { op, now_ms, version }) = Command::decode(command) else {
            return Writer::new(reply, Version::Resp2).error(MALFORMED);
        };
        let mut editor = Editor::new(shard, &mut self.ledger, &mut self.scratch, now_ms);
        run::apply(&mut editor, &op, &mut run::Reply::new(reply, version));
    }

    fn read(&self, shard: &Shard, query: &[u8], reply: &mut Vec<u8>) -> Read {
        if let Some(Command { op: Op::Get { key }, version, .. }) = Command::decode_get(query)
            && let Some(Entry { value: Value::String(value), deadline_ms: None, .. }) =
                shard.get(key)
        {
            Writer::new(reply, version).bulk(value);
            return Read::Done;
        }
        let Some(Command { op, now_ms, version }) = Command::decode(query) else {
            Writer::new(reply, Version::Resp2).error(MALFORMED);
            return Read::Done;
        };
        run::read(shard, now_ms, &op, &mut run::Reply::new(reply, version))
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
    fn warm(shard: &Shard) {
        shard.warm();
    }

    fn survey<'a>(
        &self,
        shards: impl Iterator<Item = (ShardId, &'a Shard)>,
        query: &[u8],
        reply: &mut Vec<u8>,
    ) {
        let mut reply = Writer::new(reply, Version::Resp2);
        match Survey::read(&mut &*query) {
            Some(survey) => survey.run(self.totals(), shards, &mut reply),
            None => reply.error(MALFORMED),
        }
    }
}

#[cfg(test)]
mod tests;
