//! The records of a replica's log, format version 1. Replaying them in order rebuilds its votes and
//! its state. Their layout is a promise: add kinds, and change none.

use crate::body::bodies;
use crate::ids::{Ballot, BundleId, Epoch, Incarnation, Mark, Slot};
use crate::packed::List;
use crate::value::{BundleRange, Entry, SavedShard};

bodies! {
    enum Record;

    /// What a replica keeps apart from shards and votes.
    64 => HardState<'a> {
        incarnation: Incarnation,
        founder: bool,
        /// The newest epoch for which it has caught up.
        ready: Epoch,
        next_bundle: u64,
        /// Bundles whose slots are all applied.
        settled: List<'a, BundleRange>,
    }

    /// A bundle arrived. If `voted`, its entries were accepted, except the refused.
    65 => Received<'a> {
        id: BundleId,
        /// Zero for a Paxos bundle.
        epoch: Epoch,
        plan: u8,
        voted: bool,
        /// What accepting on the fast path promised.
        promise: Ballot,
        refused: List<'a, u16>,
        entries: List<'a, Entry<'a>>,
    }

    /// The replica's own evidence grew to `seen`, for every entry but the spoiled.
    66 => Witnessed<'a> {
        id: BundleId,
        seen: u64,
        spoiled: List<'a, u16>,
    }

    /// A slot was frozen, and a ballot promised.
    67 => Promised {
        shard: u32,
        slot: Slot,
        ballot: Ballot,
    }

    /// A bundle's entries are their slots' decisions, but for those listed.
    68 => Decided<'a> {
        id: BundleId,
        except: List<'a, u16>,
    }

    /// Shards' states, from a checkpoint or a peer.
    69 => Saved<'a> {
        shards: List<'a, SavedShard<'a>>,
    }

    /// How far a replica's disk has come: this one's, with this very write, or a peer's.
    70 => Reached {
        node: u8,
        mark: Mark,
    }

    /// A majority holds another state than this replica, in shards from this one on.
    71 => Diverged {
        shard: u32,
    }
}
