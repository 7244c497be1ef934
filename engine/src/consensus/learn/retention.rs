//! Settled bundles, kept for the replicas that may have missed them: until all have settled them,
//! or up to a limit. A large bundle's entries stay in their buffer, and small ones share one.

use std::collections::VecDeque;

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::Learn;

use crate::consensus::Settings;
use crate::consensus::state::{Bundle, RangeSet, Spares};
use crate::protocol::Payload;

/// A block takes more bundles for as long as their entries fit in this.
const SHARED_BYTES: usize = 4 << 10;
/// What a bundle counts for besides its lists.
const FRAMING_BYTES: usize = 32;
/// The most blocks that are kept for reuse.
const SPARE_BLOCKS: usize = 1024;

#[derive(Clone, Debug, Default)]
pub struct Block {
    entries: Payload,
    undecided: Vec<u8>,
    /// Each bundle, and where its parts of those two end.
    ends: Vec<(BundleId, u32, u32)>,
    /// How many of them every replica is known to have.
    shared: usize,
}

impl Block {
    pub fn lessons(&self) -> impl Iterator<Item = Learn<'_>> {
        let mut ends = (0, 0);
        self.ends.iter().map(move |&(id, entries, undecided)| {
            let starts = std::mem::replace(&mut ends, (entries as usize, undecided as usize));
            let entries = List::new(&self.entries[starts.0..ends.0]);
            Learn { id, except: List::new(&self.undecided[starts.1..ends.1]), entries }
        })
    }

    fn bytes(&self) -> usize {
        self.entries.len() + self.undecided.len() + FRAMING_BYTES * self.ends.len()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Retention {
    blocks: VecDeque<Block>,
    /// The number of the first block.
    first: u64,
    bytes: usize,
    spare: Vec<Block>,
    /// Bundles that have settled here but are not kept.
    pub forgotten: RangeSet,
}

/// A bundle with its decisions.
pub fn lesson<'a>(bundle: &'a Bundle, scratch: &'a mut Vec<u8>) -> Learn<'a> {
    Learn {
        id: bundle.id,
        except: List::pack(bundle.undecided.iter(), scratch),
        entries: bundle.packed(),
    }
}

/// The size of a lesson, as the limits count it.
pub fn lesson_bytes(lesson: &Learn<'_>) -> usize {
    lesson.entries.bytes().len() + lesson.except.bytes().len() + FRAMING_BYTES
}

impl Retention {
    /// May take the bundle's packed entries.
    pub fn keep(&mut self, bundle: &mut Bundle, spares: &mut Spares<u8>, settings: &Settings) {
        let (entries, room) = (bundle.packed().bytes(), SHARED_BYTES.min(settings.chunk_bytes));
        let block = match self.blocks.back_mut() {
            Some(block @ Block { entries: Payload::Own(_), .. })
                if block.entries.len() + entries.len() <= room =>
            {
                self.bytes -= block.bytes();
                let mut joined = std::mem::take(&mut block.entries).into_buffer();
                spares.grow(&mut joined, room);
                joined.extend_from_slice(entries);
                block.entries = Payload::Own(joined);
                block
            }
            _ => {
                let (entries, spare) = (std::mem::take(&mut bundle.payload), self.spare.pop());
                self.blocks.push_back_mut(Block { entries, ..spare.unwrap_or_default() })
            }
        };
        bundle.undecided.iter().for_each(|index| index.put(&mut block.undecided));
        block.ends.push((bundle.id, block.entries.len() as u32, block.undecided.len() as u32));
        self.bytes += block.bytes();
        while self.bytes > settings.retention_bytes {
            self.forget_first(spares);
        }
    }

    /// Forgets the oldest blocks for as long as all their bundles are shared.
    pub fn release(&mut self, spares: &mut Spares<u8>, is_shared: impl Fn(BundleId) -> bool) {
        while let Some(block) = self.blocks.front_mut() {
            block.shared +=
                block.ends[block.shared..].iter().take_while(|(id, ..)| is_shared(*id)).count();
            if block.shared < block.ends.len() {
                break;
            }
            self.forget_first(spares);
        }
    }

    /// The first block numbered `cursor` or later, and its number.
    pub fn block_from(&self, cursor: u64) -> Option<(u64, &Block)> {
        let number = cursor.max(self.first);
        Some((number, self.blocks.get(usize::try_from(number - self.first).ok()?)?))
    }

    /// The number after the last block's.
    pub fn end(&self) -> u64 {
        self.first + self.blocks.len() as u64
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn forget_first(&mut self, spares: &mut Spares<u8>) {
        let Some(mut block) = self.blocks.pop_front() else { return };
        self.first += 1;
        self.bytes -= block.bytes();
        block.ends.drain(..).for_each(|(id, ..)| self.forgotten.insert(id));
        spares.give_back(std::mem::take(&mut block.entries).into_buffer());
        if self.spare.len() < SPARE_BLOCKS {
            block.undecided.clear();
            self.spare.push(Block { shared: 0, ..block });
        }
    }
}
