//! The shards, and a pooled lane for each one on which something is under way.

use std::num::NonZeroU32;

use kcensus_codec::packed::{Item, List};
use kcensus_engine::ShardId;
use kcensus_engine::protocol::{Ahead, NodeId, Shards, SmallDeque, prefetch};

use super::callers::Caller;
use super::rounds::Waiting;
use crate::baseline::bundles::{Bundles, Recycle};
use crate::baseline::draft::Draft;

/// What a protocol keeps for a busy shard.
///
/// Every shard also keeps a *mark* for good, which is zero until its first write. A reader that has
/// reached it has all the writes that the lane no longer shows. It names a bundle, or in
/// Pando a slot.
pub trait Lane: Recycle {
    /// What the protocol keeps for each bundle.
    type Progress: Recycle;
    /// What else it keeps for each shard, for good.
    type Memo: Default;

    /// Whether the lane can go, given the shard's mark.
    fn is_idle(&self, mark: u64) -> bool;

    /// Whether `origin`'s next commands must wait, to share one entry, until one of its own has run.
    fn is_full(&self, _origin: NodeId) -> bool {
        false
    }

    /// Adds marks that cover what is accepted here, beyond the shard's own.
    fn read_index(&self, marks: &mut Vec<u64>);

    /// Whether this replica, where `shard` has `own_mark`, has run all that `mark` covers.
    fn has_reached(
        &self,
        bundles: &Bundles<Self::Progress>,
        shard: ShardId,
        own_mark: u64,
        mark: u64,
    ) -> bool;
}

/// A shard's waiting requests, oldest first.
#[derive(Default)]
pub struct Clients {
    pub(super) writers: SmallDeque<Caller>,
    /// The last writers' commands, packed, if the lane was too full for them.
    held: Vec<u8>,
    pub(super) readers: SmallDeque<Waiting>,
}

/// A busy shard.
pub struct Open<'a, S, L: Lane> {
    id: ShardId,
    pub mark: &'a mut u64,
    pub memo: &'a mut L::Memo,
    pub lane: &'a mut L,
    pub state: &'a S,
    pub(super) clients: &'a mut Clients,
}

impl<S, L: Lane> Open<'_, S, L> {
    /// Puts a command on its way into the log.
    pub(super) fn enqueue(
        &mut self,
        draft: &mut Draft<()>,
        me: NodeId,
        caller: Caller,
        command: &[u8],
    ) {
        self.clients.writers.push_back(caller);
        if self.clients.held.is_empty() && !self.lane.is_full(me) {
            draft.push(self.id, (), command);
        } else {
            command.put(&mut self.clients.held);
        }
    }

    pub(super) fn release_held(&mut self, draft: &mut Draft<()>, me: NodeId) {
        if !self.clients.held.is_empty() && !self.lane.is_full(me) {
            let held = List::<&[u8]>::new(&self.clients.held);
            held.iter().for_each(|command| draft.push(self.id, (), command));
            self.clients.held.clear();
        }
    }
}

pub struct Lanes<S, L: Lane> {
    shards: Shards<(L::Memo, S), Option<NonZeroU32>>,
    pool: Vec<(L, Clients)>,
    free: Vec<NonZeroU32>,
}

fn index(handle: NonZeroU32) -> usize {
    handle.get() as usize - 1
}

impl<S: Default, L: Lane> Lanes<S, L> {
    pub fn new() -> Self {
        Self { shards: Shards::default(), pool: Vec::new(), free: Vec::new() }
    }

    /// The shard, which is given a lane if it has none.
    #[inline]
    pub fn open(&mut self, id: ShardId) -> Open<'_, S, L> {
        let shard = self.shards.entry(id);
        let handle = *shard.work.get_or_insert_with(|| {
            self.free.pop().unwrap_or_else(|| {
                self.pool.push(Default::default());
                NonZeroU32::MIN.saturating_add(self.pool.len() as u32 - 1)
            })
        });
        let ((lane, clients), (memo, state)) = (&mut self.pool[index(handle)], &mut shard.state);
        Open { id, mark: &mut shard.next.0, memo, lane, state, clients }
    }

    /// Sets a shard's mark, and gives it no lane.
    pub fn set_mark(&mut self, id: ShardId, mark: u64) {
        self.shards.entry(id).next.0 = mark;
    }

    /// Loads the shards that a pass will come to, and their lanes. `prefetch_state` loads what a state
    /// points to.
    #[inline(always)]
    pub fn prefetch<T>(
        &self,
        ahead: &Ahead<'_, T>,
        id: impl Fn(&T) -> ShardId,
        prefetch_state: impl Fn(&S),
    ) {
        self.shards.prefetch(ahead, id, |shard| {
            prefetch_state(&shard.state.1);
            shard.work.into_iter().for_each(|handle| prefetch(&self.pool[index(handle)]));
        });
    }

    /// Takes the shard's lane back if it is idle. Says whether reads or held commands wait in it.
    #[inline]
    pub(super) fn close(&mut self, id: ShardId) -> bool {
        let shard = self.shards.entry(id);
        if let Some(handle) = shard.work {
            let (lane, Clients { writers, held, readers }) = &mut self.pool[index(handle)];
            if !(readers.is_empty() && writers.is_empty() && lane.is_idle(shard.next.0)) {
                return !(readers.is_empty() && held.is_empty());
            }
            lane.clear();
            self.free.push(handle);
            shard.work = None;
        }
        if shard.next.0 == 0 {
            self.shards.remove(id);
        }
        false
    }

    /// Adds marks that cover all that is accepted on a shard.
    pub(super) fn read_index(&self, id: ShardId, marks: &mut Vec<u64>) {
        let Some(shard) = self.shards.get(id) else { return };
        marks.extend(Some(shard.next.0).filter(|mark| *mark != 0));
        if let Some(handle) = shard.work {
            self.pool[index(handle)].0.read_index(marks);
        }
    }

    #[inline]
    pub(super) fn state_and_clients(&mut self, id: ShardId) -> (&mut S, Option<&mut Clients>) {
        let shard = self.shards.entry(id);
        (&mut shard.state.1, shard.work.map(|handle| &mut self.pool[index(handle)].1))
    }

    pub(super) fn with_state<T>(&self, id: ShardId, look: impl FnOnce(&S) -> T) -> T {
        match self.shards.get(id) {
            Some(shard) => look(&shard.state.1),
            None => look(&S::default()),
        }
    }

    pub(super) fn states_from(&self, start: ShardId) -> impl Iterator<Item = (ShardId, &S)> {
        self.shards.iter_from(start).map(|(id, shard)| (id, &shard.state.1))
    }

    pub(super) fn clients(&self) -> impl Iterator<Item = &Clients> {
        self.pool.iter().map(|(_, clients)| clients)
    }

    pub(super) fn busy_count(&self) -> usize {
        self.pool.len() - self.free.len()
    }
}
