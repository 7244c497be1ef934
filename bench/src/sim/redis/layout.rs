//! Where the history's keys lie in the store.

use kcensus_engine::ShardId;
use kcensus_engine::store::shard_of;

use crate::check::{Action, Key};

#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub shard_seed: u64,
    /// Keys from this one on have no tag.
    pub first_plain_key: Key,
    /// How many tags the others are spread over, if any.
    pub tags: u32,
    /// Whether some keys are fields of hashes.
    pub has_hashes: bool,
}

impl Layout {
    /// Those that hold long values. The last can be a field.
    pub const LONG_KEYS: [Key; 3] = [101, 105, 109];

    /// The string that is the key, or the hash that holds it.
    pub fn name(&self, key: Key) -> String {
        match (self.tag(key), self.is_field(key)) {
            (Some(tag), true) => format!("{{t{tag}}}hash"),
            (Some(tag), false) => format!("{{t{tag}}}k{key}."),
            (None, true) => format!("hash{key}."),
            (None, false) => format!("k{key}."),
        }
    }

    /// The key that a string or a field stands for. A lease or a hash stands for none.
    pub fn key(name: &[u8]) -> Option<Key> {
        let name = str::from_utf8(name).ok()?.rsplit('}').next()?;
        name.strip_prefix(['k', 'f'])?.strip_suffix('.')?.parse().ok()
    }

    /// A key that is never written, in the same shard.
    pub fn neighbour(&self, key: Key, suffix: &str) -> String {
        match self.tag(key) {
            Some(tag) => format!("{{t{tag}}}{suffix}"),
            None => format!("{{{}}}{suffix}", self.name(key)),
        }
    }

    pub fn field(&self, key: Key) -> Option<String> {
        self.is_field(key).then(|| format!("f{key}."))
    }

    pub fn is_field(&self, key: Key) -> bool {
        let is_mixed = key < self.first_plain_key && matches!(key % 4, 1 | 2);
        self.has_hashes && (is_mixed || key == Self::LONG_KEYS[2])
    }

    pub fn fields(&self) -> Vec<Key> {
        (0..self.first_plain_key).chain(Self::LONG_KEYS).filter(|key| self.is_field(*key)).collect()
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

    /// Those of the keys that it names, in order and each once.
    pub fn shards(&self, action: &Action) -> Vec<ShardId> {
        let uses = action.uses(&[]);
        let mut shards: Vec<_> = uses.iter().map(|it| self.shard(&self.name(it.key))).collect();
        shards.sort_unstable();
        shards.dedup();
        shards
    }

    fn tag(&self, key: Key) -> Option<u32> {
        key.checked_rem(self.tags).filter(|_| key < self.first_plain_key)
    }
}
