//! Makes a replica: from its log, through the same steps that wrote it, or from nothing.

use kcensus_codec::ids::{Ballot, Boot, Epoch, Era, Incarnation};
use kcensus_codec::record::{self, Received, Record};
use kcensus_codec::value::{CONTROL_SHARD, Shard};

use super::{Barriers, CatchUp};
use crate::consensus::control::{Charters, Links};
use crate::consensus::replica::Standing;
use crate::consensus::reply_room::ReplyRoom;
use crate::consensus::request::Queries;
use crate::consensus::state::{Bundles, Kind, RangeSet};
use crate::consensus::{Bug, Replica, Settings};
use crate::protocol::{FrameError, Outbox, ReplicaSet, Time, frames};
use crate::{ShardId, StateMachine};

/// A replica that does not run yet, so nothing that it replays is logged or sent again.
pub struct Recovery<M: StateMachine> {
    replica: Replica<M>,
    has_standing: bool,
}

impl<M: StateMachine> Recovery<M> {
    pub fn new(settings: Settings, machine: M) -> Self {
        let incarnation = Incarnation(settings.draw(0).max(1));
        let mut replica = Replica {
            me: settings.me,
            boot: Boot(settings.draw(1) as u32),
            now: Time(0),
            tick_at: Time(0),
            standing: Standing { incarnation, founder: settings.founder, ..Standing::default() },
            voting: false,
            has_vote: false,
            is_whole: false,
            watching: None,
            machine,
            logs: Default::default(),
            bundles: Bundles::new(&settings),
            charters: Charters::new(&settings),
            entered: (Epoch(0), Era(0)),
            era_entered_at: Time(0),
            postponed: Vec::new(),
            links: Links::new(&settings),
            view: Default::default(),
            traffic: Default::default(),
            replanner: Default::default(),
            behind_since: None,
            arrivals: Vec::new(),
            lone_listed: Vec::new(),
            lanes_listed: Vec::new(),
            reigns_listed: Vec::new(),
            hasty_terms: Default::default(),
            reply_room: ReplyRoom::new(settings.session_reply_bytes, settings.reply_bytes),
            may_resume: false,
            safeguards: Default::default(),
            queries: Queries::starting_at(settings.draw(2)),
            subscriptions: Default::default(),
            barriers: Barriers::starting_at(settings.draw(3)),
            catch_up: CatchUp::starting_at(settings.draw(4)),
            retention: Default::default(),
            donor: Default::default(),
            checkpointer: Default::default(),
            outgoing: Default::default(),
            outbox: Outbox::new(false),
            buffers: Default::default(),
            commits: Default::default(),
            counters: Default::default(),
            decisions: Vec::new(),
            settings,
        };
        replica.outgoing.forward_number = replica.settings.draw(5) >> 29;
        Self { replica, has_standing: false }
    }

    /// Replays the bytes of one write.
    pub fn replay(&mut self, bytes: &[u8]) -> Result<(), FrameError> {
        self.replica.checkpointer.replayed_bytes += bytes.len() as u64;
        for frame in frames(bytes) {
            self.replay_record(Record::decode(frame?)?)?;
            self.replica.settle_bundles();
        }
        Ok(())
    }

    pub fn start(self, now: Time) -> Replica<M> {
        let mut replica = self.replica;
        replica.now = now;
        replica.outbox =
            Outbox::new(replica.settings.durable).with_link_limit(replica.settings.link_bytes);
        replica.outbox.ungated = replica.settings.has(Bug::AcknowledgeBeforeSync);
        replica.unfold_before(Time::NEVER, usize::MAX);
        let mut walk = None;
        while let Some(handle) = replica.logs.activities.after(walk) {
            walk = Some(handle);
            replica.logs.activities[handle].since = now;
        }
        if !self.has_standing {
            replica.log_standing();
        }
        let start = (replica.me, replica.standing.incarnation, replica.boot);
        let has_past = self.has_standing;
        replica.safeguards.rollback.start(start, has_past, &mut replica.outbox);
        replica.enter_epoch();
        replica.skip_used_bundle_numbers();
        replica
    }

    fn replay_record(&mut self, record: Record<'_>) -> Result<(), FrameError> {
        let replica = &mut self.replica;
        match record {
            Record::Standing(record::Standing {
                incarnation,
                founder,
                ready,
                next_bundle,
                settled,
            }) => {
                let next_bundle = next_bundle.max(replica.standing.next_bundle);
                replica.standing = Standing { incarnation, founder, ready, next_bundle };
                replica.take_as_settled(&RangeSet::from_list(settled));
                self.has_standing = true;
            }
            Record::Received(received) => self.replay_received(received)?,
            // A record may be about a bundle of a segment that a checkpoint has replaced.
            Record::Witnessed(witnessed) => {
                let is_kept = !replica.settings.has(Bug::ForgetOwnEvidence);
                if let Some(handle) = replica.bundles.find(witnessed.id).filter(|_| is_kept) {
                    replica.bundles[handle].spoil_all(witnessed.spoiled);
                    replica.bundles[handle].seen = ReplicaSet(witnessed.seen);
                }
            }
            Record::Promised(promised) if promised.shard <= CONTROL_SHARD => {
                replica.freeze(
                    ShardId::from_wire(Shard(promised.shard)),
                    promised.slot,
                    promised.ballot,
                );
            }
            Record::Promised(_) => return Err(FrameError::Malformed("no such shard")),
            Record::Decided(decided) => {
                if let Some(handle) = replica.bundles.find(decided.id) {
                    replica.decide_except(handle, decided.except);
                }
            }
            Record::Reached(reached) => replica.safeguards.rollback.replay(replica.me, reached),
            Record::Diverged(diverged) => replica.safeguards.diverged = Some(diverged),
            Record::Saved(saved) => {
                replica.checkpointer.note_replayed_shards(saved.shards.bytes().len());
                replica.install(saved.shards)?;
            }
        }
        Ok(())
    }

    fn replay_received(&mut self, received: Received<'_>) -> Result<(), FrameError> {
        let Received { id, epoch, plan, voted, promise, refused, entries } = received;
        let replica = &mut self.replica;
        let Some(handle) = replica.bundles.awaited(id, replica.now) else { return Ok(()) };
        let kind = if epoch == Epoch(0) { Kind::Learned } else { Kind::Fast { epoch, plan } };
        replica.bundles.load(handle, kind, entries)?;
        replica.bundles[handle].spoil_all(refused);
        if kind == Kind::Learned {
            replica.attach_paxos(handle, voted);
        } else {
            replica.attach_fast(handle, if voted { promise } else { Ballot::NONE });
        }
        Ok(())
    }
}
