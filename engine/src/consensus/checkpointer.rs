//! Checkpoints, which keep the log as small as the data. They are written into the log itself.
//!
//! One begins a new segment, waits until every slot that was open by then is applied, and writes a view of the
//! whole state, a page per turn. The earlier segments then hold nothing that is still needed, so no vote ever
//! has to be copied forward.

use super::context::Context;
use super::executor::Executor;
use super::policy;
use super::probe::Branch;
use crate::StateMachine;
use crate::protocol::{Checkpoint, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    Draining,
    Writing {
        view: u64,
        logged_bytes_before: u64,
    },
    Written,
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
    /// The write that holds the latest page of any view.
    last_write: u64,
}

impl Checkpointer {
    pub fn note_replayed(&mut self, bytes: usize, saved_bytes: usize) {
        self.replayed_bytes += bytes as u64;
        self.saved_bytes += saved_bytes as u64;
    }

    /// A page of a peer's view has been logged. It leaves out what the state here has already, so it makes
    /// sense only after the segments that lead to that state: no checkpoint may span it.
    pub fn yield_to_copy(&mut self, cx: &mut Context<impl Default>) {
        if let Stage::Writing { view, .. } = self.stage {
            cx.views.close(view);
        }
        if std::mem::take(&mut self.stage) != Stage::Idle {
            self.began_at_bytes = 0;
        }
        self.last_write = cx.outbox.awaited_write().unwrap_or(0);
    }

    pub fn can_go_on(&self, cx: &Context<impl Default>) -> bool {
        match self.stage {
            // One page per write, so that votes never wait behind much, unless the log outgrows that.
            Stage::Writing { view, logged_bytes_before } => {
                let logged_bytes = cx.outbox.logged_bytes() - logged_bytes_before;
                cx.outbox.has_synced(self.last_write)
                    || logged_bytes > policy::LOGGED_PER_SAVED * self.saved_bytes
                    || cx.views.has_page_ready(view)
            }
            Stage::Written => cx.outbox.has_synced(self.last_write),
            Stage::Idle | Stage::Draining => false,
        }
    }

    /// Takes a step. If a checkpoint begins, the caller must log all that it keeps apart from shards and votes.
    pub fn advance<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        executor: &Executor<M>,
        has_old_slots: bool,
    ) -> Option<Checkpoint> {
        let logged_bytes = cx.outbox.logged_bytes();
        match self.stage {
            Stage::Idle | Stage::Draining if has_old_slots || executor.is_staging() => {}
            Stage::Idle if self.is_due(cx) && cx.outbox.mark(Checkpoint::Begin) => {
                self.began_at_bytes = self.replayed_bytes + logged_bytes;
                (self.stage, self.began_at) = (Stage::Draining, cx.now);
                return Some(Checkpoint::Begin);
            }
            Stage::Draining => {
                self.stage = Stage::Writing {
                    view: executor.open_view(cx),
                    logged_bytes_before: logged_bytes,
                };
                (self.last_write, self.saved_bytes) = (cx.outbox.awaited_write().unwrap_or(0), 0);
            }
            _ if !self.can_go_on(cx) => {}
            Stage::Writing { view, .. } => self.write_page(cx, executor.machine(), view),
            Stage::Written if cx.outbox.mark(Checkpoint::End) => {
                self.stage = Stage::Idle;
                cx.probe.hit(Branch::CheckpointFinished);
                return Some(Checkpoint::End);
            }
            _ => {}
        }
        None
    }

    fn write_page<M: StateMachine>(&mut self, cx: &mut Context<M::Shard>, machine: &M, view: u64) {
        let Some(page) = cx.views.read((cx.now, &cx.settings), (machine, &cx.shards), view) else {
            // All shards were cleared, which closed the view, so another is opened.
            self.stage = Stage::Draining;
            return;
        };
        cx.outbox.log(&page.pieces.within(page.record()));
        self.saved_bytes += page.pieces.len() as u64;
        self.last_write = cx.outbox.awaited_write().unwrap_or(0);
        if page.record().is_last {
            self.stage = Stage::Written;
        }
    }

    fn is_due(&self, cx: &Context<impl Default>) -> bool {
        let is_soon =
            cx.now - self.began_at < policy::TICKS_BETWEEN_CHECKPOINTS * cx.settings.ping_interval;
        let growth_bytes = self.saved_bytes * if is_soon { policy::HEAVY_LOG_GROWTH } else { 1 };
        let logged_bytes = self.replayed_bytes + cx.outbox.logged_bytes() - self.began_at_bytes;
        logged_bytes > self.saved_bytes + growth_bytes.max(cx.settings.checkpoint_bytes)
            && cx.outbox.has_synced(self.last_write)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::testing::*;

    #[test]
    fn a_checkpoint_waits_for_old_slots_and_ends_only_once_its_view_is_on_disk() {
        let (mut checkpointer, mut cx) = (Checkpointer::default(), context(0));
        let executor = Executor::new(&cx.settings, Text);
        cx.settings.checkpoint_bytes = 10;
        checkpointer.note_replayed(100, 0);
        assert_eq!(checkpointer.advance(&mut cx, &executor, false), Some(Checkpoint::Begin));
        for has_old_slots in [true, true, false, false, false] {
            assert_eq!(checkpointer.advance(&mut cx, &executor, has_old_slots), None);
            assert!(!has_old_slots || cx.outbox.logged_bytes() == 0);
        }
        Sent::by(&mut cx.outbox);
        assert_eq!(checkpointer.advance(&mut cx, &executor, false), Some(Checkpoint::End));
    }
}
