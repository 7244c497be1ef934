//! The sparse map of shards: each one's slot counter and state, side by side.
//!
//! A page covers 256 ids with a bitmap and a dense array in id order. So a shard costs its own
//! size and little more, a lookup touches one page and one element, no growth moves more than a
//! page, and a checkpoint or a scan can stop and go on from any id.

use kcensus_codec::ids::Slot;
use smallvec::SmallVec;

use super::prefetch::{Ahead, BLOCK, in_bursts, prefetch, prefetch_each};
use crate::ShardId;

const PAGE_IDS: usize = 256;
const GROUP_PAGES: usize = 256;

#[derive(Clone, Debug, Default, Hash)]
pub struct Shard<S, W> {
    /// The first slot that is not applied.
    pub next: Slot,
    /// The protocol's handle on whatever is under way here.
    pub work: W,
    pub state: S,
}

#[derive(Clone, Debug)]
#[repr(align(64))]
struct Page<S, W> {
    present: [u64; PAGE_IDS / 64],
    /// How many shards the earlier words of the bitmap hold.
    before: [u8; PAGE_IDS / 64],
    shards: Vec<Shard<S, W>>,
}

impl<S, W> Page<S, W> {
    const EMPTY: Self = Self { present: [0; _], before: [0; _], shards: Vec::new() };

    /// Where `id` is in the array, or where it would go.
    #[inline]
    fn find(&self, id: ShardId) -> Result<usize, usize> {
        let (word, bit) = word_and_bit(id);
        let rank = (self.present[word] & (bit - 1)).count_ones() as usize;
        let position = usize::from(self.before[word]) + rank;
        if self.present[word] & bit == 0 { Err(position) } else { Ok(position) }
    }

    #[inline]
    fn get(&self, id: ShardId) -> Option<&Shard<S, W>> {
        self.shards.get(self.find(id).ok()?)
    }

    /// Records that `id` was added or removed.
    fn flip(&mut self, id: ShardId) {
        let (word, bit) = word_and_bit(id);
        self.present[word] ^= bit;
        let change = if self.present[word] & bit == 0 { -1 } else { 1 };
        for before in &mut self.before[word + 1..] {
            *before = before.wrapping_add_signed(change);
        }
    }

    fn offsets(&self) -> impl Iterator<Item = usize> + use<S, W> {
        let words = self.present.into_iter().enumerate();
        words.flat_map(|(word, bits)| {
            super::ReplicaSet(bits).iter().map(move |bit| word * 64 + bit.index())
        })
    }
}

#[inline]
fn word_and_bit(id: ShardId) -> (usize, u64) {
    let offset = id.0 as usize % PAGE_IDS;
    (offset / 64, 1 << (offset % 64))
}

#[inline]
fn group_and_page(id: ShardId) -> (usize, usize) {
    let page = id.0 as usize / PAGE_IDS;
    (page / GROUP_PAGES, page % GROUP_PAGES)
}

#[derive(Clone, Debug)]
pub struct Shards<S, W> {
    /// Each group grows to its highest page in use.
    groups: Vec<Vec<Page<S, W>>>,
}

impl<S, W> Default for Shards<S, W> {
    fn default() -> Self {
        Self { groups: Vec::new() }
    }
}

impl<S: Default, W: Default> Shards<S, W> {
    #[inline(always)]
    pub fn get(&self, id: ShardId) -> Option<&Shard<S, W>> {
        self.page_of(id)?.get(id)
    }

    /// The first slot of `id` that is not applied.
    #[inline]
    pub fn next(&self, id: ShardId) -> Slot {
        self.get(id).map_or(Slot(0), |shard| shard.next)
    }

    /// The shard, made empty if there was none.
    #[inline(always)]
    pub fn entry(&mut self, id: ShardId) -> &mut Shard<S, W> {
        let position = match self.page_of(id).map(|page| page.find(id)) {
            Some(Ok(position)) => position,
            _ => self.insert(id),
        };
        let (group, page) = group_and_page(id);
        &mut self.groups[group][page].shards[position]
    }

    /// Adds an empty shard, and returns its place in its page.
    #[cold]
    fn insert(&mut self, id: ShardId) -> usize {
        let page = self.page(id);
        let (Ok(position) | Err(position)) = page.find(id);
        if page.shards.len() == page.shards.capacity() {
            page.shards.reserve_exact(1 + page.shards.len() / 16);
        }
        page.shards.insert(position, Shard::default());
        page.flip(id);
        position
    }

    /// Only for a shard that has applied no slot: a counter must not be forgotten by itself.
    pub fn remove(&mut self, id: ShardId) {
        let page = self.page(id);
        if let Ok(position) = page.find(id) {
            page.shards.remove(position);
            page.flip(id);
        }
    }

    /// Removes the shards that `keep` turns down, and gives back their memory.
    pub fn retain(&mut self, mut keep: impl FnMut(ShardId, &mut Shard<S, W>) -> bool) {
        for (group, pages) in self.groups.iter_mut().enumerate() {
            for (page, number) in pages.iter_mut().zip(group * GROUP_PAGES..) {
                let all = std::mem::replace(page, Page::EMPTY);
                for (offset, mut shard) in all.offsets().zip(all.shards) {
                    let id = ShardId((number * PAGE_IDS + offset) as u32);
                    if keep(id, &mut shard) {
                        page.shards.push(shard);
                        page.flip(id);
                    }
                }
                page.shards.shrink_to_fit();
            }
            if pages.iter().all(|page| page.shards.is_empty()) {
                *pages = Vec::new();
            }
        }
    }

    /// Starts loading some shards into the cache, a block at a time: first their pages, then themselves.
    /// `then` is shown each once it should be here, to load what it points to.
    #[inline(always)]
    pub fn prefetch_all(
        &self,
        mut ids: impl Iterator<Item = ShardId>,
        then: impl Fn(&Shard<S, W>),
    ) {
        loop {
            let block = ids
                .by_ref()
                .take(BLOCK)
                .map(|id| (id, self.page_of(id).inspect(|it| prefetch(*it))));
            let pages: SmallVec<[_; BLOCK]> = block.collect();
            let found: SmallVec<[_; BLOCK]> =
                pages.iter().filter_map(|(id, page)| (*page)?.get(*id)).collect();
            found.iter().copied().for_each(prefetch::<Shard<S, W>>);
            found.into_iter().for_each(&then);
            if pages.len() < BLOCK {
                return;
            }
        }
    }

    /// The same for the shards that a pass will soon come to, at each of its steps.
    #[inline(always)]
    pub fn prefetch<T>(
        &self,
        ahead: &Ahead<'_, T>,
        id: impl Fn(&T) -> ShardId,
        then: impl Fn(&Shard<S, W>),
    ) {
        if ahead.is_due() {
            let find = |item: &T| self.get(id(item));
            ahead.by(2).filter_map(|item| self.page_of(id(item))).for_each(prefetch);
            prefetch_each(ahead.by(1).filter_map(find));
            in_bursts(ahead.by(0).filter_map(find), then);
        }
    }

    /// The shards from `start` on, in order of id.
    pub fn iter_from(&self, start: ShardId) -> impl Iterator<Item = (ShardId, &Shard<S, W>)> {
        let (first_group, first_page) = group_and_page(start);
        let pages =
            self.groups.iter().enumerate().skip(first_group).flat_map(move |(group, pages)| {
                let skipped = if group == first_group { first_page } else { 0 };
                pages.iter().zip(group * GROUP_PAGES..).skip(skipped)
            });
        let shards =
            pages.filter(|(page, _)| !page.shards.is_empty()).flat_map(|(page, number)| {
                let ids =
                    page.offsets().map(move |offset| ShardId((number * PAGE_IDS + offset) as u32));
                ids.zip(&page.shards)
            });
        shards.skip_while(move |(id, _)| *id < start)
    }

    #[inline]
    fn page_of(&self, id: ShardId) -> Option<&Page<S, W>> {
        let (group, page) = group_and_page(id);
        self.groups.get(group)?.get(page)
    }

    fn page(&mut self, id: ShardId) -> &mut Page<S, W> {
        let (group, page) = group_and_page(id);
        if self.groups.len() <= group {
            self.groups.resize_with(group + 1, Vec::new);
        }
        let pages = &mut self.groups[group];
        if pages.len() <= page {
            pages.reserve_exact((page + 1).next_power_of_two() - pages.len());
            pages.resize_with(page + 1, || Page::EMPTY);
        }
        &mut pages[page]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn behaves_as_an_ordered_map() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut shards, mut model) = (Shards::<u32, ()>::default(), BTreeMap::new());
        for step in 0..20_000 {
            let spread = [256, 70_000, ShardId::COUNT][step as usize % 3];
            let id = ShardId(random.random_range(0..spread));
            if random.random_ratio(1, 20) {
                shards.remove(id);
                model.remove(&id);
            } else {
                shards.entry(id).state = step;
                model.insert(id, step);
            }
            let probe = ShardId(random.random_range(0..spread));
            assert_eq!(shards.get(probe).map(|shard| &shard.state), model.get(&probe));
            let after = shards.iter_from(probe).map(|(id, shard)| (id, shard.state));
            assert!(
                after.take(3).eq(model.range(probe..).map(|(id, state)| (*id, *state)).take(3))
            );
        }
        assert_eq!(shards.iter_from(ShardId(0)).count(), model.len());
    }
}
