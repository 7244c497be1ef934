//! Sums over all keys, kept up as each one changes.

use std::sync::Arc;

use imbl::OrdMap;

use super::database::{Database, Name};
use super::entry::{Entry, combine, name_digest};
use crate::store::LOADING_MARK;
use crate::store::types::Value;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// This counts overdue keys until they are removed, as Redis does.
    pub keys: u64,
    pub expiring_keys: u64,
    /// The keys' weight: their bytes, and 64 for each key and field.
    pub bytes: u64,
    /// Of the keys, values and deadlines, whatever the order in which they came. It leaves out scripts.
    pub digest: u64,
}

/// Of one database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub keys: u64,
    pub expiring_keys: u64,
}

#[derive(Clone, Debug, Default)]
pub(in crate::store) struct Ledger {
    counts: [Counts; Database::COUNT],
    bytes: u64,
    digest: u64,
    /// A copy of the hidden database. That changes only with everything lent, so every replica runs a
    /// given command beside the same copy, whatever shards the command names.
    pub hidden: OrdMap<Arc<[u8]>, Arc<[u8]>>,
    /// Whether that has the mark of a restore, which every command asks.
    pub is_loading: bool,
}

impl Ledger {
    #[inline]
    pub fn totals(&self) -> Totals {
        Totals {
            keys: self.counts.iter().map(|it| it.keys).sum(),
            expiring_keys: self.counts.iter().map(|it| it.expiring_keys).sum(),
            bytes: self.bytes,
            digest: self.digest,
        }
    }

    pub fn counts(&self, database: Database) -> Counts {
        self.counts.get(usize::from(database.number())).copied().unwrap_or_default()
    }

    /// Accounts for a short string with no deadline that changes and keeps its length, given the
    /// digests of its values.
    #[inline]
    pub fn revalue(&mut self, name: Name<'_>, old: u64, new: u64) {
        let name_digest = name_digest(name);
        let [old, new] = [old, new].map(|value| combine(name_digest, None, value));
        self.digest = self.digest.wrapping_sub(old).wrapping_add(new);
    }

    #[inline]
    pub fn add(&mut self, entry: &Entry<'_>) {
        if let Some(counts) = self.counts.get_mut(usize::from(entry.database.number())) {
            counts.keys += 1;
            counts.expiring_keys += u64::from(entry.deadline_ms.is_some());
            self.digest = self.digest.wrapping_add(entry.digest());
        } else {
            self.copy_hidden(entry, true);
        }
        self.bytes += entry.weight() as u64;
    }

    #[inline]
    pub fn subtract(&mut self, entry: &Entry<'_>) {
        if let Some(counts) = self.counts.get_mut(usize::from(entry.database.number())) {
            counts.keys -= 1;
            counts.expiring_keys -= u64::from(entry.deadline_ms.is_some());
            self.digest = self.digest.wrapping_sub(entry.digest());
        } else {
            self.copy_hidden(entry, false);
        }
        self.bytes -= entry.weight() as u64;
    }

    #[cold]
    fn copy_hidden(&mut self, entry: &Entry<'_>, is_there: bool) {
        match entry.value {
            Value::String(value) if is_there => self.hidden.insert(entry.key.into(), value.into()),
            _ => self.hidden.remove(entry.key),
        };
        self.is_loading = self.hidden.contains_key(LOADING_MARK);
    }
}
