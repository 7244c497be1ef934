//! A request, and who waits for its result.

use smallvec::SmallVec;

use super::reply_room::{Session, Turn};
use crate::protocol::{Failure, NodeId, Ticket, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    Local(Ticket),
    /// `number` is the gateway's own for the request that it forwarded.
    Gateway {
        node: NodeId,
        number: u32,
        ticket: Ticket,
    },
    /// Whoever asked for a new configuration: an operator, or the replica itself.
    Operator(Option<Ticket>),
}

impl Client {
    #[inline]
    pub fn turn(self) -> Option<Turn> {
        let (ticket, gateway) = match self {
            Self::Local(ticket) => (ticket, None),
            Self::Gateway { node, ticket, .. } => (ticket, Some(node)),
            Self::Operator(_) => return None,
        };
        Some(Turn { session: (ticket.session, gateway), sequence: ticket.sequence })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    /// `None` once nobody waits.
    pub client: Option<Client>,
    pub since: Time,
    /// A command or a query. A short one is inline.
    pub bytes: SmallVec<[u8; 48]>,
    pub is_query: bool,
    /// See [`crate::Forecast`].
    pub growth_bytes: u32,
}

impl Request {
    #[inline]
    pub fn new(client: Client, since: Time, bytes: &[u8], is_query: bool) -> Self {
        Self {
            client: Some(client),
            since,
            bytes: SmallVec::from_slice(bytes),
            is_query,
            growth_bytes: 0,
        }
    }

    #[inline]
    pub fn turn(&self) -> Option<Turn> {
        self.client?.turn()
    }

    #[inline]
    pub fn session(&self) -> Option<Session> {
        Some(self.turn()?.session)
    }

    /// What its client is told if it was proposed, and nothing is heard.
    pub fn doubt(&self) -> Failure {
        if self.is_query { Failure::NotApplied } else { Failure::Unknown }
    }
}
