//! Brings a result to whoever waits for it: a local client, or a gateway's.

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::peer::News;

use super::Parked;
use crate::ShardId;
use crate::consensus::gateway::Subscriptions;
use crate::consensus::reply_room::ReplyRoom;
use crate::consensus::slot::Step;
use crate::consensus::state::{Client, Waiting};
use crate::protocol::{Access, Failure, NodeId, Outbox};

pub struct Replies<'a> {
    outbox: &'a mut Outbox,
    subscriptions: &'a mut Subscriptions,
    room: Option<&'a mut ReplyRoom<Parked>>,
}

impl<'a> Replies<'a> {
    pub fn new(
        outbox: &'a mut Outbox,
        subscriptions: &'a mut Subscriptions,
        room: Option<&'a mut ReplyRoom<Parked>>,
    ) -> Self {
        Self { outbox, subscriptions, room }
    }

    /// Replies with what `write` appends. It is called even if the client is gone.
    #[inline]
    pub fn reply(&mut self, client: Client, write: impl FnOnce(&mut Vec<u8>)) {
        let mut reply = self.subscriptions.take_scratch();
        write(&mut reply);
        let is_heard = match client {
            Client::Gateway { node, subscription, .. } => {
                self.subscriptions.has(node, subscription)
            }
            _ => true,
        };
        let metered = self.room.as_mut().zip(client.turn()).filter(|_| is_heard);
        match client {
            _ if metered.is_some_and(|(room, turn)| !room.charge(turn, reply.len())) => {
                self.fail(client, Failure::Unknown)
            }
            Client::Local(ticket) | Client::Steward(Some(ticket)) => {
                self.outbox.reply(ticket, |out| out.extend_from_slice(&reply))
            }
            Client::Gateway { node, subscription, number, .. } => self.subscriptions.tell(
                |it| (it.node, it.id) == (node, subscription),
                News::Replied { number, reply: &reply },
            ),
            Client::Steward(None) => {}
        }
        self.subscriptions.give_back_scratch(reply);
    }

    /// Whether there is room for a read's reply of this size. If not, the read must be parked.
    #[inline]
    pub fn reserve(&mut self, client: Client, bytes: usize) -> bool {
        self.room.as_mut().zip(client.turn()).is_none_or(|(room, turn)| room.reserve(turn, bytes))
    }

    pub fn park(&mut self, shard: ShardId, request: Waiting) {
        if let Some((room, turn)) = self.room.as_mut().zip(request.client.and_then(Client::turn)) {
            room.reserve(turn, 0);
            room.park(turn, Parked { shard, access: Access::Read, request });
        }
    }

    /// Runs a command that nobody here waits for. If a gateway proposed it, that gets the result.
    #[inline]
    pub fn applied(
        &mut self,
        origin: (NodeId, Boot),
        shard: ShardId,
        run: impl FnOnce(&mut Vec<u8>),
    ) {
        let shard = shard.wire();
        self.subscriptions.tell_result(
            |it| (it.node, it.boot) == origin,
            run,
            |reply| News::Applied { shard, reply },
        );
    }

    /// Tells the gateways that the shard's log has moved.
    #[inline]
    pub fn announce(&mut self, shard: ShardId, next: Slot, step: Step) {
        self.subscriptions.announce(shard, next, step);
    }

    /// Tells an operator what became of a change: nothing for success, or why it failed.
    pub fn charter_decided(&mut self, client: Option<Client>, took_effect: bool) {
        let refusal = if took_effect { "" } else { "the table changed meanwhile; try again" };
        if let Some(client) = client {
            self.reply(client, |reply| reply.extend_from_slice(refusal.as_bytes()));
        }
    }

    pub fn fail(&mut self, client: Client, failure: Failure) {
        self.reserve(client, 0);
        match client {
            Client::Local(ticket) | Client::Steward(Some(ticket)) => {
                self.outbox.fail(ticket, failure)
            }
            Client::Gateway { node, subscription, number, .. } => {
                let news = News::Failed { number, unknown: failure == Failure::Unknown };
                self.subscriptions.tell(|it| (it.node, it.id) == (node, subscription), news);
            }
            Client::Steward(None) => {}
        }
    }

    pub fn fail_waiting(&mut self, request: Waiting, failure: Failure) {
        if let Some(client) = request.client {
            self.fail(client, if request.is_query { Failure::NotApplied } else { failure });
        }
    }
}
