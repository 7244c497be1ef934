//! What clients ask of a protocol.

use kcensus_solver::{NodeId, Objective};

use crate::ShardId;

/// The largest command or query that a protocol takes.
pub const MAX_COMMAND_BYTES: usize = 8 << 20;

/// Names a request in its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    /// A session's writes and reads on one shard take effect in the order submitted.
    pub session: u32,
    /// The submitter's own number for the request.
    pub sequence: u32,
}

/// How a request reaches the state machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// `apply`, through the shard's log.
    Write,
    /// `read`, once this replica has every write to the shard that finished before the request.
    Read,
    /// `read`, at once, on possibly stale state. The reply is what it wrote, whatever it returned.
    LocalRead,
    /// `scan`, once this replica has every write to any shard that finished before the request.
    Scan,
    /// `scan`, at once, on possibly stale state.
    LocalScan,
}

impl Access {
    /// In the order of their numbers.
    pub const ALL: [Self; 5] =
        [Self::Write, Self::Read, Self::LocalRead, Self::Scan, Self::LocalScan];
}

/// A change that an operator asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admin {
    Objective(Objective),
    Backup(bool),
    /// Adds a node that is connected. Every node then has its `card` in [`super::Status::members`].
    Add {
        node: NodeId,
        card: String,
    },
    Remove {
        node: NodeId,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub ticket: Ticket,
    pub access: Access,
    pub shard: ShardId,
    pub bytes: &'a [u8],
}

/// Why a request has no result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// It had no effect and never will, so it is safe to send again.
    #[error("no quorum answered in time; the request was not applied")]
    NotApplied,
    /// It may have taken effect or may yet, at most once.
    #[error("the request may or may not have been applied")]
    Unknown,
}

/// The refusal of an [`Admin::Add`] that only has to wait, for as long as the data takes to copy.
pub const STILL_FILLING: &str = "that node is still being filled; try again";
