//! Settled bundles, kept as frames for the replicas that may have missed them: until all have
//! settled them, or up to a limit.

use std::collections::VecDeque;

use kcensus_codec::frame;
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::Learn;

use crate::consensus::Settings;
use crate::consensus::state::{Bundle, RangeSet};

#[derive(Clone, Debug, Default)]
pub struct Block {
    bytes: Vec<u8>,
    /// Each frame's bundle, and where the frame ends.
    ends: Vec<(BundleId, u32)>,
    /// How many of them every replica is known to have.
    shared: usize,
}

impl Block {
    pub fn frames(&self) -> impl Iterator<Item = (BundleId, &[u8])> {
        let mut start = 0;
        self.ends.iter().map(move |&(id, end)| {
            (id, &self.bytes[std::mem::replace(&mut start, end as usize)..end as usize])
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Retention {
    blocks: VecDeque<Block>,
    /// The number of the first block.
    first: u64,
    bytes: usize,
    spare: Vec<Block>,
    scratch: Vec<u8>,
    /// Bundles that have settled here but are not kept.
    pub forgotten: RangeSet,
}

/// The most blocks that are kept for reuse, and their room.
const SPARE_BLOCKS: usize = 32;
const SPARE_BYTES: usize = 16 << 20;
/// Room for the rest of a frame, so that a large bundle is seldom copied twice.
const FRAMING_BYTES: usize = 1 << 10;

/// A bundle with its decisions.
pub fn lesson<'a>(bundle: &'a Bundle, scratch: &'a mut Vec<u8>) -> Learn<'a> {
    Learn {
        id: bundle.id,
        except: List::pack(bundle.undecided(), scratch),
        entries: bundle.packed(),
    }
}

impl Retention {
    pub fn keep(&mut self, bundle: &Bundle, settings: &Settings) {
        if self.blocks.back().is_none_or(|block| block.bytes.len() >= settings.chunk_bytes) {
            self.blocks.push_back(self.spare.pop().unwrap_or_default());
        }
        let block = self.blocks.back_mut().expect("just pushed");
        let before = block.bytes.len();
        block.bytes.reserve(bundle.packed().bytes().len() + FRAMING_BYTES);
        frame::encode(&lesson(bundle, &mut self.scratch), &mut block.bytes);
        block.ends.push((bundle.id, block.bytes.len() as u32));
        self.bytes += block.bytes.len() - before;
        while self.bytes > settings.retention_bytes {
            self.forget_first();
        }
    }

    /// Forgets the oldest blocks for as long as all their bundles are shared.
    pub fn release(&mut self, is_shared: impl Fn(BundleId) -> bool) {
        while let Some(block) = self.blocks.front_mut() {
            block.shared +=
                block.ends[block.shared..].iter().take_while(|(id, _)| is_shared(*id)).count();
            if block.shared < block.ends.len() {
                break;
            }
            self.forget_first();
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

    fn forget_first(&mut self) {
        let Some(mut block) = self.blocks.pop_front() else { return };
        self.first += 1;
        self.bytes -= block.bytes.len();
        block.ends.drain(..).for_each(|(id, _)| self.forgotten.insert(id));
        let room = self.spare.iter().chain([&block]).map(|it| it.bytes.capacity());
        if self.spare.len() < SPARE_BLOCKS && room.sum::<usize>() <= SPARE_BYTES {
            block.bytes.clear();
            self.spare.push(Block { shared: 0, ..block });
        }
    }
}
