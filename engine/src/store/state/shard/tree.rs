//! A shard that is too large to be one run of bytes.

use std::sync::Arc;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::store::ranked::Ranked;
use crate::store::state::database::{Database, Name};
use crate::store::state::entry::Entry;
use crate::store::state::ledger::Ledger;
use crate::store::state::owned::Owned;
use crate::store::types::Variant;

#[derive(Clone, Debug, Default)]
pub(super) struct Tree {
    /// In order, and none is empty.
    databases: SmallVec<[(Database, Ranked<Owned>); 1]>,
    pub weight: usize,
    /// The sum of [`versioned_digest`] over its keys.
    pub digest: u64,
    pub version: u64,
    pub removed_version: u64,
}

impl Tree {
    pub fn new(removed_version: u64) -> Self {
        Self { removed_version, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.databases.iter().map(|it| it.1.len()).sum()
    }

    fn find(&self, database: Database) -> Result<usize, usize> {
        self.databases.binary_search_by_key(&database, |it| it.0)
    }

    pub fn keys(&self, database: Database) -> Option<&Ranked<Owned>> {
        self.find(database).ok().map(|place| &self.databases[place].1)
    }

    pub fn get(&self, Name { database, key }: Name<'_>) -> Option<Entry<'_>> {
        let (key, owned) = self.keys(database)?.get_named(key)?;
        Some(owned.entry(database.name(key)))
    }

    /// The entries from the one with this name on, or all.
    pub fn entries_from<'a>(&'a self, first: Option<Name<'_>>) -> impl Iterator<Item = Entry<'a>> {
        let is_reached = move |database| first.is_none_or(|first| first.database <= database);
        let reached = self.databases.iter().filter(move |it| is_reached(it.0));
        reached.flat_map(move |&(database, ref keys)| {
            let first = first.filter(|first| first.database == database).map(|first| first.key);
            keys.iter_from(first).map(move |(key, owned)| owned.entry(database.name(key)))
        })
    }

    pub fn insert(&mut self, name: Name<'_>, owned: Owned) {
        self.add(&owned.entry(name));
        let place = self.find(name.database).unwrap_or_else(|place| {
            self.databases.insert(place, (name.database, Ranked::new()));
            place
        });
        let old = self.databases[place].1.insert(name.key, Arc::new(owned));
        old.inspect(|old| self.subtract(&old.entry(name)));
    }

    /// Changes a key where it lies, and also tells whether that left it void. If it is not there as a `T`,
    /// gives `change` back.
    #[inline]
    pub fn change<T: Variant, R, F: FnOnce(&mut T) -> R>(
        &mut self,
        (name, version): (Name<'_>, u64),
        ledger: &mut Ledger,
        change: F,
    ) -> Result<(R, bool), F> {
        let place = self.find(name.database).ok();
        let Some(owned) = place.and_then(|place| self.databases[place].1.get_mut(name.key)) else {
            return Err(change);
        };
        let old = owned.entry(name);
        if T::of(Some(old)).is_err() {
            return Err(change);
        }
        ledger.subtract(&old);
        let (weight, digest) = (old.weight(), versioned_digest(&old));
        let value = T::of_content(&mut owned.content).expect("its type is checked");
        let changed = (change(value), value.is_void());
        owned.version = version;
        let new = owned.entry(name);
        ledger.add(&new);
        self.version = self.version.max(version);
        self.weight = self.weight + new.weight() - weight;
        self.digest = self.digest.wrapping_sub(digest).wrapping_add(versioned_digest(&new));
        Ok(changed)
    }

    pub fn remove(&mut self, name: Name<'_>) -> Option<Arc<Owned>> {
        let place = self.find(name.database).ok()?;
        let owned = self.databases[place].1.remove(name.key)?;
        if self.databases[place].1.len() == 0 {
            self.databases.remove(place);
        }
        self.subtract(&owned.entry(name));
        Some(owned)
    }

    fn add(&mut self, entry: &Entry<'_>) {
        self.version = self.version.max(entry.version);
        self.weight += entry.weight();
        self.digest = self.digest.wrapping_add(versioned_digest(entry));
    }

    fn subtract(&mut self, entry: &Entry<'_>) {
        self.weight -= entry.weight();
        self.digest = self.digest.wrapping_sub(versioned_digest(entry));
    }
}

/// Versions decide what `WATCH` sees, so replicas must agree on them too.
pub(super) fn versioned_digest(entry: &Entry<'_>) -> u64 {
    xxh3_64_with_seed(&entry.version.to_le_bytes(), entry.digest())
}
