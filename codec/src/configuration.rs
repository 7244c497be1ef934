//! The cluster's table as the control shard stores it: who votes, and how each node proposes.

use crate::ids::{Epoch, Incarnation, MembershipEpoch};
use crate::packed::items;
use crate::value::Shard;

/// The first byte of a packed [`Configuration`]. A replica passes over one that it cannot read, so a release
/// that writes another version must also change the handshake's, to keep earlier releases out.
pub const VERSION: u8 = 1;

/// May follow a packed [`Configuration`]: the names of the nodes that were removed, oldest first.
pub type Removed<'a> = Vec<&'a str>;

items! {
    struct Configuration<'a> {
        version: u8,
        epoch: Epoch,
        membership: MembershipEpoch,
        members: Vec<Member<'a>>,
        voters: Voters,
        /// While the membership changes, the voters before the change.
        outgoing: Option<Voters>,
        objective: &'a str,
        backup: bool,
        /// The first serves every shard that is not placed.
        plans: Vec<Plan>,
        placements: Vec<Placement>,
    }

    struct Member<'a> {
        node: u8,
        incarnation: Incarnation,
        admitted: MembershipEpoch,
        votes_from: Epoch,
        card: &'a str,
    }

    struct Voters {
        set: u64,
        f: u8,
    }

    struct Plan {
        replicas: u8,
        hubs: Vec<u8>,
        strategies: Vec<Strategy>,
    }

    struct Strategy {
        proposer: u8,
        delegate: u8,
        /// Zero if unknown.
        planned_us: u32,
        requirement: Vec<u64>,
        edges: Vec<Edge>,
    }

    struct Edge {
        from: u8,
        to: u8,
        payload: bool,
        after: Vec<u16>,
    }

    struct Placement {
        shard: Shard,
        plan: u8,
    }
}
