//! The shards of a command that finds out which it needs as it runs, and the means to undo it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Place;
use std::mem;

use super::shard::Shard;
use crate::store::{Store, shard_of};
use crate::{Rest, ShardId};

/// How many keys one command may walk over before it is refused another walk. It takes a few seconds.
const MAX_WORK: u64 = 1 << 25;
/// The same for its effort.
const MAX_EFFORT_BYTES: usize = 1 << 31;
/// The effort of passing over a shard that is held.
const HELD_BYTES: usize = 16;
/// Passing over this many ids costs as much as a key.
const IDS_PER_KEY: u32 = 4096;

/// A shard's version, less this many bits, is a time that its scripts have seen. It is near zero if they
/// never asked, and so no shard needs room for a clock.
const CLOCK_SHIFT: u32 = 12;

/// The shards that were not named. They are there only with everything lent.
pub(in crate::store) type Others<'a> = Option<&'a dyn Rest<Store>>;

pub(in crate::store) struct Holdings {
    held: BTreeMap<ShardId, Held>,
    /// Without one, all the command's keys are on the only shard that it names.
    seed: Option<u64>,
    only: Option<ShardId>,
    has_strayed: Cell<bool>,
    work: Cell<u64>,
    /// What the command has copied or compared, which neither its reply nor the store's growth shows.
    effort_bytes: Cell<usize>,
    /// Once the store is cleared, what was in the shards that have been taken since.
    cleared: Option<Vec<(ShardId, Shard)>>,
    /// Shards as they were before their first change after a mark.
    journal: Vec<(ShardId, Shard)>,
    open_marks: u32,
    /// Moves on whenever a shard's next change needs the journal again.
    epoch: u64,
}

struct Held {
    shard: Shard,
    /// What it has once the command has changed it.
    version: u64,
    journaled_epoch: u64,
}

impl Held {
    fn new(shard: Shard) -> Self {
        Self { version: Shard::next_version(shard.version()), shard, journaled_epoch: 0 }
    }

    /// Whether this is its first change in an epoch.
    fn enter(&mut self, epoch: u64) -> bool {
        mem::replace(&mut self.journaled_epoch, epoch) != epoch
    }
}

/// A point that the shards can be taken back to.
pub(super) struct Mark {
    journaled: usize,
    was_cleared: bool,
}

impl Holdings {
    pub fn new(named: impl Iterator<Item = (ShardId, Shard)>, seed: Option<u64>) -> Self {
        let mut held = BTreeMap::new();
        named.for_each(|(id, shard)| _ = held.insert(id, Held::new(shard)));
        Self {
            only: held.keys().next().copied().filter(|_| held.len() == 1),
            held,
            seed,
            has_strayed: Cell::new(false),
            work: Cell::new(0),
            effort_bytes: Cell::new(0),
            cleared: None,
            journal: Vec::new(),
            open_marks: 0,
            epoch: 0,
        }
    }

    /// In order of id.
    pub fn into_shards(self) -> impl Iterator<Item = (ShardId, Shard)> {
        self.held.into_iter().map(|(id, held)| (id, held.shard))
    }

    pub fn has_strayed(&self) -> bool {
        self.has_strayed.get()
    }

    pub fn has_cleared(&self) -> bool {
        self.cleared.is_some()
    }

    pub(super) fn id_of(&self, key: &[u8]) -> Option<ShardId> {
        self.seed.map(|seed| shard_of(seed, key)).or(self.only)
    }

    /// Passes on what is there only with everything lent. Without it, the command has strayed.
    pub(super) fn need<T>(&self, others: Option<T>) -> Option<T> {
        self.has_strayed.update(|has_strayed| has_strayed || others.is_none());
        others
    }

    pub(super) fn get<'a>(&'a self, others: Others<'a>, id: ShardId) -> Option<&'a Shard> {
        match self.held.get(&id) {
            Some(held) => Some(&held.shard),
            None => self.need(others)?.get(id).filter(|_| !self.has_cleared()),
        }
    }

    /// `take` gives a shard that is not held yet, if everything is lent.
    pub(super) fn get_mut(
        &mut self,
        id: ShardId,
        take: impl FnOnce() -> Option<Shard>,
    ) -> Option<(&mut Shard, u64)> {
        let held = match self.held.entry(id) {
            Place::Occupied(place) => place.into_mut(),
            Place::Vacant(place) => {
                let Some(mut shard) = take() else {
                    self.has_strayed.set(true);
                    return None;
                };
                if let Some(cleared) = &mut self.cleared {
                    cleared.push((id, mem::take(&mut shard)));
                }
                place.insert(Held::new(shard))
            }
        };
        if self.open_marks > 0 && held.enter(self.epoch) {
            self.journal.push((id, held.shard.clone()));
        }
        Some((&mut held.shard, held.version))
    }

    /// The stamp, or any later time that a writer of these shards has seen. Those that it changes remember it.
    pub(super) fn read_clock(&mut self, now_ms: u64, scratch: &mut Vec<u8>) -> u64 {
        self.exert(self.held.len() * HELD_BYTES);
        let time_ms = self.held.values().map(|it| it.version >> CLOCK_SHIFT).fold(now_ms, u64::max);
        for held in self.held.values_mut().filter(|it| it.version >> CLOCK_SHIFT < time_ms) {
            let has_changed = held.shard.version() == held.version;
            held.version = time_ms.saturating_mul(1 << CLOCK_SHIFT);
            if has_changed {
                held.shard.note_removal(held.version, scratch);
            }
        }
        time_ms
    }

    /// Counts the work of a walk. Returns whether the command may still make one.
    pub(super) fn charge(&self, keys: u64) -> bool {
        self.work.replace(self.work.get().saturating_add(keys)) < MAX_WORK
            && self.effort_bytes() < MAX_EFFORT_BYTES
    }

    /// Counts effort. Returns whether the command may go on with a walk.
    pub(super) fn exert(&self, bytes: usize) -> bool {
        self.effort_bytes.update(|sum| sum.saturating_add(bytes));
        self.effort_bytes() < MAX_EFFORT_BYTES
    }

    pub(super) fn effort_bytes(&self) -> usize {
        self.effort_bytes.get()
    }

    /// The shards from `first` on that hold anything, in order of id.
    pub(super) fn iter_from<'a>(
        &'a self,
        others: &'a dyn Rest<Store>,
        first: ShardId,
    ) -> impl Iterator<Item = (ShardId, &'a Shard)> {
        let mut held = self.held.range(first..).map(|(id, held)| (*id, &held.shard)).peekable();
        let mut others = others.iter_from(first).take_while(|_| !self.has_cleared()).peekable();
        let merged = std::iter::from_fn(move || {
            let is_first = |own: &(ShardId, _)| others.peek().is_none_or(|other| own.0 < other.0);
            held.next_if(is_first).or_else(|| others.next())
        });
        let (mut shards, mut reached) = (merged.filter(|it| !it.1.is_empty()), first.number());
        std::iter::from_fn(move || {
            let next = shards.next();
            let number = next.map_or(ShardId::COUNT, |it| it.0.number());
            self.charge(u64::from(1 + (number - mem::replace(&mut reached, number)) / IDS_PER_KEY));
            next
        })
    }

    /// Empties the shards that are held. The engine drops the others.
    pub(super) fn clear(&mut self) {
        self.exert(self.held.len() * HELD_BYTES);
        for (id, held) in &mut self.held {
            let shard = mem::take(&mut held.shard);
            if self.open_marks > 0 && held.enter(self.epoch) {
                self.journal.push((*id, shard));
            }
        }
        self.cleared.get_or_insert_default();
    }

    pub(super) fn mark(&mut self) -> Mark {
        (self.open_marks, self.epoch) = (self.open_marks + 1, self.epoch + 1);
        Mark { journaled: self.journal.len(), was_cleared: self.has_cleared() }
    }

    /// Ends the latest mark.
    pub(super) fn keep(&mut self) {
        self.open_marks -= 1;
        if self.open_marks == 0 {
            self.journal.clear();
        }
    }

    pub(super) fn undo(&mut self, mark: Mark) {
        let cleared = self.cleared.take_if(|_| !mark.was_cleared).into_iter().flatten();
        for (id, shard) in self.journal.drain(mark.journaled..).rev() {
            self.held.entry(id).and_modify(|held| held.shard = shard);
        }
        self.held.extend(cleared.map(|(id, shard)| (id, Held::new(shard))));
        self.epoch += 1;
        self.keep();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flushes_journal_a_shard_once_for_each_mark() {
        let mut holdings = Holdings::new((0..9).map(|id| (ShardId::new(id), Shard::BLANK)), None);
        for marks in 1..3 {
            holdings.mark();
            for _ in 0..100 {
                holdings.clear();
                holdings.get_mut(ShardId::new(0), || None).unwrap();
            }
            assert_eq!(holdings.journal.len(), 9 * marks);
        }
        assert_eq!(holdings.effort_bytes(), 200 * 9 * HELD_BYTES);
    }
}
