//! Makes a replica: from its log, through the same steps that wrote it, or from nothing.

use kcensus_codec::ids::Epoch;
use kcensus_codec::record::{Promised, Received, Record};
use kcensus_codec::value::{SHARDS_END, Shard};

use super::Replica;
use crate::consensus::acceptor::Vote;
use crate::consensus::bundles::{Kind, RangeSet, unused_before};
use crate::consensus::context::Context;
use crate::consensus::executor::Executor;
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::probe::Bug;
use crate::consensus::read_index::{Barriers, ReadIndex};
use crate::consensus::reconfiguration::Reconfiguration;
use crate::consensus::requests::Requests;
use crate::consensus::settings::Settings;
use crate::consensus::state_sync::StateSync;
use crate::protocol::{FrameError, Outbox, ReplicaSet, Time, frames};
use crate::{ShardId, StateMachine};

/// A replica that does not run yet, so nothing that it replays is logged or sent again.
pub struct Recovery<M: StateMachine> {
    pub(super) replica: Replica<M>,
    has_past: bool,
    /// The size of the bundles that wait for the rest of a view.
    waiting_bytes: usize,
}

impl<M: StateMachine> Recovery<M> {
    pub fn new(settings: Settings, machine: M) -> Self {
        let (acceptor, proposer, ordered_log, watchdog, checkpointer, planner) = Default::default();
        let (traffic, clocks, disk, rollback, audit, tick_at, held_until, decided) =
            Default::default();
        let replica = Replica {
            executor: Executor::new(&settings, machine),
            requests: Requests::new::<M>(&settings),
            read_index: ReadIndex::starting_at(settings.draw(2)),
            barriers: Barriers::starting_at(settings.draw(3)),
            state_sync: StateSync::starting_at(settings.draw(4)),
            reconfiguration: Reconfiguration::new(&settings),
            detector: FailureDetector::new(settings.me, settings.ping_interval),
            cx: Context::new(settings),
            acceptor,
            proposer,
            ordered_log,
            watchdog,
            checkpointer,
            planner,
            traffic,
            clocks,
            disk,
            rollback,
            audit,
            tick_at,
            held_until,
            decided,
        };
        Self { replica, has_past: false, waiting_bytes: 0 }
    }

    /// Replays the bytes of one write.
    pub fn replay(&mut self, bytes: &[u8]) -> Result<(), FrameError> {
        self.replica.checkpointer.note_replayed(bytes.len(), 0);
        for frame in frames(bytes) {
            self.replay_record(Record::decode(frame?)?)?;
            self.replica.apply_decided();
            // A restarted replica leads no term that it replayed.
            self.replica.executor.take_events();
        }
        Ok(())
    }

    /// What the end of a view may add to the memory in use: it is loaded, and the bundles that wait for it run and
    /// are retained.
    pub fn owed_bytes(&self) -> usize {
        let Replica { executor, cx, .. } = &self.replica;
        executor.staged().bytes() + self.waiting_bytes.min(cx.settings.retention_bytes)
    }

    pub fn start(self, now: Time) -> Replica<M> {
        let mut replica = self.replica;
        let cx = &mut replica.cx;
        cx.now = now;
        cx.outbox = Outbox::new(cx.settings.durable).with_link_limit(cx.settings.link_bytes);
        cx.outbox.ungated = cx.settings.has(Bug::AcknowledgeBeforeSync);
        replica.acceptor.restart_timers(cx);
        replica.executor.drop_staged(&cx.settings);
        if !self.has_past {
            replica.reconfiguration.log_hard_state(cx);
        }
        replica.start_marks(self.has_past);
        replica.enter_configuration();
        replica.cx.bundles.skip_used_numbers(replica.cx.me);
        replica
    }

    fn replay_record(&mut self, record: Record<'_>) -> Result<(), FrameError> {
        let (cx, acceptor) = (&mut self.replica.cx, &mut self.replica.acceptor);
        // A record may be about a bundle of a segment that a checkpoint has replaced.
        let loaded = |id| cx.bundles.find(id).filter(|handle| cx.bundles[*handle].kind.is_some());
        match record {
            Record::HardState(record) => {
                self.replica.reconfiguration.replay(cx, &record);
                self.replica.state_sync.take_as_settled(cx, &RangeSet::from_list(record.settled));
                self.has_past = true;
            }
            Record::Received(Received { id, epoch, plan, voted, promise, refused, entries }) => {
                let (kind, vote) = match epoch {
                    Epoch(0) => (Kind::Learned, Vote::Paxos),
                    _ => (Kind::Fast { epoch, plan }, Vote::Fast(promise)),
                };
                if self.replica.executor.is_staging() {
                    self.waiting_bytes += entries.bytes().len();
                }
                if let Some((handle, true)) = self.replica.load(id, kind, entries)? {
                    let Replica { cx, acceptor, .. } = &mut self.replica;
                    acceptor.vote(cx, handle, if voted { vote } else { Vote::Abstain }, refused);
                }
            }
            Record::Witnessed(it) => {
                if let Some(handle) =
                    loaded(it.id).filter(|_| !cx.settings.has(Bug::ForgetOwnEvidence))
                {
                    acceptor.witness(cx, handle, ReplicaSet(it.seen), it.spoiled);
                }
            }
            Record::Promised(Promised { shard: shard @ ..SHARDS_END, slot, ballot }) => {
                acceptor.promise(cx, ShardId::from_wire(Shard(shard)), slot, ballot);
            }
            Record::Promised(_) => return Err(FrameError::Malformed("no such shard")),
            Record::Decided(it) => {
                if let Some(handle) = loaded(it.id) {
                    cx.decide_except(handle, it.except);
                }
            }
            Record::Saved(saved) => {
                self.replica.checkpointer.note_replayed(0, saved.shards.bytes().len());
                let (executor, owners) = &mut self.replica.executor();
                executor.install_alone(owners, saved.shards)?;
            }
            Record::Viewed(page) => {
                self.replica.checkpointer.note_replayed(0, page.pieces.bytes().len());
                self.replica.stage(page)?;
                self.waiting_bytes *= usize::from(self.replica.executor.is_staging());
            }
            Record::Reached(reached) => self.replica.rollback.replay(cx.me, reached),
            Record::Diverged(diverged) => self.replica.audit.replay(diverged),
            Record::Joined(it) => self.replica.reconfiguration.replay_lineage(it.lineage),
            Record::StartedOver(it) => {
                let (executor, owners) = &mut self.replica.executor();
                executor.start_over(owners, it.configuration.bytes())?;
                // No bundle leads past this record, so a newcomer must copy the state.
                let Replica { cx, executor, state_sync, .. } = &mut self.replica;
                let unused = unused_before(cx.me, executor.configurations().membership);
                state_sync.take_as_settled(cx, &unused);
            }
        }
        Ok(())
    }
}
