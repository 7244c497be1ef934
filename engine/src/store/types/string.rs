//! Strings. One is saved as its bytes.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Measure, Part, Resume, ValueType};

/// A string is digested in blocks, so that changing part of it need not read it all.
pub(in crate::store) const BLOCK_BYTES: usize = 4 << 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Text {
    bytes: Vec<u8>,
    measure: Measure,
}

impl Text {
    pub fn append(&mut self, tail: &[u8]) {
        self.write(self.bytes.len(), tail);
    }

    /// Overwrites the bytes from `offset` on. Zeros fill any gap before it.
    pub fn write(&mut self, offset: usize, new: &[u8]) {
        let (first, end) = (offset.min(self.bytes.len()), offset + new.len());
        let touched = |bytes: &[u8]| {
            let end = end.next_multiple_of(BLOCK_BYTES).min(bytes.len());
            measure_from(&bytes[..end], first - first % BLOCK_BYTES)
        };
        let unchanged = self.measure.minus(touched(&self.bytes));
        self.bytes.resize(end.max(self.bytes.len()), 0);
        self.bytes[offset..end].copy_from_slice(new);
        self.measure = unchanged.plus(touched(&self.bytes));
    }
}

impl ValueType for Text {
    const NAME: &str = "string";

    type View<'a> = &'a [u8];

    fn view(&self) -> &[u8] {
        &self.bytes
    }

    fn copy(bytes: &[u8]) -> Self {
        Self { bytes: bytes.to_vec(), measure: Self::measure_view(bytes) }
    }

    fn measure(&self) -> Measure {
        self.measure
    }

    #[inline]
    fn measure_view(bytes: &[u8]) -> Measure {
        match bytes.len() {
            weight @ ..=BLOCK_BYTES => Measure { weight, digest: short_digest(bytes) },
            _ => measure_from(bytes, 0),
        }
    }

    #[inline]
    fn weigh(bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn is_void(&self) -> bool {
        false
    }

    #[inline]
    fn saved_bytes(bytes: &[u8]) -> usize {
        bytes.len()
    }

    #[inline]
    fn parts<'a>(body: Self::View<'a>, _: Resume<'_>) -> impl Iterator<Item = Part<'a>> {
        std::iter::once(Part { name: None, body })
    }

    #[inline]
    fn view_saved(bytes: &[u8]) -> &[u8] {
        bytes
    }

    fn is_well_formed(_: &[u8]) -> bool {
        true
    }

    fn rebuild(bytes: &[u8], key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        send(&[b"SET", key, bytes]);
    }
}

/// Of the bytes from `start`, which is where a block starts.
fn measure_from(bytes: &[u8], start: usize) -> Measure {
    let blocks = bytes[start..].chunks(BLOCK_BYTES).zip((start / BLOCK_BYTES) as u64..);
    let digests = blocks.map(|(block, index)| xxh3_64_with_seed(block, index));
    Measure { weight: bytes.len() - start, digest: digests.fold(0, u64::wrapping_add) }
}

/// The digest of a string of at most one block.
#[inline]
pub(in crate::store) fn short_digest(bytes: &[u8]) -> u64 {
    if bytes.is_empty() { 0 } else { xxh3_64(bytes) }
}
