//! Checkpoints, which keep the log as small as the data. They are written into the log itself.
//!
//! One begins a new segment, waits until every slot that was open by then is applied, and writes
//! all shards, a chunk per turn. The earlier segments then hold nothing that is still needed, so no
//! vote ever has to be copied forward.

use kcensus_codec::packed::List;
use kcensus_codec::record::Saved;

use super::context::Context;
use super::policy;
use super::probe::Branch;
use crate::protocol::{Checkpoint, Outbox, Payload, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    Draining,
    /// `cursor` is the next shard to save, until all are.
    Writing {
        cursor: Option<u32>,
        logged_bytes_before: u64,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Checkpointer {
    stage: Stage,
    /// How much of the log was replayed at the start.
    replayed_bytes: u64,
    /// The size of the shards in the latest checkpoint.
    saved_bytes: u64,
    /// How much had been replayed and logged when the latest one began.
    began_at_bytes: u64,
    began_at: Time,
    /// The write that holds the latest chunk.
    last_write: u64,
}

impl Checkpointer {
    pub fn note_replayed(&mut self, bytes: usize, saved_bytes: usize) {
        self.replayed_bytes += bytes as u64;
        self.saved_bytes += saved_bytes as u64;
    }

    pub fn can_go_on(&self, outbox: &Outbox) -> bool {
        let Stage::Writing { cursor, logged_bytes_before } = self.stage else { return false };
        // One chunk per write, so that votes never wait behind much, unless the log outgrows that.
        let is_behind = outbox.logged_bytes() - logged_bytes_before
            > policy::LOGGED_PER_SAVED * self.saved_bytes;
        outbox.has_synced(self.last_write) || cursor.is_some() && is_behind
    }

    /// Takes a step. `save` packs the chunk at a cursor, and gives the next cursor. If a checkpoint begins
    /// or ends, the caller must log all that it keeps apart from shards and votes.
    pub fn advance<S: Default>(
        &mut self,
        cx: &mut Context<S>,
        has_old_slots: bool,
        save: impl FnOnce(&Context<S>, u32) -> (Vec<u8>, Option<u32>),
    ) -> Option<Checkpoint> {
        let logged_bytes = cx.outbox.logged_bytes();
        match self.stage {
            Stage::Idle if self.is_due(cx) && cx.outbox.mark(Checkpoint::Begin) => {
                (self.began_at_bytes, self.saved_bytes) = (self.replayed_bytes + logged_bytes, 0);
                (self.stage, self.began_at) = (Stage::Draining, cx.now);
                return Some(Checkpoint::Begin);
            }
            Stage::Draining if !has_old_slots => {
                self.stage = Stage::Writing { cursor: Some(0), logged_bytes_before: logged_bytes };
                self.last_write = cx.outbox.awaited_write().unwrap_or(0);
            }
            Stage::Writing { .. } if !self.can_go_on(&cx.outbox) => {}
            Stage::Writing { cursor: Some(cursor), logged_bytes_before } => {
                let (packed, cursor) = save(cx, cursor);
                let packed = Payload::new(packed, cx.settings.lent_bytes());
                cx.outbox.log(&packed.within(Saved { shards: List::new(&packed) }));
                self.saved_bytes += packed.len() as u64;
                self.stage = Stage::Writing { cursor, logged_bytes_before };
                self.last_write = cx.outbox.awaited_write().unwrap_or(0);
            }
            Stage::Writing { cursor: None, .. } if cx.outbox.mark(Checkpoint::End) => {
                self.stage = Stage::Idle;
                cx.probe.hit(Branch::CheckpointFinished);
                return Some(Checkpoint::End);
            }
            _ => {}
        }
        None
    }

    fn is_due(&self, cx: &Context<impl Default>) -> bool {
        let is_soon =
            cx.now - self.began_at < policy::TICKS_BETWEEN_CHECKPOINTS * cx.settings.ping_interval;
        let growth_bytes = self.saved_bytes * if is_soon { policy::HEAVY_LOG_GROWTH } else { 1 };
        let logged_bytes = self.replayed_bytes + cx.outbox.logged_bytes() - self.began_at_bytes;
        logged_bytes > self.saved_bytes + growth_bytes.max(cx.settings.checkpoint_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::testing::*;

    #[test]
    fn shards_are_saved_only_once_the_old_slots_are_applied_and_a_chunk_to_each_write() {
        let (mut checkpointer, mut cx) = (Checkpointer::default(), context(0));
        checkpointer.note_replayed(cx.settings.checkpoint_bytes as usize + 1, 0);
        let mut step = |has_old_slots, syncs| {
            if syncs {
                cx.outbox.log(&Saved { shards: List::EMPTY });
                Sent::by(&mut cx.outbox);
            }
            let mut saved = None;
            let save = |_: &_, cursor| (vec![0; 99], (*saved.insert(cursor) == 0).then_some(5));
            (checkpointer.advance(&mut cx, has_old_slots, save), saved)
        };
        assert_eq!(step(true, false), (Some(Checkpoint::Begin), None));
        assert_eq!([step(true, true), step(true, true), step(false, false)], [(None, None); 3]);
        assert_eq!(
            [false, false, true].map(|syncs| step(false, syncs).1),
            [Some(0), None, Some(5)]
        );
        assert_eq!([false, true].map(|syncs| step(false, syncs).0), [None, Some(Checkpoint::End)]);
    }
}
