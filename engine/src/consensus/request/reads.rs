//! Quorum reads. A read learns from a [round](super::rounds) how far its shard's log may reach, and
//! runs here once the log is applied that far.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::value::Shard;
use smallvec::SmallVec;

use super::Replies;
use crate::consensus::reply_room::LONG_REPLY_BYTES;
use crate::consensus::state::{Client, LaneUse, Parts, Waiting, WaitingRead};
use crate::consensus::{Branch, Replica};
use crate::protocol::Ahead;
use crate::{Read, ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    /// `round` is the first that is sent after the read arrived.
    pub(super) fn queue_read(&mut self, shard: ShardId, request: Waiting, round: u64) {
        let lane = self.logs.lane(shard, self.now);
        if lane.may_have_write_of(request.client) {
            return self.follow_write(shard, request);
        }
        if lane.add_read(WaitingRead { request, round, horizon: None }) {
            self.queries.ask_about(shard, self.logs.horizon(shard));
        }
    }

    /// A read must see its session's earlier write, so it follows that through the log.
    fn follow_write(&mut self, shard: ShardId, read: Waiting) {
        self.counters.hit(Branch::ReadThroughLog);
        self.queue_write(shard, read);
    }

    /// Gives the reads of a round that is answered their horizons.
    pub(super) fn serve_round(
        &mut self,
        number: u64,
        shards: List<'_, Shard>,
        mut horizon_of: impl FnMut(&Self, ShardId) -> Slot,
    ) {
        let (mut rest, mut reply) = (SmallVec::<[_; 32]>::new(), self.buffers.empty());
        self.visit_shards(shards, M::warm, |replica, shard| {
            let horizon = horizon_of(replica, shard);
            if !replica.read_alone(shard, number, horizon, &mut reply) {
                rest.push((shard, horizon));
            }
        });
        for (position, &(shard, horizon)) in rest.iter().enumerate() {
            self.warm(
                &Ahead::new(&rest, position),
                |(shard, _)| *shard,
                Parts::lane(LaneUse::Finish),
            );
            self.tell_lane(shard, number, horizon);
        }
        self.buffers.give_back(reply);
    }

    fn tell_lane(&mut self, shard: ShardId, round: u64, horizon: Slot) {
        let Some(activity) = self.logs.activity(shard) else { return };
        activity.note_if_unstuck(self.now);
        let Some(lane) = &mut activity.lane else { return };
        // The round was sent after earlier rounds' reads arrived, so it serves those too.
        for read in lane.reads.iter_mut().take_while(|read| read.round <= round) {
            read.horizon.get_or_insert(horizon);
        }
        self.serve_reads(shard);
        self.logs.tidy_shard(shard);
    }

    /// Runs a read that is alone on its shard, if the round has shown that it need not wait.
    #[inline]
    fn read_alone(
        &mut self,
        shard: ShardId,
        round: u64,
        horizon: Slot,
        reply: &mut Vec<u8>,
    ) -> bool {
        reply.clear();
        let answers = |state: &_, query: &_| {
            self.machine.read(state, query, reply) == Read::Done
                && (!M::METERS_REPLIES || reply.len() < LONG_REPLY_BYTES)
        };
        let Some(read) = self.logs.end_lone_read(shard, (round, horizon), answers) else {
            return false;
        };
        if let Some(client) = read.client {
            Replies::new(
                &mut self.outbox,
                &mut self.subscriptions,
                M::METERS_REPLIES.then_some(&mut self.reply_room),
            )
            .reply(client, |out| out.extend_from_slice(reply));
        }
        self.buffers.release(&mut read.bytes);
        true
    }

    /// Runs the shard's reads whose horizon is applied, and all that arrived before them.
    pub(crate) fn serve_reads(&mut self, shard: ShardId) {
        let (home, lane) = self.logs.shard_and_lane(shard);
        let Some(lane) = lane.filter(|lane| !lane.reads.is_empty()) else {
            return;
        };
        let horizons = lane.reads.iter().map_while(|read| read.horizon).zip(1..);
        let ready = horizons
            .filter(|(horizon, _)| *horizon <= home.next)
            .last()
            .map_or(0, |(_, count)| count);
        let mut replies = Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        );
        let (mut reply, queued) = (self.buffers.empty(), lane.writes.len());
        let mut parked: Vec<Option<Client>> = Vec::new();
        for WaitingRead { mut request, .. } in lane.reads.drain(..ready) {
            reply.clear();
            if parked.iter().any(|client| request.shares_session(*client)) {
                replies.park(shard, request);
                continue;
            }
            let follows_write =
                lane.writes.range(queued..).any(|it| it.shares_session(request.client));
            if follows_write
                || self.machine.read(&home.state, &request.bytes, &mut reply) == Read::NeedsLog
            {
                lane.writes.push_back(request);
            } else if request.client.is_some_and(|client| !replies.reserve(client, reply.len())) {
                parked.push(request.client);
                replies.park(shard, request);
            } else if let Some(client) = request.client {
                replies.reply(client, |out| out.extend_from_slice(&reply));
                self.buffers.release(&mut request.bytes);
            }
        }
        self.buffers.give_back(reply);
        for client in parked {
            self.may_resume = true;
            while let Some(position) =
                lane.reads.iter().position(|it| it.request.shares_session(client))
            {
                replies.park(shard, lane.reads.remove(position).expect("just found").request);
            }
        }
        if lane.writes.len() > queued {
            for position in queued..lane.writes.len() {
                lane.move_reads_to_log(lane.writes[position].client);
            }
            self.counters.hit(Branch::ReadThroughLog);
            lane.list(shard, &mut self.lanes_listed);
        }
    }

    pub(super) fn read_locally(&mut self, shard: ShardId, client: Client, query: &[u8]) {
        let empty = M::Shard::default();
        let state = self.logs.shards.get(shard).map_or(&empty, |shard| &shard.state);
        Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        )
        .reply(client, |reply| {
            self.machine.read(state, query, reply);
        });
    }

    pub(crate) fn survey(&mut self, start: ShardId, client: Client, query: &[u8]) {
        let shards =
            self.logs.shards.iter_from(start).take_while(|(id, _)| *id != ShardId::CONTROL);
        Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        )
        .reply(client, |reply| {
            self.machine.survey(shards.map(|(id, shard)| (id, &shard.state)), query, reply);
        });
    }
}
