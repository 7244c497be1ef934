//! Frames that refer to a large payload instead of holding a copy. A bundle goes to the disk and to
//! several peers, and each copy of it would miss the cache.

use std::ops::{Deref, Range};
use std::sync::Arc;

use kcensus_codec::frame::{self, Body};

use super::recycle;

/// Bytes that frames may refer to. A clone shares them.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    bytes: Option<Arc<Vec<u8>>>,
    /// Short ones are cheaper to copy than to splice.
    is_lent: bool,
}

impl Payload {
    /// Lends the bytes to frames if there are at least `lent_bytes`.
    pub fn new(bytes: Vec<u8>, lent_bytes: usize) -> Self {
        Self { is_lent: bytes.len() >= lent_bytes, bytes: Some(Arc::new(bytes)) }
    }

    /// A body that has these bytes as one of its lists.
    pub fn within<B: Body>(&self, body: B) -> Carrying<'_, B> {
        Carrying { body, payload: self }
    }
}

impl Deref for Payload {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes.as_deref().map_or(&[], Vec::as_slice)
    }
}

pub struct Carrying<'a, B> {
    body: B,
    payload: &'a Payload,
}

/// What can be appended to a [`Rope`] as one frame.
pub trait Framed {
    fn append_to(&self, rope: &mut Rope);
}

impl<B: Body> Framed for B {
    fn append_to(&self, rope: &mut Rope) {
        frame::encode(self, &mut rope.bytes);
    }
}

impl<B: Body> Framed for Carrying<'_, B> {
    fn append_to(&self, rope: &mut Rope) {
        let Payload { bytes: Some(lent), is_lent: true } = self.payload else {
            return self.body.append_to(rope);
        };
        if let Some(position) = frame::encode_around(&self.body, lent, &mut rope.bytes) {
            rope.splices.push((position, Arc::clone(lent)));
            rope.spliced_bytes += lent.len();
        }
    }
}

/// A run of bytes, with payloads spliced in.
#[derive(Clone, Debug, Default, Hash)]
pub struct Rope {
    /// For appending only.
    pub(super) bytes: Vec<u8>,
    /// Each payload, and the position in `bytes` that it comes before.
    splices: Vec<(usize, Arc<Vec<u8>>)>,
    spliced_bytes: usize,
}

impl Rope {
    pub fn len(&self) -> usize {
        self.bytes.len() + self.spliced_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut start = 0;
        let spliced = self.splices.iter().flat_map(move |(position, payload)| {
            [&self.bytes[std::mem::replace(&mut start, *position)..*position], payload]
        });
        spliced.chain([&self.bytes[self.splices.last().map_or(0, |splice| splice.0)..]])
    }

    /// The frame that was appended at `range` of its own bytes.
    pub(super) fn frame(&self, Range { start, end }: Range<usize>) -> [&[u8]; 3] {
        match self.splices.get(self.splices.partition_point(|splice| splice.0 <= start)) {
            Some((position, payload)) if *position <= end => {
                [&self.bytes[start..*position], payload, &self.bytes[*position..end]]
            }
            _ => [&self.bytes[start..end], &[], &[]],
        }
    }

    pub(super) fn recycle(&mut self) {
        recycle(&mut self.bytes);
        self.splices.clear();
        self.spliced_bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use kcensus_codec::ids::BundleId;
    use kcensus_codec::packed::List;
    use kcensus_codec::peer::Learn;

    use super::*;

    #[test]
    fn its_frames_have_the_bytes_of_plain_ones() {
        let payloads = [0, 3, 4, 900, 2, 70].map(|length| Payload::new(vec![7; length], 4));
        let (mut rope, mut plain, mut frames) = (Rope::default(), Vec::new(), Vec::new());
        // A body may also hold a copy of the payload, a part of it, or nothing of it.
        for payload in &payloads {
            let copy = payload.to_vec();
            for entries in [&payload[..], &copy, &payload[..payload.len() / 2], &[]] {
                let (except, entries) = (List::new(&[1, 2]), List::new(entries));
                let learn = Learn { id: BundleId::default(), except, entries };
                let starts = (rope.bytes.len(), plain.len());
                payload.within(learn).append_to(&mut rope);
                frame::encode(&learn, &mut plain);
                frames.push((starts.0..rope.bytes.len(), starts.1..plain.len()));
            }
        }
        assert_eq!((rope.len(), rope.spliced_bytes), (plain.len(), 4 + 900 + 70));
        assert_eq!(rope.pieces().collect::<Vec<_>>().concat(), plain);
        for (own, whole) in frames {
            assert_eq!(rope.frame(own).concat(), plain[whole]);
        }
    }

    #[test]
    fn a_rope_holds_a_payload_only_until_it_is_recycled() {
        let (payload, mut rope) = (Payload::new(vec![7; 9], 4), Rope::default());
        let (except, entries) = (List::EMPTY, List::new(&payload));
        payload.within(Learn { id: BundleId::default(), except, entries }).append_to(&mut rope);
        let holders = || payload.bytes.as_ref().map(Arc::strong_count);
        assert_eq!(holders(), Some(2));
        rope.recycle();
        assert_eq!((holders(), rope.len()), (Some(1), 0));
    }
}
