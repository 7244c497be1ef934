//! Who waits for a reply, and how it reaches them.

use kcensus_codec::baseline::{self, Replied};
use kcensus_codec::packed::{Item, List};
use kcensus_engine::protocol::{NodeId, Outbox, Ticket};

use crate::baseline::draft::FULL_FRAME_BYTES;

/// A request of a client of `node`.
#[derive(Clone, Copy)]
pub struct Caller {
    pub node: NodeId,
    pub ticket: Ticket,
}

impl Caller {
    pub fn shares_session(self, other: Self) -> bool {
        (self.node, self.ticket.session) == (other.node, other.ticket.session)
    }
}

pub struct Replies {
    me: NodeId,
    /// This turn's replies for each gateway.
    gathered: Vec<(NodeId, Vec<u8>)>,
    reply: Vec<u8>,
}

impl Replies {
    pub fn new(me: NodeId) -> Self {
        Self { me, gathered: Vec::new(), reply: Vec::new() }
    }

    /// Replies with what `write` appends.
    pub fn send(&mut self, outbox: &mut Outbox, caller: Caller, write: impl FnOnce(&mut Vec<u8>)) {
        if caller.node == self.me {
            return outbox.reply(caller.ticket, write);
        }
        self.reply.clear();
        write(&mut self.reply);
        let place = self.gathered.iter().position(|(node, _)| *node == caller.node);
        let place = place.unwrap_or_else(|| {
            self.gathered.push((caller.node, Vec::new()));
            self.gathered.len() - 1
        });
        let (Ticket { session, sequence }, (_, replies)) =
            (caller.ticket, &mut self.gathered[place]);
        Replied { session, sequence, reply: &self.reply }.put(replies);
        if replies.len() > FULL_FRAME_BYTES {
            self.flush(outbox);
        }
    }

    pub fn flush(&mut self, outbox: &mut Outbox) {
        for (node, replies) in self.gathered.iter_mut().filter(|(_, replies)| !replies.is_empty()) {
            outbox.send(*node, &baseline::Replies { replies: List::new(replies) });
            replies.clear();
        }
    }
}
