//! The one way that a command changes a shard, which keeps the versions and totals right.

use super::entry::Entry;
use super::ledger::Ledger;
use super::owned::Owned;
use super::shard::Shard;
use super::view::View;
use crate::store::MAX_SHARD_BYTES;
use crate::store::error::{Refusal, WRONG_TYPE};
use crate::store::types::Variant;

const SHARD_FULL: Refusal = "ERR a key, with those that share its {tag}, is limited to 30 MiB";

pub(in crate::store) struct Editor<'a> {
    shard: &'a mut Shard,
    ledger: &'a mut Ledger,
    scratch: &'a mut Vec<u8>,
    /// The shard's version once this command has changed it.
    version: u64,
    pub now_ms: u64,
}

impl<'a> Editor<'a> {
    #[inline]
    pub fn new(
        shard: &'a mut Shard,
        ledger: &'a mut Ledger,
        scratch: &'a mut Vec<u8>,
        now_ms: u64,
    ) -> Self {
        Self { version: Shard::next_version(shard.version()), shard, ledger, scratch, now_ms }
    }

    #[inline]
    pub fn shard(&self) -> &Shard {
        self.shard
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        View::new(self.shard, self.now_ms)
    }

    /// Checks that the shard can take `added` more weight once it has lost `freed`.
    #[inline]
    pub fn make_room(&self, added: usize, freed: usize) -> Result<(), Refusal> {
        let fits = |weight| weight + added <= MAX_SHARD_BYTES + freed;
        if fits(self.shard.weight_bound()) || fits(self.shard.weight()) {
            Ok(())
        } else {
            Err(SHARD_FULL)
        }
    }

    /// Removes a key if it is overdue.
    #[inline]
    pub fn reap(&mut self, key: &[u8]) {
        if self.shard.get(key).is_some_and(|entry| entry.is_overdue(self.now_ms)) {
            self.remove(key);
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        let Some(entry) = self.shard.get(key) else { return false };
        self.ledger.subtract(&entry);
        self.shard.remove(key, self.version, self.scratch);
        true
    }

    #[inline]
    pub fn set_string(
        &mut self,
        key: &[u8],
        value: &[u8],
        deadline_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        let version = self.version;
        if self.shard.put_small((key, value, deadline_ms), |_| version, self.ledger, self.scratch) {
            return Ok(());
        }
        let new = Entry { deadline_ms, ..Entry::string(key, value, self.version) };
        let old = self.shard.get(key);
        self.make_room(new.weight(), old.as_ref().map_or(0, Entry::weight))?;
        old.inspect(|old| self.ledger.subtract(old));
        self.ledger.add(&new);
        self.shard.put(&new, self.scratch);
        Ok(())
    }

    /// Changes a key's value in place, or an empty one if it has none. Call [`Self::make_room`] first.
    pub fn change<T: Variant, R>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut T) -> R,
    ) -> Result<R, Refusal> {
        let mut owned = self.take(key).unwrap_or_else(|| Owned::new(T::default().into_content()));
        let Some(value) = T::of_content(&mut owned.content) else {
            self.put_back(key, owned);
            return Err(WRONG_TYPE);
        };
        let result = change(value);
        if value.is_void() {
            self.shard.note_removal(self.version, self.scratch);
        } else {
            self.put(key, owned);
        }
        Ok(result)
    }

    /// Returns whether the key is there.
    pub fn set_deadline(&mut self, key: &[u8], deadline_ms: Option<u64>) -> bool {
        self.take(key).map(|owned| self.put(key, Owned { deadline_ms, ..owned })).is_some()
    }

    /// Moves a key that is there over any other.
    pub fn rename(&mut self, key: &[u8], to: &[u8]) {
        if let Some(owned) = self.take(key) {
            self.shard.note_removal(self.version, self.scratch);
            self.take(to);
            self.put(to, owned);
        }
    }

    fn take(&mut self, key: &[u8]) -> Option<Owned> {
        let owned = self.shard.take(key, self.scratch)?;
        self.ledger.subtract(&owned.entry(key));
        Some(owned)
    }

    fn put(&mut self, key: &[u8], owned: Owned) {
        self.put_back(key, Owned { version: self.version, ..owned });
    }

    fn put_back(&mut self, key: &[u8], owned: Owned) {
        self.ledger.add(&owned.entry(key));
        self.shard.put_owned(key, owned, self.scratch);
    }
}
