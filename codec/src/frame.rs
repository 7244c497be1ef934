//! Frames: a little-endian `u32` length, then that many bytes: a kind, and an rkyv body that is
//! validated and read in place. Peer messages and log records are both frames.

use rkyv::api::low::{LowSerializer, LowValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::Failure;
use rkyv::ser::allocator::SubAllocator;
use rkyv::ser::{Positional, Writer};
use rkyv::{Portable, Serialize};

/// The size of a frame's length prefix.
pub const PREFIX_BYTES: usize = 4;
/// The most that a length prefix may announce.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// Why bytes are not a frame that can be acted on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a frame of {0} bytes is empty or over the limit of {MAX_FRAME_BYTES}")]
    Size(usize),
    #[error("no frame is of kind {0}")]
    Kind(u8),
    #[error("malformed frame: {0}")]
    Malformed(&'static str),
}

/// Appends to a buffer, with positions counted from the start of the body.
pub struct BodyWriter<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    /// An arena to leave out, and once it has come up, its place in `out`.
    omitted: &'a [u8],
    gap: Option<usize>,
}

impl Positional for BodyWriter<'_> {
    #[inline]
    fn pos(&self) -> usize {
        self.out.len() - self.start + self.gap.map_or(0, |_| self.omitted.len())
    }
}

impl Writer<Failure> for BodyWriter<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        if std::ptr::eq(bytes, self.omitted) && !bytes.is_empty() && self.gap.is_none() {
            self.gap = Some(self.out.len());
        } else {
            self.out.extend_from_slice(bytes);
        }
        Ok(())
    }
}

/// A frame's body: scalars, and flat arrays of plain records or bytes. Arrays do not nest, which is
/// what lets encoding go without scratch memory and validation cost next to nothing.
pub trait Body:
    for<'a> Serialize<LowSerializer<BodyWriter<'a>, SubAllocator<'a>, Failure>>
{
    const KIND: u8;
}

/// Appends `body` to `out` as one frame.
pub fn encode<B: Body>(body: &B, out: &mut Vec<u8>) {
    encode_around(body, &[], out);
}

/// The same, but leaves `arena` out if it is one of the body's own, and says where in `out` it belongs.
#[inline]
pub fn encode_around<B: Body>(body: &B, arena: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let prefix = out.len();
    out.extend_from_slice(&[0, 0, 0, 0, B::KIND]);
    let writer = BodyWriter { start: out.len(), out, omitted: arena, gap: None };
    let writer = rkyv::api::low::to_bytes_in_with_alloc(body, writer, SubAllocator::empty())
        .expect("a flat body needs no scratch memory");
    let (length, gap) = ((size_of_val(&B::KIND) + writer.pos()) as u32, writer.gap);
    out[prefix..][..PREFIX_BYTES].copy_from_slice(&length.to_le_bytes());
    gap
}

/// One frame, without its length prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub kind: u8,
    pub body: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The first frame of `stream` and the bytes after it, or `None` if it has not all arrived.
    pub fn split(stream: &'a [u8]) -> Result<Option<(Self, &'a [u8])>, FrameError> {
        let Some((prefix, rest)) = stream.split_first_chunk() else { return Ok(None) };
        let length = u32::from_le_bytes(*prefix) as usize;
        if length == 0 || length > MAX_FRAME_BYTES {
            return Err(FrameError::Size(length));
        }
        let parts = rest.split_at_checked(length);
        Ok(parts.map(|(frame, rest)| (Self { kind: frame[0], body: &frame[1..] }, rest)))
    }

    /// Its size in a stream, length prefix included.
    #[inline]
    pub fn size(self) -> usize {
        PREFIX_BYTES + size_of_val(&self.kind) + self.body.len()
    }

    /// Validates the body and returns it in place.
    pub fn read<A>(self) -> Result<&'a A, FrameError>
    where
        A: Portable + for<'v> CheckBytes<LowValidator<'v, Failure>>,
    {
        rkyv::api::low::access(self.body).map_err(|_| FrameError::Malformed("invalid body"))
    }
}

/// The frames of a buffer that ends where a frame does.
pub fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Result<Frame<'_>, FrameError>> {
    std::iter::from_fn(move || {
        let rest = std::mem::take(&mut bytes);
        (!rest.is_empty()).then(|| {
            let (frame, rest) = Frame::split(rest)?.ok_or(FrameError::Malformed("cut short"))?;
            bytes = rest;
            Ok(frame)
        })
    })
}
