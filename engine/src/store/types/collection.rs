//! What lists, sets and sorted sets share. Each is a rope with one record for each item.
//!
//! One is saved as a head and then its records, as strings. The head is how many items come before it
//! (none, but in a backup), how many it has, and its digest as 8 little-endian bytes. So a command on
//! a small one, which is kept saved, need not read every item.

use std::fmt::Debug;

use xxhash_rust::xxh3::xxh3_64;

use super::{Measure, Part, Resume, ValueType};
use crate::store::encoding::{Operand, encoded_bytes, number_bytes};
use crate::store::reply::FRAME_BYTES;
use crate::store::rope::{Packed, Records, Rope};

/// How many items, or how many of their bytes, make one command of a restore.
const RESTORED_ITEMS: usize = 1024;
const RESTORED_BYTES: usize = 1 << 20;

/// The most that a saved record takes besides its item: a length and a score.
const MAX_OVERHEAD_BYTES: usize = 12;

/// One type of collection, with whatever it keeps beside its records.
pub(crate) trait Kind: Clone + Debug + Default + 'static {
    /// As `TYPE` gives it.
    const NAME: &str;

    fn new(_records: Records<'_>) -> Self {
        Self::default()
    }

    /// Of `len` records that take `bytes`. It is roughly what they cost in memory, and more than their
    /// items take in a reply.
    fn weight(len: usize, bytes: usize) -> usize {
        bytes + len * FRAME_BYTES
    }

    /// No less than the weight of an item of this length.
    fn heaviest_of(bytes: usize) -> usize {
        Self::weight(1, MAX_OVERHEAD_BYTES + bytes)
    }

    fn heaviest_with(item: &[u8]) -> usize {
        Self::heaviest_of(item.len())
    }

    fn digest<'r>(records: impl Iterator<Item = &'r [u8]>) -> u64 {
        records.map(xxh3_64).fold(0, u64::wrapping_add)
    }

    /// Whether they are records of this kind, in its order.
    fn are_valid(records: Records<'_>) -> bool;

    /// As [`ValueType::rebuild`].
    fn rebuild(items: Items<'_, Self>, key: &[u8], send: &mut dyn FnMut(&[&[u8]]));
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Collection<K> {
    pub(super) rope: Rope,
    pub(super) digest: u64,
    pub(super) kind: K,
}

/// A view of a collection.
#[derive(Debug)]
pub(crate) struct Items<'a, K> {
    pub(super) records: Records<'a>,
    digest: u64,
    /// How many items are in earlier entries of a backup.
    pub(super) skipped: u64,
    /// A saved collection has only its records.
    pub(super) kind: Option<&'a K>,
}

impl<K> Clone for Items<'_, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Items<'_, K> {}

impl<K> Default for Items<'_, K> {
    fn default() -> Self {
        Self { records: Records::Packed(Packed::default()), digest: 0, skipped: 0, kind: None }
    }
}

impl<'a, K: Kind> Items<'a, K> {
    fn of(packed: Packed<'a>) -> Self {
        Self {
            records: Records::Packed(packed),
            digest: K::digest(packed.iter()),
            ..Self::default()
        }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.records.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn weight(self) -> usize {
        K::weight(self.len(), self.records.bytes())
    }

    /// No item weighs more than this. It depends on the shape, so it is only for forecasts.
    pub fn heaviest_item(self) -> usize {
        K::weight(1, self.records.longest()).min(self.weight())
    }

    /// Its records, in batches that each make one command.
    pub(super) fn batches(self) -> impl Iterator<Item = Vec<&'a [u8]>> {
        let mut records = self.records.iter();
        std::iter::from_fn(move || {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < RESTORED_BYTES
                && batch.len() < RESTORED_ITEMS
                && let Some(record) = records.next()
            {
                batch.push(record);
                bytes += record.len();
            }
            Some(batch).filter(|batch| !batch.is_empty())
        })
    }
}

impl<K: Kind> Collection<K> {
    /// They must be valid.
    pub(super) fn of_records(records: Packed<'_>) -> Self {
        Self::copy(Items::of(records))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.rope.records().len()
    }

    /// Whether the items of a range weigh more than all the others.
    pub(super) fn is_mostly(&self, range: std::ops::Range<usize>) -> bool {
        K::weight(range.len(), self.rope.records().bytes_in(range)) > self.view().weight() / 2
    }

    /// Puts `new` in place of a range of records, where the digest is a sum over them.
    pub(super) fn replace(&mut self, range: std::ops::Range<usize>, new: Packed<'_>) {
        let old = K::digest(self.rope.records().range(range.clone(), false));
        self.digest = self.digest.wrapping_sub(old).wrapping_add(K::digest(new.iter()));
        self.rope.splice(range, new);
    }
}

impl<K: Kind> ValueType for Collection<K> {
    const NAME: &str = K::NAME;

    type View<'a> = Items<'a, K>;

    #[inline]
    fn view(&self) -> Items<'_, K> {
        let Self { rope, digest, kind } = self;
        Items { records: rope.records(), digest: *digest, skipped: 0, kind: Some(kind) }
    }

    fn copy(items: Items<'_, K>) -> Self {
        let kind = items.kind.map_or_else(|| K::new(items.records), K::clone);
        Self { rope: items.records.to_rope(), digest: items.digest, kind }
    }

    #[inline]
    fn measure(&self) -> Measure {
        Self::measure_view(self.view())
    }

    #[inline]
    fn measure_view(items: Items<'_, K>) -> Measure {
        Measure { weight: items.weight(), digest: items.digest }
    }

    fn weigh(items: Items<'_, K>) -> usize {
        items.weight()
    }

    fn is_void(&self) -> bool {
        self.len() == 0
    }

    fn saved_bytes(items: Items<'_, K>) -> usize {
        let numbers = number_bytes(items.skipped) + number_bytes(items.len() as u64);
        numbers + size_of::<u64>() + items.records.bytes()
    }

    fn write_head(items: Items<'_, K>, out: &mut Vec<u8>) {
        (items.skipped, items.len() as u64).write(out);
        out.extend_from_slice(&items.digest.to_le_bytes());
    }

    fn parts<'a>(items: Self::View<'a>, from: Resume<'_>) -> impl Iterator<Item = Part<'a>> {
        items.records.pieces(from.offset).map(|body| Part { name: None, body })
    }

    fn view_saved(mut bytes: &[u8]) -> Items<'_, K> {
        let head = <(u64, u64)>::read(&mut bytes).zip(bytes.split_first_chunk());
        head.map_or_else(Items::default, |((skipped, len), (digest, bytes))| Items {
            records: Records::Packed(Packed { bytes, len: len as usize }),
            digest: u64::from_le_bytes(*digest),
            skipped,
            kind: None,
        })
    }

    fn is_well_formed(items: Items<'_, K>) -> bool {
        let Records::Packed(packed) = items.records else { return true };
        packed.len > 0
            && packed.iter().count() == packed.len
            && packed.iter().map(encoded_bytes).sum::<usize>() == packed.bytes.len()
            && K::digest(packed.iter()) == items.digest
            && K::are_valid(items.records)
    }

    fn divide<'a>(items: Self::View<'a>, bytes: usize, visit: &mut dyn FnMut(Self::View<'a>)) {
        let Records::Packed(packed) = items.records else { return visit(items) };
        let mut skipped = 0;
        for run in packed.runs(bytes) {
            visit(Items { skipped, ..Items::of(run) });
            skipped += run.len as u64;
        }
    }

    fn rebuild(items: Items<'_, K>, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        K::rebuild(items, key, send);
    }
}
