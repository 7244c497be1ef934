//! A stream's entries, and the counters that follow them.

use super::blocks::Item;
use super::records::{Kind, Records, Shelf};
use super::{ALL, Id, Stream};
use crate::store::encoding::{packed, tagged};
use crate::store::types::ValueType;

const HEAD: Shelf = Shelf(Kind::Head, 0);
const ENTRIES: Shelf = Shelf(Kind::Entries, 0);

/// How many blocks a forecast looks at.
const FORESEEN_BLOCKS: usize = 16;

packed! {
    #[derive(Default)]
    struct Head {
        length: u64,
        /// Of entries.
        blocks: u64,
        /// The next entry's id is above it.
        last: Id,
        /// The highest that `XDEL` removed.
        max_deleted: Id,
        /// How many entries it ever had.
        added: u64,
        groups: u64,
        /// The last number that a group or a consumer got.
        numbered: u64,
        /// No entry weighs more.
        heaviest: u64,
    }
}

tagged! {
    /// What trimming leaves.
    enum Keep {
        0 => Newest { count: u64 },
        1 => From { id: Id },
    }
}

packed! {
    struct Trim {
        keep: Keep,
        /// If it is approximate, and so takes whole blocks, the most entries that it removes.
        limit: Option<u64>,
    }
}

impl<'a> Records<'a> {
    pub fn head(self) -> Head {
        self.get(HEAD, &[]).unwrap_or_default()
    }

    pub fn entry(self, id: Id) -> Option<Item<'a>> {
        self.item(ENTRIES, id)
    }

    /// Both ends of the span are in it.
    pub fn entries(self, span: (Id, Id)) -> impl Iterator<Item = Item<'a>> {
        self.items(ENTRIES, span)
    }

    pub fn entries_backward(self, span: (Id, Id)) -> impl Iterator<Item = Item<'a>> {
        self.items_backward(ENTRIES, span)
    }

    /// Of the oldest entry, or 0-0.
    pub fn first_id(self) -> Id {
        self.entries(ALL).next().map_or(Id::MIN, |entry| entry.id)
    }

    /// At least what `count` entries of a span weigh, at a cost that does not grow with either.
    pub fn weight_bound(self, span: (Id, Id), count: u64) -> usize {
        let mut blocks = self.blocks(ENTRIES, span);
        let near = blocks.by_ref().take(FORESEEN_BLOCKS).map(|block| block.summary.weight).sum();
        let all = if blocks.next().is_none() { near } else { u64::MAX };
        all.min(count.saturating_mul(self.head().heaviest)) as usize
    }

    /// The id up to which trimming removes entries, if it removes any.
    pub fn excess(self, Trim { keep, limit }: Trim) -> Option<Id> {
        let mut spare = match keep {
            Keep::Newest { count } => self.head().length.checked_sub(count).filter(|it| *it > 0)?,
            Keep::From { .. } => u64::MAX,
        };
        spare = spare.min(limit.unwrap_or(u64::MAX));
        let is_old = |id| !matches!(keep, Keep::From { id: oldest } if id >= oldest);
        let mut end = None;
        for block in self.blocks(ENTRIES, ALL) {
            if block.summary.count > spare || !is_old(block.summary.last) {
                let some = block.iter().take(if limit.is_none() { spare as usize } else { 0 });
                return some.map(|entry| entry.id).take_while(|id| is_old(*id)).last().or(end);
            }
            (spare, end) = (spare - block.summary.count, Some(block.summary.last));
        }
        end
    }
}

impl Stream {
    pub fn change_head<R>(&mut self, change: impl FnOnce(&mut Head) -> R) -> R {
        let mut head = self.view().head();
        let result = change(&mut head);
        self.put(HEAD, &[], head);
        result
    }

    /// Its id must be above the last one.
    pub fn append(&mut self, entry: Item<'_>) {
        let blocks = self.put_item(ENTRIES, entry);
        self.change_head(|head| {
            head.length = head.length.saturating_add(1);
            head.added = head.added.saturating_add(1);
            head.blocks = head.blocks.saturating_add(blocks);
            head.heaviest = head.heaviest.max(entry.weight() as u64);
            head.last = entry.id;
        });
    }

    /// Returns whether the entry was there.
    pub fn delete(&mut self, id: Id) -> bool {
        self.remove_entries((id, id), id) > 0
    }

    /// Removes the entries up to this id, and returns how many they were.
    pub fn trim(&mut self, end: Id) -> u64 {
        self.remove_entries((Id::MIN, end), Id::MIN)
    }

    fn remove_entries(&mut self, span: (Id, Id), deleted: Id) -> u64 {
        let removed = self.remove_items(ENTRIES, span);
        if removed.items > 0 {
            self.change_head(|head| {
                head.length = head.length.saturating_sub(removed.items);
                head.blocks = head.blocks.saturating_sub(removed.blocks);
                head.max_deleted = head.max_deleted.max(deleted);
            });
        }
        removed.items
    }
}
