//! The usual shard, in 23 bytes: one short string with no deadline, in the first database.

use super::database::{Database, Name};
use super::entry::Entry;
use super::ledger::Ledger;
use crate::store::types::{Value, short_digest};

const ROOM_BYTES: usize = 19;
const LENGTH_BITS: u32 = 5;
const VERSION_SHIFT: u32 = 2 * LENGTH_BITS;
const MAX_VERSION: u64 = (u32::MAX >> VERSION_SHIFT) as u64;

#[derive(Clone, Copy, Debug)]
pub(super) struct Inline {
    /// From the top: the version, the value's length and the key's.
    head: [u8; 4],
    /// The key, the value, and in what is left the version of the last removal, little-endian. That
    /// is never above the key's own.
    room: [u8; ROOM_BYTES],
}

impl Inline {
    #[inline]
    pub fn new(entry: &Entry<'_>, removed_version: u64) -> Option<Self> {
        let (Value::String(value), None) = (entry.value, entry.deadline_ms) else { return None };
        let (key_end, value_end) = (entry.key.len(), entry.key.len() + value.len());
        let removed_bytes = (u64::BITS - removed_version.leading_zeros()).div_ceil(8) as usize;
        if entry.database != Database::FIRST
            || value_end + removed_bytes > ROOM_BYTES
            || !(removed_version..=MAX_VERSION).contains(&entry.version)
        {
            return None;
        }
        let mut room = [0; ROOM_BYTES + 8];
        room[..key_end].copy_from_slice(entry.key);
        room[key_end..value_end].copy_from_slice(value);
        room[value_end..][..8].copy_from_slice(&removed_version.to_le_bytes());
        let head = (entry.version as u32) << VERSION_SHIFT | (value.len() as u32) << LENGTH_BITS;
        Some(Self { head: (head | key_end as u32).to_le_bytes(), room: *room.first_chunk()? })
    }

    /// Gives the key a value of the same length, if this is the key. Returns whether it did.
    #[inline]
    pub fn overwrite(
        &mut self,
        name: Name<'_>,
        value: &[u8],
        version: u64,
        ledger: &mut Ledger,
    ) -> bool {
        let (_, old_value, _) = self.parts();
        if old_value.len() != value.len() || !self.has_name(name) || version > MAX_VERSION {
            return false;
        }
        ledger.revalue(name, short_digest(old_value), short_digest(value));
        self.room[name.key.len()..][..value.len()].copy_from_slice(value);
        let lengths = u32::from_le_bytes(self.head) % (1 << VERSION_SHIFT);
        self.head = ((version as u32) << VERSION_SHIFT | lengths).to_le_bytes();
        true
    }

    #[inline]
    pub fn has_name(&self, name: Name<'_>) -> bool {
        name.database == Database::FIRST && self.has_key(name.key)
    }

    /// Not by `memcmp`, whose wide loads reach into a cache line that was not prefetched.
    #[inline]
    fn has_key(&self, key: &[u8]) -> bool {
        let (own, ..) = self.parts();
        match own.len() {
            length if length != key.len() => false,
            8..=16 => {
                own.first_chunk::<8>() == key.first_chunk()
                    && own.last_chunk::<8>() == key.last_chunk()
            }
            _ => own.iter().zip(key).all(|(one, other)| one == other),
        }
    }

    #[inline]
    pub fn entry(&self) -> Entry<'_> {
        let (key, value, _) = self.parts();
        Entry::string(Database::FIRST.name(key), value, self.version())
    }

    #[inline]
    pub fn version(&self) -> u64 {
        u64::from(u32::from_le_bytes(self.head) >> VERSION_SHIFT)
    }

    #[inline]
    pub fn removed_version(&self) -> u64 {
        self.parts().2.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[u8], &[u8]) {
        let length =
            |shift: u32| (u32::from_le_bytes(self.head) >> shift) as usize % (1 << LENGTH_BITS);
        let (key, rest) = self.room.split_at(length(0));
        let (value, rest) = rest.split_at(length(LENGTH_BITS));
        (key, value, rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_differs_by_any_byte_and_by_its_length() {
        for length in 1..=ROOM_BYTES {
            let key = vec![7; length];
            let inline =
                Inline::new(&Entry::string(Database::FIRST.name(&key), b"", 1), 0).unwrap();
            assert!(inline.has_key(&key) && !inline.has_key(&key[1..]), "{length}");
            for position in 0..length {
                let mut other = key.clone();
                other[position] = 8;
                assert!(!inline.has_key(&other), "{position} of {length}");
            }
        }
    }
}
