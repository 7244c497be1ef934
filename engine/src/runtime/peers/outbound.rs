//! The sending end of a link's two [channels](crate::protocol::Channel).
//!
//! Urgent frames go straight into the connection's queue. Bulk ones wait aside, and follow in pieces
//! as that empties, so an urgent frame never has much ahead of it.

use kcensus_codec::link::put_piece;

use crate::runtime::net::ByteQueue;

#[derive(Default)]
pub struct Outbound {
    /// In the order in which the connection is to carry it.
    pub wire: ByteQueue,
    bulk: ByteQueue,
    /// How much of the bulk channel has gone into pieces.
    cut_bytes: u64,
}

impl Outbound {
    pub fn new(wire: ByteQueue) -> Self {
        Self { wire, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.wire.len() + self.bulk.len()
    }

    pub fn has_bulk(&self) -> bool {
        !self.bulk.is_empty()
    }

    /// The part of the bulk channel that waits, counted from the start of the connection.
    pub fn waiting_bulk(&self) -> std::ops::Range<u64> {
        self.cut_bytes..self.cut_bytes + self.bulk.len() as u64
    }

    pub fn queue_bulk(&mut self, frame: &[&[u8]]) {
        self.bulk.append_and_consume(frame, 0);
    }

    /// Moves up to `bytes` of the bulk channel into the connection's queue.
    pub fn cut_piece(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bulk.len());
        if bytes > 0 {
            put_piece(&self.bulk.as_slice()[..bytes], self.wire.back());
            self.bulk.consume(bytes);
            self.cut_bytes += bytes as u64;
        }
    }

    pub fn trim(&mut self, kept_bytes: usize) {
        self.wire.trim(kept_bytes);
        self.bulk.trim(kept_bytes);
    }
}
