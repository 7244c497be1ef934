//! Where the history's keys lie in the store.

use kcensus_engine::ShardId;
use kcensus_engine::store::shard_of;

use crate::check::Command;
use crate::sim::world::{Ask, RedisAsk};

#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub shard_seed: u64,
    /// Keys from this one on have no tag.
    pub first_plain_key: u32,
    /// How many tags the others are spread over, if any.
    pub tags: u32,
    /// Whether some keys are fields of hashes.
    pub has_hashes: bool,
}

impl Layout {
    /// Those that hold long values. The last can be a field.
    pub const LONG_KEYS: [u32; 3] = [101, 105, 109];

    /// The string that is the key, or the hash that holds it.
    pub fn name(&self, key: u32) -> String {
        match (self.tag(key), self.field(key)) {
            (Some(tag), Some(_)) => format!("{{t{tag}}}h"),
            (Some(tag), None) => format!("{{t{tag}}}k{key}."),
            (None, _) => format!("k{key}"),
        }
    }

    /// A key that is never written, in the same shard.
    pub fn neighbour(&self, key: u32, suffix: &str) -> String {
        match self.tag(key) {
            Some(tag) => format!("{{t{tag}}}{suffix}"),
            None => format!("{{{}}}{suffix}", self.name(key)),
        }
    }

    pub fn field(&self, key: u32) -> Option<String> {
        self.is_field(key).then(|| format!("f{key}."))
    }

    pub fn is_field(&self, key: u32) -> bool {
        let is_mixed = key < self.first_plain_key && matches!(key % 4, 1 | 2);
        self.has_hashes && (is_mixed || key == Self::LONG_KEYS[2])
    }

    /// The keys that a transaction may name with this one, itself included.
    pub fn companions(&self, key: u32) -> Vec<u32> {
        match self.tag(key) {
            Some(tag) => (tag..self.first_plain_key).step_by(self.tags as usize).collect(),
            None => vec![key],
        }
    }

    /// Some leases share a shard with other keys.
    pub fn lease_name(&self, lease: u32) -> String {
        match self.tag(lease % 8) {
            Some(tag) => format!("{{t{tag}}}lease{lease}."),
            None => format!("lease{lease}"),
        }
    }

    pub fn shard(&self, name: &str) -> ShardId {
        shard_of(self.shard_seed, name.as_bytes())
    }

    /// The shards of the keys that a call names.
    pub fn shards(&self, ask: &Ask) -> Vec<ShardId> {
        match ask {
            Ask::Redis(RedisAsk::Lease { lease, .. } | RedisAsk::CheckLease(lease)) => {
                vec![self.shard(&self.lease_name(*lease))]
            }
            _ => ask.operations().iter().map(|(key, _)| self.shard(&self.name(*key))).collect(),
        }
    }

    /// The same, if it reads them outside a transaction.
    pub fn shards_read(&self, ask: &Ask) -> Vec<ShardId> {
        match ask {
            Ask::Key(_, Command::Get)
            | Ask::Redis(
                RedisAsk::GetMany(_)
                | RedisAsk::CheckLease(_)
                | RedisAsk::Transaction { watched: Some(_), .. },
            ) => self.shards(ask),
            _ => Vec::new(),
        }
    }

    fn tag(&self, key: u32) -> Option<u32> {
        key.checked_rem(self.tags).filter(|_| key < self.first_plain_key)
    }
}
