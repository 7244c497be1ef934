//! The messages of the protocols that kcensus is compared with.
//!
//! Links are FIFO and lossless, so a node's bundles are numbered by their arrival, from 1. A `u16`
//! names an entry of a bundle.

pub mod epaxos;
pub mod multipaxos;
pub mod pando;
pub mod swiftpaxos;

use crate::body::bodies;
use crate::packed::{List, items};
use crate::value::Shard;

/// Frames of a lower kind are the [`Message`]s below, which all four protocols use.
pub const FIRST_OWN_KIND: u8 = 136;

bodies! {
    enum Message;

    /// The sender has a link to every live replica or, if `halted`, has lost one.
    128 => Standing {
        halted: bool,
    }

    /// Asks what the receiver has accepted on these shards.
    129 => Query<'a> {
        round: u64,
        shards: List<'a, Shard>,
    }

    /// For each shard, marks that a reader must reach to have all that the sender accepted.
    130 => Answer<'a> {
        round: u64,
        read_indexes: List<'a, List<'a, u64>>,
    }

    /// From a node that does not vote, for the receiver to run as its own.
    131 => Requests<'a> {
        requests: List<'a, Relayed<'a>>,
    }

    132 => Replies<'a> {
        replies: List<'a, Replied<'a>>,
    }
}

items! {
    /// One shard's commands within a bundle. A bundle lists its shards in rising order.
    struct Entry<'a> {
        shard: Shard,
        commands: List<'a, &'a [u8]>,
    }

    struct Relayed<'a> {
        session: u32,
        sequence: u32,
        access: u8,
        shard: Shard,
        bytes: &'a [u8],
    }

    struct Replied<'a> {
        session: u32,
        sequence: u32,
        reply: &'a [u8],
    }
}
