//! One shard's entries that have not run: those in the leader's order, then the others as they came.
//!
//! All entries on a shard conflict, so an entry's dependency paths come down to one sequence, and a
//! hash of it is a vote.

use std::collections::VecDeque;

use kcensus_codec::baseline::swiftpaxos::Path;
use kcensus_codec::ids::BundleId;
use kcensus_engine::ShardId;

use super::tally::Tally;
use crate::baseline::bundles::{Bundles, Recycle, mark, marked};
use crate::baseline::site::{Lane, Open};

/// Up to this length a history is quicker to search than a bundle.
const SHORT_HISTORY: usize = 16;

#[derive(Default)]
pub struct History {
    /// Each entry's bundle, as a mark, and its place there.
    entries: VecDeque<(u64, usize)>,
    /// How many are in the leader's order.
    adopted: usize,
    /// The path through all of them, unless it has to be worked out again.
    tip: Option<Path>,
}

/// The path that goes on from `path` to an entry of the bundle with this mark.
pub fn extend(path: Path, mark: u64) -> Path {
    // SplitMix64's finalizer, which is one to one.
    let mut bits = path.0 ^ mark.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    Path(bits ^ bits >> 31)
}

impl<S> Open<'_, S, History> {
    /// Puts an entry last.
    pub fn append(&mut self, id: BundleId, entry: usize) {
        self.lane.entries.push_back((mark(id), entry));
        self.lane.tip = self.lane.tip.map(|tip| extend(tip, mark(id)));
    }

    /// The path to the last entry.
    pub fn tip(&mut self) -> Path {
        let History { entries, adopted, tip } = self.lane;
        let marks = entries.range(*adopted..).map(|(mark, _)| *mark);
        *tip.get_or_insert_with(|| marks.fold(*self.memo, extend))
    }

    /// Moves an entry to the end of the leader's order.
    pub fn adopt(&mut self, id: BundleId) {
        let History { entries, adopted, tip } = self.lane;
        let Some(skipped) = entries.range(*adopted..).position(|(other, _)| *other == mark(id))
        else {
            return;
        };
        for position in (*adopted..*adopted + skipped).rev() {
            entries.swap(position, position + 1);
            *tip = None;
        }
        *adopted += 1;
        (*self.mark, *self.memo) = (mark(id), extend(*self.memo, mark(id)));
    }
}

impl History {
    /// The entries in the leader's order.
    pub fn adopted(&self) -> impl Iterator<Item = (BundleId, usize)> {
        self.entries.range(..self.adopted).map(|&(mark, entry)| (marked(mark), entry))
    }

    pub fn take_adopted(&mut self) -> Option<(BundleId, usize)> {
        self.adopted = self.adopted.checked_sub(1)?;
        self.entries.pop_front().map(|(mark, entry)| (marked(mark), entry))
    }
}

impl Recycle for History {
    fn clear(&mut self) {
        self.tip = None;
    }
}

/// A shard's mark names the last entry in the leader's order, and its memo is the path to that.
impl Lane for History {
    type Progress = Tally;
    type Memo = Path;

    fn is_idle(&self, _mark: u64) -> bool {
        self.entries.is_empty()
    }

    fn has_reached(&self, bundles: &Bundles<Tally>, shard: ShardId, _: u64, mark: u64) -> bool {
        if self.entries.len() > SHORT_HISTORY {
            return bundles.is_executed(marked(mark), shard);
        }
        bundles.has_received(marked(mark)) && self.entries.iter().all(|(other, _)| *other != mark)
    }

    fn read_index(&self, marks: &mut Vec<u64>) {
        let mut origins = 0u128;
        for &(mark, _) in self.entries.range(self.adopted..).rev() {
            let origin = 1 << marked(mark).node;
            if origins & origin == 0 {
                origins |= origin;
                marks.push(mark);
            }
        }
    }
}
