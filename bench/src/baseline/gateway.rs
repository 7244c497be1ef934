//! A node that does not vote. It hands its clients' requests to the replica that is best for them,
//! except that in SwiftPaxos it proposes reads and writes itself.

use std::collections::HashSet;

use kcensus_codec::baseline::{FIRST_OWN_KIND, Message, Relayed, Replied, Requests};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Shard;
use kcensus_engine::protocol::{Failure, Frame, FrameError, NodeId, Outbox, Status, Ticket};

use super::draft::FULL_FRAME_BYTES;
use super::request::{Access, ShardRequest};
use super::role::{OUT_OF_TURN, Role};
use super::swiftpaxos::Proposer;
use super::{Rival, Setup};

pub struct Gateway<M> {
    /// Stays empty.
    machine: M,
    outbox: Outbox,
    replica: NodeId,
    /// This turn's requests for the replica, packed.
    requests: Vec<u8>,
    relayed: HashSet<Ticket>,
    proposer: Option<Proposer>,
}

impl<M> Gateway<M> {
    pub fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        Self {
            machine,
            outbox: Outbox::new(false),
            replica: setup.entry(me),
            requests: Vec::new(),
            relayed: HashSet::new(),
            proposer: (setup.rival == Rival::SwiftPaxos).then(|| Proposer::new(setup, me)),
        }
    }

    fn relay(&mut self, ShardRequest { ticket, access, shard, bytes }: ShardRequest<'_>) {
        let Ticket { session, sequence } = ticket;
        let access = access as u8;
        let shard = Shard(shard.number());
        Relayed { session, sequence, access, shard, bytes }.put(&mut self.requests);
        self.relayed.insert(ticket);
        if self.requests.len() > FULL_FRAME_BYTES {
            self.send_requests();
        }
    }

    fn send_requests(&mut self) {
        if !self.requests.is_empty() {
            self.outbox.send(self.replica, &Requests { requests: List::new(&self.requests) });
            self.requests.clear();
        }
    }
}

impl<M> Role for Gateway<M> {
    type Machine = M;

    fn submit(&mut self, request: ShardRequest<'_>) {
        match (&mut self.proposer, request.access) {
            (Some(proposer), Access::Write | Access::Read) => proposer.submit(request),
            _ => self.relay(request),
        }
    }

    fn receive(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        if let Some(proposer) = self.proposer.as_mut().filter(|_| frame.kind >= FIRST_OWN_KIND) {
            return proposer.receive(from, frame, &mut self.outbox);
        }
        let Message::Replies(message) = Message::decode(frame)? else { return Err(OUT_OF_TURN) };
        for Replied { session, sequence, reply } in message.replies.iter() {
            let ticket = self.relayed.take(&Ticket { session, sequence }).ok_or(OUT_OF_TURN)?;
            self.outbox.reply(ticket, |out| out.extend_from_slice(reply));
        }
        Ok(())
    }

    fn end_turn(&mut self) {
        self.send_requests();
        if let Some(proposer) = &mut self.proposer {
            proposer.end_turn(&mut self.outbox);
        }
    }

    fn abandon(&mut self) {
        let mut tickets: Vec<_> = self.relayed.drain().collect();
        tickets.extend(self.proposer.iter_mut().flat_map(Proposer::abandon));
        tickets.sort_unstable();
        tickets.into_iter().for_each(|ticket| self.outbox.fail(ticket, Failure::Unknown));
    }

    fn has_heard(&self, _node: NodeId) -> bool {
        false
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn machine(&self) -> &M {
        &self.machine
    }

    fn activity(&self) -> Status {
        self.proposer.as_ref().map(Proposer::activity).unwrap_or_default()
    }
}
