//! Runs queries, once the [read index](crate::consensus::read_index) has said that they may.

use kcensus_codec::ids::Slot;

use super::Requests;
use super::replies::Arrival;
use crate::consensus::context::Context;
use crate::consensus::probe::Branch;
use crate::consensus::shard_table::Work;
use crate::protocol::{Access, Failure};
use crate::{Read, ShardId, StateMachine};

impl Requests {
    #[inline]
    pub fn on_read_index<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        round: u64,
        (shard, index): (ShardId, Slot),
    ) {
        let work = cx.shards.work(shard);
        if let Some(queue) = self.queues.get_mut(work) {
            queue.set_read_index(cx.now, round, index);
            self.serve(cx, machine, shard, work);
        }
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

    /// Times out the requests that wait in no shard's queue.
    pub fn expire(&mut self, cx: &mut Context<impl Default>) {
        let parked = self
            .replies
            .room
            .as_mut()
            .map(|room| room.expire(cx.now, cx.view.time_limit(&cx.settings)));
        for parked in parked.unwrap_or_default() {
            self.replies.fail(&mut cx.outbox, &parked.request, Failure::NotApplied);
        }
        for (_, scan) in self
            .scans
            .extract_if(.., |(_, it)| cx.now - it.request.since > cx.view.time_limit(&cx.settings))
        {
            self.replies.fail(&mut cx.outbox, &scan.request, Failure::NotApplied);
        }
    }

    /// Runs the shard's reads whose index is applied, and sees to what is left of its queue.
    #[inline]
    pub(super) fn serve<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        id: ShardId,
        work: Work,
    ) {
        if let Some(queue) = self.queues.get_mut(work).filter(|queue| queue.has_reads()) {
            let shard = cx.shards.entry(id);
            let mut ready = queue.ready_reads(shard.next);
            while ready > 0
                && let Some(request) = queue.pop_read()
            {
                self.scratch.clear();
                if machine.read(&shard.state, &request.bytes, &mut self.scratch) == Read::NeedsLog {
                    cx.probe.hit(Branch::ReadThroughLog);
                    queue.divert_read(request);
                } else if self.replies.reserve(&request, self.scratch.len()) {
                    self.replies.reply(&mut cx.outbox, &request, &self.scratch);
                    ready -= 1;
                    continue;
                } else {
                    // The session's later reads must not overtake it.
                    for request in queue.take_reads_of(request.session()).chain([request]) {
                        self.replies.park(Arrival { shard: id, access: Access::Read, request });
                    }
                }
                ready = queue.ready_reads(shard.next);
            }
        }
        self.list_or_release(cx, id, work);
    }

    /// Runs a scan, or a read of the state as it is.
    pub(super) fn run_at_once<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        machine: &M,
        arrival: &Arrival,
    ) {
        let (Arrival { shard, access, request }, reply) = (arrival, &mut self.scratch);
        reply.clear();
        if *access == Access::LocalRead {
            let empty = M::Shard::default();
            machine.read(
                cx.shards.get(*shard).map_or(&empty, |it| &it.state),
                &request.bytes,
                reply,
            );
        } else {
            let shards = cx.shards.iter_from(*shard).take_while(|(id, _)| *id != ShardId::CONTROL);
            machine.scan(shards.map(|(id, shard)| (id, &shard.state)), &request.bytes, reply);
        }
        self.replies.reply(&mut cx.outbox, request, reply);
    }
}
