//! Brings a result to whoever waits for it: a local client, or a gateway's.

use kcensus_codec::peer::News;

use super::reply_room::ReplyRoom;
use super::request::{Client, Request};
use super::subscriptions::Subscriptions;
use crate::protocol::{Failure, Outbox};

#[derive(Clone, Debug)]
pub struct Replies {
    pub subscriptions: Subscriptions,
    /// `None` for a state machine whose replies are not metered.
    pub room: Option<ReplyRoom<Request>>,
}

impl Replies {
    /// Whether there is room for a reply of this size. If not, its request must be parked.
    #[inline]
    pub fn reserve(&mut self, request: &Request, bytes: usize) -> bool {
        self.room.as_mut().zip(request.turn()).is_none_or(|(room, turn)| room.reserve(turn, bytes))
    }

    #[inline]
    pub fn is_behind_parked(&self, request: &Request) -> bool {
        let room = self.room.as_ref().filter(|room| !room.is_empty());
        room.is_some_and(|room| request.turn().is_some_and(|turn| room.is_behind_parked(turn)))
    }

    pub fn park(&mut self, request: Request) {
        self.reserve(&request, 0);
        let (room, turn) = self.room.as_mut().zip(request.turn()).expect("it found no room");
        room.park(turn, request);
    }

    #[inline]
    pub fn reply(&mut self, outbox: &mut Outbox, request: &Request, reply: &[u8]) {
        let Some(client) = &request.client else { return };
        if self
            .room
            .as_mut()
            .zip(client.turn())
            .is_some_and(|(room, turn)| !room.charge(turn, reply.len()))
        {
            return self.fail(outbox, request, request.doubt());
        }
        match *client {
            Client::Local(ticket) | Client::Operator(Some(ticket)) => {
                outbox.reply(ticket, |out| out.extend_from_slice(reply));
            }
            Client::Gateway { node, number, .. } => {
                self.subscriptions.tell(node, News::Replied { number, reply })
            }
            Client::Operator(None) => {}
        }
    }

    pub fn fail(&mut self, outbox: &mut Outbox, request: &Request, failure: Failure) {
        self.reserve(request, 0);
        match request.client {
            Some(Client::Local(ticket) | Client::Operator(Some(ticket))) => {
                outbox.fail(ticket, failure)
            }
            Some(Client::Gateway { node, number, .. }) => {
                self.subscriptions
                    .tell(node, News::Failed { number, unknown: failure == Failure::Unknown });
            }
            Some(Client::Operator(None)) | None => {}
        }
    }
}
