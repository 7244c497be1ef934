//! Checkpoints, which keep the log as small as the data. They are written into the log itself.
//!
//! One begins a new segment, waits until every slot that was open by then is applied, and writes
//! all shards, a chunk per turn. The earlier segments then hold nothing that is still needed, so no
//! vote ever has to be copied forward.

use kcensus_codec::packed::List;
use kcensus_codec::record::{Saved, Standing};

use super::SHARDS_END;
use crate::StateMachine;
use crate::consensus::{Branch, Replica, replica};
use crate::protocol::{Checkpoint, Outbox, Payload, Time};

/// Under heavy load checkpoints would be half of all that is written. So within this time of the
/// last, one waits until the log has grown by this many times its size.
const PINGS_APART: u32 = 100;
const HEAVY_GROWTH: u64 = 4;
/// A checkpoint that is being written gets at least one in this many of the bytes logged.
const LOGGED_PER_SAVED: u64 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    Draining,
    Writing {
        cursor: u32,
        /// How much had been logged when this stage began.
        logged_bytes: u64,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Checkpointer {
    stage: Stage,
    /// How much of the log was replayed at the start.
    pub(super) replayed_bytes: u64,
    /// The size of the shards in the latest checkpoint.
    saved_bytes: u64,
    /// How much had been replayed and logged when the latest one began.
    began_at_bytes: u64,
    began_at: Time,
    /// The write that holds the latest chunk.
    last_write: u64,
}

impl Checkpointer {
    pub(super) fn note_replayed_shards(&mut self, bytes: usize) {
        self.saved_bytes += bytes as u64;
    }

    pub fn can_go_on(&self, outbox: &Outbox) -> bool {
        let Stage::Writing { cursor, logged_bytes } = self.stage else { return false };
        // One chunk per write, so that votes never wait behind much, unless the log outgrows that.
        outbox.has_synced(self.last_write)
            || cursor < SHARDS_END
                && outbox.logged_bytes() - logged_bytes > LOGGED_PER_SAVED * self.saved_bytes
    }
}

impl<M: StateMachine> Replica<M> {
    pub(crate) fn advance_checkpoint(&mut self) {
        let checkpointer = &mut self.checkpointer;
        let logged_bytes = checkpointer.replayed_bytes + self.outbox.logged_bytes();
        let saved_bytes = checkpointer.saved_bytes;
        let is_soon = self.now - checkpointer.began_at < PINGS_APART * self.settings.ping_interval;
        let growth_bytes = if is_soon { HEAVY_GROWTH * saved_bytes } else { saved_bytes };
        let allowed_bytes = saved_bytes + growth_bytes.max(self.settings.checkpoint_bytes);
        let is_due = logged_bytes - checkpointer.began_at_bytes > allowed_bytes;
        match checkpointer.stage {
            Stage::Idle if is_due && self.outbox.mark(Checkpoint::Begin) => {
                (checkpointer.began_at_bytes, checkpointer.saved_bytes) = (logged_bytes, 0);
                (checkpointer.stage, checkpointer.began_at) = (Stage::Draining, self.now);
                self.logs.begin_generation();
                self.log_safeguards();
                self.log_standing();
            }
            Stage::Draining if !self.logs.has_old_instances() => {
                checkpointer.stage =
                    Stage::Writing { cursor: 0, logged_bytes: self.outbox.logged_bytes() };
            }
            Stage::Writing { cursor, logged_bytes } if checkpointer.can_go_on(&self.outbox) => {
                self.write_checkpoint(cursor, logged_bytes);
            }
            _ => return,
        }
        self.checkpointer.last_write = self.outbox.awaited_write().unwrap_or(0);
    }

    fn write_checkpoint(&mut self, cursor: u32, logged_bytes: u64) {
        if cursor < SHARDS_END {
            let (packed, cursor) = self.save_chunk(cursor, SHARDS_END);
            let packed = Payload::new(packed, self.settings.lent_bytes());
            self.outbox.log(&packed.within(Saved { shards: List::new(&packed) }));
            self.checkpointer.saved_bytes += packed.len() as u64;
            self.checkpointer.stage = Stage::Writing { cursor, logged_bytes };
        } else if self.outbox.mark(Checkpoint::End) {
            self.checkpointer.stage = Stage::Idle;
            self.log_standing();
            self.counters.hit(Branch::CheckpointFinished);
        }
    }

    pub(crate) fn log_standing(&mut self) {
        let replica::Standing { incarnation, founder, ready, next_bundle } = self.standing;
        let mut packed = Vec::new();
        let settled = List::pack(self.bundles.settled.iter(), &mut packed);
        self.outbox.log(&Standing { incarnation, founder, ready, next_bundle, settled });
    }
}
