//! Where shards lie in memory, and all of the core's prefetching. It knows nothing of the protocol.
//!
//! Every shard has a slot counter and a state. The few with something under way also have an item in
//! a [`Column`], which belongs to the owner of that work.

mod column;
mod pool;

use std::ops::Range;

pub use column::{Column, Work};
use hashbrown::hash_map::Entry;
use kcensus_codec::ids::Slot;
pub use pool::{ByHandle, Handle, Pool, QuickMap, QuickSet};
use smallvec::SmallVec;

pub use crate::protocol::SmallDeque;
use crate::protocol::{self, BLOCK, Shards};
use crate::{Read, ShardId, StateMachine};

pub type Shard<S> = protocol::Shard<S, ()>;

/// The columns that there are.
pub const OPEN_SLOTS: usize = 0;
pub const CLAIMS: usize = 1;

const WALK_AHEAD: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct ShardTable<S> {
    shards: Shards<S, ()>,
    /// Apart from the shards, since few have any and it would be a fifth of each one's size.
    work: QuickMap<ShardId, Work>,
    floor: Floor,
    /// How many bytes of the next slot's parts have run, for the shards that are in the middle of one.
    done: QuickMap<ShardId, u32>,
}

/// A slot that every shard's log has reached, whatever its own counter says. So raising it moves all
/// logs at once, and lets the counters below it be forgotten.
#[derive(Clone, Copy, Debug, Default)]
pub struct Floor(pub Slot);

impl Floor {
    /// The first slot that is not applied, of a shard with this counter.
    #[inline]
    pub fn lift(self, id: ShardId, counter: Slot) -> Slot {
        if id.can_be_lent() { counter.max(self.0) } else { counter }
    }
}

impl<S: Default> ShardTable<S> {
    #[inline]
    pub fn get(&self, id: ShardId) -> Option<&Shard<S>> {
        self.shards.get(id)
    }

    /// The shard, made empty if there was none. Only the executor changes its counter and its state.
    #[inline]
    pub fn entry(&mut self, id: ShardId) -> &mut Shard<S> {
        self.shards.entry(id)
    }

    /// The first slot of the shard that is not applied.
    #[inline]
    pub fn next(&self, id: ShardId) -> Slot {
        self.floor.lift(id, self.shards.next(id))
    }

    /// The same, with the shard's work.
    #[inline]
    pub fn locate(&self, id: ShardId) -> (Slot, Work) {
        (self.next(id), self.work(id))
    }

    #[inline]
    pub fn floor(&self) -> Floor {
        self.floor
    }

    pub fn raise_floor(&mut self, floor: Slot) {
        assert!(self.floor.0 <= floor, "a log only moves forward");
        self.floor = Floor(floor);
    }

    #[inline]
    pub fn done(&self, id: ShardId) -> u32 {
        if self.done.is_empty() { 0 } else { self.done.get(&id).copied().unwrap_or(0) }
    }

    #[inline]
    pub fn set_done(&mut self, id: ShardId, bytes: u32) {
        match bytes {
            0 if self.done.is_empty() => {}
            0 => _ = self.done.remove(&id),
            _ => _ = self.done.insert(id, bytes),
        }
    }

    /// How far the shard's own state has come. Zero if nothing was ever applied to it.
    #[inline]
    pub fn version(&self, id: ShardId) -> (Slot, u32) {
        (self.shards.next(id), self.done(id))
    }

    /// Forgets the counters and states of the shards that `goes` picks. They must be below the floor.
    pub fn forget(&mut self, mut goes: impl FnMut(ShardId, &mut S) -> bool) {
        self.shards.retain(|id, shard| {
            if id.can_be_lent() && shard.next < self.floor.0 && goes(id, &mut shard.state) {
                (shard.next, shard.state) = Default::default();
                self.done.remove(&id);
            }
            shard.next > Slot(0) || self.done.contains_key(&id)
        });
        self.work.shrink_to_fit();
    }

    /// The same for all but a few. Returns what is forgotten, as freeing that takes long.
    pub fn forget_all_but(&mut self, is_kept: impl Fn(ShardId) -> bool) -> Shards<S, ()> {
        let staying = self
            .iter_from(ShardId::default())
            .filter(|(id, shard)| !id.can_be_lent() || shard.next >= self.floor.0 || is_kept(*id));
        let staying: Vec<_> = staying.map(|(id, _)| id).collect();
        let mut all = std::mem::take(&mut self.shards);
        staying.into_iter().for_each(|id| std::mem::swap(self.shards.entry(id), all.entry(id)));
        self.done.retain(|id, _| self.shards.get(*id).is_some());
        self.work.shrink_to_fit();
        all
    }

    #[inline]
    pub fn work(&self, id: ShardId) -> Work {
        self.work.get(&id).copied().unwrap_or_default()
    }

    /// For a column that is about to give the shard an item.
    #[inline]
    pub fn begin_work(&mut self, id: ShardId) -> &mut Work {
        self.work.entry(id).or_default()
    }

    /// For a column that may take its item away. Returns what is left.
    #[inline]
    pub fn end_work(&mut self, id: ShardId, end: impl FnOnce(&mut Work)) -> Work {
        let Entry::Occupied(mut work) = self.work.entry(id) else { return Work::default() };
        end(work.get_mut());
        if *work.get() == Work::default() { work.remove() } else { *work.get() }
    }

    /// The shards from `start` on that have applied some of a slot, in order of id.
    pub fn iter_from(&self, start: ShardId) -> impl Iterator<Item = (ShardId, &Shard<S>)> {
        self.shards
            .iter_from(start)
            .filter(|(id, shard)| shard.next > Slot(0) || self.done(*id) > 0)
    }

    /// Runs a query on the shards as they are.
    #[inline]
    pub fn read<M: StateMachine<Shard = S>>(
        &self,
        machine: &M,
        ids: &[ShardId],
        query: &[u8],
        reply: &mut Vec<u8>,
    ) -> Read {
        match *ids {
            [id] => self.with_state(id, |state| machine.read(state, query, reply)),
            _ => self.with_states(ids, |states| machine.read_across(states, query, reply)),
        }
    }

    /// Shows `look` the shard's state, which is empty if it has none.
    #[inline]
    pub fn with_state<R>(&self, id: ShardId, look: impl FnOnce(&S) -> R) -> R {
        match self.get(id) {
            Some(shard) => look(&shard.state),
            None => look(&S::default()),
        }
    }

    pub fn with_states<R>(&self, ids: &[ShardId], look: impl FnOnce(&[(ShardId, &S)]) -> R) -> R {
        let empty = S::default();
        let states = ids.iter().map(|id| (*id, self.get(*id).map_or(&empty, |shard| &shard.state)));
        look(&states.collect::<SmallVec<[_; 16]>>())
    }

    /// The states of those that hold data.
    pub fn states_from(&self, start: ShardId) -> impl Iterator<Item = (ShardId, &S)> {
        self.iter_from(start)
            .take_while(|(id, _)| id.has_data())
            .map(|(id, shard)| (id, &shard.state))
    }

    /// The shards from `start` on, for a walk that reads their states, which `prefetch_state` loads a few shards ahead.
    pub fn walk_from(
        &self,
        start: ShardId,
        prefetch_state: impl Fn(&S),
    ) -> impl Iterator<Item = (ShardId, &Shard<S>)> {
        let mut ahead = self.iter_from(start).skip(WALK_AHEAD);
        self.iter_from(start).inspect(move |_| {
            ahead.next().into_iter().for_each(|(_, it)| prefetch_state(&it.state))
        })
    }

    /// Removes a shard's item from a column.
    #[inline]
    pub fn release<T: Default, const K: usize>(&mut self, id: ShardId, column: &mut Column<T, K>) {
        self.end_work(id, |work| column.remove(work));
    }

    /// Starts loading some shards into the cache, with their open slots. With many keys the misses would
    /// be most of a command's cost, but a bundle names its shards up front.
    #[inline]
    pub fn prefetch_slots<A: Default>(
        &self,
        ids: impl Iterator<Item = ShardId>,
        slots: &Column<A, OPEN_SLOTS>,
    ) {
        self.shards.prefetch_all(ids.inspect(|id| slots.prefetch(self.work(*id))), |_| {});
    }

    /// Starts loading some shards, and what `prefetch_state` adds.
    #[inline]
    pub fn prefetch_states(&self, ids: impl Iterator<Item = ShardId>, prefetch_state: impl Fn(&S)) {
        self.shards.prefetch_all(ids, |shard| prefetch_state(&shard.state));
    }

    /// The same at each `step` of a pass that takes items off a queue. `ids` gives the shards of some places in that.
    #[inline]
    pub fn prefetch_ahead<I: Iterator<Item = ShardId>>(
        &self,
        step: usize,
        ids: impl FnOnce(Range<usize>) -> I,
        prefetch_state: impl Fn(&S),
    ) {
        if step.is_multiple_of(BLOCK) {
            let places = if step == 0 { 0 } else { BLOCK }..2 * BLOCK;
            self.prefetch_states(ids(places), prefetch_state);
        }
    }

    /// The same with their open slots and claims, at once.
    #[inline]
    pub fn prefetch<A: Default, B: Default>(
        &self,
        ids: impl Iterator<Item = ShardId>,
        (slots, claims): (&Column<A, OPEN_SLOTS>, &Column<B, CLAIMS>),
        prefetch_state: impl Fn(&S),
    ) {
        let ids = ids.inspect(|id| {
            let work = self.work(*id);
            slots.prefetch(work);
            claims.prefetch(work);
        });
        self.prefetch_states(ids, prefetch_state);
    }
}

/// The shards of a long pass. Were all loaded at its start, the first would be out of the cache again by their turn.
pub struct Upcoming<I> {
    ids: I,
    loaded: usize,
}

impl<I: Iterator<Item = ShardId>> Upcoming<I> {
    pub fn new(ids: I) -> Self {
        Self { ids, loaded: 0 }
    }

    /// The pass has come to `count` more. Gives those that are now to be loaded, if any are.
    #[inline]
    pub fn advance(&mut self, count: usize) -> Option<impl Iterator<Item = ShardId>> {
        let due = if self.loaded < count + BLOCK { count + BLOCK } else { 0 };
        self.loaded = self.loaded + due - count;
        (due > 0).then(|| self.ids.by_ref().take(due))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Time;

    #[test]
    fn a_shard_is_forgotten_with_its_last_work() {
        let (mut table, id) = (ShardTable::<()>::default(), ShardId::new(7));
        let mut slots = Column::<u8, OPEN_SLOTS>::default();
        let mut claims = Column::<u8, CLAIMS>::default();
        *slots.entry(id, table.begin_work(id), Time(5)) = 1;
        *claims.entry(id, table.begin_work(id), Time(9)) = 2;
        assert_eq!(
            Vec::from_iter(slots.since_before(Time(6)).chain(claims.since_before(Time(6)))),
            [id]
        );
        table.release(id, &mut slots);
        assert_eq!((slots.get(table.work(id)), claims.get(table.work(id))), (None, Some(&2)));
        table.release(id, &mut claims);
        assert!(table.work.is_empty() && table.get(id).is_none());
    }

    #[test]
    fn clearing_gives_away_all_but_the_kept_shards_and_the_engines_own() {
        let (mut table, [kept, other]) = (ShardTable::<u8>::default(), [7, 8].map(ShardId::new));
        for (id, state) in [(kept, 1), (other, 2), (ShardId::CONTROL, 3), (ShardId::ORDERED, 4)] {
            (table.entry(id).next, table.entry(id).state) = (Slot(1), state);
        }
        table.set_done(other, 5);
        table.raise_floor(Slot(1).next_loan());
        let forgotten = table.forget_all_but(|id| id == kept);
        let states = table.iter_from(ShardId::default()).map(|(_, shard)| shard.state);
        assert_eq!((Vec::from_iter(states), table.done(other)), (vec![1, 3, 4], 0));
        assert_eq!(forgotten.get(other).unwrap().state, 2);
    }
}
