//! Lists. A record is an element.
//!
//! The digest is a polynomial: the sum of each element's hash times [`BASE`] to the power of its index.
//! So it follows the order, and yet a change at either end need not read the rest.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use super::ValueType;
use super::collection::{Collection, Items, Kind};
use crate::store::rope::{Iter, Packed, Packer, Records, Rope};

const BASE: u64 = 0x9e37_79b9_7f4a_7c15;
const INVERSE: u64 = 0xf1de_83e1_9937_733d;
const _: () = assert!(BASE.wrapping_mul(INVERSE) == 1);

pub(crate) type Deque = Collection<Listed>;
pub(crate) type Elements<'a> = Items<'a, Listed>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Listed;

impl Kind for Listed {
    const NAME: &str = "list";

    fn digest<'r>(elements: impl Iterator<Item = &'r [u8]>) -> u64 {
        let add = |(sum, power): (u64, u64), element| {
            (sum.wrapping_add(xxh3_64(element).wrapping_mul(power)), power.wrapping_mul(BASE))
        };
        elements.fold((0, 1), add).0
    }

    fn are_valid(_: Records<'_>) -> bool {
        true
    }

    /// It first cuts off whatever an earlier try pushed.
    fn rebuild(elements: Elements<'_>, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        match elements.skipped.checked_sub(1) {
            Some(last) => send(&[b"LTRIM", key, b"0", itoa::Buffer::new().format(last).as_bytes()]),
            None => send(&[b"DEL", key]),
        }
        elements.batches().for_each(|batch| send(&[&[b"RPUSH", key], &batch[..]].concat()));
    }
}

impl<'a> Elements<'a> {
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.records.get(index)
    }

    pub fn iter(self) -> Iter<'a> {
        self.records.iter()
    }

    #[inline]
    pub fn range(self, range: Range<usize>, is_reversed: bool) -> Iter<'a> {
        self.records.range(range, is_reversed)
    }
}

impl<'e> FromIterator<&'e [u8]> for Deque {
    fn from_iter<I: IntoIterator<Item = &'e [u8]>>(elements: I) -> Self {
        Self::of_records(Packer::from_iter(elements).packed())
    }
}

impl Deque {
    /// Puts `new` in place of a range of its elements. That reads those between it and the nearer end.
    pub fn splice(&mut self, range: Range<usize>, new: Packed<'_>) {
        let digest = Listed::digest(new.iter());
        self.edit(range.clone(), (new.len, digest), |rope| rope.splice(range, new));
    }

    /// Replaces an element that is there.
    pub fn set(&mut self, index: usize, element: &[u8]) {
        let change = xxh3_64(element).wrapping_sub(self.digest_of(index..index + 1));
        self.digest = self.digest.wrapping_add(change.wrapping_mul(power(BASE, index)));
        self.rope.splice(index..index + 1, Packer::of(&[element]).packed());
    }

    /// Removes each element in a range that equals this one.
    pub fn remove(&mut self, range: Range<usize>, element: &[u8]) {
        let elements = self.view().range(range.clone(), false);
        let digest = Listed::digest(elements.clone().filter(|own| *own != element));
        let places = range.clone().zip(elements).filter(|(_, own)| *own == element);
        let places: Vec<_> = places.map(|(index, _)| index).collect();
        self.edit(range.clone(), (range.len() - places.len(), digest), |rope| {
            for run in places.chunk_by(|one, next| one + 1 == *next).rev() {
                rope.splice(run[0]..run[0] + run.len(), Packed::default());
            }
        });
    }

    /// Keeps only a range. That reads what stays or what goes, whichever weighs less.
    pub fn trim(&mut self, range: Range<usize>) {
        if !self.is_mostly(range.clone()) {
            *self = self.view().range(range, false).collect();
        } else {
            self.splice(range.end..self.len(), Packed::default());
            self.splice(0..range.start, Packed::default());
        }
    }

    /// Makes a change that turns a range into elements of this number and digest.
    fn edit(&mut self, range: Range<usize>, new: (usize, u64), change: impl FnOnce(&mut Rope)) {
        let (shift, len) = (power(BASE, range.start), self.len());
        // The digest is the sum of three terms: for what is before the range, in it, and after it.
        let outer = self.digest.wrapping_sub(self.digest_of(range.clone()).wrapping_mul(shift));
        let after = if range.start < len - range.end {
            outer.wrapping_sub(self.digest_of(0..range.start))
        } else {
            self.digest_of(range.end..len).wrapping_mul(power(BASE, range.end))
        };
        let moved =
            after.wrapping_mul(power(INVERSE, range.len())).wrapping_mul(power(BASE, new.0));
        let before = outer.wrapping_sub(after);
        self.digest = before.wrapping_add(new.1.wrapping_mul(shift)).wrapping_add(moved);
        change(&mut self.rope);
    }

    fn digest_of(&self, range: Range<usize>) -> u64 {
        Listed::digest(self.view().range(range, false))
    }
}

fn power(mut base: u64, mut exponent: usize) -> u64 {
    let mut product = 1u64;
    while exponent > 0 {
        product = product.wrapping_mul(if exponent & 1 == 1 { base } else { 1 });
        (base, exponent) = (base.wrapping_mul(base), exponent >> 1);
    }
    product
}
