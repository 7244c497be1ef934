//! What a slot decides, and the entries that carry it. Both are stored in the log.

use crate::ids::{Ballot, Boot, MembershipEpoch, Slot};
use crate::packed::{Item, List, items, tagged};

/// The shard whose log decides the cluster's tables. It follows the 2^24 that hold data.
pub const CONTROL_SHARD: u32 = 1 << 24;
/// The shard whose log is the ordered log.
pub const ORDERED_SHARD: u32 = CONTROL_SHARD + 1;
/// Then come each replica's lanes: shards without data, whose logs keep its attempts in order.
pub const FIRST_LANE: u32 = ORDERED_SHARD + 1;
pub const LANES_PER_REPLICA: u32 = 1 << 14;
pub const SHARDS_END: u32 = FIRST_LANE + 64 * LANES_PER_REPLICA;
/// The first byte of a value. One of format 1 begins with its [`Then`] instead.
const FORMAT_2: u8 = 0x20;
/// The most entries that a bundle has, so that a `u16` names one.
pub const MAX_BUNDLE_ENTRIES: usize = 4096;

/// A shard's number, below [`SHARDS_END`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard(pub u32);

impl Item<'_> for Shard {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Option<Self> {
        u32::take(input).filter(|number| *number < SHARDS_END).map(Self)
    }
}

items! {
    /// One consensus instance's share of a bundle.
    struct Entry<'a> {
        shard: Shard,
        slot: Slot,
        /// `NONE` on the fast path.
        ballot: Ballot,
        /// A [`Value`].
        value: &'a [u8],
    }

    #[derive(Copy)]
    struct Place {
        shard: Shard,
        slot: Slot,
    }

    /// One start of a node. It has at most one part in a slot of any shard but the ordered log.
    #[derive(Copy, Eq, PartialOrd, Ord)]
    struct Origin {
        node: u8,
        boot: Boot,
    }

    /// One node's commands within a value of format 1.
    struct Format1Part<'a> {
        origin: Origin,
        commands: List<'a, &'a [u8]>,
    }

    /// A shard's state, with all slots before `next` applied.
    struct SavedShard<'a> {
        shard: Shard,
        next: Slot,
        state: &'a [u8],
    }

    /// Some of a shard's saved state, with all slots before `next` applied, and `done` bytes of that
    /// slot's parts. A shard's pieces follow one another.
    struct Piece<'a> {
        shard: Shard,
        next: Slot,
        done: u32,
        is_last: bool,
        state: &'a [u8],
    }

    /// Some of a view, in which each shard comes once, in no order. Pages are numbered from 0.
    #[derive(Copy)]
    struct Page<'a> {
        number: u64,
        is_last: bool,
        pieces: List<'a, Piece<'a>>,
    }

    /// The bundles of `node` numbered from `start`, `count` of them.
    #[derive(Copy)]
    struct BundleRange {
        node: u8,
        start: u64,
        count: u64,
    }
}

tagged! {
    enum Command<'a> {
        0 => On { shard: Shard, bytes: &'a [u8] },
        1 => Across { shards: List<'a, Shard>, bytes: &'a [u8] },
        /// This one and the next two run only while everything is lent. It may drop all other shards.
        2 => Clear { shards: List<'a, Shard>, bytes: &'a [u8] },
        /// These two run only at their origin.
        3 => Scan { bytes: &'a [u8] },
        4 => OpenView,
        /// A read in the ordered log, which needs only its own shards. Unless it changes them, it leaves no trace.
        5 => Query { shards: List<'a, Shard>, bytes: &'a [u8] },
    }
}

impl<'a> Command<'a> {
    /// The shards that it names.
    #[inline]
    pub fn shards(self) -> impl Iterator<Item = Shard> + use<'a> {
        let (one, several) = match self {
            Self::On { shard, .. } => (Some(shard), List::EMPTY),
            Self::Across { shards, .. }
            | Self::Clear { shards, .. }
            | Self::Query { shards, .. } => (None, shards),
            Self::Scan { .. } | Self::OpenView => (None, List::EMPTY),
        };
        one.into_iter().chain(several.iter())
    }

    #[inline]
    pub fn needs_everything(self) -> bool {
        matches!(self, Self::Clear { .. } | Self::Scan { .. } | Self::OpenView)
    }
}

tagged! {
    /// `stream` is the origin's own name for whoever waits for the commands.
    enum Part<'a> {
        /// Commands that run if this slot, their *home*, and all the other `places` decide them. One that
        /// `follows` also needs the slot before in its home, a lane, to have run an attempt of its origin
        /// that had each of its slots to itself.
        0 => Attempt { origin: Origin, stream: u32, follows: bool, places: List<'a, Place>, commands: List<'a, Command<'a>> },
        /// Holds one of an attempt's other places.
        1 => Share { origin: Origin, home: Place },
        /// This one and those below are entries of the ordered log. Its commands run on lent shards.
        2 => Ordered { origin: Origin, stream: u32, commands: List<'a, Command<'a>> },
        /// Gives a shard back to the fast path.
        3 => Return { shard: Shard },
        /// From here on, only the leader's ballots get votes in the shards' own slots.
        4 => Seal,
        /// All that was ever chosen in those slots is in these bundles. Then everything is lent.
        5 => Cut { settled: List<'a, BundleRange> },
        6 => ReturnEverything,
        /// Forgets the shards that hold nothing.
        7 => Sweep,
    }
}

impl Part<'_> {
    /// Who proposed it, if it is in a shard's own slot.
    #[inline]
    pub fn proposer(self) -> Option<Origin> {
        match self {
            Self::Attempt { origin, .. } | Self::Share { origin, .. } => Some(origin),
            _ => None,
        }
    }
}

tagged! {
    /// Where a shard's log goes on after a value.
    enum Then {
        0 => Stay,
        /// In a new term with the fast path.
        1 => Release,
        /// In a new term under `leader`, who may lead only during that membership epoch. Only the ordered
        /// log has such terms, but in format 1 any shard could.
        2 => Lead { leader: u8, membership: MembershipEpoch },
        /// Lent to the ordered log.
        3 => Lend,
    }
}

impl Then {
    #[inline]
    pub fn after(self, slot: Slot) -> Slot {
        match self {
            Self::Stay => slot.successor(),
            Self::Release => slot.next_term(None),
            Self::Lead { leader, .. } => slot.next_term(Some(leader)),
            Self::Lend => slot.next_loan(),
        }
    }
}

/// A [`Then`], and parts up to the end of the bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Value<'a> {
    pub then: Then,
    pub parts: List<'a, Part<'a>>,
    pub format_1_parts: List<'a, Format1Part<'a>>,
}

impl<'a> Value<'a> {
    /// Appends the start of a value. Its parts follow.
    #[inline]
    pub fn begin(then: Then, out: &mut Vec<u8>) {
        out.push(FORMAT_2);
        then.put(out);
    }

    /// Whatever cannot be read does nothing, alike on every replica.
    #[inline]
    pub fn read(bytes: &'a [u8]) -> Self {
        let nothing = Self { then: Then::Stay, parts: List::EMPTY, format_1_parts: List::EMPTY };
        let mut rest = bytes.strip_prefix(&[FORMAT_2]).unwrap_or(bytes);
        match (rest.len() < bytes.len(), Then::take(&mut rest)) {
            (true, Some(then)) => Self { then, parts: List::new(rest), ..nothing },
            (false, Some(then)) => Self { then, format_1_parts: List::new(rest), ..nothing },
            (_, None) => nothing,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_formats_of_a_value_are_told_apart() {
        let old = Value::read(&[1, 3, 9, 2, 1, b'x']);
        let origin = Origin { node: 3, boot: Boot(9) };
        let parts = Vec::from_iter(old.format_1_parts.iter());
        assert_eq!(parts, [Format1Part { origin, commands: List::new(&[1, b'x']) }]);
        assert_eq!((old.then, old.parts), (Then::Release, List::EMPTY));

        let mut bytes = Vec::new();
        Value::begin(Then::Lend, &mut bytes);
        Part::Seal.put(&mut bytes);
        let new = Value::read(&bytes);
        assert_eq!(Vec::from_iter(new.parts.iter()), [Part::Seal]);
        assert_eq!((new.then, new.format_1_parts), (Then::Lend, List::EMPTY));
    }
}
