//! What a baseline takes. Each orders the commands of one shard, and nothing across shards.

use kcensus_engine::ShardId;
use kcensus_engine::protocol::{self, Request, Ticket};

#[derive(Clone, Copy)]
pub struct ShardRequest<'a> {
    pub ticket: Ticket,
    pub access: Access,
    pub shard: ShardId,
    pub bytes: &'a [u8],
}

/// As [`protocol::Access`].
#[derive(Clone, Copy)]
pub enum Access {
    Write,
    Read,
    LocalRead,
    Scan,
    LocalScan,
}

impl Access {
    /// In the order of their numbers.
    pub const ALL: [Self; 5] =
        [Self::Write, Self::Read, Self::LocalRead, Self::Scan, Self::LocalScan];
}

impl<'a> ShardRequest<'a> {
    pub fn new(Request { ticket, access, shards, bytes, .. }: Request<'a>) -> Option<Self> {
        let &[shard] = shards else { return None };
        let access = match access {
            protocol::Access::Write => Access::Write,
            protocol::Access::Read => Access::Read,
            protocol::Access::LocalRead => Access::LocalRead,
            protocol::Access::Scan => Access::Scan,
            protocol::Access::LocalScan => Access::LocalScan,
            _ => return None,
        };
        Some(Self { ticket, access, shard, bytes })
    }
}
