//! The acceptances of one bundle that this replica has witnessed.
//!
//! An entry is *spoiled* once this replica has refused it, frozen its slot, or been told so by an
//! edge. It gains no more evidence, and every message about the bundle lists it.

use kcensus_codec::packed::{Item, List};

use crate::protocol::ReplicaSet;

#[derive(Clone, Debug, Default)]
pub struct Evidence {
    entries: usize,
    seen: ReplicaSet,
    /// What each spoiled entry had seen until then. Empty while none is.
    final_seen: Vec<Option<ReplicaSet>>,
    /// The spoiled entries, packed in the order that they came to be.
    spoiled: Vec<u8>,
}

impl Evidence {
    pub fn spoiled(&self) -> List<'_, u16> {
        List::new(&self.spoiled)
    }

    #[inline]
    pub fn is_spoiled(&self, index: u16) -> bool {
        self.final_seen.get(usize::from(index)).is_some_and(Option::is_some)
    }

    pub(super) fn new(entries: usize, seen: ReplicaSet) -> Self {
        Self { entries, seen, ..Self::default() }
    }

    pub(super) fn seen_for(&self, index: u16) -> ReplicaSet {
        self.final_seen.get(usize::from(index)).copied().flatten().unwrap_or(self.seen)
    }

    pub(super) fn spoil(&mut self, index: u16) {
        self.final_seen.resize(self.entries, None);
        if let Some(seen @ None) = self.final_seen.get_mut(usize::from(index)) {
            *seen = Some(self.seen);
            index.put(&mut self.spoiled);
        }
    }

    /// Witnesses `acceptors` for every entry but the spoiled. Returns all that it has seen, if that grew.
    pub(super) fn witness(
        &mut self,
        acceptors: ReplicaSet,
        spoiled: List<'_, u16>,
    ) -> Option<ReplicaSet> {
        spoiled.iter().for_each(|index| self.spoil(index));
        let is_news = !acceptors.is_subset(self.seen);
        self.seen |= acceptors;
        is_news.then_some(self.seen)
    }
}
