//! What this replica's requests have under way on one shard.

use kcensus_codec::ids::Slot;
use smallvec::SmallVec;

use crate::ShardId;
use crate::consensus::shard_table::{Handle, SmallDeque};
use crate::protocol::Time;

#[derive(Clone, Debug, Default)]
pub struct Claim {
    /// The latest slot that an attempt from here has taken, until it is applied. A replica never takes a slot twice.
    pub last: Option<Slot>,
    /// That attempt's number, and its place in its lane, if it may be followed.
    pub attempt: u64,
    pub guard: Option<(ShardId, Slot)>,
    /// The attempts that have their home here, with their streams.
    pub flights: SmallDeque<(Slot, Handle)>,
    /// For a lane, the slot of the attempt that the others in it follow, unless one of them has been void.
    pub chain_start: Option<Slot>,
    /// The streams that wait for the shard's log to move, and since when it has not.
    pub waiters: SmallVec<[Handle; 2]>,
    pub moved_at: Time,
}

impl Claim {
    /// Since when something here has waited for the shard's log to move, if anything does.
    #[inline]
    pub fn blocked_since(&self) -> Option<Time> {
        (self.last.is_some() || !self.waiters.is_empty()).then_some(self.moved_at)
    }

    #[inline]
    pub fn begin_waiting(&mut self, now: Time) {
        self.moved_at = self.blocked_since().unwrap_or(now);
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.blocked_since().is_none()
    }
}
