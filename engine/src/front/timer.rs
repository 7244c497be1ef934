//! What a connection's time limit counts from.
//!
//! A request's time runs from when it reached the node, wherever it then waits. It starts again while
//! the request is held back only because the client has long replies to read first.

use super::settings::Limits;
use crate::protocol::Time;

#[derive(Default)]
pub(super) struct Timer {
    /// When the input that has been read, and has not run, reached the node.
    arrived: Time,
    /// Since when input has waited in the socket.
    unread_since: Option<Time>,
    answered_at: Time,
    restarted_at: Time,
    /// The replies since then.
    reply_bytes: usize,
    /// Whether too many replies waited at the last look, and have not all left since.
    pub was_behind: bool,
}

impl Timer {
    pub fn set_unread(&mut self, since: Option<Time>) {
        self.unread_since = since.map(|since| self.unread_since.unwrap_or(since));
    }

    pub fn has_unread(&self) -> bool {
        self.unread_since.is_some()
    }

    /// Notes that input was read. A client that streams requests always has some in the socket, so
    /// the wait there counts only from its last answer.
    #[inline]
    pub fn note_input(&mut self, now: Time) {
        self.arrived = self.unread_since.map_or(now, |since| since.max(self.answered_at));
    }

    /// Notes a reply that is not a failure.
    #[inline]
    pub fn note_answer(&mut self, bytes: usize, now: Time, limits: &Limits) {
        self.answered_at = now;
        self.reply_bytes += bytes;
        if self.reply_bytes >= limits.progress_bytes {
            self.restart(now);
        }
    }

    pub fn restart(&mut self, now: Time) {
        (self.restarted_at, self.reply_bytes) = (now, 0);
    }

    /// The time that a connection was blocked counts for no request.
    pub fn start_anew(&mut self, now: Time) {
        (self.arrived, self.answered_at) = (now, now);
    }

    #[inline]
    pub fn arrived(&self) -> Time {
        self.arrived
    }

    /// Whether it is too late to start the request that is next in the input.
    #[inline]
    pub fn is_input_overdue(&self, now: Time, limits: &Limits) -> bool {
        now >= self.arrived.max(self.restarted_at) + limits.request_timeout
    }

    /// Whether it is too late to wait for the protocol's answer. The protocol has the same time limit
    /// and can often tell that a write was not applied, so it gets a little longer.
    pub fn is_reply_overdue(&self, arrived: Time, now: Time, limits: &Limits) -> bool {
        now >= arrived.max(self.restarted_at) + limits.request_timeout * 6 / 5
    }
}
