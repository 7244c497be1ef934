//! Helps a replica that lags: with the decisions that it lacks or, if those are forgotten, with a
//! copy of the shards. They go in chunks, and a request gets one window of them.

use std::collections::{BTreeMap, VecDeque};

use kcensus_codec::ids::Incarnation;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Chunk, CopyShards, Fetch, Fetched, Forgotten};

use super::StateSync;
use super::retention::{Lesson, Retention};
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::consensus::executor::{Executor, SHARDS_END};
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::policy;
use crate::protocol::{NodeId, Outbox, Time};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug)]
enum Wanted {
    Decisions { from: u64, to: u64, settled: RangeSet },
    Shards { from: u32, to: u32 },
}

#[derive(Clone, Debug)]
struct Request {
    peer: NodeId,
    job: u64,
    wanted: Wanted,
    bytes_left: usize,
}

/// The single shards that a peer has asked for. They share a window, or large ones would overrun
/// the link. It opens again once the peer echoes a ping that was sent behind them.
#[derive(Clone, Debug, Default)]
struct Singles {
    waiting: VecDeque<u32>,
    unechoed_bytes: usize,
    sent_at: Time,
}

#[derive(Clone, Debug, Default)]
pub struct Donor {
    requests: VecDeque<Request>,
    singles: BTreeMap<NodeId, Singles>,
}

impl Donor {
    pub fn abandon(&mut self, peer: NodeId) {
        self.requests.retain(|request| request.peer != peer);
        self.singles.remove(&peer);
    }

    fn take(&mut self, cx: &Context<impl Default>, peer: NodeId, job: u64, wanted: Wanted) {
        self.requests.retain(|request| request.peer != peer);
        self.requests.push_back(Request { peer, job, wanted, bytes_left: window_bytes(cx) });
    }
}

impl StateSync {
    pub fn on_fetch(
        &mut self,
        cx: &mut Context<impl Default>,
        incarnation: Incarnation,
        peer: NodeId,
        fetch: Fetch<'_>,
    ) {
        let (Fetch { job, from, mut to, .. }, settled) =
            (fetch, RangeSet::from_list(fetch.settled));
        if !self.retention.can_teach(&settled) {
            // What a copy is to settle must outlast a restart in the middle of it.
            cx.outbox.await_log();
            let mut packed = Vec::new();
            let settled = List::pack(cx.bundles.settled().iter(), &mut packed);
            return cx.outbox.send(peer, &Forgotten { job, incarnation, settled });
        }
        // A job has a fixed end, or under load it would chase the log for ever.
        if to == 0 {
            to = self.retention.end();
            send_open_decisions(cx, peer, &settled);
        }
        self.donor.take(cx, peer, job, Wanted::Decisions { from, to, settled });
    }

    pub fn on_copy_shards(
        &mut self,
        cx: &Context<impl Default>,
        peer: NodeId,
        CopyShards { job, from, to }: CopyShards,
    ) {
        if from >= to || to > SHARDS_END {
            return;
        }
        if job != 0 {
            return self.donor.take(cx, peer, job, Wanted::Shards { from, to });
        }
        let waiting = &mut self.donor.singles.entry(peer).or_default().waiting;
        match () {
            () if waiting.contains(&from) => {}
            () if from == ShardId::CONTROL.number() => waiting.push_front(from),
            () if waiting.len() < policy::WAITING_SINGLES => waiting.push_back(from),
            () => {}
        }
    }

    pub fn can_donate(&self, cx: &Context<impl Default>) -> bool {
        let singles = self
            .donor
            .singles
            .iter()
            .filter(|(_, it)| it.unechoed_bytes < window_bytes(cx) && !it.waiting.is_empty());
        let mut peers =
            self.donor.requests.iter().map(|it| it.peer).chain(singles.map(|(peer, _)| *peer));
        peers.any(|peer| cx.outbox.room(peer) > 0)
    }

    /// Sends a chunk for the request whose turn it is, and a chunk's worth of each peer's singles.
    pub fn donate<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        (executor, incarnation): (&Executor<M>, Incarnation),
        links: &FailureDetector,
    ) {
        // Returns the chunk's size, where the next starts, and whether it is the last of its window.
        let send_shards = |cx: &mut Context<M::Shard>, peer, job, (from, to), bytes_left: usize| {
            let (packed, reached) = executor.save_chunk(cx, from, to);
            let last = reached == to || packed.len() >= bytes_left;
            cx.outbox.send(
                peer,
                &Chunk { job, incarnation, from, to: reached, last, shards: List::new(&packed) },
            );
            (packed.len(), reached, last)
        };
        let position = self.donor.requests.iter().position(|it| cx.outbox.room(it.peer) > 0);
        if let Some(mut request) =
            position.and_then(|position| self.donor.requests.remove(position))
        {
            let Request { peer, job, bytes_left, .. } = request;
            let (sent_bytes, is_last);
            match &mut request.wanted {
                Wanted::Shards { from, to } => {
                    (sent_bytes, *from, is_last) =
                        send_shards(cx, peer, job, (*from, *to), bytes_left)
                }
                Wanted::Decisions { from, to, settled } => {
                    let range = (*from, *to);
                    (sent_bytes, *from) = send_decisions(
                        &self.retention,
                        range,
                        settled,
                        (peer, cx.settings.chunk_bytes),
                        &mut cx.outbox,
                    );
                    is_last = *from >= *to || sent_bytes >= bytes_left;
                    if is_last {
                        cx.outbox.send(peer, &Fetched { job, from: *from, to: *to });
                    }
                }
            }
            if !is_last {
                self.donor
                    .requests
                    .push_back(Request { bytes_left: bytes_left - sent_bytes, ..request });
            }
        }
        self.donor.singles.retain(|&peer, singles| {
            if links.get(peer).is_none_or(|link| link.has_echoed(singles.sent_at)) {
                singles.unechoed_bytes = 0;
            }
            let limit = window_bytes(cx).min(singles.unechoed_bytes + cx.settings.chunk_bytes);
            while singles.unechoed_bytes < limit
                && cx.outbox.room(peer) > 0
                && let Some(from) = singles.waiting.pop_front()
            {
                singles.unechoed_bytes += send_shards(cx, peer, 0, (from, from + 1), 0).0;
                singles.sent_at = cx.now;
            }
            singles.unechoed_bytes > 0 || !singles.waiting.is_empty()
        });
    }
}

fn window_bytes(cx: &Context<impl Default>) -> usize {
    policy::WINDOW_CHUNKS * cx.settings.chunk_bytes
}

/// Sends a chunk of what `peer` lacks among the lessons `from..to`. Returns its size, and where it ends.
fn send_decisions(
    retention: &Retention,
    (from, to): (u64, u64),
    settled: &RangeSet,
    (peer, chunk_bytes): (NodeId, usize),
    outbox: &mut Outbox,
) -> (usize, u64) {
    let mut sent_bytes = 0;
    for (searched, (number, lesson)) in retention.between(from, to).enumerate() {
        if sent_bytes >= chunk_bytes || searched == policy::BUNDLES_PER_TURN {
            return (sent_bytes, number);
        }
        if !settled.contains(lesson.id) {
            lesson.send(peer, outbox);
            sent_bytes += lesson.bytes();
        }
    }
    (sent_bytes, to)
}

/// Sends up to a window of the decisions in bundles that have not settled here yet.
fn send_open_decisions(cx: &mut Context<impl Default>, peer: NodeId, settled: &RangeSet) {
    let mut bytes_left = window_bytes(cx).min(cx.outbox.room(peer));
    for bundle in cx.bundles.handles().map(|handle| &cx.bundles[handle]) {
        if bytes_left > 0 && bundle.has_decisions() && !settled.contains(bundle.id) {
            let lesson = Lesson::of(bundle.clone());
            lesson.send(peer, &mut cx.outbox);
            bytes_left = bytes_left.saturating_sub(lesson.bytes());
        }
    }
}
