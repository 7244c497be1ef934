//! The protocol's numbers, each with its own type.

use std::fmt;

use crate::body::Field;
use crate::packed::Item;

macro_rules! numbers {
    ($($(#[$meta:meta])* $name:ident($type:ty);)*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(rkyv::Archive, rkyv::Serialize)]
        pub struct $name(pub $type);

        impl Item<'_> for $name {
            #[inline]
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            #[inline]
            fn take(input: &mut &[u8]) -> Option<Self> {
                <$type>::take(input).map(Self)
            }
        }

        impl Field<'_> for $name {
            fn view(archived: &Self::Archived) -> Option<Self> {
                Some(Self(archived.0.into()))
            }
        }
    )*};
}

numbers! {
    /// Numbers the cluster's tables, from 1.
    #[derive(Debug)]
    Epoch(u32);

    /// Numbers the sets of voters, from 1. It changes when a member or an incarnation does.
    #[derive(Debug)]
    MembershipEpoch(u32);

    /// Drawn by a node that starts with no state.
    #[derive(Debug)]
    Incarnation(u64);

    /// Tells a cluster that was recovered from one replica from the cluster that this left.
    #[derive(Debug)]
    Lineage(u64);

    /// Drawn by a node at every start.
    #[derive(Debug)]
    Boot(u32);

    /// A position in a shard's log: from the top, a term (33 bits), its leader or that it is
    /// lent (7 bits), and an index within the term (24 bits).
    Slot(u64);

    /// A Paxos ballot: from the top, a membership epoch (24 bits), a round (32 bits) and its owner (8 bits).
    Ballot(u64);
}

impl Lineage {
    /// That of a node which has no state, and has met no node that has.
    pub const NONE: Self = Self(0);
    pub const FOUNDED: Self = Self(1);

    /// That of a cluster which is recovered from this one. It is the greater, and fits an integer of TOML.
    pub fn successor(self, random: u64) -> Self {
        let recoveries = ((self.0 >> 48) + 1).min(i16::MAX as u64);
        Self(recoveries << 48 | random >> 16)
    }

    /// The lineage that two nodes have once they are linked, or why the other is refused.
    pub fn meet(self, other: Self) -> Result<Self, &'static str> {
        match (self, other) {
            (Self::NONE, Self::NONE) => Err("has no state yet, and nor has this node"),
            (Self::NONE, lineage) | (lineage, Self::NONE) => Ok(lineage),
            _ if self == other => Ok(self),
            _ => Err("is on the other side of a `kcensus recover`"),
        }
    }
}

impl Slot {
    const INDEX_BITS: u32 = 24;
    const TERM_SHIFT: u32 = Self::INDEX_BITS + 7;
    const INDEX_MASK: u64 = (1 << Self::INDEX_BITS) - 1;

    const KIND_MASK: u64 = 0x7f << Self::INDEX_BITS;

    /// Whether this term has the fast path.
    #[inline]
    pub fn is_free(self) -> bool {
        self.0 & Self::KIND_MASK == 0
    }

    /// Whether the shard is lent to the ordered log in this term. Its slots are then no consensus
    /// instances, and only count the commands that run on it.
    #[inline]
    pub fn is_lent(self) -> bool {
        self.0 & Self::KIND_MASK == Self::KIND_MASK
    }

    /// The node that alone proposes in this term.
    pub fn leader(self) -> Option<u8> {
        ((self.0 >> Self::INDEX_BITS) as u8 & 0x7f).checked_sub(1).filter(|_| !self.is_lent())
    }

    /// The first slot of this term.
    pub fn term(self) -> Self {
        Self(self.0 & !Self::INDEX_MASK)
    }

    /// The first slot of the next term.
    pub fn next_term(self, leader: Option<u8>) -> Self {
        let leader = leader.map_or(0, |node| u64::from(node & 0x3f) + 1);
        Self(((self.0 >> Self::TERM_SHIFT) + 1) << Self::TERM_SHIFT | leader << Self::INDEX_BITS)
    }

    /// The same, if that term is a loan.
    pub fn next_loan(self) -> Self {
        Self(self.next_term(None).0 | Self::KIND_MASK)
    }

    /// The slot after this one, unless its value ends the term.
    pub fn successor(self) -> Self {
        match self.0 & Self::INDEX_MASK == Self::INDEX_MASK {
            false => Self(self.0 + 1),
            true if self.is_lent() => self.next_loan(),
            true => self.next_term(None),
        }
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s{}.{}", self.0 >> Self::TERM_SHIFT, self.0 & Self::INDEX_MASK)?;
        match self.leader() {
            Some(leader) => write!(f, "@n{leader}"),
            None => f.write_str(if self.is_lent() { "@lent" } else { "" }),
        }
    }
}

impl Ballot {
    pub const NONE: Self = Self(0);
    /// The ballot of a term's leader. Nothing is below it, so it needs no first phase.
    pub const LEAD: Self = Self(1);

    pub fn new(membership: MembershipEpoch, round: u32, owner: u8) -> Self {
        Self(u64::from(membership.0) << 40 | u64::from(round) << 8 | u64::from(owner))
    }

    /// The ballot that a proposal on the fast path opens.
    pub fn first(membership: MembershipEpoch, owner: u8) -> Self {
        Self::new(membership, 1, owner)
    }

    pub fn membership(self) -> MembershipEpoch {
        MembershipEpoch((self.0 >> 40) as u32)
    }

    pub fn round(self) -> u32 {
        (self.0 >> 8) as u32
    }

    pub fn owner(self) -> u8 {
        self.0 as u8
    }

    /// The lowest ballot of `owner` in `membership` that is above this one.
    pub fn preempt(self, membership: MembershipEpoch, owner: u8) -> Self {
        let round = if self.membership() < membership { 1 } else { self.round().max(1) };
        let level = Self::new(membership, round, owner);
        if level > self { level } else { Self::new(membership, round.saturating_add(1), owner) }
    }
}

impl fmt::Debug for Ballot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NONE => write!(f, "none"),
            Self::LEAD => write!(f, "lead"),
            _ => write!(f, "b{}.{}.n{}", self.membership().0, self.round(), self.owner()),
        }
    }
}

/// Names a bundle. A node never uses a number twice, across restarts and incarnations too.
#[derive(
    Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize,
)]
pub struct BundleId {
    pub node: u8,
    pub number: u64,
}

impl Item<'_> for BundleId {
    fn put(&self, out: &mut Vec<u8>) {
        self.node.put(out);
        self.number.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self { node: Item::take(input)?, number: Item::take(input)? })
    }
}

impl Field<'_> for BundleId {
    fn view(archived: &ArchivedBundleId) -> Option<Self> {
        let id = Self { node: archived.node, number: archived.number.into() };
        // Ranges of numbers are half-open.
        (id.number < u64::MAX).then_some(id)
    }
}

impl fmt::Debug for BundleId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n{}#{:x}", self.node, self.number)
    }
}

/// Names one write to a replica's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, rkyv::Archive, rkyv::Serialize)]
pub struct Mark {
    pub incarnation: Incarnation,
    /// Counts the incarnation's starts from 1. A new connection counts as one too.
    pub start: u32,
    /// Tells apart two starts that went on from copies of one disk.
    pub boot: Boot,
    /// Grows with every write of that start.
    pub write: u64,
}

impl Field<'_> for Mark {
    fn view(archived: &ArchivedMark) -> Option<Self> {
        Some(Self {
            incarnation: Field::view(&archived.incarnation)?,
            start: archived.start.into(),
            boot: Field::view(&archived.boot)?,
            write: archived.write.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_term_comes_after_every_slot_of_the_old_one() {
        let led = Slot(7).next_term(Some(62));
        assert_eq!((led.leader(), led.successor().leader()), (Some(62), Some(62)));
        assert_eq!(led.successor().term(), led);
        let last = Slot(led.0 | Slot::INDEX_MASK);
        assert_eq!(last.successor(), led.next_term(None));
        assert!(last < led.next_term(None) && led.next_term(None).leader().is_none());
    }

    #[test]
    fn preempting_gives_the_lowest_own_ballot_above() {
        let membership = MembershipEpoch(3);
        assert_eq!(Ballot::NONE.preempt(membership, 0), Ballot::first(membership, 0));
        assert_eq!(Ballot::LEAD.preempt(membership, 0), Ballot::first(membership, 0));
        assert_eq!(
            Ballot::new(MembershipEpoch(2), 9, 5).preempt(membership, 0),
            Ballot::first(membership, 0)
        );
        assert_eq!(
            Ballot::first(membership, 2).preempt(membership, 4),
            Ballot::first(membership, 4)
        );
        assert_eq!(
            Ballot::first(membership, 2).preempt(membership, 2),
            Ballot::new(membership, 2, 2)
        );
    }
}
