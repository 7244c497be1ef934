//! Which stretches of the urgent channel are also sent by datagram.

use std::collections::VecDeque;

use super::policy::{DATAGRAM_BYTES, LIGHT_BURST_BYTES, LIGHT_BYTES_PER_S};
use super::seal::OVERHEAD_BYTES;
use crate::protocol::Time;
use crate::runtime::net::ByteQueue;

const STRETCH_BYTES: usize = DATAGRAM_BYTES - OVERHEAD_BYTES;

#[derive(Default)]
pub struct Copier {
    /// How many earlier turns' bytes a datagram repeats; `None` while nothing is copied.
    pub repeats: Option<usize>,
    /// The channel's length, now and when this turn began.
    end: u64,
    turn_start: u64,
    /// The channel's last bytes, and the sizes of the finished turns among them.
    recent: ByteQueue,
    turns: VecDeque<usize>,
    /// Every byte of the channel adds to this, copied or not, so a heavy load is not copied at all.
    debt_bytes: f64,
    paid_at: Time,
}

impl Copier {
    pub fn end(&self) -> u64 {
        self.end
    }

    /// Takes the channel's next frame.
    #[inline]
    pub fn note(&mut self, frame: &[&[u8]], frame_bytes: usize) {
        self.end += frame_bytes as u64;
        self.debt_bytes += frame_bytes as f64;
        if self.repeats.is_some() && self.debt_bytes <= LIGHT_BURST_BYTES {
            self.recent.append_and_consume(frame, 0);
        } else if !self.recent.is_empty() {
            self.recent.consume(self.recent.len());
            self.turns.clear();
        }
    }

    /// Gives the stretches to send, each with its offset. Returns whether they hold all of this turn.
    pub fn end_turn(&mut self, now: Time, mut send: impl FnMut(u64, &[u8])) -> bool {
        let fresh_bytes = (self.end - std::mem::replace(&mut self.turn_start, self.end)) as usize;
        if fresh_bytes == 0 {
            return true;
        }
        let paid = (now - std::mem::replace(&mut self.paid_at, now)).as_secs_f64();
        self.debt_bytes =
            (self.debt_bytes - paid * LIGHT_BYTES_PER_S).clamp(0.0, 2.0 * LIGHT_BURST_BYTES);
        let Some(repeats) = self.repeats.filter(|_| !self.recent.is_empty()) else { return false };

        let recent = self.recent.as_slice();
        let is_whole = fresh_bytes <= recent.len();
        let (offset, fresh_bytes) = (self.end - recent.len() as u64, fresh_bytes.min(recent.len()));
        for first in (recent.len() - fresh_bytes..recent.len()).step_by(STRETCH_BYTES) {
            let end = recent.len().min(first + STRETCH_BYTES);
            let start = end.saturating_sub(STRETCH_BYTES);
            send(offset + start as u64, &recent[start..end]);
        }
        self.turns.push_back(fresh_bytes);
        let forgotten = self.turns.drain(..self.turns.len().saturating_sub(repeats)).sum();
        self.recent.consume(forgotten);
        is_whole
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The stretches that are sent of one frame a millisecond.
    fn stretches(repeats: Option<usize>, frames_bytes: &[usize]) -> Vec<(u64, usize)> {
        let (mut copier, mut sent) = (Copier { repeats, ..Copier::default() }, Vec::new());
        for (&bytes, ms) in frames_bytes.iter().zip(1..) {
            copier.note(&[&vec![0; bytes]], bytes);
            copier.end_turn(Time(ms * 1_000_000), |offset, bytes| sent.push((offset, bytes.len())));
        }
        sent
    }

    #[test]
    fn a_datagram_repeats_the_turns_before_it_as_far_as_they_fit() {
        assert_eq!(stretches(None, &[10, 20]), []);
        assert_eq!(stretches(Some(0), &[10, 20]), [(0, 10), (10, 20)]);
        assert_eq!(stretches(Some(1), &[10, 20, 30]), [(0, 10), (0, 30), (10, 50)]);
        let full = STRETCH_BYTES;
        assert_eq!(stretches(Some(1), &[10, full + 5]), [(0, 10), (10, full), (15, full)]);
    }

    #[test]
    fn a_heavy_load_is_not_copied_beyond_its_first_burst() {
        assert_eq!(stretches(Some(0), &[100; 5_000]).len(), 5_000);
        assert!(stretches(Some(0), &[1_000; 5_000]).len() < 40);
    }
}
