//! A small shard as one block: the version of its last removal, and then its entries.

use crate::store::state::Ledger;
use crate::store::state::entry::{BLOCK_BYTES, Entry, Value};
use crate::store::{Fingerprint, Operand, Sizes};

pub(super) fn entries(mut block: &[u8]) -> impl Iterator<Item = Entry<'_>> + Clone {
    u64::read(&mut block);
    std::iter::from_fn(move || Entry::read(&mut block))
}

/// Gives a key of the block a value of the same length, if no other byte need move for it.
#[inline]
pub(super) fn overwrite(
    block: &mut [u8],
    (key, value): (&[u8], &[u8]),
    version: impl Fn(u64) -> u64,
    ledger: &mut Ledger,
) -> Option<()> {
    let mut rest = &*block;
    let (mut newest, mut found) = (u64::read(&mut rest)?, None);
    while !rest.is_empty() {
        let (from_key, entry) = (rest, Entry::read(&mut rest)?);
        newest = newest.max(entry.version);
        if entry.key == key {
            found = Some((entry, from_key, block.len() - rest.len()));
        }
    }
    let (old, mut from_version, end) = found?;
    <&[u8]>::read(&mut from_version)?;
    let (Value::String(old_value), None) = (old.value, old.deadline_ms) else { return None };
    let version = version(newest);
    // A LEB128 number's first byte holds its lowest seven bits.
    let carries = version >> 7 != old.version >> 7;
    if carries || old_value.len() != value.len() || value.len() > BLOCK_BYTES {
        return None;
    }
    ledger.revalue(key, old_value, value);
    if old.weight() >= Sizes::LARGE_BYTES {
        ledger.sizes.note(Fingerprint::of(key), old.weight());
    }
    let (version_at, value_at) = (block.len() - from_version.len(), end - value.len());
    block[version_at] = block[version_at] & 0x80 | version as u8 & 0x7f;
    block[value_at..end].copy_from_slice(value);
    Some(())
}
