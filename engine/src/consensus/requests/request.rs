//! A request, and who waits for its result.

use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::Command;
use smallvec::SmallVec;

use super::reply_room::{Session, Turn};
use crate::ShardId;
use crate::protocol::{self, Access, Failure, NodeId, Order, Ticket, Time};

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
    pub fn turn(&self) -> Option<Turn> {
        let (ticket, gateway) = match *self {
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
    pub access: Access,
    pub order: Order,
    pub shards: SmallVec<[ShardId; 4]>,
    /// A command or a query. A short one is inline.
    pub bytes: SmallVec<[u8; 48]>,
    /// Whether it is more than a read, or a read that no read index can serve.
    pub needs_log: bool,
    /// See [`crate::Forecast`].
    pub growth_bytes: u32,
}

impl Request {
    #[inline]
    pub fn new(client: Client, since: Time, request: protocol::Request<'_>) -> Self {
        Self {
            client: Some(client),
            since,
            access: request.access,
            order: request.order,
            shards: SmallVec::from_slice(request.shards),
            bytes: SmallVec::from_slice(request.bytes),
            needs_log: request.access != Access::Read,
            growth_bytes: 0,
        }
    }

    #[inline]
    pub fn needs_everything(&self) -> bool {
        !matches!(self.access, Access::Write | Access::Read)
    }

    /// Appends it as an attempt holds it or, if it `is_forwarded`, the ordered log.
    #[inline]
    pub fn put_command(&self, is_forwarded: bool, out: &mut Vec<u8>) {
        let (bytes, mut packed) = (&self.bytes[..], Vec::new());
        let all = self.shards.iter().map(|shard| shard.wire());
        match (self.access, &self.shards[..]) {
            (Access::ScanAtOnce, _) => Command::Scan { bytes },
            (Access::OpenView, _) => Command::OpenView,
            (Access::Clear, _) => Command::Clear { shards: List::pack(all, &mut packed), bytes },
            (Access::Read, _) if is_forwarded => {
                Command::Query { shards: List::pack(all, &mut packed), bytes }
            }
            (_, [shard]) => Command::On { shard: shard.wire(), bytes },
            _ => Command::Across { shards: List::pack(all, &mut packed), bytes },
        }
        .put(out);
    }

    #[inline]
    pub fn turn(&self) -> Option<Turn> {
        self.client.as_ref()?.turn()
    }

    #[inline]
    pub fn session(&self) -> Option<Session> {
        Some(self.turn()?.session)
    }

    /// What its client is told if it was proposed, and nothing is heard.
    pub fn doubt(&self) -> Failure {
        if self.access.writes() { Failure::Unknown } else { Failure::NotApplied }
    }
}
