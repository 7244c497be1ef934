//! Sets. A record is a member's rank as 4 big-endian bytes, and then the member. They are in order of
//! their bytes, so a place in a set is a number that a client can hold.

use kcensus_codec::resp::parse_integer;
use xxhash_rust::xxh3::xxh3_64;

use super::collection::{Collection, Items, Kind};
use super::{FLAT_WEIGHT, ValueType};
use crate::store::rope::{Packed, Packer, Records};

pub(super) const RANK_BYTES: usize = size_of::<u32>();

pub(crate) type Set = Collection<Unique>;
pub(crate) type Members<'a> = Items<'a, Unique>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Unique;

/// Integers of up to 30 bits come first and in order, as they do in Redis's small sets. All else goes by a
/// hash.
#[inline]
pub(super) fn rank(member: &[u8]) -> [u8; RANK_BYTES] {
    const SMALL: i64 = 1 << 30;
    match parse_integer(member) {
        Some(number) if (-SMALL..SMALL).contains(&number) => (number + SMALL) as u32,
        _ => (xxh3_64(member) >> 32) as u32 | 1 << 31,
    }
    .to_be_bytes()
}

fn member(record: &[u8]) -> &[u8] {
    record.get(RANK_BYTES..).unwrap_or_default()
}

impl Kind for Unique {
    const NAME: &str = "set";

    fn are_valid(records: Records<'_>) -> bool {
        records.iter().all(|record| record.starts_with(&rank(member(record))))
            && records.iter().is_sorted_by(|one, next| one < next)
    }

    fn rebuild(members: Members<'_>, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        for batch in members.batches() {
            send(&Vec::from_iter([b"SADD", key].into_iter().chain(batch.into_iter().map(member))));
        }
    }
}

impl<'a> Members<'a> {
    #[inline]
    fn find(self, member: &[u8]) -> Result<usize, usize> {
        self.records.search(rank(member), |own| own.cmp(member)).map(|found| found.0)
    }

    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        self.find(member).is_ok()
    }

    /// The member at an index that there is.
    pub fn at(self, index: usize) -> &'a [u8] {
        self.records.get(index).map_or(b"", member)
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.records.iter().map(member)
    }

    /// As [`Records::scan`]. A small set is visited to its end.
    pub fn scan(self, from: u64, mut visit: impl FnMut(&'a [u8]) -> bool) -> Option<u64> {
        self.records.scan(from, |member| visit(member) || self.weight() <= FLAT_WEIGHT)
    }
}

impl<'m> FromIterator<&'m [u8]> for Set {
    fn from_iter<I: IntoIterator<Item = &'m [u8]>>(members: I) -> Self {
        let mut ranked: Vec<_> = members.into_iter().map(|member| (rank(member), member)).collect();
        // The members of several sets come in sorted runs, which this sort merges.
        ranked.sort();
        ranked.dedup();
        let mut records = Packer::default();
        ranked.iter().for_each(|(rank, member)| records.push(&[rank, member]));
        Self::of_records(records.packed())
    }
}

impl Set {
    /// Returns whether it is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        let Err(index) = self.view().find(member) else { return false };
        self.replace(index..index, Packer::of(&[&rank(member), member]).packed());
        true
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.view().find(member).map(|index| self.remove_at(index)).is_ok()
    }

    pub fn remove_at(&mut self, index: usize) {
        self.replace(index..index + 1, Packed::default());
    }
}
