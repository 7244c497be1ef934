//! Notices that this replica lags, and asks one peer at a time for what it lacks. This is what
//! repairs every lost frame, so links need not be lossless.

use std::collections::BTreeMap;
use std::time::Duration;

use kcensus_codec::ids::{Ballot, Epoch, Incarnation};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Chunk, CopyShards, Fetch, Fetched, Forgotten, Learn, Progress};
use kcensus_codec::record::Received;

use super::{SHARDS_END, copy_of};
use crate::consensus::state::{Kind, RangeSet};
use crate::consensus::{Branch, Replica};
use crate::protocol::{FrameError, NodeId, ReplicaSet, Time};
use crate::{ShardId, StateMachine};

/// Progress has a range for each replica and goes to each, so it is told once in this time for
/// every pair of them, or at every tick if that is longer.
const PROGRESS_INTERVAL_PER_PAIR: Duration = Duration::from_millis(2);
/// How many patiences a copy waits for a donor that is suspected.
const COPY_PATIENCES: u32 = 8;

#[derive(Clone, Debug)]
enum Stage {
    Fetching {
        from: u64,
        to: u64,
    },
    /// The peer has forgotten some of `settles`. A copy is dear, and loses the fate of writes in
    /// flight, so first the links get time to deliver what they hold.
    Draining {
        incarnation: Incarnation,
        settles: RangeSet,
    },
    /// Once all shards are copied from this incarnation, the bundles of `settles` have settled.
    Copying {
        cursor: u32,
        incarnation: Incarnation,
        settles: RangeSet,
    },
}

#[derive(Clone, Debug)]
struct Job {
    number: u64,
    peer: NodeId,
    stage: Stage,
    heard_at: Time,
}

#[derive(Clone, Debug, Default)]
pub struct CatchUp {
    job: Option<Job>,
    /// The latest job's number and peer. Numbers start at random, so that no two boots share one.
    latest: (u64, NodeId),
    wanted: ReplicaSet,
    /// The latest job that was finished with each peer.
    finished: BTreeMap<NodeId, u64>,
    /// What a peer had settled a while ago, and by when it should have settled here too.
    owed: Option<(NodeId, RangeSet, Time)>,
    last_creditor: NodeId,
    tell_at: Time,
}

impl CatchUp {
    pub fn starting_at(number: u64) -> Self {
        Self { latest: (number / 2, NodeId(0)), ..Self::default() }
    }

    pub fn next_job(&self) -> u64 {
        self.latest.0 + 1
    }

    /// Whether slots are stuck only because their decisions are still on the way.
    pub fn is_far_behind(&self) -> bool {
        self.job.as_ref().is_some_and(|job| !matches!(job.stage, Stage::Fetching { to: 0, .. }))
    }

    /// Whether a copy is under way that has not come to the shard.
    #[inline]
    pub fn has_yet_to_copy(&self, shard: ShardId) -> bool {
        self.copy_cursor().is_some_and(|cursor| shard.number() >= cursor)
    }

    #[inline]
    fn copy_cursor(&self) -> Option<u32> {
        match self.job {
            Some(Job { stage: Stage::Copying { cursor, .. }, .. }) => Some(cursor),
            _ => None,
        }
    }

    pub fn want(&mut self, peer: NodeId) {
        self.wanted.insert(peer);
    }

    fn job(&mut self, peer: NodeId, number: u64, now: Time) -> Option<&mut Stage> {
        let job = self.job.as_mut().filter(|job| (job.peer, job.number) == (peer, number))?;
        job.heard_at = now;
        Some(&mut job.stage)
    }

    fn finish(&mut self) {
        self.finished.extend(self.job.take().map(|job| (job.peer, job.number)));
    }
}

impl<M: StateMachine> Replica<M> {
    /// Tells peers what has settled here, and forgets what has settled everywhere.
    pub(crate) fn tell_progress(&mut self) {
        if self.now < self.catch_up.tell_at {
            return;
        }
        self.catch_up.tell_at =
            self.now + PROGRESS_INTERVAL_PER_PAIR * self.view.peers.len().pow(2) as u32;
        let (settled, mut packed) = (&self.bundles.settled, self.buffers.empty());
        for peer in self.view.heard.iter() {
            if self.outbox.room(peer) > 0
                && let Some(link) =
                    self.links.get_mut(peer).filter(|link| link.told < settled.version())
            {
                let grown =
                    settled.grown_since(std::mem::replace(&mut link.told, settled.version()));
                self.outbox.await_log();
                self.outbox.send(peer, &Progress { settled: List::pack(grown, &mut packed) });
            }
        }
        self.buffers.give_back(packed);
        let peers: Vec<_> = self.view.peers.iter().map(|peer| self.links.get(peer)).collect();
        let is_shared =
            |id| peers.iter().all(|link| link.is_some_and(|link| link.settled.contains(id)));
        self.retention.release(&mut self.bundles.spare_bytes, is_shared);
    }

    pub(crate) fn on_progress(&mut self, from: NodeId, progress: Progress<'_>) {
        if let Some(link) = self.links.get_mut(from) {
            link.settled.extend(progress.settled.iter());
        }
    }

    /// Asks a peer for what it settled a while ago and this replica still has not.
    pub(crate) fn check_lag(&mut self) {
        let (catch_up, settled) = (&mut self.catch_up, &self.bundles.settled);
        let is_due =
            |(_, owed, due): &mut (_, RangeSet, Time)| *due <= self.now || settled.includes(owed);
        if let Some((peer, owed, _)) = catch_up.owed.take_if(is_due)
            && !settled.includes(&owed)
            && catch_up.job.is_none()
        {
            catch_up.want(peer);
        }
        if catch_up.owed.is_none() {
            catch_up.owed = in_turn(self.view.heard, catch_up.last_creditor).find_map(|peer| {
                let theirs = &self.links.get(peer)?.settled;
                let due = self.now + self.view.patience / 2;
                (!settled.includes(theirs)).then(|| (peer, theirs.clone(), due))
            });
            catch_up.last_creditor =
                catch_up.owed.as_ref().map_or(catch_up.last_creditor, |owed| owed.0);
        }
        catch_up.job.take_if(|job| {
            // A copy is too dear to begin again whenever its donor is suspected for a moment.
            let is_copy = matches!(job.stage, Stage::Copying { .. });
            let may_resume =
                is_copy && self.now - job.heard_at < COPY_PATIENCES * self.view.patience;
            !self.links.hears(job.peer) && !may_resume
        });
        match &catch_up.job {
            Some(Job { stage: Stage::Draining { settles, .. }, .. })
                if settled.includes(settles) =>
            {
                self.counters.hit(Branch::CopySpared);
                catch_up.finish();
            }
            Some(Job { stage: Stage::Draining { .. }, heard_at, .. })
                if self.links.have_echoed(*heard_at) =>
            {
                self.ask_donor()
            }
            Some(job)
                if self.links.hears(job.peer)
                    && self.now - job.heard_at > 2 * self.view.patience =>
            {
                self.ask_donor()
            }
            Some(_) => {}
            None => self.begin_job(),
        }
    }

    /// `peer` knows a decision that this shard waits for. Its decisions are tried first, since only
    /// they tell the fate of commands from here. Returns true once its state is asked for instead.
    pub(crate) fn learn_from(&mut self, peer: NodeId, job: u64, shard: ShardId) -> bool {
        // No decisions are fetched during a copy, which may outlast any request.
        let has_tried = self.catch_up.copy_cursor().is_some()
            || self.catch_up.finished.get(&peer).is_some_and(|finished| *finished >= job);
        if has_tried {
            self.counters.hit(Branch::ShardFetched);
            self.outbox.send(peer, &copy_of(shard));
        } else if self.catch_up.job.as_ref().is_none_or(|it| it.peer != peer || it.number < job) {
            self.catch_up.want(peer);
        }
        has_tried
    }

    fn begin_job(&mut self) {
        let catch_up = &mut self.catch_up;
        catch_up.wanted = catch_up.wanted & self.view.heard;
        let Some(peer) = in_turn(catch_up.wanted, catch_up.latest.1).next() else { return };
        catch_up.wanted = catch_up.wanted.without(peer);
        catch_up.latest = (catch_up.next_job(), peer);
        let stage = Stage::Fetching { from: 0, to: 0 };
        catch_up.job = Some(Job { number: catch_up.latest.0, peer, stage, heard_at: self.now });
        self.ask_donor();
    }

    fn ask_donor(&mut self) {
        let Some(Job { number, peer, stage, heard_at }) = &mut self.catch_up.job else { return };
        *heard_at = self.now;
        match *stage {
            Stage::Draining { incarnation, ref mut settles } => {
                *stage =
                    Stage::Copying { cursor: 0, incarnation, settles: std::mem::take(settles) };
                self.ask_donor();
            }
            Stage::Fetching { from, to } => {
                let mut packed = Vec::new();
                let settled = List::pack(self.bundles.settled.iter(), &mut packed);
                self.outbox.send(*peer, &Fetch { job: *number, from, to, settled });
            }
            Stage::Copying { cursor, .. } => {
                self.outbox.send(*peer, &CopyShards { job: *number, from: cursor, to: SHARDS_END });
            }
        }
    }

    pub(crate) fn on_learn(
        &mut self,
        Learn { id, except, entries }: Learn<'_>,
    ) -> Result<(), FrameError> {
        let Some(handle) = self.bundles.open(id, self.now) else { return Ok(()) };
        if self.bundles[handle].kind == Kind::Awaited {
            self.counters.hit(Branch::PayloadFetchedLate);
            self.bundles.load(handle, Kind::Learned, entries)?;
            self.attach_paxos(handle, false);
            let (epoch, promise, refused) = (Epoch(0), Ballot::NONE, List::EMPTY);
            self.outbox.log(&Received {
                id,
                epoch,
                plan: 0,
                voted: false,
                promise,
                refused,
                entries,
            });
        }
        self.decide_except(handle, except);
        self.release_held(handle)
    }

    pub(crate) fn on_fetched(&mut self, from: NodeId, fetched: Fetched) {
        if let Some(stage @ Stage::Fetching { .. }) = self.catch_up.job(from, fetched.job, self.now)
        {
            *stage = Stage::Fetching { from: fetched.from, to: fetched.to };
            if fetched.from >= fetched.to { self.catch_up.finish() } else { self.ask_donor() }
        }
    }

    pub(crate) fn on_forgotten(
        &mut self,
        from: NodeId,
        Forgotten { job, incarnation, settled }: Forgotten<'_>,
    ) {
        if let Some(stage @ Stage::Fetching { .. }) = self.catch_up.job(from, job, self.now) {
            *stage = Stage::Draining { incarnation, settles: RangeSet::from_list(settled) };
            // A new replica has missed more than any link holds.
            if !self.voting {
                self.ask_donor();
            }
        }
    }

    /// Counts bundles as settled because shards' states cover them. They cannot be passed on.
    pub(super) fn take_as_settled(&mut self, bundles: &RangeSet) {
        self.retention.forgotten.extend(bundles.without(&self.bundles.settled).into_iter());
        self.bundles.take_as_settled(bundles);
    }

    pub(crate) fn on_chunk(&mut self, from: NodeId, chunk: Chunk<'_>) -> Result<(), FrameError> {
        self.install(chunk.shards)?;
        let stage = self.catch_up.job(from, chunk.job, self.now);
        let Some(Stage::Copying { cursor, incarnation, settles }) = stage else { return Ok(()) };
        if *incarnation != chunk.incarnation {
            self.catch_up.job = None;
            return Ok(());
        }
        if chunk.from <= *cursor {
            *cursor = chunk.to.max(*cursor);
        }
        if *cursor >= SHARDS_END {
            let settles = std::mem::take(settles);
            self.take_as_settled(&settles);
            self.log_standing();
            self.catch_up.finish();
            self.counters.hit(Branch::StateTransferred);
        } else if chunk.last {
            self.ask_donor();
        }
        Ok(())
    }
}

/// The replicas after `last`, and then round to it.
fn in_turn(replicas: ReplicaSet, last: NodeId) -> impl Iterator<Item = NodeId> {
    let later = replicas.iter().filter(move |replica| *replica > last);
    later.chain(replicas.iter().filter(move |replica| *replica <= last))
}
