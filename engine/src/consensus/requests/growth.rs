//! How much the requests in flight may add to each shard. See [`crate::Forecast`].

use hashbrown::hash_map::Entry;

use super::request::Request;
use crate::ShardId;
use crate::consensus::shard_table::QuickMap;

#[derive(Clone, Debug, Default)]
pub struct Growth(QuickMap<ShardId, usize>);

impl Growth {
    #[inline]
    pub fn of(&self, shard: ShardId) -> usize {
        self.0.get(&shard).copied().unwrap_or(0)
    }

    #[inline]
    pub fn add(&mut self, request: &Request) {
        for &shard in request.shards.iter().filter(|_| request.growth_bytes > 0) {
            *self.0.entry(shard).or_default() += request.growth_bytes as usize;
        }
    }

    /// For a request that has left its stream.
    #[inline]
    pub fn release(&mut self, request: &Request) {
        for &shard in request.shards.iter().filter(|_| request.growth_bytes > 0) {
            let Entry::Occupied(mut bytes) = self.0.entry(shard) else { panic!("it was added") };
            *bytes.get_mut() -= request.growth_bytes as usize;
            if *bytes.get() == 0 {
                bytes.remove();
            }
        }
    }

    pub fn is_zero(&self) -> bool {
        self.0.is_empty()
    }
}
