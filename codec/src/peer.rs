//! The messages between nodes. `Debug` gives a one-line description of any.

use crate::body::bodies;
use crate::ids::{Ballot, Boot, BundleId, Epoch, Incarnation, Mark, MembershipEpoch, Slot};
use crate::packed::{List, items, tagged};
use crate::value::{BundleRange, Command, Entry, Piece, SavedShard, Shard};

/// In place of an edge id: a copy of the payload, outside the graph.
pub const NO_EDGE: u16 = u16::MAX;

bodies! {
    enum Message;

    /// Shows that the sender lives, and measures the round trip.
    1 => Ping {
        /// On the sender's clock.
        sent_ns: u64,
        /// The receiver's latest `sent_ns`, or zero, and how long ago it arrived.
        echo_ns: u64,
        held_us: u32,
        incarnation: Incarnation,
        epoch: Epoch,
        /// The newest epoch for which the sender has caught up.
        ready: Epoch,
        active: bool,
        voting: bool,
        founder: bool,
        /// Whether the sender is far behind, so that a term of its own might not open for long.
        behind: bool,
        /// A checksum of the sender's name, which tells it from others that have had its number.
        name: u32,
        /// How much the sender has of a copy that it is taking.
        copied_mib: u32,
        /// The most data that the sender can hold, or zero.
        memory_bytes: u64,
        /// Since 1970, on the sender's wall clock and in the cluster's time. Zero if unknown.
        wall_us: u64,
        agreed_us: u64,
        /// The furthest that the receiver's disk is known to have come.
        your_mark: Mark,
    }

    /// What the sender has measured.
    2 => Measurements<'a> {
        writes_per_s: u32,
        hop_us: u32,
        heard: List<'a, Heard>,
        busiest: List<'a, BusyShard>,
    }

    /// An edge of a dissemination graph that carries the payload. For the spoiled entries, here
    /// and below, the edge stands for no evidence.
    3 => Spread<'a> {
        id: BundleId,
        epoch: Epoch,
        plan: u8,
        edge: u16,
        spoiled: List<'a, u16>,
        entries: List<'a, Entry<'a>>,
    }

    /// Any other edge.
    4 => Evidence<'a> {
        id: BundleId,
        edge: u16,
        spoiled: List<'a, u16>,
    }

    /// The commit notice.
    5 => Commit<'a> {
        id: BundleId,
        except: List<'a, u16>,
    }

    /// Asks for a commit notice to be passed on to replicas that the sender cannot reach.
    6 => PassOn<'a> {
        id: BundleId,
        to: u64,
        except: List<'a, u16>,
    }

    /// Paxos's first phase, which also freezes.
    7 => Prepares<'a> {
        prepares: List<'a, Prepare>,
    }

    8 => Promises<'a> {
        promises: List<'a, Promise<'a>>,
    }

    /// Paxos's second phase. The sender has accepted every entry but the withdrawn.
    9 => Accept<'a> {
        id: BundleId,
        membership: MembershipEpoch,
        withdrawn: List<'a, u16>,
        entries: List<'a, Entry<'a>>,
    }

    /// Answers an `Accept`, to everyone. With backup requirements it answers a `Spread` too, to
    /// its delegate.
    10 => Accepted<'a> {
        id: BundleId,
        refused: List<'a, u16>,
    }

    /// Commands for the leader of a term of the ordered log. An origin numbers these from 0 in each term.
    11 => Forward<'a> {
        term: Slot,
        boot: Boot,
        number: u64,
        parts: List<'a, Forwarded<'a>>,
    }

    12 => Hints<'a> {
        hints: List<'a, Hint>,
    }

    /// Asks how far these shards' logs may reach.
    13 => Query<'a> {
        round: u64,
        membership: MembershipEpoch,
        shards: List<'a, Shard>,
    }

    /// For each shard, the slot after the highest that the sender accepted or knows decided. Then
    /// the same for the ordered log, and whether the shards' own slots are sealed.
    14 => Answer<'a> {
        round: u64,
        membership: MembershipEpoch,
        indexes: List<'a, Slot>,
        ordered: Slot,
        is_sealed: bool,
    }

    /// Asks for all bundles received so far, of a voter that has reached `epoch`, and applied the ordered
    /// log up to `ordered`.
    15 => Barrier {
        round: u64,
        epoch: Epoch,
        ordered: Slot,
        membership: MembershipEpoch,
    }

    16 => BarrierAnswer<'a> {
        round: u64,
        received: List<'a, BundleRange>,
    }

    /// Bundles that the sender has durably settled, since it last told the receiver.
    17 => Progress<'a> {
        settled: List<'a, BundleRange>,
    }

    /// Asks for the decisions in bundles that the sender has not settled, among the receiver's
    /// retained bundles `from..to`. A job begins with `to` at zero, for all that the receiver knows by then.
    18 => Fetch<'a> {
        job: u64,
        from: u64,
        to: u64,
        settled: List<'a, BundleRange>,
    }

    /// A bundle whose entries are decided, but for those listed.
    19 => Learn<'a> {
        id: BundleId,
        except: List<'a, u16>,
        entries: List<'a, Entry<'a>>,
    }

    /// Ends an answer to `Fetch`, with the bundles that are left.
    20 => Fetched {
        job: u64,
        from: u64,
        to: u64,
    }

    /// Answers a `Fetch` for decisions that are no longer kept, with what the sender has settled.
    21 => Forgotten<'a> {
        job: u64,
        settled: List<'a, BundleRange>,
    }

    /// Asks for a view of the receiver's state, from this page on.
    22 => CopyPages {
        job: u64,
        from: u64,
    }

    /// A page of a view, as it is logged. After one that ends a window, the rest must be asked for.
    23 => Chunk<'a> {
        job: u64,
        view: u64,
        ends_window: bool,
        number: u64,
        is_last: bool,
        pieces: List<'a, Piece<'a>>,
        settled: List<'a, BundleRange>,
    }

    /// From a gateway to its delegate. Number 0 opens the subscription.
    24 => Delegated<'a> {
        boot: Boot,
        subscription: u64,
        number: u64,
        items: List<'a, ToDelegate<'a>>,
    }

    /// From a delegate to a gateway.
    25 => Feed<'a> {
        subscription: u64,
        number: u64,
        news: List<'a, News<'a>>,
    }

    /// The sender's disk has come this far. It goes ahead of every frame that depends on that.
    26 => OnDisk {
        mark: Mark,
    }

    27 => Digests<'a> {
        digests: List<'a, Digest>,
    }

    /// Asks for the control shard, of a node that knows a later epoch than this.
    28 => CopyControl {
        epoch: Epoch,
    }

    29 => Control<'a> {
        shards: List<'a, SavedShard<'a>>,
    }
}

items! {
    /// Of the sender's shards in `first..=last`: their next slots, and their states.
    #[derive(Copy)]
    struct Digest {
        first: u32,
        last: u32,
        slots: u64,
        state: u64,
    }

    #[derive(Copy)]
    struct Heard {
        node: u8,
        voting: bool,
        round_trip_us: u32,
        /// How long the sender's frames to it have lately taken, beyond a round trip.
        lag_us: u32,
        /// Whether they have lagged for so long that the link must be too thin for the load.
        is_full: bool,
    }

    #[derive(Copy)]
    struct BusyShard {
        shard: Shard,
        writes_per_s: u32,
    }

    #[derive(Copy)]
    struct Prepare {
        shard: Shard,
        slot: Slot,
        ballot: Ballot,
    }

    struct Promise<'a> {
        prepare: Prepare,
        report: Report<'a>,
    }

    /// The value that a frozen replica accepted on the fast path, and its own evidence.
    #[derive(Copy)]
    struct FastVote<'a> {
        id: BundleId,
        epoch: Epoch,
        plan: u8,
        seen: u64,
        value: &'a [u8],
    }

    #[derive(Copy)]
    struct PaxosVote<'a> {
        ballot: Ballot,
        value: &'a [u8],
    }

    struct Forwarded<'a> {
        stream: u32,
        /// Mostly tells the origin's sessions apart.
        session: u32,
        /// How many other replies of that session are to come.
        held_up: u32,
        commands: List<'a, Command<'a>>,
    }
}

tagged! {
    enum Report<'a> {
        0 => Frozen { fast: Option<FastVote<'a>>, paxos: Option<PaxosVote<'a>> },
        1 => Preempted { by: Ballot },
        2 => Decided,
    }
}

tagged! {
    enum Hint {
        /// The leader wants to borrow this shard, and its slots keep being taken.
        0 => Contended { shard: Shard },
        /// The sender's commands do not get through in this term, or those of `heir`, whose request it passes on.
        1 => EndTerm { term: Slot, heir: u8 },
        /// The sender is short of memory until a view has been saved, so writes should wait a moment.
        2 => Hold,
        /// So many of the sender's replies have waited a round trip for a contended command of their session.
        3 => HeldUp { replies: u32 },
    }
}

tagged! {
    enum ToDelegate<'a> {
        /// A request to run as the delegate's own.
        0 => Request { number: u32, session: u32, sequence: u32, access: u8, is_by_shard: bool, shards: List<'a, Shard>, bytes: &'a [u8] },
        /// The gateway waits for this slot to be decided.
        1 => Resolve { shard: Shard, slot: Slot },
        /// Asks for the next slots of the shards from this one on.
        2 => Counters { from: u32 },
        3 => Leave,
        /// The session's replies before this one have left the gateway.
        4 => Taken { session: u32, sequence: u32 },
        /// For the state machine: changes to the events that the gateway wants. Empty, it wants none any more.
        5 => Listen { wishes: &'a [u8] },
    }
}

tagged! {
    enum News<'a> {
        /// The shard's log has reached `next`. The gateway's results in it came before this.
        0 => Advanced { shard: Shard, next: Slot },
        /// The shard's log has reached `next` by slots that the delegate did not see, and perhaps some of
        /// that slot has run too.
        1 => Skipped { shard: Shard, next: Slot, is_partial: bool },
        /// The result of the next command that the gateway proposed on this shard.
        2 => Applied { shard: Shard, reply: &'a [u8] },
        3 => Replied { number: u32, reply: &'a [u8] },
        4 => Failed { number: u32, unknown: bool },
        /// Counters were sent for the shards before this one.
        5 => Counted { to: u32 },
        /// Every shard's log has reached `floor`.
        6 => Floor { floor: Slot, has_skipped: bool },
        /// One of the state machine's events, or word that some were lost.
        7 => Event { event: Option<&'a [u8]> },
    }
}
