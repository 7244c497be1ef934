//! Runs queries without the log, where the [read index](crate::consensus::read_index) allows it.
//!
//! A read of one shard may run on any state from its index on. That is not enough for several shards, or for
//! several reads of one stream: readers in two regions could see two writes in opposite orders. So a read runs
//!
//! - *on time*, if its shards stand as they did when it asked, and the quorum knows of no later slot. If some are
//!   lent, that must still hold once the ordered log is applied up to its index. That was their state at the
//!   instant of asking, and those instants keep a stream's order;
//! - or *late*, on one log's prefix: its only shard's or, if its shards were lent all along, the ordered log's.
//!   With everything lent it asks only about that one.
//!   The stream's reads that have asked already may then run only late on that same log.
//!
//! Any other read goes through the log, though a stream first asks once more, as a mere loan may be the cause.

use kcensus_codec::ids::Slot;

use super::Requests;
use super::request::Request;
use super::stream::{Answer, Asked, Stream};
use crate::consensus::acceptor::Acceptor;
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::read_index::{ReadIndex, Round};
use crate::consensus::shard_table::{Handle, ShardTable};
use crate::protocol::{Access, Failure};
use crate::{Read, ShardId, StateMachine};

enum Verdict {
    OnTime,
    Late(ShardId),
    WaitFor(ShardId),
    Disturbed,
}

impl Requests {
    /// Has the stream's unsent reads ask for their index.
    #[inline]
    pub(super) fn ask(
        &mut self,
        cx: &mut Context<impl Default>,
        (read_index, acceptor): (&mut ReadIndex, &Acceptor),
        handle: Handle,
    ) {
        let stream = &mut self.streams[handle];
        while let Some(read) = stream.next_unsent() {
            let were_lent = read.shards.iter().all(|shard| cx.shards.next(*shard).is_lent());
            let version = version_of(&cx.shards, &read.shards, were_lent);
            // With everything lent, the shards' own indexes would only be of use after a return.
            let names_shards = !(were_lent && cx.shards.floor().0.is_lent());
            let offset =
                read_index.ask_about(handle, if names_shards { &read.shards } else { &[] });
            let (round, offset) = (read_index.gathering(), names_shards.then_some(offset));
            stream.send();
            stream.note_asked(Asked { round, offset, were_lent, version, answer: None });
            if read_index.gathered_shards() >= policy::ARRIVALS_PER_PASS {
                read_index.send(cx, acceptor);
            }
        }
    }

    pub fn on_read_index<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        (number, round): (u64, &Round),
    ) {
        for &handle in &round.askers {
            let Some(stream) = self.streams.get_mut(handle) else { continue };
            stream.answer(number, |read, asked| {
                let indexes =
                    asked.offset.map_or(&[][..], |at| &round.indexes[at..][..read.shards.len()]);
                Answer {
                    index: indexes.first().map_or(Slot(0), |(_, index)| *index),
                    ordered: round.ordered,
                    is_sealed: round.is_sealed && !cx.settings.has(Bug::ReadDespiteSeal),
                    is_level: indexes.iter().all(|(shard, index)| *index <= cx.shards.next(*shard)),
                }
            });
            if self.serve(cx, machine, handle) {
                self.tend(handle);
            }
        }
    }

    /// Runs the stream's reads, as far as they may. Returns whether it is done with any.
    #[inline]
    pub(super) fn serve<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        handle: Handle,
    ) -> bool {
        let sent = self.streams[handle].sent();
        while let stream = &mut self.streams[handle]
            && let Some((read, asked @ Asked { answer: Some(answer), .. })) = stream.first_read()
        {
            let verdict = judge(cx, stream, read, (asked, answer));
            self.scratch.clear();
            match verdict {
                Verdict::WaitFor(shard) => {
                    self.wait(cx, handle, shard);
                    break;
                }
                Verdict::OnTime | Verdict::Late(_)
                    if cx.shards.read(machine, &read.shards, &read.bytes, &mut self.scratch)
                        == Read::Done => {}
                Verdict::Disturbed if !stream.course.has_asked_again => {
                    stream.ask_again();
                    break;
                }
                _ => {
                    cx.probe.hit(Branch::ReadThroughLog);
                    stream.divert_read();
                    break;
                }
            }
            if !self.replies.reserve(read, self.scratch.len()) {
                stream.take_reads().into_iter().for_each(|read| self.replies.park(read));
                break;
            }
            if let Verdict::Late(log) = verdict {
                stream.late = Some((stream.latest_round(), log));
            }
            let read = stream.finish_read().expect("it was just run");
            self.replies.reply(&mut cx.outbox, &read, &self.scratch);
            // Those that have waited for a log are no longer in the cache.
            cx.shards.prefetch_ahead(
                sent - stream.sent() - 1,
                |it| stream.shards_read(it),
                M::prefetch,
            );
        }
        self.streams[handle].sent() < sent
    }

    /// Runs the scans that waited for a barrier which is now passed, or for an earlier one.
    pub fn on_barrier_passed<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        passed: u64,
    ) {
        for (_, scan) in
            self.scans.extract_if(.., |(barrier, _)| *barrier <= passed).collect::<Vec<_>>()
        {
            self.run_at_once(cx, machine, &scan);
        }
    }

    /// Runs a scan, or a read of the state as it is or of a view.
    pub(super) fn run_at_once<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        request: &Request,
    ) {
        let reply = &mut self.scratch;
        reply.clear();
        match request.access {
            Access::ReadView => read_view(cx, machine, &request.bytes, reply),
            // A replica that has not caught up holds only a part of the state, however stale.
            Access::LocalRead | Access::LocalScan if !cx.role.is_whole => {
                return self.replies.fail(&mut cx.outbox, request, Failure::NotApplied);
            }
            Access::LocalRead => {
                _ = cx.shards.read(machine, &request.shards, &request.bytes, reply)
            }
            _ => {
                let first = request.shards.first().copied().unwrap_or_default();
                machine.scan_from((first, |id| cx.shards.states_from(id)), &request.bytes, reply);
            }
        }
        self.replies.reply(&mut cx.outbox, request, reply);
    }
}

#[inline]
fn judge(
    cx: &Context<impl Default>,
    stream: &Stream,
    read: &Request,
    (asked, answer): (Asked, Answer),
) -> Verdict {
    let late = stream.late.filter(|(round, _)| asked.round <= *round).map(|(_, log)| log);
    let late = late.filter(|_| !cx.settings.has(Bug::ReadPastLateRead));
    let is_unchanged = version_of(&cx.shards, &read.shards, asked.were_lent) == asked.version;
    let is_at_rest = |id: &ShardId| cx.shards.done(*id) == 0;
    let is_as_asked = is_unchanged || cx.settings.has(Bug::ReadAfterValidating);
    let is_quiet = answer.is_level && is_as_asked && !answer.is_sealed;
    let is_quiet = is_quiet
        || cx.settings.has(Bug::ReadShardsUnchecked) && read.shards.len() > 1 && is_unchanged;
    let lacks_ordered = cx.ordered() < answer.ordered && !cx.settings.has(Bug::ReadLentWithoutLog);
    if late.is_none() && is_quiet && !asked.were_lent && read.shards.iter().all(is_at_rest) {
        let waits = lacks_ordered && read.shards.iter().any(|id| cx.shards.next(*id).is_lent());
        return if waits { Verdict::WaitFor(ShardId::ORDERED) } else { Verdict::OnTime };
    }
    match read.shards[..] {
        _ if asked.were_lent && is_unchanged && late.is_none_or(|log| log == ShardId::ORDERED) => {
            if lacks_ordered {
                Verdict::WaitFor(ShardId::ORDERED)
            } else {
                Verdict::Late(ShardId::ORDERED)
            }
        }
        [shard] if asked.offset.is_some() && late.is_none_or(|log| log == shard) => {
            match cx.shards.next(shard) {
                next if (next.is_lent() || answer.is_sealed) && lacks_ordered => {
                    Verdict::WaitFor(ShardId::ORDERED)
                }
                next if !next.is_lent() && next < answer.index => Verdict::WaitFor(shard),
                _ => Verdict::Late(shard),
            }
        }
        _ => Verdict::Disturbed,
    }
}

/// Grows whenever any of the shards' logs moves or, if they are `lent`, moves to another term.
#[inline]
fn version_of(table: &ShardTable<impl Default>, shards: &[ShardId], lent: bool) -> u64 {
    let slots = shards.iter().map(|shard| table.next(*shard));
    slots
        .map(|next| if lent { next.term() } else { next })
        .fold(0, |sum, it| sum.wrapping_add(it.0))
}

/// Replies with nothing if there is no such view.
fn read_view<M: StateMachine>(
    cx: &mut Context<M::Shard>,
    machine: &M,
    name: &[u8],
    reply: &mut Vec<u8>,
) {
    let view = name.try_into().map(u64::from_le_bytes).ok().filter(|it| cx.views.is_clients(*it));
    let page = view.and_then(|it| cx.views.read((cx.now, &cx.settings), (machine, &cx.shards), it));
    page.inspect(|page| page.put_for_client(reply));
}
