//! Bundles: all that a proposer started in one turn. Each entry is its own consensus instance, but
//! evidence, acknowledgements and decisions name the bundle, plus the entries that went otherwise.

use std::num::NonZeroU16;
use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;

use kcensus_codec::frame::FrameError;
use kcensus_codec::ids::{Ballot, BundleId, Epoch, Era, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::{self, MAX_BUNDLE_ENTRIES};
use smallvec::SmallVec;

use super::RangeSet;
use super::indices::Indices;
use super::pool::{Handle, Pool, QuickMap};
use super::spares::Spares;
use crate::ShardId;
use crate::consensus::Settings;
use crate::consensus::control::Charter;
use crate::protocol::{Ahead, NodeId, Payload, Place, ReplicaSet, Time, prefetch, prefetch_long};

/// The mean length from which a bundle's values are loaded one by one, each shortly before its use.
const LONG_BYTES: usize = 256;

/// An entry on a pass's list, with its shard at hand for looking ahead.
#[derive(Clone, Copy, Debug)]
pub struct Listed {
    pub shard: ShardId,
    pub place: Place,
    pub index: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryRef {
    pub bundle: Handle,
    pub index: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub shard: ShardId,
    /// The shard's, which is known only if this became its lone vote.
    pub place: Place,
    pub slot: Slot,
    pub ballot: Ballot,
    /// Where the value is in the bundle's packed entries.
    value: (u32, u32),
    /// If it is spoiled, its place in the bundle's `final_seen`, counted from one.
    spoiled: Option<NonZeroU16>,
    /// Its slot is not applied here yet.
    pub open: bool,
}

const _: () = assert!(size_of::<Entry>() == 32);

impl Entry {
    pub fn is_spoiled(&self) -> bool {
        self.spoiled.is_some()
    }

    #[inline]
    pub fn listed(&self, index: u16) -> Listed {
        Listed { shard: self.shard, place: self.place, index }
    }

    #[inline]
    fn value<'a>(&self, packed: &'a [u8]) -> &'a [u8] {
        &packed[self.value.0 as usize..self.value.1 as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// Others have spoken of it, but its payload is not here.
    #[default]
    Awaited,
    Fast {
        epoch: Epoch,
        plan: u8,
    },
    Paxos {
        era: Era,
    },
    /// It came from a peer's or the disk's past, so no vote on it is still to be counted.
    Learned,
}

/// A message that overtook its bundle's payload.
#[derive(Clone, Debug)]
pub struct Early {
    pub from: NodeId,
    pub frame: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub struct Bundle {
    pub id: BundleId,
    pub kind: Kind,

    pub entries: Vec<Entry>,
    /// The entries whose values are not known to be their slots' decisions.
    pub undecided: Indices,
    /// The entries as they travel.
    pub payload: Payload,
    /// The entries that this replica refused or gains no more evidence for, as a packed list.
    spoiled: Vec<u8>,
    /// How many bytes of that list [`Self::take_newly_spoiled`] has given.
    spoiled_taken: usize,
    /// The evidence that those had until then, once for each time that it grew.
    final_seen: SmallVec<[ReplicaSet; 4]>,
    /// For each entry, the acknowledgers that refused it; empty while none has.
    refused_by: Vec<ReplicaSet>,
    /// How many entries are open.
    open: usize,
    pub early: Vec<Early>,
    /// Holds the bundle's graph, while this replica has a part to play in it.
    pub charter: Option<Arc<Charter>>,
    /// For each edge of the graph, whether it has arrived here or left.
    pub edges_done: Vec<bool>,
    /// The acceptances that this replica has witnessed.
    pub seen: ReplicaSet,
    pub acknowledged: ReplicaSet,
}

impl Bundle {
    pub fn is_fast(&self) -> bool {
        matches!(self.kind, Kind::Fast { .. })
    }

    pub fn packed(&self) -> List<'_, value::Entry<'_>> {
        List::new(&self.payload)
    }

    pub fn value(&self, index: u16) -> &[u8] {
        self.entries[usize::from(index)].value(&self.payload)
    }

    pub fn spoiled(&self) -> List<'_, u16> {
        List::new(&self.spoiled)
    }

    /// The entries that were spoiled since the last call.
    pub fn take_newly_spoiled(&mut self) -> List<'_, u16> {
        List::new(&self.spoiled[std::mem::replace(&mut self.spoiled_taken, self.spoiled.len())..])
    }

    pub fn listed_if_open(&self, index: u16) -> Option<Listed> {
        let entry = &self.entries[usize::from(index)];
        entry.open.then_some(entry.listed(index))
    }

    pub fn indices(&self) -> Range<u16> {
        0..self.entries.len() as u16
    }

    /// This replica's own evidence for an entry.
    pub fn seen_for(&self, index: u16) -> ReplicaSet {
        let spoiled = self.entries[usize::from(index)].spoiled;
        spoiled.map_or(self.seen, |count| self.final_seen[usize::from(count.get()) - 1])
    }

    /// The replicas that have acknowledged an entry.
    pub fn accepted_by(&self, index: u16) -> ReplicaSet {
        self.acknowledged - self.refused_by.get(usize::from(index)).copied().unwrap_or_default()
    }

    /// Ends an entry's evidence here. Returns whether it had not ended before.
    pub fn spoil(&mut self, index: u16) -> bool {
        let entry = self.entries.get_mut(usize::from(index));
        let Some(entry) = entry.filter(|entry| !entry.is_spoiled()) else { return false };
        if self.final_seen.last() != Some(&self.seen) {
            self.final_seen.push(self.seen);
        }
        entry.spoiled = NonZeroU16::new(self.final_seen.len() as u16);
        index.put(&mut self.spoiled);
        true
    }

    pub fn spoil_all(&mut self, indices: List<'_, u16>) {
        indices.iter().filter_map(|index| self.entries.get(usize::from(index))).for_each(prefetch);
        for index in indices.iter() {
            self.spoil(index);
        }
    }

    /// Counts an acknowledgement of every entry but the refused.
    pub fn acknowledge(&mut self, by: NodeId, refused: impl Iterator<Item = u16>) {
        self.acknowledged.insert(by);
        for index in refused {
            self.refused_by.resize(self.entries.len(), ReplicaSet::EMPTY);
            if let Some(refused_by) = self.refused_by.get_mut(usize::from(index)) {
                refused_by.insert(by);
            }
        }
    }

    fn clear(&mut self) {
        self.undecided.fill(0);
        self.final_seen.clear();
        self.refused_by.clear();
        self.spoiled.clear();
        self.early.clear();
        self.edges_done.clear();
        self.charter = None;
        (self.kind, self.open, self.spoiled_taken) = (Kind::Awaited, 0, 0);
        (self.seen, self.acknowledged) = Default::default();
    }
}

/// The bundles that are open here, and the ids of those that have settled: every slot that they
/// name is applied, whichever value won it.
#[derive(Clone, Debug, Default)]
pub struct Bundles {
    pool: Pool<Bundle>,
    by_id: QuickMap<BundleId, Handle>,
    pub settled: RangeSet,
    received: RangeSet,
    /// Bundles that may have no open entry left.
    settling: Vec<Handle>,
    spare_entries: Spares<Entry>,
    pub spare_bytes: Spares<u8>,
    /// Empty but while a payload is read.
    unpacked: Vec<Entry>,
    lent_bytes: usize,
}

impl Bundles {
    pub fn new(settings: &Settings) -> Self {
        Self { lent_bytes: settings.lent_bytes(), ..Self::default() }
    }

    /// The bundle with this id, awaited if it is new; `None` if it has settled.
    pub fn open(&mut self, id: BundleId, now: Time) -> Option<Handle> {
        self.find(id).or_else(|| {
            (!self.settled.contains(id)).then(|| {
                let handle = self.pool.take(now);
                self.pool[handle].id = id;
                self.by_id.insert(id, handle);
                handle
            })
        })
    }

    /// The bundle with this id, if its payload has not been here.
    pub fn awaited(&mut self, id: BundleId, now: Time) -> Option<Handle> {
        self.open(id, now).filter(|handle| self.pool[*handle].kind == Kind::Awaited)
    }

    pub fn find(&self, id: BundleId) -> Option<Handle> {
        self.by_id.get(&id).copied()
    }

    /// Gives an awaited bundle its payload.
    pub fn load(
        &mut self,
        handle: Handle,
        kind: Kind,
        entries: List<'_, value::Entry<'_>>,
    ) -> Result<(), FrameError> {
        let (packed, mut rest) = (entries.bytes(), entries.bytes());
        while let Some(value::Entry { shard, slot, ballot, value }) = Item::take(&mut rest) {
            if self.unpacked.len() == MAX_BUNDLE_ENTRIES {
                self.unpacked.clear();
                self.forget(handle);
                return Err(FrameError::Malformed("too many entries"));
            }
            let (shard, end) = (ShardId::from_wire(shard), (packed.len() - rest.len()) as u32);
            let value = (end - value.len() as u32, end);
            let (place, spoiled, open) = Default::default();
            self.unpacked.push(Entry { shard, place, slot, ballot, value, spoiled, open });
        }
        let bundle = &mut self.pool[handle];
        bundle.kind = kind;
        self.received.insert(bundle.id);
        bundle.payload = Payload::new(self.spare_bytes.copy(packed), self.lent_bytes);
        bundle.entries = self.spare_entries.copy(&self.unpacked);
        bundle.undecided.fill(self.unpacked.len());
        self.unpacked.clear();
        self.settling.push(handle);
        Ok(())
    }

    pub fn entry(&self, at: EntryRef) -> &Entry {
        &self.pool[at.bundle].entries[usize::from(at.index)]
    }

    pub fn value(&self, at: EntryRef) -> &[u8] {
        self.pool[at.bundle].value(at.index)
    }

    /// Starts loading an entry into the cache.
    pub fn warm(&self, at: EntryRef) {
        prefetch(self.entry(at));
    }

    /// The same for its value, once the entry should be there.
    #[inline]
    pub fn warm_value(&self, at: EntryRef) {
        prefetch_ends(self.value(at));
    }

    /// Notes that an instance now refers to this entry.
    pub fn attach(&mut self, at: EntryRef) {
        let bundle = &mut self.pool[at.bundle];
        bundle.entries[usize::from(at.index)].open = true;
        bundle.open += 1;
    }

    /// Notes that this entry's slot is applied.
    pub fn detach(&mut self, at: EntryRef) {
        let bundle = &mut self.pool[at.bundle];
        bundle.entries[usize::from(at.index)].open = false;
        if bundle.undecided.contains(at.index) {
            bundle.spoil(at.index);
        }
        bundle.open -= 1;
        if bundle.open == 0 {
            self.settling.push(at.bundle);
        }
    }

    /// Offers `apply` the listed entries, which are open, each with its value. Those that it has
    /// applied are detached, and leave the list.
    #[inline]
    pub fn detach_where(
        &mut self,
        handle: Handle,
        list: &mut Vec<Listed>,
        mut apply: impl FnMut(&Ahead<'_, Listed>, EntryRef, &Entry, &[u8]) -> bool,
    ) {
        let Bundle { entries, payload, open, .. } = &mut self.pool[handle];
        let (packed, mut kept) = (&**payload, 0);
        let are_long = packed.len() >= entries.len() * LONG_BYTES;
        for position in 0..list.len() {
            let (ahead, listed) = (Ahead::new(list, position), list[position]);
            for later in ahead.by(1) {
                prefetch_ends(entries[usize::from(later.index)].value(packed));
            }
            if are_long && let Some(later) = list.get(position + 2) {
                prefetch_long(entries[usize::from(later.index)].value(packed));
            }
            let at = EntryRef { bundle: handle, index: listed.index };
            let entry = &mut entries[usize::from(at.index)];
            if apply(&ahead, at, entry, entry.value(packed)) {
                entry.open = false;
            } else {
                list[kept] = listed;
                kept += 1;
            }
        }
        *open -= list.drain(kept..).len();
        if *open == 0 {
            self.settling.push(handle);
        }
    }

    /// Offers `accept` every entry. Attaches those that it places, and lists the rest.
    #[inline]
    pub fn attach_where(
        &mut self,
        handle: Handle,
        refused: &mut Vec<Listed>,
        mut accept: impl FnMut(&Ahead<'_, Entry>, EntryRef, &Entry) -> Option<Place>,
    ) {
        let Bundle { entries, open, .. } = &mut self.pool[handle];
        for position in 0..entries.len() {
            let (at, entry) =
                (EntryRef { bundle: handle, index: position as u16 }, &entries[position]);
            if let Some(place) = accept(&Ahead::new(entries, position), at, entry) {
                (entries[position].place, entries[position].open) = (place, true);
                *open += 1;
            } else {
                refused.push(entry.listed(at.index));
            }
        }
    }

    /// A bundle that has just settled. The caller forgets it.
    pub fn next_settled(&mut self) -> Option<Handle> {
        loop {
            let handle = self.settling.pop()?;
            let bundle = &self.pool[handle];
            if bundle.open == 0 && bundle.kind != Kind::Awaited {
                self.settled.insert(bundle.id);
                return Some(handle);
            }
        }
    }

    pub fn with_spare_bytes(&mut self, handle: Handle) -> (&mut Bundle, &mut Spares<u8>) {
        (&mut self.pool[handle], &mut self.spare_bytes)
    }

    pub fn forget(&mut self, handle: Handle) {
        let bundle = &mut self.pool[handle];
        self.by_id.remove(&bundle.id);
        self.spare_entries.give_back(std::mem::take(&mut bundle.entries));
        self.spare_bytes.give_back(std::mem::take(&mut bundle.payload).into_buffer());
        bundle.clear();
        self.pool.free(handle);
    }

    /// Every bundle that has settled, or whose payload is here.
    pub fn received(&self) -> &RangeSet {
        &self.received
    }

    pub fn take_as_settled(&mut self, bundles: &RangeSet) {
        self.settled.extend(bundles.iter());
        self.received.extend(bundles.iter());
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bundle> {
        self.pool.handles().map(|handle| &self.pool[handle])
    }

    pub fn after(&self, handle: Option<Handle>) -> Option<Handle> {
        self.pool.after(handle)
    }

    /// Drops the messages that were held, since before `time`, for payloads that have not come.
    pub fn forget_awaited(&mut self, time: Time) {
        let mut walk = None;
        while let Some(handle) = self.pool.unseen_after(walk, time) {
            walk = Some(handle);
            if self.pool[handle].kind == Kind::Awaited {
                self.forget(handle);
            }
        }
    }

    pub fn tidy_spares(&mut self) {
        self.spare_entries.tidy();
        self.spare_bytes.tidy();
    }

    pub fn len(&self) -> usize {
        self.pool.len()
    }
}

/// Enough to load all of a short value.
#[inline]
fn prefetch_ends(value: &[u8]) {
    value.first().into_iter().chain(value.last()).for_each(prefetch);
}

impl Index<Handle> for Bundles {
    type Output = Bundle;
    fn index(&self, handle: Handle) -> &Bundle {
        &self.pool[handle]
    }
}

impl IndexMut<Handle> for Bundles {
    fn index_mut(&mut self, handle: Handle) -> &mut Bundle {
        &mut self.pool[handle]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spoiled_entry_keeps_the_evidence_that_it_had() {
        let (mut bundles, mut packed) = (Bundles::default(), Vec::new());
        let (slot, ballot) = (Slot(0), Ballot::NONE);
        let entry = |shard| value::Entry { shard: value::Shard(shard), slot, ballot, value: b"" };
        let handle = bundles.open(BundleId::default(), Time(0)).unwrap();
        bundles.load(handle, Kind::Learned, List::pack((0..5).map(entry), &mut packed)).unwrap();
        let bundle = &mut bundles[handle];
        for (seen, spoiled) in
            [(0b1, &[3, 0][..]), (0b11, &[]), (0b111, &[1, 3, 4]), (0b1111, &[0])]
        {
            bundle.seen = ReplicaSet(seen);
            bundle.spoil_all(List::pack(spoiled.iter().copied(), &mut packed));
        }
        let seen = bundle.indices().map(|index| bundle.seen_for(index).0);
        assert_eq!(seen.collect::<Vec<_>>(), [0b1, 0b111, 0b1111, 0b1, 0b111]);
    }
}
