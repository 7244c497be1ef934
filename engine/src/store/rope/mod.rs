//! A sequence of byte strings, its records, of which lists, sets, sorted sets and large hashes are
//! made. A record is found by its index, or in a sorted rope by its bytes, in logarithmic time. Clones
//! share their nodes, so one costs nothing until either is changed.
//!
//! The persistent maps and vectors of other crates take an allocation for each string, which is several
//! times what a short one needs, and their maps cannot find an item by its index.

mod node;
mod packed;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::ops::Range;

use node::{LEAF_BYTES, Node};
pub(super) use packed::{Packed, Packer};
use smallvec::SmallVec;

use super::disposal::dispose;
use super::encoding::Operand;
use super::reply::FRAME_BYTES;
use super::types::FLAT_WEIGHT;

/// Freeing a rope of more leaves than this would hold up the event loop for too long.
const FREED_AT_ONCE_BYTES: usize = 2048 * LEAF_BYTES;

/// Whether records stay in one leaf. They do in any value that is saved between commands, so that
/// changing one builds no tree.
fn is_small(len: usize, bytes: usize) -> bool {
    bytes + len * FRAME_BYTES <= FLAT_WEIGHT
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Rope(Node);

impl Rope {
    pub fn new(records: Packed<'_>) -> Self {
        Self(Node::new(records))
    }

    #[inline]
    pub fn records(&self) -> Records<'_> {
        self.0.packed().map_or(Records::Tree(&self.0), Records::Packed)
    }

    /// Puts `new` in place of a range of records.
    pub fn splice(&mut self, range: Range<usize>, mut new: Packed<'_>) {
        let (mut at, end) = (range.start.min(self.0.len), range.end.min(self.0.len));
        let mut count = end.saturating_sub(at);
        let len = self.0.len - count + new.len;
        while count > 0 || new.len > 0 {
            self.0.splice_root(at, count, new);
            at += std::mem::take(&mut new).len;
            count = self.0.len - len;
        }
    }
}

impl Drop for Rope {
    fn drop(&mut self) {
        if self.0.bytes > FREED_AT_ONCE_BYTES {
            dispose(std::mem::take(&mut self.0));
        }
    }
}

/// A view of a rope, or of saved records. Only the costs of the two differ.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Records<'a> {
    Packed(Packed<'a>),
    Tree(&'a Node),
}

impl<'a> Records<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Packed(packed) => packed.len,
            Self::Tree(node) => node.len,
        }
    }

    /// How many they take when they are packed.
    #[inline]
    pub fn bytes(self) -> usize {
        match self {
            Self::Packed(packed) => packed.bytes.len(),
            Self::Tree(node) => node.bytes,
        }
    }

    /// The same for those of a range.
    pub fn bytes_in(self, range: Range<usize>) -> usize {
        let before = |at| match self {
            Self::Packed(packed) => packed.split_at(at).0.bytes.len(),
            Self::Tree(node) => node.bytes_before(at),
        };
        before(range.end).saturating_sub(before(range.start))
    }

    /// No record is longer than this. It depends on the shape, so it is only for forecasts.
    pub fn longest(self) -> usize {
        match self {
            Self::Packed(packed) => packed.bytes.len(),
            Self::Tree(node) => node.longest,
        }
    }

    pub fn to_rope(self) -> Rope {
        match self {
            Self::Packed(packed) => Rope::new(packed),
            Self::Tree(node) => Rope(node.clone()),
        }
    }

    #[inline]
    fn leaf_at(self, at: usize, size: fn(&Node) -> usize) -> (Packed<'a>, usize) {
        match self {
            Self::Packed(packed) => (packed, at),
            Self::Tree(node) => node.leaf_at(at, size),
        }
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        let (leaf, index) = self.leaf_at(index, |node| node.len);
        leaf.iter().nth(index)
    }

    pub fn iter(self) -> Iter<'a> {
        self.range(0..usize::MAX, false)
    }

    /// Those of a range that there are, from its start or from its end.
    #[inline]
    pub fn range(self, range: Range<usize>, is_reversed: bool) -> Iter<'a> {
        let range = range.start..range.end.min(self.len());
        Iter { records: self, range, is_reversed, ahead: &[], behind: SmallVec::new() }
    }

    /// The packed records from a byte on, in pieces.
    pub fn pieces(self, mut offset: usize) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let (leaf, start) = self.leaf_at(offset, |node| node.bytes);
            let piece = leaf.bytes.get(start..).filter(|piece| !piece.is_empty())?;
            offset += piece.len();
            Some(piece)
        })
    }

    /// In records that are sorted by their first `N` bytes, at most 8: how many come before a place,
    /// and the last of those. `is_before` is asked of the rest of a record that starts with `lead`.
    #[inline]
    pub fn partition<const N: usize>(
        self,
        lead: [u8; N],
        is_before: impl Fn(&[u8]) -> bool,
    ) -> (usize, Option<&'a [u8]>) {
        let (leaf, passed) = match self {
            Self::Packed(packed) => (packed, 0),
            Self::Tree(node) => node.leaf_before(lead, &is_before),
        };
        let before = leaf.iter().take_while(|record| match record.split_first_chunk::<N>() {
            Some((own, rest)) if *own == lead => is_before(rest),
            own => own.is_some_and(|own| *own.0 < lead),
        });
        before.fold((passed, None), |(count, _), record| (count + 1, Some(record)))
    }

    /// The index of the record that starts with `lead` and whose rest is equal by `compare`, and that
    /// rest. Or else the index that such a record would have.
    #[inline]
    pub fn search<const N: usize>(
        self,
        lead: [u8; N],
        compare: impl Fn(&[u8]) -> Ordering,
    ) -> Result<(usize, &'a [u8]), usize> {
        let (count, last) = self.partition(lead, |rest| compare(rest).is_le());
        let rest = last.and_then(|record| record.strip_prefix(&lead));
        rest.filter(|rest| compare(rest).is_eq()).map(|rest| (count - 1, rest)).ok_or(count)
    }

    /// As [`Ranked::scan`](super::ranked::Ranked::scan), in records that start with a big-endian `u32`
    /// for their rank. `visit` is given the rest of each.
    pub fn scan(self, from: u64, mut visit: impl FnMut(&'a [u8]) -> bool) -> Option<u64> {
        let start = self.partition(u32::try_from(from).ok()?.to_be_bytes(), |_| false).0;
        let mut last_rank = u32::MAX;
        for (rank, rest) in self.range(start..usize::MAX, false).flat_map(<[u8]>::split_first_chunk)
        {
            let rank = u32::from_be_bytes(*rank);
            if rank > last_rank {
                return Some(rank.into());
            }
            if !visit(rest) {
                last_rank = rank;
            }
        }
        None
    }
}

#[derive(Clone)]
pub(crate) struct Iter<'a> {
    records: Records<'a>,
    /// What is left.
    range: Range<usize>,
    is_reversed: bool,
    /// The rest of the present leaf, going forward.
    ahead: &'a [u8],
    /// The same, going backward.
    behind: SmallVec<[&'a [u8]; 4]>,
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.is_reversed {
            let last = self.range.next_back()?;
            if self.behind.is_empty() {
                let (leaf, index) = self.records.leaf_at(last, |node| node.len);
                let unwanted = index.saturating_sub(self.range.len());
                self.behind.extend(leaf.iter().take(index + 1).skip(unwanted));
            }
            return self.behind.pop();
        }
        let first = self.range.next()?;
        if self.ahead.is_empty() {
            let (leaf, index) = self.records.leaf_at(first, |node| node.len);
            self.ahead = leaf.split_at(index).1.bytes;
        }
        Operand::read(&mut self.ahead)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.range.size_hint()
    }
}

impl ExactSizeIterator for Iter<'_> {}
