//! Items in order of id, packed many to a record: a stream's entries, and its pending lists.
//!
//! A block's tail is an id that none of its items is below. Its body is a [`Summary`] and the items. An
//! item is its id's time less the block's, its sequence, twice the length of its values, plus one if its
//! names are not the summary's, the values, and then any names of its own as a string.
//!
//! Where blocks end is saved, so approximate trimming does the same on every replica.

use std::iter::{from_fn, successors};

use super::records::{Records, Shelf};
use super::{Id, Stream};
use crate::store::encoding::{List, Operand, packed};
use crate::store::types::ValueType;

/// As in Redis's default settings.
pub(in crate::store) const BLOCK_ITEMS: u64 = 100;
const BLOCK_BYTES: usize = 4096;

/// What an item and a field weigh besides their bytes: more than what frames them in a reply.
pub(in crate::store) const ITEM_WEIGHT: usize = 64;
const FIELD_WEIGHT: usize = 20;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Item<'a> {
    pub id: Id,
    pub names: List<'a>,
    /// For an entry, a [`List`] with a value for each name.
    pub values: &'a [u8],
}

impl<'a> Item<'a> {
    pub fn fields(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        self.names.iter().zip(List(self.values).iter())
    }

    pub fn weight(self) -> usize {
        ITEM_WEIGHT + self.bytes() + FIELD_WEIGHT * self.names.iter().count()
    }

    fn bytes(self) -> usize {
        self.names.0.len() + self.values.len()
    }
}

packed! {
    struct Summary<'a> {
        count: u64,
        /// Of its items.
        weight: u64,
        /// No item is above it.
        last: Id,
        /// Most entries have the names of their neighbours.
        names: &'a [u8],
    }
}

#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub first: Id,
    pub summary: Summary<'a>,
    items: &'a [u8],
}

impl<'a> Block<'a> {
    #[inline]
    pub fn read((tail, mut body): (&[u8], &'a [u8])) -> Option<Self> {
        Some(Self { first: Id::from_bytes(tail)?, summary: Summary::read(&mut body)?, items: body })
    }

    /// An empty block to put this item in.
    fn starting_with(item: Item<'a>) -> Self {
        let summary = Summary { count: 0, weight: 0, last: item.id, names: item.names.0 };
        Self { first: item.id, summary, items: &[] }
    }

    pub fn weight(self) -> usize {
        self.summary.weight as usize + self.summary.names.len()
    }

    pub fn iter(mut self) -> impl Iterator<Item = Item<'a>> {
        from_fn(move || self.take())
    }

    pub fn is_sound(mut self) -> bool {
        let (mut count, mut weight, mut floor) = (0, 0, Some(self.first));
        while !self.items.is_empty() {
            let in_order = |item: &Item<'_>| floor.is_some_and(|floor| floor <= item.id);
            let Some(item) = self.take().filter(in_order) else { return false };
            if item.id > self.summary.last {
                return false;
            }
            (count, weight, floor) = (count + 1, weight + item.weight() as u64, item.id.next());
            if count > 2 * BLOCK_ITEMS {
                return false;
            }
        }
        count > 0 && (count, weight) == (self.summary.count, self.summary.weight)
    }

    #[inline]
    fn take(&mut self) -> Option<Item<'a>> {
        let (later_ms, sequence, shape) = <(u64, u64, u64)>::read(&mut self.items)?;
        let id = Id { ms: self.first.ms.checked_add(later_ms)?, sequence };
        let values = self.items.split_off(..usize::try_from(shape / 2).ok()?)?;
        let names =
            if shape % 2 == 1 { Operand::read(&mut self.items)? } else { self.summary.names };
        Some(Item { id, names: List(names), values })
    }

    /// Whether it can take this item, and be within so many times its limits.
    fn has_room(self, item: Item<'_>, times: u64) -> bool {
        let bytes = self.summary.names.len() + self.items.len() + item.bytes();
        self.summary.count < times * BLOCK_ITEMS && bytes <= times as usize * BLOCK_BYTES
    }

    /// Its body without the items in a span of ids, and with `new` in their place; and how many went.
    fn splice(mut self, (start, end): (Id, Id), new: Option<Item<'_>>) -> (Vec<u8>, u64) {
        let (all, mut summary, mut removed) = (self.items, self.summary, 0);
        let (mut before, mut after) = (all, &all[all.len()..]);
        if start <= summary.last {
            (before, after) = (&[], all);
            while let Some(item) = self.take().filter(|item| item.id <= end) {
                after = self.items;
                if item.id < start {
                    before = &all[..all.len() - after.len()];
                } else {
                    (removed, summary.weight) =
                        (removed + 1, summary.weight - item.weight() as u64);
                }
            }
        }
        summary.count -= removed;
        if let Some(new) = new {
            summary.count += 1;
            summary.weight += new.weight() as u64;
            summary.last = summary.last.max(new.id);
        }
        let added_bytes = new.map_or(0, Item::bytes);
        let mut body = Vec::with_capacity(80 + summary.names.len() + all.len() + added_bytes);
        summary.write(&mut body);
        body.extend_from_slice(before);
        if let Some(Item { id, names, values }) = new {
            let has_own_names = names.0 != summary.names;
            let shape = 2 * values.len() as u64 + u64::from(has_own_names);
            (id.ms - self.first.ms, id.sequence, shape).write(&mut body);
            body.extend_from_slice(values);
            has_own_names.then(|| names.write(&mut body));
        }
        body.extend_from_slice(after);
        (body, removed)
    }

    /// Its first id, and its body with this item in place of any that has its id.
    fn with(self, item: Item<'_>) -> (Id, Vec<u8>) {
        (self.first, self.splice((item.id, item.id), Some(item)).0)
    }

    /// The same, as several full blocks.
    fn split_with(self, new: Item<'_>) -> Vec<(Id, Vec<u8>)> {
        let (below, above) =
            (self.iter().filter(|it| it.id < new.id), self.iter().filter(|it| it.id > new.id));
        let mut blocks: Vec<(Id, Vec<u8>)> = Vec::new();
        for item in below.chain([new]).chain(above) {
            let open =
                blocks.last().and_then(|(first, body)| Block::read((&first.to_bytes(), body)));
            let open = open.filter(|block| block.has_room(item, 1));
            let filled = open.unwrap_or(Block::starting_with(item)).with(item);
            blocks.truncate(blocks.len() - usize::from(open.is_some()));
            blocks.push(filled);
        }
        blocks
    }
}

impl<'a> Records<'a> {
    /// The block where this id would be.
    fn block(self, shelf: Shelf, id: Id) -> Option<Block<'a>> {
        Block::read(self.last_until(shelf, &id.to_bytes())?)
    }

    /// The blocks that may have items in a span of ids. Both of its ends are in it.
    pub(super) fn blocks(
        self,
        shelf: Shelf,
        (start, end): (Id, Id),
    ) -> impl Iterator<Item = Block<'a>> {
        let first = if start == Id::MIN { None } else { self.block(shelf, start) };
        // Most spans end in their first block, so the others are sought only when they are needed.
        let from = match first {
            Some(block) => block.summary.last.max(start).next(),
            None => Some(start),
        };
        let later = from.filter(|from| *from <= end).into_iter();
        let later =
            later.flat_map(move |from| self.on(shelf, &from.to_bytes()).map_while(Block::read));
        first.into_iter().chain(later).take_while(move |block| block.first <= end)
    }

    pub(super) fn items(
        self,
        shelf: Shelf,
        (start, end): (Id, Id),
    ) -> impl Iterator<Item = Item<'a>> {
        let blocks = self.blocks(shelf, (start, end)).filter(move |it| it.summary.last >= start);
        // No id comes twice, even from blocks that were restored to overlap.
        let mut floor = Some(start);
        blocks.flat_map(Block::iter).take_while(move |item| item.id <= end).filter(move |item| {
            floor.take_if(|floor| *floor <= item.id).inspect(|_| floor = item.id.next()).is_some()
        })
    }

    pub(super) fn items_backward(
        self,
        shelf: Shelf,
        (start, end): (Id, Id),
    ) -> impl Iterator<Item = Item<'a>> {
        let blocks =
            successors(self.block(shelf, end), move |it| self.block(shelf, it.first.previous()?));
        let items = blocks.flat_map(|block| Vec::from_iter(block.iter()).into_iter().rev());
        items.skip_while(move |item| item.id > end).take_while(move |item| item.id >= start)
    }

    pub(super) fn item(self, shelf: Shelf, id: Id) -> Option<Item<'a>> {
        let block = self.block(shelf, id).filter(|block| block.summary.last >= id)?;
        block.iter().find(|item| item.id >= id).filter(|item| item.id == id)
    }
}

/// How many items and blocks went.
#[derive(Clone, Copy, Default)]
pub(super) struct Removed {
    pub items: u64,
    pub blocks: u64,
}

impl Stream {
    /// Adds an item, in place of any with its id. Returns how many blocks that added.
    pub(super) fn put_item(&mut self, shelf: Shelf, item: Item<'_>) -> u64 {
        let old = self.view().block(shelf, item.id);
        let old = old.filter(|block| item.id <= block.summary.last || block.has_room(item, 1));
        // A block that is filled from within grows to twice its limits, so that it seldom splits.
        if let Some(full) = old.filter(|block| !block.has_room(item, 2)) {
            let (first, blocks) = (full.first, full.split_with(item));
            self.set_block(shelf, first, None);
            blocks.iter().for_each(|(first, body)| self.set_block(shelf, *first, Some(body)));
            return blocks.len() as u64 - 1;
        }
        let (is_new, (first, body)) =
            (old.is_none(), old.unwrap_or(Block::starting_with(item)).with(item));
        self.set_block(shelf, first, Some(&body));
        is_new.into()
    }

    pub(super) fn remove_items(&mut self, shelf: Shelf, (start, end): (Id, Id)) -> Removed {
        let (mut removed, mut changes) = (Removed::default(), Vec::new());
        for block in self.view().blocks(shelf, (start, end)) {
            let (body, items) = match block.summary {
                Summary { count, last, .. } if start <= block.first && last <= end => {
                    (Vec::new(), count)
                }
                _ => block.splice((start, end), None),
            };
            let is_emptied = items == block.summary.count;
            removed.items += items;
            removed.blocks += u64::from(is_emptied);
            changes.extend((items > 0).then_some((block.first, (!is_emptied).then_some(body))));
        }
        changes.iter().for_each(|(first, body)| self.set_block(shelf, *first, body.as_deref()));
        removed
    }

    fn set_block(&mut self, shelf: Shelf, first: Id, body: Option<&[u8]>) {
        self.set(&shelf.name(&first.to_bytes()), body);
    }
}
