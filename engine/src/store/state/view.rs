//! How a read sees its shards: without their overdue keys.

use std::ops::Bound::{Included, Unbounded};

use super::database::Database;
use super::entry::Entry;
use super::holdings::Holdings;
use super::ledger::Ledger;
use super::scope::Scope;
use super::shard::Shard;
use crate::store::Store;
use crate::store::error::{MALFORMED, Refusal};
use crate::{Rest, ShardId};

const TOO_MANY_WALKS: Refusal = "ERR this transaction or script has walked over too many keys";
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
    pub(super) overdue: Vec<Box<[u8]>>,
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
            overdue: Vec::new(),
        }
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Entry<'a>> {
        let shard = self.scope.reach(key);
        self.needs_log |= shard.is_none();
        let entry = shard?.get(self.database.name(key))?;
        if entry.is_overdue(self.now_ms) {
            self.needs_log = true;
            self.overdue.push(key.into());
            return None;
        }
        Some(entry)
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
