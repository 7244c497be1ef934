//! The receiving end of a link's two [channels](crate::protocol::Channel).
//!
//! The urgent channel is a stream of bytes, all of which come by the connection, and some by datagram
//! too. Each frame is handed over when it is first whole, and all before it have been.

use std::collections::BTreeMap;

use kcensus_codec::frame::{Frame, FrameError};

use super::policy::EARLY_BYTES;
use crate::runtime::net::ByteQueue;

/// Takes each frame once, in its channel's order.
pub trait Deliver: FnMut(Frame<'_>) -> Result<(), FrameError> {}
impl<F: FnMut(Frame<'_>) -> Result<(), FrameError>> Deliver for F {}

#[derive(Default)]
pub struct Inbound {
    /// Offsets in the urgent channel: how far the connection has brought it, and how far it is handed over.
    streamed: u64,
    delivered: u64,
    /// What datagrams have brought from `delivered` on, and by their offsets, those beyond a gap.
    ahead: ByteQueue,
    early: BTreeMap<u64, Vec<u8>>,
    early_bytes: usize,
    /// The start of a bulk frame.
    bulk: ByteQueue,
}

impl Inbound {
    /// Takes an urgent frame from the connection. [`Self::catch_up`] must follow a run of these.
    #[inline]
    pub fn on_urgent(
        &mut self,
        frame: Frame<'_>,
        deliver: &mut impl Deliver,
    ) -> Result<(), FrameError> {
        self.streamed += frame.size() as u64;
        if self.streamed <= self.delivered {
            return Ok(());
        }
        self.delivered = self.streamed;
        if !self.ahead.is_empty() {
            self.ahead.consume(frame.size().min(self.ahead.len()));
        }
        deliver(frame)
    }

    pub fn on_piece(&mut self, piece: &[u8], deliver: &mut impl Deliver) -> Result<(), FrameError> {
        self.bulk.parse(piece, |bytes| deliver_whole(bytes, deliver))
    }

    /// Takes the bytes of the urgent channel from `offset` on. [`Self::catch_up`] must follow.
    pub fn on_datagram(&mut self, offset: u64, bytes: &[u8]) {
        if offset <= self.reached() {
            self.extend(offset, bytes);
        } else if !bytes.is_empty() && self.early_bytes + bytes.len() <= EARLY_BYTES {
            let held = self.early.entry(offset).or_default();
            let more = bytes.get(held.len()..).unwrap_or_default();
            held.extend_from_slice(more);
            self.early_bytes += more.len();
        }
    }

    /// Hands over the frames that datagrams have made whole.
    pub fn catch_up(&mut self, deliver: &mut impl Deliver) -> Result<(), FrameError> {
        while self.early.first_key_value().is_some_and(|(offset, _)| *offset <= self.reached())
            && let Some((offset, bytes)) = self.early.pop_first()
        {
            self.early_bytes -= bytes.len();
            self.extend(offset, &bytes);
        }
        let whole_bytes = deliver_whole(self.ahead.as_slice(), deliver)?;
        self.ahead.consume(whole_bytes);
        self.delivered += whole_bytes as u64;
        Ok(())
    }

    pub fn trim(&mut self, kept_bytes: usize) {
        self.ahead.trim(kept_bytes);
        self.bulk.trim(kept_bytes);
    }

    fn reached(&self) -> u64 {
        self.delivered + self.ahead.len() as u64
    }

    fn extend(&mut self, offset: u64, bytes: &[u8]) {
        let known = usize::try_from(self.reached() - offset).unwrap_or(usize::MAX);
        self.ahead.back().extend_from_slice(bytes.get(known..).unwrap_or_default());
    }
}

/// Returns the size of the whole frames that `bytes` starts with.
fn deliver_whole(bytes: &[u8], deliver: &mut impl Deliver) -> Result<usize, FrameError> {
    let mut rest = bytes;
    while let Some((frame, after)) = Frame::split(rest)? {
        deliver(frame)?;
        rest = after;
    }
    Ok(bytes.len() - rest.len())
}
