//! Helps a replica that lags: with the decisions that it lacks or, if those are forgotten, with a
//! view of the whole state. They go in chunks, and a request gets one window of them.

use std::collections::{BTreeMap, VecDeque};

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Chunk, CopyPages, Fetch, Fetched, Forgotten};
use kcensus_codec::record::Viewed;

use super::StateSync;
use super::retention::{Lesson, Retention};
use crate::StateMachine;
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::consensus::executor::Executor;
use crate::consensus::policy;
use crate::consensus::views::Page;
use crate::protocol::{NodeId, Outbox, Time};

#[derive(Clone, Debug)]
enum Wanted {
    /// The `open` bundles, which have not settled here, go first and outside any window. The peer may settle none
    /// of them without the last, so it could not tell how far it had come.
    Decisions {
        open: Vec<BundleId>,
        from: u64,
        to: u64,
        settled: RangeSet,
    },
    Pages {
        from: u64,
    },
}

#[derive(Clone, Debug)]
struct Request {
    peer: NodeId,
    job: u64,
    wanted: Wanted,
    bytes_left: usize,
}

/// A view that a peer is copying. It outlasts a broken link.
#[derive(Clone, Debug)]
struct Transfer {
    job: u64,
    view: u64,
    /// The pages that were sent and may have been lost, and the number of the first.
    unconfirmed: VecDeque<Page>,
    first: u64,
    asked_at: Time,
}

#[derive(Clone, Debug, Default)]
pub struct Donor {
    requests: VecDeque<Request>,
    transfers: BTreeMap<NodeId, Transfer>,
}

impl Donor {
    pub fn abandon(&mut self, peer: NodeId) {
        self.requests.retain(|request| request.peer != peer);
    }

    /// Ends the transfers that nobody asks about any more.
    pub fn tidy(&mut self, cx: &mut Context<impl Default>) {
        let since = cx.now.earlier_by(2 * policy::COPY_TIMEOUTS * cx.view.recovery_timeout);
        let is_asked = |peer| self.requests.iter().any(|it| it.peer == peer);
        let left =
            self.transfers.extract_if(.., |peer, it| it.asked_at < since && !is_asked(*peer));
        left.for_each(|(_, transfer)| cx.views.close(transfer.view));
    }

    fn take(&mut self, cx: &Context<impl Default>, peer: NodeId, job: u64, wanted: Wanted) {
        self.abandon(peer);
        self.requests.push_back(Request { peer, job, wanted, bytes_left: window_bytes(cx) });
    }

    fn end_transfer(&mut self, cx: &mut Context<impl Default>, peer: NodeId) {
        self.transfers.remove(&peer).into_iter().for_each(|transfer| cx.views.close(transfer.view));
    }

    /// Sends a page of the peer's view, or the first of a new one if that is gone. Returns its number and
    /// size, and whether it ends the window.
    fn send_page<M: StateMachine>(
        &mut self,
        (cx, executor): (&mut Context<M::Shard>, &Executor<M>),
        request: &Request,
        number: u64,
    ) -> (u64, usize, bool) {
        let &Request { peer, job, bytes_left, .. } = request;
        let transfer = self.transfers.get_mut(&peer).filter(|it| it.job == job);
        let Some((view, page)) =
            transfer.and_then(|it| Some((it.view, it.page(cx, executor, number)?)))
        else {
            self.end_transfer(cx, peer);
            let (view, unconfirmed) = (executor.open_view(cx), VecDeque::new());
            self.transfers
                .insert(peer, Transfer { job, view, unconfirmed, first: 0, asked_at: cx.now });
            return self.send_page((cx, executor), request, 0);
        };
        let Viewed { number, is_last, pieces, settled } = page.record();
        let ends_window = is_last || page.pieces.len() >= bytes_left;
        let chunk = Chunk { job, view, ends_window, number, is_last, pieces, settled };
        cx.outbox.send(peer, &page.pieces.within(chunk));
        (number, page.pieces.len(), ends_window)
    }
}

impl Transfer {
    fn page<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        executor: &Executor<M>,
        number: u64,
    ) -> Option<Page> {
        let position = usize::try_from(number.checked_sub(self.first)?).ok()?;
        if position == self.unconfirmed.len() {
            let page = cx.views.read(
                (cx.now, &cx.settings),
                (executor.machine(), &cx.shards),
                self.view,
            )?;
            self.unconfirmed.push_back(page);
        }
        self.asked_at = cx.now;
        self.unconfirmed.get(position).cloned()
    }
}

impl StateSync {
    pub fn on_fetch(&mut self, cx: &mut Context<impl Default>, peer: NodeId, fetch: Fetch<'_>) {
        if self.donor.requests.iter().any(|it| (it.peer, it.job) == (peer, fetch.job)) {
            return;
        }
        self.donor.end_transfer(cx, peer);
        let (Fetch { job, from, mut to, .. }, settled) =
            (fetch, RangeSet::from_list(fetch.settled));
        if !self.retention.can_teach(&settled) {
            let mut packed = Vec::new();
            let settled = List::pack(cx.bundles.settled().iter(), &mut packed);
            return cx.outbox.send(peer, &Forgotten { job, settled });
        }
        // A job has a fixed end, or under load it would chase the log for ever.
        let mut open = Vec::new();
        if to == 0 {
            (to, open) = (self.retention.end(), open_decisions(cx, &settled));
        }
        self.donor.take(cx, peer, job, Wanted::Decisions { open, from, to, settled });
    }

    pub fn on_copy_pages(
        &mut self,
        cx: &Context<impl Default>,
        peer: NodeId,
        CopyPages { job, from }: CopyPages,
    ) {
        if let Some(transfer) = self.donor.transfers.get_mut(&peer).filter(|it| it.job == job) {
            while transfer.first < from && transfer.unconfirmed.pop_front().is_some() {
                transfer.first += 1;
            }
        }
        self.donor.take(cx, peer, job, Wanted::Pages { from });
    }

    pub fn can_donate(&self, cx: &Context<impl Default>) -> bool {
        self.donor.requests.iter().any(|it| cx.outbox.room(it.peer) > 0)
    }

    /// Sends a chunk for the request whose turn it is.
    pub fn donate<M: StateMachine>(&mut self, cx: &mut Context<M::Shard>, executor: &Executor<M>) {
        let position = self.donor.requests.iter().position(|it| cx.outbox.room(it.peer) > 0);
        let Some(mut request) = position.and_then(|position| self.donor.requests.remove(position))
        else {
            return;
        };
        let Request { peer, job, bytes_left, .. } = request;
        let (sent_bytes, is_last);
        match &mut request.wanted {
            &mut Wanted::Pages { from } => {
                let number;
                (number, sent_bytes, is_last) =
                    self.donor.send_page((cx, executor), &request, from);
                request.wanted = Wanted::Pages { from: number + 1 };
            }
            Wanted::Decisions { open, .. } if !open.is_empty() => {
                send_open_decisions(cx, peer, open);
                (sent_bytes, is_last) = (0, false);
            }
            // It waits for room of its own: a frame behind a large one may be dropped.
            &mut Wanted::Decisions { from, to, .. } if from >= to || bytes_left == 0 => {
                return cx.outbox.send(peer, &Fetched { job, from, to });
            }
            Wanted::Decisions { from, to, settled, .. } => {
                let chunk = (peer, cx.settings.chunk_bytes.min(cx.outbox.room(peer)));
                (sent_bytes, *from) =
                    send_decisions(&self.retention, (*from, *to), settled, chunk, &mut cx.outbox);
                is_last = false;
            }
        }
        if !is_last {
            let bytes_left = bytes_left.saturating_sub(sent_bytes);
            self.donor.requests.push_back(Request { bytes_left, ..request });
        }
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

/// The bundles that have not settled here yet, and may be of use to a peer that has `settled` those.
fn open_decisions(cx: &Context<impl Default>, settled: &RangeSet) -> Vec<BundleId> {
    let bundles = cx.bundles.handles().map(|handle| &cx.bundles[handle]);
    // Once the shards are sealed only the leader can settle a bundle, so it needs the undecided too.
    let useful = bundles.filter(|bundle| bundle.has_decisions() || cx.lending.is_sealed);
    useful.map(|bundle| bundle.id).filter(|id| !settled.contains(*id)).collect()
}

/// Sends a chunk of these. One that has settled since is left to a later job.
fn send_open_decisions(cx: &mut Context<impl Default>, peer: NodeId, open: &mut Vec<BundleId>) {
    let mut bytes_left = cx.settings.chunk_bytes.min(cx.outbox.room(peer)).max(1);
    while bytes_left > 0
        && let Some(id) = open.pop()
    {
        if let Some(handle) = cx.bundles.find(id) {
            let lesson = Lesson::of(cx.bundles[handle].clone());
            lesson.send(peer, &mut cx.outbox);
            bytes_left = bytes_left.saturating_sub(lesson.bytes());
        }
    }
}
