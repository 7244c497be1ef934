//! Each node's bundles, from when they are first heard of until all their entries have run.

use std::collections::VecDeque;
use std::ops::Range;

use kcensus_codec::baseline::Entry;
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::{MAX_BUNDLE_ENTRIES, Shard};
use kcensus_engine::ShardId;
use kcensus_engine::protocol::{Ahead, FrameError, NodeId};
use kcensus_solver::MAX_NODES;

use super::role::OUT_OF_TURN;

/// How far a vote may run ahead of its bundle's payload.
const MAX_LEAD_BUNDLES: u64 = 1 << 18;
/// A bundle's buffers are used again, unless they are over this size and mostly empty.
const KEPT_BUFFER_BYTES: usize = 16 << 10;

/// State whose buffers are used again.
pub trait Recycle: Default {
    /// Makes it as good as new.
    fn clear(&mut self);
}

impl Recycle for () {
    fn clear(&mut self) {}
}

/// A bundle's id as one number, which is never zero.
pub fn mark(id: BundleId) -> u64 {
    id.number * MAX_NODES as u64 + u64::from(id.node)
}

pub fn marked(mark: u64) -> BundleId {
    BundleId { node: (mark % MAX_NODES as u64) as u8, number: mark / MAX_NODES as u64 }
}

pub fn shard_id(shard: Shard) -> ShardId {
    ShardId::new(shard.0.into())
}

pub struct Place {
    pub shard: ShardId,
    commands: Range<u32>,
    is_executed: bool,
}

#[derive(Default)]
pub struct Bundle<P> {
    bytes: Vec<u8>,
    places: Vec<Place>,
    unexecuted: usize,
    /// What the protocol knows of it.
    pub progress: P,
}

impl<P> Bundle<P> {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn entries(&self) -> List<'_, Entry<'_>> {
        List::new(&self.bytes)
    }

    pub fn shard(&self, entry: usize) -> ShardId {
        self.places[entry].shard
    }

    /// A pass over the entries that has reached this one.
    pub fn ahead(&self, entry: usize) -> Ahead<'_, Place> {
        Ahead::new(&self.places, entry)
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> {
        self.places.iter().map(|place| place.shard)
    }

    pub fn entry_of(&self, shard: ShardId) -> Option<usize> {
        self.places.binary_search_by_key(&shard, |place| place.shard).ok()
    }

    pub fn commands(&self, entry: usize) -> impl Iterator<Item = &[u8]> {
        let Range { start, end } = self.places[entry].commands;
        List::<&[u8]>::new(&self.bytes[start as usize..end as usize]).iter()
    }

    pub fn is_executed(&self, entry: usize) -> bool {
        self.places[entry].is_executed
    }

    pub fn is_all_executed(&self) -> bool {
        self.unexecuted == 0
    }

    pub fn set_executed(&mut self, entry: usize) {
        let was_executed = std::mem::replace(&mut self.places[entry].is_executed, true);
        self.unexecuted -= usize::from(!was_executed);
    }

    fn fill(&mut self, entries: List<'_, Entry<'_>>) -> Result<(), FrameError> {
        let mut rest = entries.bytes();
        self.places.clear();
        while let Some(Entry { shard, commands }) = Entry::take(&mut rest) {
            let shard = shard_id(shard);
            let is_rising = self.places.last().is_none_or(|last| last.shard < shard);
            if !is_rising || self.places.len() == MAX_BUNDLE_ENTRIES {
                return Err(FrameError::Malformed("entries"));
            }
            let end = (entries.bytes().len() - rest.len()) as u32;
            let commands = end - commands.bytes().len() as u32..end;
            self.places.push(Place { shard, commands, is_executed: false });
        }
        self.bytes.extend_from_slice(entries.bytes());
        self.unexecuted = self.places.len();
        if self.places.is_empty() { Err(FrameError::Malformed("no entries")) } else { Ok(()) }
    }
}

/// One node's bundles. The first `released` are gone, and the first `received` have had a payload.
#[derive(Default)]
struct Stream<P> {
    released: u64,
    received: u64,
    open: VecDeque<Bundle<P>>,
}

impl<P> Stream<P> {
    fn position(&self, number: u64) -> Option<usize> {
        Some(number.checked_sub(self.released + 1)? as usize)
    }
}

pub struct Bundles<P> {
    streams: Vec<Stream<P>>,
    /// The nodes whose streams are in use.
    origins: Vec<NodeId>,
    spare: Vec<Bundle<P>>,
}

impl<P: Recycle> Bundles<P> {
    pub fn new() -> Self {
        let streams = (0..=u8::MAX).map(|_| Stream::default()).collect();
        Self { streams, origins: Vec::new(), spare: Vec::new() }
    }

    /// Takes the next bundle of `origin`.
    pub fn receive(
        &mut self,
        origin: NodeId,
        entries: List<'_, Entry<'_>>,
    ) -> Result<BundleId, FrameError> {
        let id = BundleId { node: origin.0, number: self.received(origin) + 1 };
        self.expect(id)?.ok_or(OUT_OF_TURN)?.fill(entries)?;
        self.streams[origin.index()].received = id.number;
        if id.number == 1 {
            self.origins.push(origin);
        }
        Ok(id)
    }

    /// The bundle, which is empty if its payload has yet to come; `None` once it is released.
    pub fn expect(&mut self, id: BundleId) -> Result<Option<&mut Bundle<P>>, FrameError> {
        let stream = &mut self.streams[usize::from(id.node)];
        if usize::from(id.node) >= MAX_NODES || id.number > stream.received + MAX_LEAD_BUNDLES {
            return Err(OUT_OF_TURN);
        }
        let Some(position) = stream.position(id.number) else { return Ok(None) };
        while stream.open.len() <= position {
            stream.open.push_back(self.spare.pop().unwrap_or_default());
        }
        Ok(stream.open.get_mut(position))
    }

    /// The bundle, if it is received and not released.
    pub fn get(&self, id: BundleId) -> Option<&Bundle<P>> {
        let stream = &self.streams[usize::from(id.node)];
        stream.open.get(stream.position(id.number)?).filter(|_| id.number <= stream.received)
    }

    pub fn get_mut(&mut self, id: BundleId) -> Option<&mut Bundle<P>> {
        let stream = &mut self.streams[usize::from(id.node)];
        let position = stream.position(id.number).filter(|_| id.number <= stream.received)?;
        stream.open.get_mut(position)
    }

    /// How many bundles of `origin` have arrived.
    pub fn received(&self, origin: NodeId) -> u64 {
        self.streams[origin.index()].received
    }

    pub fn has_received(&self, id: BundleId) -> bool {
        id.number <= self.received(NodeId(id.node))
    }

    /// Whether the bundle's entry on `shard` has run.
    pub fn is_executed(&self, id: BundleId, shard: ShardId) -> bool {
        match self.get(id) {
            Some(bundle) => bundle.entry_of(shard).is_none_or(|entry| bundle.is_executed(entry)),
            None => self.is_released(id),
        }
    }

    /// Whether this bundle and its origin's earlier ones have all run and are gone.
    pub fn is_released(&self, id: BundleId) -> bool {
        id.number <= self.streams[usize::from(id.node)].released
    }

    /// The newest bundle of each origin.
    pub fn newest(&self) -> impl Iterator<Item = BundleId> {
        self.origins.iter().map(|&node| BundleId { node: node.0, number: self.received(node) })
    }

    pub fn open_count(&self) -> usize {
        self.origins.iter().map(|origin| self.streams[origin.index()].open.len()).sum()
    }

    /// Lets go of each origin's oldest bundles, as far as they have run.
    pub fn release(&mut self) {
        for origin in &self.origins {
            let stream = &mut self.streams[origin.index()];
            while stream.released < stream.received
                && let Some(mut bundle) = stream.open.pop_front_if(|old| old.is_all_executed())
            {
                stream.released += 1;
                if bundle.bytes.capacity() <= KEPT_BUFFER_BYTES.max(4 * bundle.bytes.len()) {
                    bundle.bytes.clear();
                    bundle.places.clear();
                    bundle.progress.clear();
                    self.spare.push(bundle);
                }
            }
        }
    }
}

impl<P: Recycle> std::ops::Index<BundleId> for Bundles<P> {
    type Output = Bundle<P>;

    fn index(&self, id: BundleId) -> &Bundle<P> {
        self.get(id).expect("a bundle stays until the end of the turn in which its last entry runs")
    }
}

impl<P: Recycle> std::ops::IndexMut<BundleId> for Bundles<P> {
    fn index_mut(&mut self, id: BundleId) -> &mut Bundle<P> {
        self.get_mut(id).expect("a bundle stays until the end of the turn in which it is done")
    }
}
