//! The shards that a command names, and which of them holds a key.

use super::entry::Entry;
use super::shard::Shard;
use crate::ShardId;
use crate::store::shard_of;

/// Several shards are in order of id. The seed is the one that the command carries, if it does.
#[derive(Clone, Copy)]
pub(in crate::store) enum Scope<'a> {
    One(&'a Shard),
    Owned { shards: &'a [(ShardId, Shard)], seed: Option<u64> },
    Borrowed { shards: &'a [(ShardId, &'a Shard)], seed: Option<u64> },
}

impl<'a> Scope<'a> {
    /// A shard that is not named looks blank.
    #[inline]
    pub fn shard(self, key: &[u8]) -> &'a Shard {
        static BLANK: Shard = Shard::BLANK;
        let named = match self {
            Self::One(shard) => Some(shard),
            Self::Owned { shards, seed } => place(shards, seed, key).map(|it| &shards[it].1),
            Self::Borrowed { shards, seed } => place(shards, seed, key).map(|it| shards[it].1),
        };
        named.unwrap_or(&BLANK)
    }

    #[inline]
    pub fn get(self, key: &[u8]) -> Option<Entry<'a>> {
        self.shard(key).get(key)
    }
}

/// The same, to be changed. Each comes with the version that it has once the command has changed it.
pub(in crate::store) enum ScopeMut<'a> {
    One(&'a mut Shard, u64),
    Several { shards: &'a mut [(ShardId, Shard)], seed: Option<u64>, versions: Vec<u64> },
}

impl<'a> ScopeMut<'a> {
    #[inline]
    pub fn one(shard: &'a mut Shard) -> Self {
        let version = Shard::next_version(shard.version());
        Self::One(shard, version)
    }

    pub fn several(shards: &'a mut [(ShardId, Shard)], seed: Option<u64>) -> Self {
        let versions = shards.iter().map(|it| Shard::next_version(it.1.version())).collect();
        Self::Several { shards, seed, versions }
    }

    #[inline]
    pub(super) fn shared(&self) -> Scope<'_> {
        match self {
            Self::One(shard, _) => Scope::One(shard),
            Self::Several { shards, seed, .. } => Scope::Owned { shards, seed: *seed },
        }
    }

    #[inline]
    pub(super) fn shard(&mut self, key: &[u8]) -> Option<(&mut Shard, u64)> {
        match self {
            Self::One(shard, version) => Some((shard, *version)),
            Self::Several { shards, seed, versions } => {
                place(shards, *seed, key).map(|it| (&mut shards[it].1, versions[it]))
            }
        }
    }

    pub(super) fn clear(&mut self) {
        match self {
            Self::One(shard, _) => **shard = Shard::BLANK,
            Self::Several { shards, .. } => shards.iter_mut().for_each(|it| it.1 = Shard::BLANK),
        }
    }
}

fn place<S>(shards: &[(ShardId, S)], seed: Option<u64>, key: &[u8]) -> Option<usize> {
    match seed {
        Some(seed) => shards.binary_search_by_key(&shard_of(seed, key), |it| it.0).ok(),
        None => (shards.len() == 1).then_some(0),
    }
}
