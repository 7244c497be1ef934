//! Brings a result to whoever waits for it: a local client, or a gateway's.

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::peer::News;

use crate::ShardId;
use crate::consensus::gateway::Subscriptions;
use crate::consensus::slot::Step;
use crate::consensus::state::{Client, Waiting};
use crate::protocol::{Failure, NodeId, Outbox};

pub struct Replies<'a> {
    outbox: &'a mut Outbox,
    subscriptions: &'a mut Subscriptions,
}

impl<'a> Replies<'a> {
    pub fn new(outbox: &'a mut Outbox, subscriptions: &'a mut Subscriptions) -> Self {
        Self { outbox, subscriptions }
    }

    /// Replies with what `write` appends. It is called even if the client is gone.
    #[inline]
    pub fn reply(&mut self, client: Client, write: impl FnOnce(&mut Vec<u8>)) {
        match client {
            Client::Local(ticket) | Client::Steward(Some(ticket)) => {
                self.outbox.reply(ticket, write)
            }
            Client::Gateway { node, subscription, ticket } => self.subscriptions.tell_result(
                |it| (it.node, it.id) == (node, subscription),
                write,
                |reply| News::Replied { number: ticket.sequence, reply },
            ),
            Client::Steward(None) => write(&mut Vec::new()),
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
        match client {
            Client::Local(ticket) | Client::Steward(Some(ticket)) => {
                self.outbox.fail(ticket, failure)
            }
            Client::Gateway { node, subscription, ticket } => {
                let news =
                    News::Failed { number: ticket.sequence, unknown: failure == Failure::Unknown };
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
