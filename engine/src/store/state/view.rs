//! How a read sees a shard: without its overdue keys.

use super::entry::Entry;
use super::shard::Shard;

pub(in crate::store) struct View<'a> {
    shard: &'a Shard,
    pub now_ms: u64,
    met_overdue_key: bool,
}

impl<'a> View<'a> {
    #[inline]
    pub fn new(shard: &'a Shard, now_ms: u64) -> Self {
        Self { shard, now_ms, met_overdue_key: false }
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Entry<'a>> {
        let entry = self.shard.get(key)?;
        let is_overdue = entry.is_overdue(self.now_ms);
        self.met_overdue_key |= is_overdue;
        (!is_overdue).then_some(entry)
    }

    pub fn version(&self) -> u64 {
        self.shard.version()
    }

    pub fn met_overdue_key(&self) -> bool {
        self.met_overdue_key
    }
}
