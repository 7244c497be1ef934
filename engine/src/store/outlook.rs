//! How large values can be by the time that a command runs, for the bounds on its reply.

use super::state::{Database, Entry, Scope};
use super::types::{Items, Kind};
use super::{MAX_REPLY_BYTES, MAX_VALUE_BYTES};

/// A command's shards as they stand, and what the commands ahead can add to any one of their values.
#[derive(Clone, Copy)]
pub(super) struct Outlook<'a> {
    scope: Scope<'a>,
    pub database: Database,
    /// The most that is foreseen for any of the shards.
    growth_bytes: usize,
    /// The least.
    common_bytes: usize,
}

impl<'a> Outlook<'a> {
    /// Nothing is known of the growth of each shard, but that it is at most `growth_bytes`.
    #[inline]
    pub fn new(scope: Scope<'a>, database: Database, growth_bytes: usize) -> Self {
        Self { scope, database, growth_bytes: growth_bytes.min(MAX_REPLY_BYTES), common_bytes: 0 }
    }

    /// With more growth foreseen for every shard.
    #[inline]
    pub fn grown_by(self, bytes: usize) -> Self {
        let grown = |old: usize| old.saturating_add(bytes).min(MAX_REPLY_BYTES);
        Self {
            growth_bytes: grown(self.growth_bytes),
            common_bytes: grown(self.common_bytes),
            ..self
        }
    }

    /// A key as it stands.
    #[inline]
    pub fn get(self, key: &[u8]) -> Option<Entry<'a>> {
        self.scope.get(self.database.name(key))
    }

    /// The longest that a stored string can become.
    #[inline]
    pub fn longest(self, string: Option<&[u8]>) -> usize {
        MAX_VALUE_BYTES.min(string.map_or(0, <[u8]>::len) + self.growth_bytes)
    }

    /// The most of a key's value that a reply can hold, by its weight, which is more than it takes there.
    pub fn heaviest(self, key: &[u8]) -> usize {
        self.with_growth(self.get(key).map_or(0, |it| it.value_weight()))
    }

    /// The most that `count` different items of a collection can weigh.
    pub fn heaviest_items<K: Kind>(self, items: Items<'_, K>, count: u64) -> usize {
        let times = |weight: usize| weight.saturating_mul(count as usize);
        let now = times(items.heaviest_item()).min(items.weight());
        self.with_growth(now).min(times(K::heaviest_of(MAX_VALUE_BYTES)))
    }

    /// What some of a value, of this weight now, can weigh in a reply.
    #[inline]
    pub fn with_growth(self, weight: usize) -> usize {
        MAX_REPLY_BYTES.min(weight.saturating_add(self.growth_bytes))
    }

    /// How much of this growth in a value may not have been foreseen for its shard.
    #[inline]
    pub fn unforeseen(self, growth_bytes: usize) -> usize {
        growth_bytes.saturating_sub(self.common_bytes)
    }
}
