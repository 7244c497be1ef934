//! Records side by side, as a leaf holds them and as they are saved.

use crate::store::encoding::{List, Operand, write_joined};

/// The bytes of a [`List`], and how many strings it has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Packed<'a> {
    pub bytes: &'a [u8],
    pub len: usize,
}

impl<'a> Packed<'a> {
    pub fn count(bytes: &'a [u8]) -> Self {
        Self { bytes, len: List(bytes).iter().count() }
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        List(self.bytes).iter()
    }

    pub(super) fn is_small(self) -> bool {
        super::is_small(self.len, self.bytes.len())
    }

    /// The first `len` records, or all if they are fewer, and the rest.
    #[inline]
    pub(super) fn split_at(self, len: usize) -> (Self, Self) {
        if len >= self.len {
            return (self, Self::default());
        }
        let mut rest = self.bytes;
        (0..len).for_each(|_| _ = <&[u8]>::read(&mut rest));
        let first = Self { bytes: &self.bytes[..self.bytes.len() - rest.len()], len };
        (first, Self { bytes: rest, len: self.len - len })
    }

    /// In runs of at most `bytes`, or of one record.
    pub fn runs(self, bytes: usize) -> impl Iterator<Item = Self> {
        let mut rest = self.bytes;
        std::iter::from_fn(move || {
            let (start, mut ahead, mut len) = (rest, rest, 0);
            while <&[u8]>::read(&mut ahead).is_some()
                && (len == 0 || start.len() - ahead.len() <= bytes)
            {
                (rest, len) = (ahead, len + 1);
            }
            (len > 0).then(|| Self { bytes: &start[..start.len() - rest.len()], len })
        })
    }
}

/// Records as they are gathered.
#[derive(Debug, Default)]
pub(crate) struct Packer {
    bytes: Vec<u8>,
    len: usize,
}

impl Packer {
    /// With one record.
    #[inline]
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut packer = Self::default();
        packer.push(parts);
        packer
    }

    /// Adds a record that is made of these parts.
    #[inline]
    pub fn push(&mut self, parts: &[&[u8]]) {
        write_joined(parts, &mut self.bytes);
        self.len += 1;
    }

    #[inline]
    pub fn packed(&self) -> Packed<'_> {
        Packed { bytes: &self.bytes, len: self.len }
    }
}

impl<'r> FromIterator<&'r [u8]> for Packer {
    fn from_iter<I: IntoIterator<Item = &'r [u8]>>(records: I) -> Self {
        let mut packer = Self::default();
        records.into_iter().for_each(|record| packer.push(&[record]));
        packer
    }
}
