//! The records of a replica's log. Replaying them in order rebuilds its votes and
//! its state. Their layout is a promise: add kinds, and change none.

use crate::body::bodies;
use crate::ids::{Ballot, BundleId, Epoch, Incarnation, Lineage, Mark, Slot};
use crate::packed::List;
use crate::value::{BundleRange, Entry, Piece, SavedShard};

bodies! {
    enum Record;

    /// What a replica keeps apart from shards and votes.
    64 => HardState<'a> {
        incarnation: Incarnation,
        founder: bool,
        /// The newest epoch for which it has caught up.
        ready: Epoch,
        next_bundle: u64,
        /// In format 1, bundles whose slots are all applied. Now a view brings those with it.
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

    /// Shards' states that stand by themselves: the control shard's, and in format 1 any.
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

    /// A page of a view, from a checkpoint or a peer. The view takes effect with its last page, which
    /// also names the bundles whose slots are all applied in it.
    72 => Viewed<'a> {
        number: u64,
        is_last: bool,
        pieces: List<'a, Piece<'a>>,
        settled: List<'a, BundleRange>,
    }

    /// This replica takes frames only from nodes of that lineage.
    73 => Joined {
        lineage: Lineage,
    }

    /// No slot that is open ever runs, and the control shard holds this one configuration.
    74 => StartedOver<'a> {
        configuration: List<'a, &'a [u8]>,
    }
}
