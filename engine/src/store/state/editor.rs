//! The one way that a command changes its shards, which keeps the versions and totals right.

use super::entry::Entry;
use super::ledger::Ledger;
use super::owned::Owned;
use super::scope::ScopeMut;
use super::shard::Shard;
use super::view::View;
use crate::store::Store;
use crate::store::error::{MALFORMED, Refusal, WRONG_TYPE};
use crate::store::types::Variant;

const FORMAT_1_SHARD_BYTES: usize = 30 << 20;
const SHARD_FULL: Refusal = "ERR a key, with those that share its {tag}, is limited to 30 MiB";

/// How a command came to be run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Mode {
    Plain,
    /// From a log of format 1, where a shard's weight was capped.
    Format1,
    /// It may drop every shard.
    Clearing,
}

pub(in crate::store) struct Editor<'a> {
    scope: ScopeMut<'a>,
    store: &'a mut Store,
    mode: Mode,
    has_cleared: bool,
    pub now_ms: u64,
}

impl<'a> Editor<'a> {
    #[inline]
    pub fn new(scope: ScopeMut<'a>, store: &'a mut Store, mode: Mode, now_ms: u64) -> Self {
        Self { scope, store, mode, has_cleared: false, now_ms }
    }

    /// A key as it stands, overdue or not.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.scope.shared().get(key)
    }

    /// The version that last removed any key from this key's shard.
    pub fn removed_version(&self, key: &[u8]) -> u64 {
        self.scope.shared().shard(key).removed_version()
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        View::new(self.scope.shared(), self.store.sweeps, self.now_ms)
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
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let Some((shard, version)) = self.scope.shard(key) else { return false };
        let Some(entry) = shard.get(key) else { return false };
        self.store.ledger.subtract(&entry);
        shard.remove(key, version, &mut self.store.scratch);
        true
    }

    /// Removes every key of the store. The engine drops the shards that are not named.
    pub fn clear(&mut self) -> Result<(), Refusal> {
        if self.mode != Mode::Clearing {
            return Err(MALFORMED);
        }
        self.scope.clear();
        (self.store.ledger, self.has_cleared) = (Ledger::default(), true);
        Ok(())
    }

    pub fn has_cleared(&self) -> bool {
        self.has_cleared
    }

    #[inline]
    pub fn set_string(
        &mut self,
        key: &[u8],
        value: &[u8],
        deadline_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        let (shard, version) = self.scope.shard(key).ok_or(MALFORMED)?;
        let Store { ledger, scratch, .. } = self.store;
        if shard.put_small((key, value, deadline_ms), |_| version, ledger, scratch) {
            return Ok(());
        }
        let new = Entry { deadline_ms, ..Entry::string(key, value, version) };
        let old = self.scope.shared().get(key);
        self.check_cap(|| new.weight(), old.as_ref().map_or(0, Entry::weight))?;
        old.inspect(|old| self.store.ledger.subtract(old));
        self.store.ledger.add(&new);
        self.scope.shard(key).ok_or(MALFORMED)?.0.put(&new, &mut self.store.scratch);
        Ok(())
    }

    /// Changes a key's value in place, or an empty one if it has none. Call [`Self::check_cap`] first.
    pub fn change<T: Variant, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R, Refusal> {
        let (shard, version) = self.scope.shard(key).ok_or(MALFORMED)?;
        let owned = self.store.take(shard, key);
        let mut owned = owned.unwrap_or_else(|| Owned::new(T::default().into_content()));
        let Some(value) = T::of_content(&mut owned.content) else {
            self.store.put(shard, key, owned);
            return Err(WRONG_TYPE);
        };
        let result = change(value);
        if value.is_void() {
            shard.note_removal(version, &mut self.store.scratch);
        } else {
            self.store.put(shard, key, Owned { version, ..owned });
        }
        Ok(result)
    }

    /// Returns whether the key is there.
    pub fn set_deadline(&mut self, key: &[u8], deadline_ms: Option<u64>) -> bool {
        let Some((shard, version)) = self.scope.shard(key) else { return false };
        let Some(owned) = self.store.take(shard, key) else { return false };
        self.store.put(shard, key, Owned { deadline_ms, version, ..owned });
        true
    }

    /// Moves a key that is there over any other, at a cost that does not grow with its value.
    pub fn rename(&mut self, key: &[u8], to: &[u8]) -> Result<(), Refusal> {
        self.scope.shard(to).ok_or(MALFORMED)?;
        let (shard, version) = self.scope.shard(key).ok_or(MALFORMED)?;
        let owned = self.store.take(shard, key).ok_or(MALFORMED)?;
        shard.note_removal(version, &mut self.store.scratch);
        let (shard, version) = self.scope.shard(to).ok_or(MALFORMED)?;
        self.store.take(shard, to);
        self.store.put(shard, to, Owned { version, ..owned });
        Ok(())
    }
}

impl Store {
    fn take(&mut self, shard: &mut Shard, key: &[u8]) -> Option<Owned> {
        let owned = shard.take(key, &mut self.scratch)?;
        self.ledger.subtract(&owned.entry(key));
        Some(owned)
    }

    fn put(&mut self, shard: &mut Shard, key: &[u8], owned: Owned) {
        self.ledger.add(&owned.entry(key));
        shard.put_owned(key, owned, &mut self.scratch);
    }
}
