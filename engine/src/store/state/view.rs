//! How a read sees its shards: without their overdue keys.

use super::entry::Entry;
use super::scope::Scope;

pub(in crate::store) struct View<'a> {
    scope: Scope<'a>,
    /// How often the versions of some shards have started again.
    pub sweeps: u64,
    pub now_ms: u64,
    met_overdue_key: bool,
}

impl<'a> View<'a> {
    #[inline]
    pub fn new(scope: Scope<'a>, sweeps: u64, now_ms: u64) -> Self {
        Self { scope, sweeps, now_ms, met_overdue_key: false }
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Entry<'a>> {
        let entry = self.scope.get(key)?;
        let is_overdue = entry.is_overdue(self.now_ms);
        self.met_overdue_key |= is_overdue;
        (!is_overdue).then_some(entry)
    }

    /// Of the key's shard.
    pub fn version(&self, key: &[u8]) -> u64 {
        self.scope.shard(key).version()
    }

    pub fn met_overdue_key(&self) -> bool {
        self.met_overdue_key
    }
}
