//! What clients ask of a protocol.

use kcensus_solver::{NodeId, Objective};

use crate::ShardId;

/// The largest command or query that a protocol takes.
pub const MAX_COMMAND_BYTES: usize = 8 << 20;
/// The most shards that a request names.
pub const MAX_SHARDS: usize = 1 << 18;
/// A reply of this size holds room until it is [taken](super::Protocol::replies_taken). Shorter ones
/// are bounded well enough by how many requests a node takes.
pub const LONG_REPLY_BYTES: usize = 512;

/// Names a request in its reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    /// A session's requests keep their [`Order`].
    pub session: u32,
    /// The submitter's own number for the request.
    pub sequence: u32,
}

/// Compares two of a session's sequence numbers, which wrap.
#[inline]
pub fn is_before(sequence: u32, other: u32) -> bool {
    sequence.wrapping_sub(other).cast_signed() < 0
}

impl Ticket {
    /// The sessions from here on are the node's own work, whose latency is nothing to plan for.
    pub const CHORES: u32 = u32::MAX - 1;

    #[inline]
    pub fn is_chore(self) -> bool {
        self.session >= Self::CHORES
    }
}

/// Which of its session's earlier writes and reads a request takes effect after. All that a session has
/// in flight have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Order {
    /// All of them.
    #[default]
    Session,
    /// Those that share a shard with it.
    Shard,
}

/// How a request reaches the state machine. The first four keep their session's [`Order`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Access {
    /// `apply` or `apply_across`, through the log.
    #[default]
    Write,
    /// `read` or `read_across`, at an instant between the request and its reply.
    Read,
    /// `apply_anywhere`, through the log. It may name no shard.
    Clear,
    /// `scan`, at an instant between the request and its reply. It names no shard.
    ScanAtOnce,
    /// `read` or `read_across`, at once, on possibly stale state. The reply is what it wrote, whatever it
    /// returned.
    LocalRead,
    /// `scan` from the shard that it names, once this replica has every write that finished before the request.
    Scan,
    /// The same at once, on possibly stale state.
    LocalScan,
    /// Opens a view of all shards, at an instant between the request and its reply. It names no shard and has
    /// no bytes. The reply is the view's name.
    OpenView,
    /// Takes the next packed [`kcensus_codec::value::Page`] of the view that its bytes name. It names no
    /// shard. The reply is empty if the view is gone.
    ReadView,
}

impl Access {
    /// In the order of their numbers.
    pub const ALL: [Self; 9] = [
        Self::Write,
        Self::Read,
        Self::Clear,
        Self::ScanAtOnce,
        Self::LocalRead,
        Self::Scan,
        Self::LocalScan,
        Self::OpenView,
        Self::ReadView,
    ];

    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Clear)
    }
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
    /// Takes a node out of the voters if it is one. Every node then has `name` in [`super::Status::removed`].
    Remove {
        node: NodeId,
        name: String,
    },
    /// Adds `new` and removes `old`, in one change.
    Replace {
        old: NodeId,
        name: String,
        new: NodeId,
        card: String,
    },
}

impl Admin {
    /// The node that it makes a member.
    pub fn newcomer(&self) -> Option<NodeId> {
        match *self {
            Self::Add { node, .. } | Self::Replace { new: node, .. } => Some(node),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub ticket: Ticket,
    pub access: Access,
    pub order: Order,
    /// In order of id, and each once.
    pub shards: &'a [ShardId],
    pub bytes: &'a [u8],
}

impl Request<'_> {
    /// Any other is refused.
    #[inline]
    pub fn is_well_formed(&self) -> bool {
        let needs_shard = matches!(self.access, Access::Write | Access::Read | Access::LocalRead);
        self.bytes.len() <= MAX_COMMAND_BYTES
            && self.shards.len() <= MAX_SHARDS
            && !(needs_shard && self.shards.is_empty())
            && self.shards.is_sorted_by(|one, other| one < other)
    }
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
    /// The same, but it could even take effect after its session's later requests. So those that were
    /// submitted before this reply are refused, and the session must end.
    #[error("the request may or may not have been applied")]
    Severed,
}

pub const REMOVED_ALREADY: &str = "that node was removed already";

/// The refusal of an [`Admin::Add`] that only has to wait, for as long as the data takes to copy. It
/// follows word of how far that has come, and a colon.
pub const STILL_FILLING: &str = "that node is still being filled; try again";
