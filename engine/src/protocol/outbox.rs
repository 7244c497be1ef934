//! All that a protocol yields, and the gate that keeps it behind the disk.
//!
//! A frame or reply cannot be taken out until every record that was logged before it is on disk,
//! and only a [`Synced`], which only a [`DiskWrite`] gives, opens the gate. A record that is logged
//! lazily holds nothing back, until a handler that depends on it calls [`Outbox::await_log`].

use std::collections::VecDeque;
use std::mem;

use kcensus_codec::frame;
use kcensus_codec::ids::Mark;
use kcensus_codec::peer::OnDisk;
use kcensus_codec::record::Reached;

use super::backlogs::Backlogs;
use super::{Failure, Framed, NodeId, ReplicaSet, Rope, Ticket};

/// The least and the most room that [`recycle`] leaves a large buffer.
const KEPT_BUFFER_BYTES: (usize, usize) = (4 << 20, 16 << 20);

/// Something for the driver to deliver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output<'a> {
    /// One frame, with its length prefix. The second piece is a lent payload, if it has one.
    Frame {
        to: NodeId,
        pieces: [&'a [u8]; 3],
    },
    Reply {
        ticket: Ticket,
        result: Result<&'a [u8], Failure>,
    },
    /// One of the state machine's events. `None` says that some were lost, and perhaps the wishes for them.
    Event(Option<&'a [u8]>),
}

/// A write's part in truncating the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Checkpoint {
    /// This write is the first of a new segment.
    Begin,
    /// Once this write is on disk, all that came before the latest `Begin` may be deleted.
    End,
}

/// A group of log records. One is under way at a time, and the next gathers meanwhile.
#[derive(Clone, Debug)]
#[must_use]
pub struct DiskWrite {
    records: Rope,
    checkpoint: Option<Checkpoint>,
}

/// Proof that a [`DiskWrite`] is on disk.
#[derive(Debug)]
#[must_use]
pub struct Synced(Rope);

impl DiskWrite {
    /// Whole frames, to be replayed in order after a restart.
    pub fn records(&self) -> &Rope {
        &self.records
    }

    pub fn checkpoint(&self) -> Option<Checkpoint> {
        self.checkpoint
    }

    /// To be called only when the bytes would survive a power cut.
    pub fn into_synced(self) -> Synced {
        Synced(self.records)
    }
}

#[derive(Clone, Copy, Debug, Hash)]
enum Target {
    Replicas(ReplicaSet),
    Node(NodeId),
    Client(Ticket, Option<Failure>),
    Listener { is_lost: bool },
}

/// Outputs that wait for the same write.
#[derive(Clone, Debug, Default, Hash)]
struct Batch {
    write: u64,
    rope: Rope,
    /// Each output's target, and where it ends among the rope's own bytes.
    items: Vec<(Target, usize)>,
}

/// Names each write, so that peers can tell if the disk is ever rolled back.
#[derive(Clone, Debug)]
struct Marks {
    own: Reached,
    /// The marks of the write that is under way, and of the last that is done.
    writing: Option<Mark>,
    on_disk: Option<Mark>,
    listeners: ReplicaSet,
    /// Those of them that have yet to be told of the latest write.
    untold: ReplicaSet,
    frame: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct Outbox {
    durable: bool,
    batches: VecDeque<Batch>,
    spare_batches: Vec<Batch>,
    records: Rope,
    spare_records: Rope,
    checkpoint: Option<Checkpoint>,
    /// Writes are numbered from 1: the last one handed out, finished, and waited for by new outputs.
    taken: u64,
    synced: u64,
    awaited: u64,
    logged_bytes: u64,
    marks: Option<Marks>,
    backlogs: Backlogs,
    /// Failures that wait for no write.
    refusals: Vec<(Ticket, Failure)>,
    has_lost_events: bool,
    /// A planted bug, with the `mutants` feature.
    pub(crate) ungated: bool,
}

/// The protocol's side.
impl Outbox {
    /// Unless `durable`, records are dropped and nothing waits.
    pub fn new(durable: bool) -> Self {
        Self { durable, ..Self::default() }
    }

    /// A link is busy once `bytes` wait for it. See [`Backlogs`].
    pub fn with_link_limit(self, bytes: usize) -> Self {
        Self { backlogs: Backlogs::new(bytes), ..self }
    }

    /// How much more may be sent to `peer` before its link is busy.
    pub fn room(&self, peer: NodeId) -> usize {
        self.backlogs.room(peer)
    }

    pub fn send(&mut self, to: NodeId, body: &impl Framed) {
        let bytes = self.push(Target::Node(to), |rope| body.append_to(rope));
        self.backlogs.add(to, bytes);
    }

    pub fn broadcast(&mut self, to: ReplicaSet, body: &impl Framed) {
        if !to.is_empty() {
            let bytes = self.push(Target::Replicas(to), |rope| body.append_to(rope));
            to.iter().for_each(|to| self.backlogs.add(to, bytes));
        }
    }

    /// Replies with what `write` appends.
    pub fn reply(&mut self, ticket: Ticket, write: impl FnOnce(&mut Vec<u8>)) {
        self.push(Target::Client(ticket, None), |rope| write(&mut rope.bytes));
    }

    pub fn fail(&mut self, ticket: Ticket, failure: Failure) {
        self.push(Target::Client(ticket, Some(failure)), |_| {});
    }

    /// Adds an [`Output::Event`].
    pub fn tell(&mut self, event: Option<&[u8]>) {
        let target = Target::Listener { is_lost: event.is_none() };
        self.push(target, |rope| rope.bytes.extend_from_slice(event.unwrap_or_default()));
    }

    /// Fails a request of which nothing was sent or logged, whatever the disk is doing.
    pub fn refuse(&mut self, ticket: Ticket) {
        self.refusals.push((ticket, Failure::NotApplied));
    }

    /// Stops clients from waiting for a disk that has stalled. A crash could yet take back what their
    /// replies and failures rest on, so they are told only that the outcome is unknown.
    pub fn give_up_replies(&mut self) {
        let gated = self.batches.iter_mut().filter(|batch| batch.write > self.synced);
        for (target, _) in gated.flat_map(|batch| &mut batch.items) {
            match *target {
                Target::Client(ticket, _) => self.refusals.push((ticket, Failure::Unknown)),
                Target::Listener { .. } => self.has_lost_events = true,
                Target::Replicas(_) | Target::Node(_) => continue,
            }
            *target = Target::Replicas(ReplicaSet::EMPTY);
        }
    }

    /// From now on each write holds its own mark, which is `start` with the write's number.
    pub fn mark_writes(&mut self, me: NodeId, start: Mark) {
        let own = Reached { node: me.0, mark: start };
        let marks =
            match self.marks.take().filter(|it| it.own.mark.incarnation == start.incarnation) {
                Some(marks) => Marks { own, ..marks },
                None => {
                    let (writing, on_disk, listeners, untold, frame) = Default::default();
                    Marks { own, writing, on_disk, listeners, untold, frame }
                }
            };
        self.marks = self.durable.then_some(marks);
    }

    /// The mark of the last write that was handed out.
    pub fn latest_mark(&self) -> Option<Mark> {
        self.marks.as_ref()?.writing
    }

    /// These peers are told the latest write's mark ahead of the next frame that they get.
    pub fn tell_marks_to(&mut self, peers: ReplicaSet) {
        if let Some(marks) = &mut self.marks {
            let told = mem::replace(&mut marks.listeners, peers) - marks.untold;
            marks.untold = peers - told;
        }
    }

    /// If `peer` is among them, it is told that mark once more.
    pub fn repeat_mark_to(&mut self, peer: NodeId) {
        if let Some(marks) = &mut self.marks {
            marks.untold |= marks.listeners & ReplicaSet::of(peer);
        }
    }

    /// Logs a peer's mark lazily. Marks do not count as logged bytes, or each checkpoint's writes would
    /// call for the next.
    pub fn log_mark(&mut self, reached: Reached) {
        if self.durable {
            reached.append_to(&mut self.records);
        }
    }

    /// Logs a record that every later output waits for.
    pub fn log(&mut self, record: &impl Framed) {
        self.log_lazily(record);
        self.await_log();
    }

    /// Logs a record that a crash may take back. It goes to disk with the next one that may not.
    pub fn log_lazily(&mut self, record: &impl Framed) {
        if self.durable {
            let before = self.records.len();
            record.append_to(&mut self.records);
            self.logged_bytes += (self.records.len() - before) as u64;
        }
    }

    /// Makes every later output wait for all that is logged so far.
    pub fn await_log(&mut self) {
        self.awaited = self.taken + u64::from(!self.records.is_empty());
    }

    /// Marks the write that is gathering, unless it has a mark. Something must be logged in it.
    pub fn mark(&mut self, checkpoint: Checkpoint) -> bool {
        self.checkpoint.is_none() && self.checkpoint.replace(checkpoint).is_none()
    }

    /// The number of the write that new outputs wait for, if they do.
    pub fn awaited_write(&self) -> Option<u64> {
        (!self.has_synced(self.awaited)).then_some(self.awaited)
    }

    pub fn has_synced(&self, write: u64) -> bool {
        write <= self.synced
    }

    pub fn synced_writes(&self) -> u64 {
        self.synced
    }

    pub fn is_durable(&self) -> bool {
        self.durable
    }

    /// The size of all records ever logged here.
    pub fn logged_bytes(&self) -> u64 {
        self.logged_bytes
    }

    /// The size of the records that no write has taken yet.
    pub fn backlog_bytes(&self) -> usize {
        self.records.len()
    }

    /// Returns the size of what `write` appended.
    #[inline]
    fn push(&mut self, target: Target, write: impl FnOnce(&mut Rope)) -> usize {
        if self.batches.back().is_none_or(|batch| batch.write != self.awaited) {
            let spare = self.spare_batches.pop().unwrap_or_default();
            self.batches.push_back(Batch { write: self.awaited, ..spare });
        }
        let batch = self.batches.back_mut().expect("a batch was just opened");
        let before = batch.rope.len();
        write(&mut batch.rope);
        batch.items.push((target, batch.rope.bytes.len()));
        batch.rope.len() - before
    }
}

/// The driver's side.
impl Outbox {
    /// Says how many bytes wait in the driver's own queue for `peer`. Call it at the end of every turn,
    /// and with zero for a link that is gone. Frames that are handed over count until the next call.
    pub fn set_backlog(&mut self, peer: NodeId, bytes: usize) {
        self.backlogs.set_queued(peer, bytes);
    }

    /// The next write, if one is needed and none is under way.
    pub fn take_write(&mut self) -> Option<DiskWrite> {
        (self.taken == self.synced && self.awaited > self.taken).then(|| {
            if let Some(Marks { own, writing, .. }) = &mut self.marks {
                let mark = *writing.insert(Mark { write: self.taken + 1, ..own.mark });
                Reached { mark, ..*own }.append_to(&mut self.records);
            }
            self.taken += 1;
            let records = mem::replace(&mut self.records, mem::take(&mut self.spare_records));
            DiskWrite { records, checkpoint: self.checkpoint.take() }
        })
    }

    pub fn synced(&mut self, Synced(mut records): Synced) {
        assert_eq!(self.synced + 1, self.taken, "one write is under way at a time");
        self.synced = self.taken;
        if let Some(marks) = &mut self.marks {
            (marks.on_disk, marks.untold) = (marks.writing, marks.listeners);
        }
        records.recycle();
        self.spare_records = records;
    }

    /// Hands over, in order, every output that waits for no write.
    pub fn drain(&mut self, mut deliver: impl FnMut(Output<'_>)) {
        let synced = if cfg!(feature = "mutants") && self.ungated { u64::MAX } else { self.synced };
        for (ticket, failure) in self.refusals.drain(..) {
            deliver(Output::Reply { ticket, result: Err(failure) });
        }
        if mem::take(&mut self.has_lost_events) {
            deliver(Output::Event(None));
        }
        while let Some(mut batch) = self.batches.pop_front_if(|batch| batch.write <= synced) {
            let mut start = 0;
            for (target, end) in batch.items.drain(..) {
                let range = mem::replace(&mut start, end)..end;
                match target {
                    Target::Node(to) => self.hand_over(to, batch.rope.frame(range), &mut deliver),
                    Target::Replicas(set) => {
                        let pieces = batch.rope.frame(range);
                        set.iter().for_each(|to| self.hand_over(to, pieces, &mut deliver));
                    }
                    Target::Client(ticket, failure) => {
                        let result = failure.map_or(Ok(&batch.rope.bytes[range]), Err);
                        deliver(Output::Reply { ticket, result });
                    }
                    Target::Listener { is_lost } => {
                        deliver(Output::Event((!is_lost).then(|| &batch.rope.bytes[range])))
                    }
                }
            }
            batch.rope.recycle();
            self.spare_batches.push(batch);
        }
    }

    #[inline]
    fn hand_over(&mut self, to: NodeId, pieces: [&[u8]; 3], deliver: &mut impl FnMut(Output<'_>)) {
        if !self.backlogs.pass(to, pieces.iter().map(|piece| piece.len()).sum()) {
            return;
        }
        if let Some(marks) =
            self.marks.as_mut().filter(|it| !to.is_gateway() && it.untold.contains(to))
            && let Some(mark) = marks.on_disk
        {
            marks.untold = marks.untold.without(to);
            marks.frame.clear();
            frame::encode(&OnDisk { mark }, &mut marks.frame);
            deliver(Output::Frame { to, pieces: [&marks.frame, &[], &[]] });
        }
        deliver(Output::Frame { to, pieces });
    }
}

/// Empties a buffer, and gives back what a burst left of its room. Under a steady load it gives
/// back nothing, since fresh pages cost more than filling them.
pub(crate) fn recycle(buffer: &mut Vec<u8>) {
    let kept_bytes = (4 * buffer.len()).clamp(KEPT_BUFFER_BYTES.0, KEPT_BUFFER_BYTES.1);
    buffer.clear();
    buffer.shrink_to(kept_bytes);
}
