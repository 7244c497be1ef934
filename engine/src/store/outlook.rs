//! How large a shard's values can be by the time that a command runs, for the bounds on its reply.

use super::state::{Entry, Shard};
use super::{MAX_SHARD_BYTES, MAX_VALUE_BYTES};

/// A shard as it stands, and the most that the commands ahead can add to any one of its values.
#[derive(Clone, Copy)]
pub(super) struct Outlook<'a> {
    shard: &'a Shard,
    growth_bytes: usize,
}

impl<'a> Outlook<'a> {
    #[inline]
    pub fn new(shard: &'a Shard) -> Self {
        Self { shard, growth_bytes: 0 }
    }

    #[inline]
    pub fn grown_by(self, bytes: usize) -> Self {
        Self { growth_bytes: self.growth_bytes.saturating_add(bytes).min(MAX_SHARD_BYTES), ..self }
    }

    /// A key as it stands.
    #[inline]
    pub fn get(self, key: &[u8]) -> Option<Entry<'a>> {
        self.shard.get(key)
    }

    /// The longest that a stored string can become.
    #[inline]
    pub fn longest(self, string: Option<&[u8]>) -> usize {
        MAX_VALUE_BYTES.min(string.map_or(0, <[u8]>::len) + self.growth_bytes)
    }

    /// The most that a key's value can come to weigh, which is more than it takes in a reply.
    pub fn heaviest(self, key: &[u8]) -> usize {
        MAX_SHARD_BYTES.min(self.get(key).map_or(0, |it| it.value_weight()) + self.growth_bytes)
    }
}
