//! Bundles: all that a proposer started in one turn. Each entry is its own consensus instance, but
//! evidence, acknowledgements and decisions name the bundle, plus the entries that went otherwise.
//!
//! A bundle has *settled* here when every slot that it names is applied, whichever value won it.

mod ranges;

use std::ops::Index;

use kcensus_codec::frame::FrameError;
use kcensus_codec::ids::{Ballot, BundleId, Epoch, MembershipEpoch, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::Message;
use kcensus_codec::value::{self, MAX_BUNDLE_ENTRIES};
pub use ranges::RangeSet;

use super::policy;
use super::shard_table::{Handle, Pool, QuickMap};
use crate::ShardId;
use crate::protocol::{NodeId, Payload, Time};

/// The incarnations that each membership epoch admits number their bundles from a base of its own.
const NUMBERS_PER_MEMBERSHIP_BITS: u32 = 44;

/// A bundle that no incarnation of `node` makes, and that touches no range of the one which `membership` admits.
pub fn unused_before(node: NodeId, membership: MembershipEpoch) -> RangeSet {
    let (mut set, base) =
        (RangeSet::default(), u64::from(membership.0) << NUMBERS_PER_MEMBERSHIP_BITS);
    set.insert(BundleId { node: node.0, number: base.saturating_sub(2) });
    set
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryRef {
    pub bundle: Handle,
    pub index: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub shard: ShardId,
    pub slot: Slot,
    pub ballot: Ballot,
    /// Its slot is not applied here yet.
    pub is_open: bool,
    /// Its value is known to be its slot's decision.
    pub is_decided: bool,
    /// Where the value is in the payload.
    value: (u32, u32),
}

impl Entry {
    #[inline]
    pub fn value_in(self, payload: &Payload) -> &[u8] {
        &payload[self.value.0 as usize..self.value.1 as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fast {
        epoch: Epoch,
        plan: u8,
    },
    Paxos {
        membership: MembershipEpoch,
    },
    /// It came from a peer's or the disk's past, so this replica has no vote on it.
    Learned,
}

/// A message that came too early to be handled.
#[derive(Clone, Debug)]
pub struct Held {
    pub from: NodeId,
    pub frame: Vec<u8>,
}

impl Held {
    pub fn new(from: NodeId, message: Message<'_>) -> Self {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        Self { from, frame }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Bundle {
    pub id: BundleId,
    /// `None` while others have spoken of it, but its payload is not here.
    pub kind: Option<Kind>,
    pub entries: Vec<Entry>,
    /// The entries as they travel.
    pub payload: Payload,
    open: usize,
    decided: usize,
    early: Vec<Held>,
}

impl Bundle {
    pub fn packed(&self) -> List<'_, value::Entry<'_>> {
        List::new(&self.payload)
    }

    #[inline]
    pub fn value(&self, index: u16) -> &[u8] {
        self.entries[usize::from(index)].value_in(&self.payload)
    }

    fn bytes(&self) -> usize {
        self.payload.len() + self.entries.len() * policy::BYTES_PER_OPEN_ENTRY
    }

    pub fn has_decisions(&self) -> bool {
        self.decided > 0
    }

    /// The entries that are not known to be decided, packed.
    pub fn undecided(&self) -> Vec<u8> {
        let (entries, mut packed) = (self.entries.iter().zip(0_u16..), Vec::new());
        let undecided = entries.filter(|(entry, _)| !entry.is_decided).map(|(_, index)| index);
        undecided.take(self.entries.len() - self.decided).for_each(|index| index.put(&mut packed));
        packed
    }
}

#[derive(Clone, Debug, Default)]
pub struct Bundles {
    pool: Pool<Bundle>,
    by_id: QuickMap<BundleId, Handle>,
    settled: RangeSet,
    /// Every bundle that has settled, or whose payload is here.
    received: RangeSet,
    /// Bundles that may have no open entry left.
    settling: Vec<Handle>,
    /// Open entries that were decided since the executor last ran.
    newly_decided: Vec<(ShardId, EntryRef)>,
    next_number: u64,
    bytes: usize,
}

impl Bundles {
    /// An id for a bundle of this replica's own.
    pub fn new_id(&mut self, me: NodeId) -> BundleId {
        self.next_number += 1;
        BundleId { node: me.0, number: self.next_number - 1 }
    }

    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    pub fn number_from(&mut self, number: u64) {
        self.next_number = self.next_number.max(number);
    }

    pub fn number_as_admitted_in(&mut self, membership: MembershipEpoch) {
        self.number_from(u64::from(membership.0) << NUMBERS_PER_MEMBERSHIP_BITS);
    }

    /// Goes on after the bundles that this incarnation made before a restart. The log may also hold
    /// a successor's, whose numbers are not this one's to continue.
    pub fn skip_used_numbers(&mut self, me: NodeId) {
        let (next, base) = (self.next_number, |number| number >> NUMBERS_PER_MEMBERSHIP_BITS);
        let own = self.received.iter().filter(|it| it.node == me.0 && base(it.start) == base(next));
        self.next_number = own.map(|it| it.start + it.count).fold(next, u64::max);
    }

    pub fn find(&self, id: BundleId) -> Option<Handle> {
        self.by_id.get(&id).copied()
    }

    /// The bundle with this id, without a payload if it is new; `None` if it has settled.
    pub fn open(&mut self, id: BundleId, now: Time) -> Option<Handle> {
        self.find(id).or_else(|| {
            (!self.settled.contains(id)).then(|| {
                let handle = self.pool.insert(now);
                self.pool[handle].id = id;
                self.by_id.insert(id, handle);
                handle
            })
        })
    }

    /// The bundle that `message` is about, if its payload is here. If that is yet to come, the message
    /// is held until it has.
    pub fn loaded_or_hold(
        &mut self,
        id: BundleId,
        now: Time,
        (from, message): (NodeId, Message<'_>),
    ) -> Option<Handle> {
        let handle = self.open(id, now)?;
        let bundle = &mut self.pool[handle];
        if bundle.kind.is_none() && bundle.early.len() < policy::EARLY_MESSAGES {
            bundle.early.push(Held::new(from, message));
        }
        bundle.kind.map(|_| handle)
    }

    pub fn take_held(&mut self, handle: Handle) -> Vec<Held> {
        std::mem::take(&mut self.pool[handle].early)
    }

    /// Gives a bundle its payload, which frames refer to instead of copying it from `lent_bytes` on.
    /// Returns `false` if it had one.
    pub fn load(
        &mut self,
        handle: Handle,
        kind: Kind,
        packed: List<'_, value::Entry<'_>>,
        lent_bytes: usize,
    ) -> Result<bool, FrameError> {
        if self.pool[handle].kind.is_some() {
            return Ok(false);
        }
        let (packed, mut rest) = (packed.bytes(), packed.bytes());
        let mut entries = Vec::with_capacity((packed.len() / 32).min(MAX_BUNDLE_ENTRIES));
        while let Some(value::Entry { shard, slot, ballot, value }) = Item::take(&mut rest) {
            let (shard, end) = (ShardId::from_wire(shard), (packed.len() - rest.len()) as u32);
            let value = (end - value.len() as u32, end);
            entries.push(Entry { shard, slot, ballot, value, is_open: false, is_decided: false });
        }
        if entries.len() > MAX_BUNDLE_ENTRIES {
            return Err(FrameError::Malformed("too many entries"));
        }
        let bundle = &mut self.pool[handle];
        (bundle.kind, bundle.entries) = (Some(kind), entries);
        bundle.payload = Payload::new(packed.to_vec(), lent_bytes);
        self.bytes += bundle.bytes();
        self.received.insert(bundle.id);
        self.settling.push(handle);
        Ok(true)
    }

    #[inline]
    pub fn entry(&self, at: EntryRef) -> &Entry {
        &self.pool[at.bundle].entries[usize::from(at.index)]
    }

    #[inline]
    pub fn value(&self, at: EntryRef) -> &[u8] {
        self.pool[at.bundle].value(at.index)
    }

    /// Notes that an open slot refers to this entry.
    #[inline]
    pub fn attach(&mut self, at: EntryRef) {
        let bundle = &mut self.pool[at.bundle];
        bundle.entries[usize::from(at.index)].is_open = true;
        bundle.open += 1;
    }

    /// Notes that this entry's slot is applied. Returns whether the entry is known to have won it.
    #[inline]
    pub fn detach(&mut self, at: EntryRef) -> bool {
        let bundle = &mut self.pool[at.bundle];
        bundle.open -= 1;
        if bundle.open == 0 {
            self.settling.push(at.bundle);
        }
        let entry = &mut bundle.entries[usize::from(at.index)];
        entry.is_open = false;
        entry.is_decided
    }

    /// Notes that the chosen entries are decided. Returns whether any of that is news.
    pub fn decide(&mut self, handle: Handle, mut is_chosen: impl FnMut(u16) -> bool) -> bool {
        let Bundle { entries, decided, .. } = &mut self.pool[handle];
        let before = *decided;
        if before == entries.len() {
            return false;
        }
        for (entry, index) in entries.iter_mut().zip(0..) {
            if !entry.is_decided && is_chosen(index) {
                (entry.is_decided, *decided) = (true, *decided + 1);
                if entry.is_open {
                    self.newly_decided.push((entry.shard, EntryRef { bundle: handle, index }));
                }
            }
        }
        *decided > before
    }

    /// Swaps the entries that were decided since the last call for an empty list.
    pub fn take_newly_decided(&mut self, empty: &mut Vec<(ShardId, EntryRef)>) {
        std::mem::swap(&mut self.newly_decided, empty);
    }

    pub fn may_settle(&self) -> bool {
        !self.settling.is_empty()
    }

    /// Removes a bundle that has just settled.
    pub fn pop_settled(&mut self) -> Option<(Handle, Bundle)> {
        loop {
            let handle = self.settling.pop()?;
            if self.pool[handle].open == 0 && self.pool[handle].kind.is_some() {
                self.settled.insert(self.pool[handle].id);
                return Some((handle, self.remove(handle)));
            }
        }
    }

    pub fn settled(&self) -> &RangeSet {
        &self.settled
    }

    pub fn received(&self) -> &RangeSet {
        &self.received
    }

    /// Counts bundles as settled because shards' states cover them.
    pub fn take_as_settled(&mut self, bundles: &RangeSet) {
        self.settled.extend(bundles.iter());
        self.received.extend(bundles.iter());
    }

    /// The bundles whose payload is here.
    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        self.pool.since_before(Time::NEVER).filter(|handle| self.pool[*handle].kind.is_some())
    }

    /// Drops the messages that were held, since before `time`, for payloads that have not come.
    pub fn forget_awaited(&mut self, time: Time) {
        let old = self.pool.since_before(time).filter(|handle| self.pool[*handle].kind.is_none());
        old.collect::<Vec<_>>().into_iter().for_each(|handle| _ = self.remove(handle));
    }

    /// About how much memory those take that have not settled.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.pool.len()
    }

    fn remove(&mut self, handle: Handle) -> Bundle {
        let bundle = std::mem::take(&mut self.pool[handle]);
        self.bytes -= bundle.bytes();
        self.by_id.remove(&bundle.id);
        self.pool.remove(handle);
        bundle
    }
}

impl Index<Handle> for Bundles {
    type Output = Bundle;
    fn index(&self, handle: Handle) -> &Bundle {
        &self.pool[handle]
    }
}
