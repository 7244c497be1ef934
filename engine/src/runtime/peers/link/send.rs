//! What a link does with the protocol's frames.

use std::io;

use kcensus_codec::frame::{self, PREFIX_BYTES};
use kcensus_codec::link::Hold;

use super::super::policy::{self, DIRECT_BYTES};
use super::{Datagrams, Link, Wire};
use crate::protocol::{Channel, Time};
use crate::runtime::net::{self, Io};

impl Link {
    pub fn queue(&mut self, frame: [&[u8]; 3], io: &mut Io) {
        let frame_bytes = frame.iter().map(|piece| piece.len()).sum::<usize>();
        if self.failure.is_some() || self.is_cut() {
            return;
        }
        if !std::mem::replace(&mut self.stamped, true)
            && let Some(delay) = self.wire.as_ref().and_then(Wire::draw_delay)
        {
            frame::encode(&Hold { until_ns: (net::now() + delay).0 }, self.output.wire.back());
        }
        self.unsampled_bytes += frame_bytes as u64;
        let [head, payload, tail] = frame;
        if Channel::of(head[PREFIX_BYTES], frame_bytes > self.quantum_bytes) == Channel::Bulk {
            return self.output.queue_bulk(&frame);
        }
        self.urgent_bytes += frame_bytes;
        self.copier.note(&frame, frame_bytes);
        let mut sent_bytes = 0;
        if frame_bytes >= DIRECT_BYTES && self.output.wire.len() < DIRECT_BYTES {
            match self.stream.offer([self.output.wire.as_slice(), head, payload, tail], io) {
                Ok(count) => sent_bytes = count,
                Err(error) => return self.fail(error),
            }
        }
        self.output.wire.append_and_consume(&frame, sent_bytes);
    }

    /// Ends the turn. An error says why the link is finished.
    pub fn flush(
        &mut self,
        now: Time,
        datagrams: &mut Datagrams,
        io: &mut Io,
    ) -> Result<(), String> {
        self.stamped = false;
        if let Some(reason) = self.failure.take() {
            return Err(reason);
        }
        let is_copied = self.shortcut.as_ref().is_some_and(|shortcut| {
            self.copier.end_turn(now, |offset, bytes| shortcut.send((offset, bytes), datagrams))
        });
        let has_bulk = self.output.has_bulk();
        // The channels share a full link equally, or a flood of small frames would starve the large.
        self.output.cut_piece(std::mem::take(&mut self.urgent_bytes).min(policy::SHARED_BYTES));
        if is_copied && !has_bulk && now < self.write_due {
            return Ok(());
        }

        // The kernel may hold far more than it now takes, and be delivering that.
        let is_overdue = now - self.progressed.max(self.gauge.delivered_at) > policy::PATIENCE;
        if is_overdue {
            // The kernel reports room only once there is much of it.
            self.stream.assume_writable();
        }
        let taken_bytes = self.write(io).map_err(|error| error.to_string())?;
        let may_rest =
            is_copied && taken_bytes > 0 && self.output.len() == 0 && self.stream.is_flushed();
        let rest = self.gauge.last.tcp.least_round_trip / policy::WRITES_PER_ROUND_TRIP;
        self.write_due = if may_rest { now + rest } else { Time(0) };
        if taken_bytes > 0 || self.output.len() < policy::MUCH_QUEUED_BYTES {
            self.progressed = now;
        } else if is_overdue {
            return Err("it does not read what it is sent".into());
        }
        Ok(())
    }

    /// Writes what waits, and then pieces for as long as the socket takes them.
    fn write(&mut self, io: &mut Io) -> io::Result<usize> {
        let mut taken_bytes = 0;
        for _ in 0..policy::PIECES_PER_TURN {
            if !self.stream.can_send(self.output.len() > 0) {
                break;
            }
            self.recent_peak_bytes = self.recent_peak_bytes.max(self.output.len());
            let piece_bytes = self.quantum_bytes.min(policy::PIECE_BYTES);
            self.output.cut_piece(piece_bytes.saturating_sub(self.output.wire.len()));
            let sent = self.stream.send(self.output.wire.as_slice(), io)?;
            self.output.wire.consume(sent);
            taken_bytes += sent;
            if !self.output.wire.is_empty() || !self.output.has_bulk() {
                break;
            }
        }
        Ok(taken_bytes)
    }
}
