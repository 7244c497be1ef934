//! How much a connection may hold.

use std::mem;

use super::Session;
use crate::front::identity::Role;
use crate::front::settings::Limits;
use crate::front::shared::Shared;
use crate::protocol::{Ticket, is_before};

/// The capacity that the buffers of a connection in use keep between bursts.
const KEPT_BYTES: usize = 256 << 10;

impl Session {
    /// The input that has not run yet.
    #[inline]
    pub fn gathered_bytes(&self) -> usize {
        self.input.len()
            + self.transaction.bytes()
            + self.waiter.as_ref().map_or(0, |it| it.bytes())
    }

    /// Whether the connection's own backlog lets it run another request.
    #[inline]
    pub fn may_run(&self, shared: &Shared) -> bool {
        let limits = &shared.settings.limits;
        self.replies.len() < limits.pipeline_requests.max(1)
            && self.in_flight_bytes < limits.pipeline_bytes.max(1)
            && !self.replies.awaits_barrier()
            && self.waiter.is_none()
            && !self.exceeds(self.replies.buffered_bytes(), shared)
    }

    /// Whether that is more of replies than it may hold.
    #[inline]
    pub(super) fn exceeds(&self, bytes: usize, shared: &Shared) -> bool {
        let Limits { reply_buffer_bytes, small_buffer_bytes, .. } = shared.settings.limits;
        bytes > reply_buffer_bytes
            || bytes > small_buffer_bytes
                && (shared.buffers_are_full() || self.identity.role == Role::Stranger)
    }

    pub(super) fn note_long(&mut self, sequence: u32) {
        self.last_long =
            self.last_long.filter(|last| is_before(sequence, *last)).or(Some(sequence));
    }

    /// How far the protocol may free the room of long replies, if there are any. From then on they
    /// count toward the front's own limits, so it is not told while those are exceeded.
    #[inline]
    pub fn take_replies(&mut self, shared: &Shared) -> Option<Ticket> {
        let last_long = self.last_long?;
        if self.exceeds(self.replies.output().len(), shared) {
            return None;
        }
        let sequence = match self.abandoned {
            true => self.replies.next_sequence(),
            false => self.replies.first_sequence(),
        };
        self.last_long.take_if(|_| is_before(last_long, sequence));
        Some(Ticket { session: self.id.0, sequence })
    }

    pub fn written(&mut self, bytes: usize) {
        self.replies.written(bytes);
        self.blocked_since = None;
    }

    /// Brings the node's sums up to date.
    #[inline]
    pub fn account(&mut self, shared: &mut Shared) {
        let bytes = self.gathered_bytes() + self.replies.buffered_bytes();
        shared.counters.buffered_bytes += bytes;
        shared.counters.buffered_bytes -= mem::replace(&mut self.accounted_bytes, bytes);
        self.set_busy(!self.replies.is_settled() || self.stall.is_some(), shared);
    }

    #[inline]
    pub(super) fn set_busy(&mut self, is_busy: bool, shared: &mut Shared) {
        shared.busy_connections += usize::from(is_busy);
        shared.busy_connections -= usize::from(mem::replace(&mut self.is_busy, is_busy));
    }

    /// Frees idle buffers, and gives up on a client that has stopped reading.
    pub fn tidy(&mut self, shared: &mut Shared) {
        let kept_bytes = if mem::take(&mut self.active) { KEPT_BYTES } else { 0 };
        self.input.shrink_to(kept_bytes.max(2 * self.input.len()));
        self.replies.shrink(kept_bytes);
        let unread_bytes = self.replies.buffered_bytes();
        let is_blocked = self.input_ended || self.exceeds(unread_bytes, shared);
        if !is_blocked || self.replies.output().is_empty() {
            self.blocked_since = None;
        } else if shared.now - *self.blocked_since.get_or_insert(shared.now)
            >= shared.settings.limits.slow_reader_timeout
        {
            self.give_up_on_reader(shared);
        }
    }

    pub(super) fn give_up_on_reader(&mut self, shared: &mut Shared) {
        let (peer, unread_bytes) = (self.identity.peer, self.replies.buffered_bytes());
        tracing::warn!(%peer, unread_bytes, "closing a client that does not read its replies");
        shared.counters.slow_readers_closed += 1;
        self.abandon(shared);
    }
}
