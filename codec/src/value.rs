//! What a slot decides, and the entries that carry it. Both are stored in the log.

use crate::ids::{Ballot, Boot, MembershipEpoch, Slot};
use crate::packed::{Item, List, items, tagged, width};

/// The shard whose log decides the cluster's tables. It follows the 2^24 that hold data.
pub const CONTROL_SHARD: u32 = 1 << 24;
/// The most entries that a bundle has, so that a `u16` names one.
pub const MAX_BUNDLE_ENTRIES: usize = 4096;

/// A shard's number, no more than [`CONTROL_SHARD`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard(pub u32);

impl Item<'_> for Shard {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Option<Self> {
        u32::take(input).filter(|number| *number <= CONTROL_SHARD).map(Self)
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

    /// One node's commands within a value.
    struct Part<'a> {
        origin: u8,
        boot: Boot,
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
    /// Where a shard's log goes on after a value.
    enum Then {
        0 => Stay,
        /// In a new term with the fast path.
        1 => Release,
        /// In a new term under `leader`, who may lead only during that membership epoch.
        2 => Lead { leader: u8, membership: MembershipEpoch },
    }
}

impl Then {
    pub fn after(self, slot: Slot) -> Slot {
        match self {
            Self::Stay => slot.successor(),
            Self::Release => slot.next_term(None),
            Self::Lead { leader, .. } => slot.next_term(Some(leader)),
        }
    }
}

/// Appends the entry that proposes some commands on the fast path, without packing its value first.
#[inline]
pub fn put_proposal<'a>(
    (shard, slot): (Shard, Slot),
    then: Then,
    (origin, boot): (u8, Boot),
    commands: impl Iterator<Item = &'a [u8]> + Clone,
    out: &mut Vec<u8>,
) {
    let prefixed = |bytes: u64| width(bytes) + bytes;
    let commands_bytes: u64 = commands.clone().map(|it| prefixed(it.len() as u64)).sum();
    let then_bytes = match then {
        Then::Stay | Then::Release => 1,
        Then::Lead { leader, membership } => 1 + width(leader.into()) + width(membership.0.into()),
    };
    let part_bytes = width(origin.into()) + width(boot.0.into()) + prefixed(commands_bytes);
    shard.put(out);
    slot.put(out);
    Ballot::NONE.put(out);
    (then_bytes + part_bytes).put(out);
    then.put(out);
    origin.put(out);
    boot.put(out);
    commands_bytes.put(out);
    commands.for_each(|command| command.put(out));
}

/// A [`Then`], and parts up to the end of the bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Value<'a> {
    pub then: Then,
    pub parts: List<'a, Part<'a>>,
}

impl<'a> Value<'a> {
    /// Whatever cannot be read does nothing, alike on every replica.
    #[inline]
    pub fn read(mut bytes: &'a [u8]) -> Self {
        match Then::take(&mut bytes) {
            Some(then) => Self { then, parts: List::new(bytes) },
            None => Self { then: Then::Stay, parts: List::EMPTY },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proposal_packs_as_its_entry_does() {
        let (shard, slot) = (Shard(70_000), Slot(300));
        for (origin, boot, then, count) in [
            (0, Boot(0), Then::Stay, 1),
            (127, Boot(1 << 28), Then::Release, 2),
            (128, Boot((1 << 28) - 1), Then::Lead { leader: 3, membership: MembershipEpoch(1) }, 1),
            (1, Boot(1), Then::Lead { leader: 200, membership: MembershipEpoch(200) }, 7),
        ] {
            for command in (0..140).chain(16_360..16_390).map(|length| vec![7; length]) {
                let [mut packed, mut value, mut long, mut short] = Default::default();
                let commands = std::iter::repeat_n(&command[..], count);
                then.put(&mut value);
                Part { origin, boot, commands: List::pack(commands.clone(), &mut packed) }
                    .put(&mut value);
                Entry { shard, slot, ballot: Ballot::NONE, value: &value }.put(&mut long);
                put_proposal((shard, slot), then, (origin, boot), commands, &mut short);
                assert_eq!(short, long);
            }
        }
    }
}
