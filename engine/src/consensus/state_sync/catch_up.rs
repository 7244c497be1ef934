//! Notices that this replica lags, and asks one peer at a time for what it lacks.

use std::collections::BTreeMap;

use kcensus_codec::packed::List;
use kcensus_codec::peer::{Chunk, CopyPages, Fetch, Fetched, Forgotten};

use super::StateSync;
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::protocol::{NodeId, ReplicaSet, Time};

#[derive(Clone, Debug)]
enum Stage {
    Fetching {
        from: u64,
        to: u64,
    },
    /// The peer has forgotten some of these. A copy is dear, and loses the fate of writes in flight, so the
    /// links first get time to deliver what they hold.
    Forgotten(RangeSet),
    /// So many pages of that view have come.
    Copying {
        view: u64,
        pages: u64,
    },
}

#[derive(Clone, Debug)]
struct Job {
    number: u64,
    peer: NodeId,
    stage: Stage,
    heard_at: Time,
}

impl Job {
    fn ask(&mut self, cx: &mut Context<impl Default>) {
        self.heard_at = cx.now;
        match &mut self.stage {
            &mut Stage::Fetching { from, to } => {
                let mut packed = Vec::new();
                let settled = List::pack(cx.bundles.settled().iter(), &mut packed);
                cx.outbox.send(self.peer, &Fetch { job: self.number, from, to, settled });
            }
            Stage::Forgotten(_) => {
                self.stage = Stage::Copying { view: 0, pages: 0 };
                self.ask(cx);
            }
            &mut Stage::Copying { pages, .. } => {
                cx.outbox.send(self.peer, &CopyPages { job: self.number, from: pages });
            }
        }
    }

    fn is_copying(&self) -> bool {
        matches!(self.stage, Stage::Copying { .. })
    }
}

#[derive(Clone, Debug, Default)]
pub struct CatchUp {
    job: Option<Job>,
    /// The latest job's number and peer. Numbers start at random, so that no two boots share one.
    latest: (u64, NodeId),
    wanted: ReplicaSet,
    /// The latest job that was finished with each peer.
    finished: BTreeMap<NodeId, u64>,
    /// What a peer had settled a while ago, and since when that is known.
    expected: Option<(NodeId, RangeSet, Time)>,
    last_compared: NodeId,
    page_at: Time,
}

impl CatchUp {
    pub fn starting_at(random: u64) -> Self {
        Self { latest: (random / 2, NodeId(0)), ..Self::default() }
    }

    /// The job that a message from `peer` is about, if it is still on.
    fn heard(&mut self, now: Time, peer: NodeId, number: u64) -> Option<&mut Job> {
        let job = self.job.as_mut().filter(|job| (job.peer, job.number) == (peer, number))?;
        job.heard_at = now;
        Some(job)
    }

    fn begin(&mut self, cx: &mut Context<impl Default>) {
        self.wanted = self.wanted & cx.view.heard;
        let Some(peer) = in_turn(self.wanted, self.latest.1).next() else { return };
        self.begin_with(cx, peer, Stage::Fetching { from: 0, to: 0 });
    }

    fn begin_with(&mut self, cx: &mut Context<impl Default>, peer: NodeId, stage: Stage) {
        (self.wanted, self.latest) = (self.wanted.without(peer), (self.latest.0 + 1, peer));
        self.job.insert(Job { number: self.latest.0, peer, stage, heard_at: cx.now }).ask(cx);
    }

    fn finish(&mut self) {
        self.finished.extend(self.job.take().map(|job| (job.peer, job.number)));
    }
}

impl StateSync {
    pub fn next_job(&self) -> u64 {
        self.catch_up.latest.0 + 1
    }

    /// Whether slots are stuck only because their decisions are still on the way.
    pub fn is_far_behind(&self) -> bool {
        self.catch_up
            .job
            .as_ref()
            .is_some_and(|job| !matches!(job.stage, Stage::Fetching { to: 0, .. }))
    }

    #[inline]
    pub fn is_copying(&self) -> bool {
        self.catch_up.job.as_ref().is_some_and(Job::is_copying)
    }

    /// Whether a copy is under way, and its latest page came after `time`.
    pub fn has_copied_since(&self, time: Time) -> bool {
        self.is_copying() && self.catch_up.page_at > time
    }

    pub fn fetch_from(&mut self, peers: ReplicaSet) {
        self.catch_up.wanted |= peers;
    }

    /// `peer` has known since before `job` a decision that a shard waits for. Its decisions are tried first,
    /// since only they tell the fate of commands from here. Returns `true` once its state is asked for instead.
    pub fn learn_from(
        &mut self,
        cx: &mut Context<impl Default>,
        (peer, job): (NodeId, u64),
    ) -> bool {
        // A barrier that waits for this very slot may start one fruitless fetch after another.
        let (is_busy, catch_up) = (self.is_far_behind(), &mut self.catch_up);
        let has_tried = catch_up.finished.get(&peer).is_some_and(|finished| *finished >= job);
        let copies = has_tried && !is_busy;
        if copies {
            cx.probe.hit(Branch::CopiedForStuckSlot);
            catch_up.begin_with(cx, peer, Stage::Copying { view: 0, pages: 0 });
        } else if !has_tried
            && catch_up.job.as_ref().is_none_or(|it| it.peer != peer || it.number < job)
        {
            catch_up.wanted.insert(peer);
        }
        copies
    }

    /// Asks a peer for what it settled a while ago and this replica still has not.
    pub fn check_lag(&mut self, cx: &mut Context<impl Default>, links: &FailureDetector) {
        let (catch_up, settled, timeout) =
            (&mut self.catch_up, cx.bundles.settled(), cx.view.recovery_timeout);
        if let Some((peer, theirs, _)) = catch_up
            .expected
            .take_if(|(_, it, since)| cx.now - *since >= timeout / 2 || settled.includes(it))
            && !settled.includes(&theirs)
            && catch_up.job.is_none()
        {
            catch_up.wanted.insert(peer);
        }
        if catch_up.expected.is_none() {
            catch_up.expected = in_turn(cx.view.heard, catch_up.last_compared).find_map(|peer| {
                let theirs = &self.peers.get(&peer)?.settled;
                (!settled.includes(theirs)).then(|| (peer, theirs.clone(), cx.now))
            });
            catch_up.last_compared =
                catch_up.expected.as_ref().map_or(catch_up.last_compared, |it| it.0);
        }
        catch_up.job.take_if(|job| {
            let may_resume =
                job.is_copying() && cx.now - job.heard_at < policy::COPY_TIMEOUTS * timeout;
            !links.hears(job.peer) && !may_resume
        });
        let Some(job) = &mut catch_up.job else { return catch_up.begin(cx) };
        match &job.stage {
            Stage::Forgotten(theirs) if settled.includes(theirs) => {
                cx.probe.hit(Branch::CopySpared);
                catch_up.finish();
            }
            Stage::Forgotten(_) if links.have_echoed(job.heard_at) => job.ask(cx),
            _ if links.hears(job.peer) && cx.now - job.heard_at > 2 * timeout => job.ask(cx),
            _ => {}
        }
    }

    pub fn on_fetched(
        &mut self,
        cx: &mut Context<impl Default>,
        peer: NodeId,
        Fetched { job, from, to }: Fetched,
    ) {
        if let Some(job @ Job { stage: Stage::Fetching { .. }, .. }) =
            self.catch_up.heard(cx.now, peer, job)
        {
            job.stage = Stage::Fetching { from, to };
            if from >= to { self.catch_up.finish() } else { job.ask(cx) }
        }
    }

    pub fn on_forgotten(
        &mut self,
        cx: &mut Context<impl Default>,
        peer: NodeId,
        forgotten: Forgotten<'_>,
    ) {
        let Forgotten { job, settled } = forgotten;
        if let Some(job @ Job { stage: Stage::Fetching { .. }, .. }) =
            self.catch_up.heard(cx.now, peer, job)
        {
            job.stage = Stage::Forgotten(RangeSet::from_list(settled));
            // A new replica has missed more than any link holds.
            if !cx.role.has_vote {
                job.ask(cx);
            }
        }
    }

    /// Returns whether the chunk is the copy's next, and so is to be staged.
    pub fn on_chunk(
        &mut self,
        cx: &mut Context<impl Default>,
        peer: NodeId,
        chunk: &Chunk<'_>,
    ) -> bool {
        let Some(job) = self.catch_up.heard(cx.now, peer, chunk.job) else { return false };
        let Stage::Copying { view, pages } = &mut job.stage else { return false };
        // A donor that has lost its view starts another, whose pages do not fit with those so far.
        if *view != chunk.view && !cx.settings.has(Bug::CopyAcrossViews) {
            (*view, *pages) = (chunk.view, 0);
        }
        // Each window that came twice would otherwise ask for the next one twice.
        let (is_next, is_repeat) = (chunk.number == *pages, chunk.number < *pages);
        *pages += u64::from(is_next);
        if is_next && chunk.is_last {
            self.catch_up.finish();
            cx.probe.hit(Branch::StateTransferred);
        } else if chunk.ends_window && !is_repeat {
            job.ask(cx);
        }
        self.catch_up.page_at = if is_next { cx.now } else { self.catch_up.page_at };
        is_next
    }
}

/// The replicas after `last`, and then round to it.
fn in_turn(replicas: ReplicaSet, last: NodeId) -> impl Iterator<Item = NodeId> {
    let later = replicas.iter().filter(move |replica| *replica > last);
    later.chain(replicas.iter().filter(move |replica| *replica <= last))
}
