//! One replica's votes in one slot, and the rules for changing them.

use kcensus_codec::ids::{Ballot, Slot};
use smallvec::SmallVec;

use crate::consensus::bundles::EntryRef;
use crate::protocol::NodeId;

/// What has become of the promised ballot. A ballot carries one value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Use {
    #[default]
    Unused,
    /// It is this replica's own, and has been given a value that is about to be accepted.
    Spent,
    Accepted,
}

/// One slot's consensus instance, from the first word of it until it is applied.
#[derive(Clone, Debug, Default)]
pub struct OpenSlot {
    slot: Slot,
    promised: Ballot,
    promised_use: Use,
    /// A frozen replica accepts nothing on the fast path, and gains no more evidence.
    is_frozen: bool,
    /// The value accepted on the fast path, and the latest accepted in Paxos.
    fast: Option<EntryRef>,
    paxos: Option<EntryRef>,
    /// Every other entry that names this slot. Boxed, so that the usual slot fits a cache line.
    others: Option<Box<SmallVec<[EntryRef; 4]>>>,
    /// One of those entries.
    decided: Option<EntryRef>,
    generation: bool,
}

impl OpenSlot {
    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn promised(&self) -> Ballot {
        self.promised
    }

    pub fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    pub fn decided(&self) -> Option<EntryRef> {
        self.decided
    }

    pub fn is_untouched(&self) -> bool {
        self.promised == Ballot::NONE && self.decided.is_none()
    }

    /// Whether the fallback has begun here.
    pub fn is_in_ballot(&self) -> bool {
        self.is_frozen || self.promised_use != Use::Unused
    }

    /// Whether a value may have been chosen with this replica's help.
    pub fn has_value(&self) -> bool {
        self.fast.or(self.paxos).or(self.decided).is_some()
    }

    /// Who is expected to get this slot decided.
    pub fn owner(&self) -> Option<NodeId> {
        let preparer = (self.promised > Ballot::LEAD).then(|| self.promised.owner());
        preparer.or(self.slot.leader()).map(NodeId)
    }

    pub fn entries(&self) -> impl Iterator<Item = EntryRef> {
        self.fast
            .into_iter()
            .chain(self.paxos)
            .chain(self.others.iter().flat_map(|it| it.iter().copied()))
    }

    /// Whether a ballot of this replica's own can still be given a value. Its owner's acceptance is on
    /// disk before anybody else sees that value, so this holds across restarts.
    pub fn can_use(&self, ballot: Ballot) -> bool {
        self.decided.is_none()
            && (self.promised < ballot
                || self.promised == ballot && self.promised_use == Use::Unused)
    }

    pub(super) fn new(slot: Slot, generation: bool) -> Self {
        Self { slot, generation, ..Self::default() }
    }

    pub(super) fn generation(&self) -> bool {
        self.generation
    }

    /// The values accepted on the fast path and in Paxos.
    pub(super) fn accepted(&self) -> (Option<EntryRef>, Option<EntryRef>) {
        (self.fast, self.paxos)
    }

    /// Accepts the first proposal that comes, which also promises its delegate's `first` ballot.
    #[inline]
    pub(super) fn accept_fast(&mut self, entry: EntryRef, first: Ballot) -> bool {
        let accepts = self.is_untouched() && self.slot.is_free();
        if accepts {
            (self.fast, self.promised) = (Some(entry), first);
        }
        accepts
    }

    /// Accepts one value under a ballot, unless a higher one is promised.
    #[inline]
    pub(super) fn accept(&mut self, entry: EntryRef, ballot: Ballot) -> bool {
        let is_new = self.promised == ballot && self.promised_use != Use::Accepted;
        let accepts = self.decided.is_none() && (self.promised < ballot || is_new);
        if accepts {
            self.paxos.replace(entry).into_iter().for_each(|earlier| self.refuse(earlier));
            (self.promised, self.promised_use) = (ballot, Use::Accepted);
        }
        accepts
    }

    pub(super) fn refuse(&mut self, entry: EntryRef) {
        self.others.get_or_insert_default().push(entry);
    }

    /// Freezes the slot, and promises to accept nothing under a lower ballot.
    pub(super) fn promise(&mut self, ballot: Ballot) {
        self.is_frozen = true;
        if self.promised < ballot {
            (self.promised, self.promised_use) = (ballot, Use::Unused);
        }
    }

    /// Uses up a ballot of this replica's own, if it [can be used](Self::can_use).
    pub(super) fn spend(&mut self, ballot: Ballot) -> bool {
        let spends = self.can_use(ballot);
        if spends {
            (self.promised, self.promised_use) = (ballot, Use::Spent);
        }
        spends
    }

    #[inline]
    pub(super) fn learn(&mut self, entry: EntryRef) {
        self.decided.get_or_insert(entry);
    }
}
