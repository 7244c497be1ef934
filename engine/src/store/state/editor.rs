//! The one way that a command changes its shards, which keeps the versions and totals right.

use super::database::{Database, Name};
use super::entry::Entry;
use super::owned::Owned;
use super::scope::ScopeMut;
use super::shard::Shard;
use super::view::View;
use crate::store::error::{MALFORMED, Refusal, WRONG_TYPE};
use crate::store::events::Topic;
use crate::store::types::{Value, Variant};
use crate::store::{Stamp, Store};

const FORMAT_1_SHARD_BYTES: usize = 30 << 20;
const SHARD_FULL: Refusal = "ERR a key, with those that share its {tag}, is limited to 30 MiB";

/// How a command came to be run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Mode {
    Plain,
    /// From a log of format 1, where a shard's weight was capped.
    Format1,
}

pub(in crate::store) struct Editor<'a> {
    pub(super) scope: ScopeMut<'a>,
    pub(in crate::store) store: &'a mut Store,
    mode: Mode,
    /// The one that keys are looked up in.
    pub database: Database,
    pub now_ms: u64,
    pub tab: Tab,
}

/// What a command's scripts have used.
#[derive(Clone, Copy, Default)]
pub(in crate::store) struct Tab {
    pub steps: u64,
    /// How often a program was built or started.
    pub uses: u64,
    /// Of the programs whose building it has paid for.
    pub program_bytes: usize,
}

impl Editor<'_> {
    /// A key as it stands, overdue or not.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.scope.shared().get(self.database.name(key))
    }

    /// Does something in another database.
    pub fn within<R>(&mut self, database: Database, act: impl FnOnce(&mut Self) -> R) -> R {
        let own = std::mem::replace(&mut self.database, database);
        let result = act(self);
        self.database = own;
        result
    }

    /// The version that last removed any key from this key's shard.
    pub fn removed_version(&self, key: &[u8]) -> u64 {
        self.scope.shared().reach(key).map_or(0, Shard::removed_version)
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        View::new(self.scope.shared(), self.store, self.database, self.now_ms)
    }

    /// Reads keys that the command may not have named, and then removes those that were overdue.
    #[inline]
    pub fn read<R>(&mut self, read: impl FnOnce(&mut View<'_>) -> R) -> R {
        let mut view = self.view();
        let result = read(&mut view);
        view.overdue.into_iter().for_each(|key| self.reap(&key));
        result
    }

    /// Checks that a command of format 1 may add some weight to its shard, once that has lost `freed`.
    #[inline]
    pub fn check_cap(&self, added: impl FnOnce() -> usize, freed: usize) -> Result<(), Refusal> {
        match &self.scope {
            ScopeMut::One(shard, _)
                if self.mode == Mode::Format1
                    && shard.weight() + added() > FORMAT_1_SHARD_BYTES + freed =>
            {
                Err(SHARD_FULL)
            }
            _ => Ok(()),
        }
    }

    /// Removes a key if it is overdue.
    #[inline]
    pub fn reap(&mut self, key: &[u8]) {
        if self.get(key).is_some_and(|entry| entry.is_overdue(self.now_ms)) {
            self.remove(key);
            self.note(Topic::Expired, "expired", key);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let Some((shard, version)) = self.scope.shard(self.store, key) else { return false };
        self.store.remove(shard, self.database.name(key), version)
    }

    #[inline]
    pub fn set_string(
        &mut self,
        key: &[u8],
        value: &[u8],
        deadline_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        let (shard, version) = self.scope.shard(self.store, key).ok_or(MALFORMED)?;
        let (name, Store { ledger, scratch, .. }) = (self.database.name(key), &mut *self.store);
        if shard.put_small((name, value, deadline_ms), |_| version, ledger, scratch) {
            return Ok(());
        }
        let new = Entry { deadline_ms, ..Entry::string(name, value, version) };
        let old = self.scope.shared().get(name);
        self.check_cap(|| new.weight(), old.as_ref().map_or(0, Entry::weight))?;
        old.inspect(|old| self.store.ledger.subtract(old));
        self.store.ledger.add(&new);
        self.scope.shard(self.store, key).ok_or(MALFORMED)?.0.put(&new, &mut self.store.scratch);
        Ok(())
    }

    /// Changes a key's value in place, or an empty one if it has none. Call [`Self::check_cap`] first.
    pub fn change<T: Variant, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R, Refusal> {
        let (shard, version) = self.scope.shard(self.store, key).ok_or(MALFORMED)?;
        let name = self.database.name(key);
        let change = match shard.change((name, version), self.store, change) {
            Ok(result) => return Ok(result),
            Err(change) => change,
        };
        let owned = self.store.take(shard, name);
        let mut owned = owned.unwrap_or_else(|| Owned::new(T::default().into_content()));
        let Some(value) = T::of_content(&mut owned.content) else {
            self.store.put(shard, name, owned);
            return Err(WRONG_TYPE);
        };
        let result = change(value);
        if value.is_void() {
            shard.note_removal(version, &mut self.store.scratch);
        } else {
            self.store.put(shard, name, Owned { version, ..owned });
        }
        Ok(result)
    }

    /// Gives a key a copy of a value, in place of any other.
    pub fn set_value(
        &mut self,
        key: &[u8],
        value: Value<'_>,
        deadline_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        self.replace(self.database.name(key), Owned { deadline_ms, ..Owned::new(value.copy()) })
    }

    /// Returns whether the key is there.
    pub fn set_deadline(&mut self, key: &[u8], deadline_ms: Option<u64>) -> bool {
        let Some((shard, version)) = self.scope.shard(self.store, key) else { return false };
        let name = self.database.name(key);
        let Some(owned) = self.store.take(shard, name) else { return false };
        self.store.put(shard, name, Owned { deadline_ms, version, ..owned });
        true
    }

    /// Moves a key that is there over any other, at a cost that does not grow with its value.
    pub fn rename(&mut self, key: &[u8], to: Name<'_>) -> Result<(), Refusal> {
        self.scope.shard(self.store, to.key).ok_or(MALFORMED)?;
        let (shard, version) = self.scope.shard(self.store, key).ok_or(MALFORMED)?;
        let owned = self.store.take(shard, self.database.name(key)).ok_or(MALFORMED)?;
        shard.note_removal(version, &mut self.store.scratch);
        self.replace(to, owned)
    }

    /// Copies a key that is there over any other. A large collection shares its memory with the copy.
    pub fn copy(&mut self, key: &[u8], to: Name<'_>) -> Result<(), Refusal> {
        let shard = self.scope.shared().reach(key).ok_or(MALFORMED)?;
        let owned = shard.cloned(self.database.name(key)).ok_or(MALFORMED)?;
        self.replace(to, owned)
    }

    fn replace(&mut self, name: Name<'_>, owned: Owned) -> Result<(), Refusal> {
        let (shard, version) = self.scope.shard(self.store, name.key).ok_or(MALFORMED)?;
        self.store.remove(shard, name, shard.removed_version());
        self.store.put(shard, name, Owned { version, ..owned });
        Ok(())
    }
}

impl Store {
    #[inline]
    pub(in crate::store) fn editor<'a>(
        &'a mut self,
        scope: ScopeMut<'a>,
        mode: Mode,
        stamp: Stamp,
    ) -> Editor<'a> {
        Editor {
            scope,
            store: self,
            mode,
            database: stamp.database,
            now_ms: stamp.now_ms,
            tab: Tab::default(),
        }
    }

    /// Returns whether the key was there.
    pub(super) fn remove(&mut self, shard: &mut Shard, name: Name<'_>, version: u64) -> bool {
        let Some(entry) = shard.get(name) else { return false };
        self.ledger.subtract(&entry);
        shard.remove(name, version, &mut self.scratch);
        true
    }

    pub(super) fn take(&mut self, shard: &mut Shard, name: Name<'_>) -> Option<Owned> {
        let owned = shard.take(name, &mut self.scratch)?;
        self.ledger.subtract(&owned.entry(name));
        Some(owned)
    }

    pub(super) fn put(&mut self, shard: &mut Shard, name: Name<'_>, owned: Owned) {
        self.ledger.add(&owned.entry(name));
        shard.put_owned(name, owned, &mut self.scratch);
    }
}
