//! The shards that a command can reach, and which of them holds a key.

use super::database::Name;
use super::entry::Entry;
use super::holdings::{Holdings, Others};
use super::shard::Shard;
use crate::store::{Store, shard_of};
use crate::{Rest, ShardId};

/// Several shards are in order of id. The seed is the one that the command carries, if it does.
#[derive(Clone, Copy)]
pub(in crate::store) enum Scope<'a> {
    One(&'a Shard),
    Owned { shards: &'a [(ShardId, Shard)], seed: Option<u64> },
    Borrowed { shards: &'a [(ShardId, &'a Shard)], seed: Option<u64> },
    Roaming(&'a Holdings, Others<'a>),
}

impl<'a> Scope<'a> {
    /// A key's shard, unless it is out of reach.
    #[inline]
    pub(super) fn reach(self, key: &[u8]) -> Option<&'a Shard> {
        static BLANK: Shard = Shard::BLANK;
        match self {
            Self::One(shard) => Some(shard),
            Self::Owned { shards, seed } => place(shards, seed, key).map(|it| &shards[it].1),
            Self::Borrowed { shards, seed } => place(shards, seed, key).map(|it| shards[it].1),
            Self::Roaming(holdings, others) => {
                holdings.get(others, holdings.id_of(key)?).or(others.and(Some(&BLANK)))
            }
        }
    }

    /// A shard that is out of reach looks blank.
    #[inline]
    pub fn get(self, name: Name<'_>) -> Option<Entry<'a>> {
        self.reach(name.key)?.get(name)
    }
}

/// The same, to be changed. Each comes with the version that it has once the command has changed it.
pub(in crate::store) enum ScopeMut<'a> {
    One(&'a mut Shard, u64),
    Several { shards: &'a mut [(ShardId, Shard)], seed: Option<u64>, versions: Vec<u64> },
    Roaming(&'a mut Holdings, Option<&'a mut dyn Rest<Store>>),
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
            Self::Roaming(holdings, others) => {
                Scope::Roaming(holdings, others.as_deref().map(|others| others as _))
            }
        }
    }

    #[inline]
    pub(super) fn shard(&mut self, store: &Store, key: &[u8]) -> Option<(&mut Shard, u64)> {
        match self {
            Self::One(shard, version) => Some((shard, *version)),
            Self::Several { shards, seed, versions } => {
                place(shards, *seed, key).map(|it| (&mut shards[it].1, versions[it]))
            }
            Self::Roaming(holdings, others) => {
                let id = holdings.id_of(key)?;
                holdings.get_mut(id, || Some(others.as_mut()?.take(store, id)))
            }
        }
    }

    /// Any shard, if everything is lent.
    pub(super) fn any_shard(&mut self, store: &Store, id: ShardId) -> Option<(&mut Shard, u64)> {
        let Self::Roaming(holdings, others) = self else { return None };
        let others = holdings.need(others.as_mut())?;
        holdings.get_mut(id, || Some(others.take(store, id)))
    }
}

fn place<S>(shards: &[(ShardId, S)], seed: Option<u64>, key: &[u8]) -> Option<usize> {
    match seed {
        Some(seed) => shards.binary_search_by_key(&shard_of(seed, key), |it| it.0).ok(),
        None => (shards.len() == 1).then_some(0),
    }
}
