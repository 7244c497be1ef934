//! Helps a replica that lags: with the decisions that it lacks or, if those are forgotten, with a
//! copy of the shards. They go in chunks, and a request gets one window of them.

use std::collections::{BTreeMap, VecDeque};

use kcensus_codec::packed::List;
use kcensus_codec::peer::{Chunk, CopyShards, Fetch, Fetched, Forgotten};

use super::SHARDS_END;
use super::retention::{lesson, lesson_bytes};
use crate::consensus::Replica;
use crate::consensus::state::RangeSet;
use crate::protocol::{NodeId, Outbox, Time};
use crate::{ShardId, StateMachine};

/// The chunks that may be on their way to one replica.
const WINDOW_CHUNKS: usize = 32;
/// How many blocks a turn searches for something to send.
const BLOCKS_PER_TURN: usize = 512;
/// A peer's requests for single shards beyond this many are dropped, and asked again.
const WAITING_SINGLES: usize = 4096;
/// Most are small, so a turn serves up to this many.
const SINGLES_PER_TURN: usize = 256;

#[derive(Clone, Debug)]
enum Gift {
    Decisions { from: u64, to: u64, settled: RangeSet },
    Shards { from: u32, to: u32 },
}

#[derive(Clone, Debug)]
struct Request {
    peer: NodeId,
    job: u64,
    gift: Gift,
    bytes_left: usize,
}

/// The single shards that a peer has asked for. They share a window, or large ones would overrun
/// the link. It opens again once the peer echoes a ping that was sent behind them.
#[derive(Clone, Debug, Default)]
struct Singles {
    waiting: VecDeque<u32>,
    unechoed_bytes: usize,
    sent_at: Time,
    is_full: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Donor {
    requests: VecDeque<Request>,
    singles: BTreeMap<NodeId, Singles>,
}

impl Donor {
    pub fn is_serving(&self, outbox: &Outbox) -> bool {
        let singles = self.singles.iter().filter(|(_, it)| !it.is_full && !it.waiting.is_empty());
        let mut peers = self.requests.iter().map(|it| it.peer).chain(singles.map(|it| *it.0));
        peers.any(|peer| outbox.room(peer) > 0)
    }

    pub fn abandon(&mut self, peer: NodeId) {
        self.requests.retain(|request| request.peer != peer);
        self.singles.remove(&peer);
    }

    fn take_single(&mut self, peer: NodeId, shard: u32) {
        let waiting = &mut self.singles.entry(peer).or_default().waiting;
        match () {
            () if waiting.contains(&shard) => {}
            () if shard == ShardId::CONTROL.number() => waiting.push_front(shard),
            () if waiting.len() < WAITING_SINGLES => waiting.push_back(shard),
            () => {}
        }
    }
}

impl<M: StateMachine> Replica<M> {
    pub(crate) fn on_fetch(
        &mut self,
        peer: NodeId,
        Fetch { job, from, mut to, settled }: Fetch<'_>,
    ) {
        let settled = RangeSet::from_list(settled);
        if settled.includes(&self.retention.forgotten) {
            // A job has a fixed end, or under load it would chase the log for ever.
            if to == 0 {
                to = self.retention.end();
                self.send_open_decisions(peer, &settled);
            }
            return self.take_request(peer, job, Gift::Decisions { from, to, settled });
        }
        // What a copy is to settle must outlast a restart in the middle of it.
        self.outbox.await_log();
        let (incarnation, mut packed) = (self.standing.incarnation, Vec::new());
        let settled = List::pack(self.bundles.settled.iter(), &mut packed);
        self.outbox.send(peer, &Forgotten { job, incarnation, settled });
    }

    pub(crate) fn on_copy_shards(
        &mut self,
        peer: NodeId,
        CopyShards { job, from, to }: CopyShards,
    ) {
        if from < to && to <= SHARDS_END {
            match job {
                0 => self.donor.take_single(peer, from),
                _ => self.take_request(peer, job, Gift::Shards { from, to }),
            }
        }
    }

    fn window_bytes(&self) -> usize {
        WINDOW_CHUNKS * self.settings.chunk_bytes
    }

    fn take_request(&mut self, peer: NodeId, job: u64, gift: Gift) {
        let bytes_left = self.window_bytes();
        self.donor.requests.retain(|request| request.peer != peer);
        self.donor.requests.push_back(Request { peer, job, gift, bytes_left });
    }

    /// Sends a chunk for the request whose turn it is, and a chunk's worth of each peer's singles.
    pub(crate) fn donate(&mut self) {
        let position = self.donor.requests.iter().position(|it| self.outbox.room(it.peer) > 0);
        if let Some(request) = position.and_then(|position| self.donor.requests.remove(position)) {
            self.send_chunk(request);
        }
        if !self.donor.singles.is_empty() {
            let mut all = std::mem::take(&mut self.donor.singles);
            all.retain(|peer, singles| self.send_singles(*peer, singles));
            self.donor.singles = all;
        }
    }

    /// Returns whether any wait, or count against the window.
    fn send_singles(&mut self, peer: NodeId, singles: &mut Singles) -> bool {
        let has_echoed = |time| self.links.get(peer).is_none_or(|link| link.has_echoed(time));
        if has_echoed(singles.sent_at) {
            singles.unechoed_bytes = 0;
        }
        let window = self.window_bytes();
        let limit = window.min(singles.unechoed_bytes + self.settings.chunk_bytes);
        for _ in 0..SINGLES_PER_TURN {
            if singles.unechoed_bytes < limit
                && self.outbox.room(peer) > 0
                && let Some(from) = singles.waiting.pop_front()
            {
                let gift = Gift::Shards { from, to: from + 1 };
                let request = Request { peer, job: 0, gift, bytes_left: 0 };
                singles.unechoed_bytes += self.send_chunk(request);
                singles.sent_at = self.now;
            }
        }
        singles.is_full = singles.unechoed_bytes >= window;
        singles.unechoed_bytes > 0 || !singles.waiting.is_empty()
    }

    /// Returns the chunk's size.
    fn send_chunk(&mut self, mut request: Request) -> usize {
        let Request { peer, job, ref mut gift, ref mut bytes_left } = request;
        let (sent_bytes, is_last) = match gift {
            Gift::Decisions { from, to, settled } => {
                let sent_bytes = self.send_decisions(peer, from, *to, settled);
                *bytes_left = bytes_left.saturating_sub(sent_bytes);
                let is_last = *from >= *to || *bytes_left == 0;
                if is_last {
                    self.outbox.send(peer, &Fetched { job, from: *from, to: *to });
                }
                (sent_bytes, is_last)
            }
            Gift::Shards { from, to } => {
                let (packed, reached) = self.save_chunk(*from, *to);
                *bytes_left = bytes_left.saturating_sub(packed.len());
                let last = reached == *to || *bytes_left == 0;
                let (incarnation, shards) = (self.standing.incarnation, List::new(&packed));
                let from = std::mem::replace(from, reached);
                self.outbox
                    .send(peer, &Chunk { job, incarnation, from, to: reached, last, shards });
                (packed.len(), last)
            }
        };
        if !is_last {
            self.donor.requests.push_back(request);
        }
        sent_bytes
    }

    /// Sends a chunk of what `peer` lacks in the blocks `from..to`, and moves `from` on.
    fn send_decisions(
        &mut self,
        peer: NodeId,
        from: &mut u64,
        to: u64,
        settled: &RangeSet,
    ) -> usize {
        let mut sent_bytes = 0;
        for _ in 0..BLOCKS_PER_TURN {
            let Some((number, block)) = self.retention.block_from(*from).filter(|(it, _)| *it < to)
            else {
                *from = to;
                break;
            };
            for lesson in block.lessons().filter(|lesson| !settled.contains(lesson.id)) {
                self.outbox.send(peer, &lesson);
                sent_bytes += lesson_bytes(&lesson);
            }
            *from = number + 1;
            if sent_bytes >= self.settings.chunk_bytes {
                break;
            }
        }
        sent_bytes
    }

    /// Sends up to a window of the decisions in bundles that have not settled here yet.
    fn send_open_decisions(&mut self, peer: NodeId, settled: &RangeSet) {
        let (mut scratch, mut sent_bytes) = (Vec::new(), 0);
        for bundle in self.bundles.iter().filter(|bundle| !settled.contains(bundle.id)) {
            if sent_bytes < self.window_bytes()
                && self.outbox.room(peer) > 0
                && bundle.undecided.len() < bundle.entries.len()
            {
                self.outbox.send(peer, &lesson(bundle, &mut scratch));
                sent_bytes += bundle.packed().bytes().len();
            }
        }
    }
}
