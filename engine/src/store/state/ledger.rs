//! Sums over all keys, kept up as each one changes.

use xxhash_rust::xxh3::xxh3_64;

use super::entry::{Entry, combine};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// This counts overdue keys until they are removed, as Redis does.
    pub keys: u64,
    pub expiring_keys: u64,
    /// The keys' weight: their bytes, and 64 for each key and field.
    pub bytes: u64,
    /// Of the keys, values and deadlines, whatever the order in which they came.
    pub digest: u64,
}

#[derive(Clone, Debug, Default)]
pub(in crate::store) struct Ledger {
    pub totals: Totals,
}

impl Ledger {
    /// Accounts for a short string with no deadline that changes and keeps its length, given the
    /// digests of its values.
    #[inline]
    pub fn revalue(&mut self, key: &[u8], old: u64, new: u64) {
        let key_digest = xxh3_64(key);
        let [old, new] = [old, new].map(|value| combine(key_digest, None, value));
        self.totals.digest = self.totals.digest.wrapping_sub(old).wrapping_add(new);
    }

    #[inline]
    pub fn add(&mut self, entry: &Entry<'_>) {
        let (totals, weight) = (&mut self.totals, entry.weight());
        totals.keys += 1;
        totals.expiring_keys += u64::from(entry.deadline_ms.is_some());
        totals.bytes += weight as u64;
        totals.digest = totals.digest.wrapping_add(entry.digest());
    }

    #[inline]
    pub fn subtract(&mut self, entry: &Entry<'_>) {
        let (totals, weight) = (&mut self.totals, entry.weight());
        totals.keys -= 1;
        totals.expiring_keys -= u64::from(entry.deadline_ms.is_some());
        totals.bytes -= weight as u64;
        totals.digest = totals.digest.wrapping_sub(entry.digest());
    }
}
