//! A small shard as one block: the version of its last removal, and then its entries.

use std::ops::Deref;

use crate::protocol::{prefetch, prefetch_all, prefetch_long};
use crate::store::encoding::Operand;
use crate::store::state::Ledger;
use crate::store::state::database::Name;
use crate::store::state::entry::Entry;
use crate::store::types::{BLOCK_BYTES, Value, short_digest};

/// A block of this size is preceded by the digest of its last value, or by zero if that is not known.
/// Overwriting that value then need not wait for the old one to come from memory.
const LONG_BYTES: usize = 256;
const DIGEST_BYTES: usize = size_of::<u64>();
/// How much of a long block is prefetched. All of it would stall a pass that prefetches many blocks.
const PREFETCHED_BYTES: usize = 128;

#[derive(Clone, Debug)]
pub(super) struct Block(Box<[u8]>);

impl Block {
    pub fn new(bytes: &[u8]) -> Self {
        Self([&[0; DIGEST_BYTES][..digest_bytes(bytes)], bytes].concat().into())
    }

    pub fn replace(&mut self, bytes: &[u8]) {
        match self.split() {
            (digest, own) if own.len() == bytes.len() => {
                digest.fill(0);
                own.copy_from_slice(bytes);
            }
            _ => *self = Self::new(bytes),
        }
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch_all(if self.0.len() < LONG_BYTES { &self.0 } else { &self.0[..PREFETCHED_BYTES] });
        self.0.last().into_iter().for_each(prefetch);
    }

    /// The room for a digest, which is empty in a short block, and the rest.
    #[inline]
    fn split(&mut self) -> (&mut [u8], &mut [u8]) {
        self.0.split_at_mut(digest_bytes(&self.0))
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0[digest_bytes(&self.0)..]
    }
}

/// The same for a block with its digest and without.
#[inline]
fn digest_bytes(block: &[u8]) -> usize {
    if block.len() < LONG_BYTES { 0 } else { DIGEST_BYTES }
}

pub(super) fn entries(mut block: &[u8]) -> impl Iterator<Item = Entry<'_>> + Clone {
    u64::read(&mut block);
    std::iter::from_fn(move || Entry::read(&mut block))
}

/// Gives a key of the block a value of the same length, if no other byte need move for it.
#[inline]
pub(super) fn overwrite(
    block: &mut Block,
    (name, value): (Name<'_>, &[u8]),
    version: impl Fn(u64) -> u64,
    ledger: &mut Ledger,
) -> Option<()> {
    let (last_digest, block) = block.split();
    let mut rest = &*block;
    let (mut newest, mut found) = (u64::read(&mut rest)?, None);
    while !rest.is_empty() {
        let (from_key, entry) = (rest, Entry::read(&mut rest)?);
        newest = newest.max(entry.version);
        if entry.name() == name {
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
    if old_value.len() >= LONG_BYTES {
        // The old value's memory loads while the new value is digested.
        prefetch_long(old_value);
    }
    let new_digest = short_digest(value);
    let kept = last_digest.first_chunk_mut().filter(|_| end == block.len());
    let known =
        kept.map(|kept| u64::from_ne_bytes(std::mem::replace(kept, new_digest.to_ne_bytes())));
    let old_digest = known.filter(|digest| *digest != 0).unwrap_or_else(|| short_digest(old_value));
    ledger.revalue(name, old_digest, new_digest);
    let (version_at, value_at) = (block.len() - from_version.len(), end - value.len());
    block[version_at] = block[version_at] & 0x80 | version as u8 & 0x7f;
    block[value_at..end].copy_from_slice(value);
    Some(())
}
