//! How a read sees its shards: without their overdue keys.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use super::database::Database;
use super::entry::Entry;
use super::holdings::Holdings;
use super::ledger::Ledger;
use super::scope::Scope;
use super::shard::Shard;
use crate::store::error::{MALFORMED, Refusal, TOO_MANY_WALKS};
use crate::store::{Store, glob};
use crate::{Rest, ShardId};

/// What starting a walk costs, in keys.
const WALK_WORK: u64 = 256;

pub(in crate::store) struct View<'a> {
    scope: Scope<'a>,
    pub ledger: &'a Ledger,
    /// How often the versions of some shards have started again.
    pub sweeps: u64,
    pub database: Database,
    pub now_ms: u64,
    needs_log: bool,
    /// The keys that it has hidden.
    pub(super) overdue: BTreeSet<Box<[u8]>>,
}

impl<'a> View<'a> {
    #[inline]
    pub fn new(scope: Scope<'a>, store: &'a Store, database: Database, now_ms: u64) -> Self {
        let Store { ledger, sweeps, .. } = store;
        Self {
            scope,
            ledger,
            sweeps: *sweeps,
            database,
            now_ms,
            needs_log: false,
            overdue: BTreeSet::new(),
        }
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Entry<'a>> {
        let shard = self.scope.reach(key);
        self.needs_log |= shard.is_none();
        let entry = shard?.get(self.database.name(key))?;
        if entry.is_overdue(self.now_ms) {
            self.hide(key);
            return None;
        }
        Some(entry)
    }

    #[cold]
    fn hide(&mut self, key: &[u8]) {
        self.needs_log = true;
        if !self.overdue.contains(key) {
            self.overdue.insert(key.into());
        }
    }

    /// Counts the effort of matching a pattern. Returns whether the command may go on with a walk.
    pub fn count_match(&self, pattern: &[u8], text: &[u8]) -> bool {
        let Scope::Roaming(holdings, _) = self.scope else { return true };
        holdings.exert(glob::most_steps(pattern, text))
    }

    /// Of the key's shard.
    pub fn version(&self, key: &[u8]) -> u64 {
        self.scope.reach(key).map_or(0, Shard::version)
    }

    /// Whether it has met an overdue key, or wanted a shard that is out of reach.
    pub fn needs_log(&self) -> bool {
        self.needs_log
    }

    /// A string of the hidden database, which every command can read.
    pub fn hidden(&self, name: &[u8]) -> Option<&'a [u8]> {
        self.ledger.hidden.get(name).map(|value| &**value)
    }

    /// Those whose names start with `prefix`, in order of name.
    pub fn hidden_under(
        &self,
        prefix: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let from_prefix = self.ledger.hidden.range::<_, [u8]>((Included(prefix), Unbounded));
        from_prefix.map(|it| (&**it.0, &**it.1)).take_while(move |it| it.0.starts_with(prefix))
    }

    /// All shards, for a walk over about that many keys. That needs everything to be lent.
    pub fn everything(&mut self, keys: u64) -> Result<Everything<'a>, Refusal> {
        self.needs_log = true;
        let Scope::Roaming(holdings, others) = self.scope else { return Err(MALFORMED) };
        let others = holdings.need(others).ok_or(MALFORMED)?;
        let is_allowed = holdings.charge(WALK_WORK + keys);
        is_allowed.then_some(Everything { holdings, others }).ok_or(TOO_MANY_WALKS)
    }
}

#[derive(Clone, Copy)]
pub(in crate::store) struct Everything<'a> {
    holdings: &'a Holdings,
    others: &'a dyn Rest<Store>,
}

impl<'a> Everything<'a> {
    /// The shards from `first` on that hold anything, in order of id.
    pub fn iter_from(self, first: ShardId) -> impl Iterator<Item = (ShardId, &'a Shard)> {
        self.holdings.iter_from(self.others, first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StateMachine;
    use crate::front::translate;

    #[test]
    fn an_overdue_key_is_noted_once_however_often_it_is_looked_up() {
        let (mut store, mut shard) = (Store::default(), Shard::default());
        let set = translate(&["SET", "k", "v", "PX", "1"], 0, 1000).unwrap();
        store.apply(&mut shard, &set.bytes, &mut Vec::new());
        let mut view = View::new(Scope::One(&shard), &store, Database::new(0).unwrap(), 2000);
        assert!((0..100).all(|_| view.get(b"k").is_none()));
        assert_eq!(view.overdue.len(), 1);
    }
}
