//! A key's value while it is changed, or in a shard that is too large to be one run of bytes.

use super::database::Name;
use super::entry::Entry;
use crate::store::types::Content;

#[derive(Clone, Debug)]
pub(super) struct Owned {
    pub deadline_ms: Option<u64>,
    pub version: u64,
    pub content: Content,
}

impl Owned {
    pub fn new(content: Content) -> Self {
        Self { deadline_ms: None, version: 0, content }
    }

    pub fn copy(entry: &Entry<'_>) -> Self {
        Self { deadline_ms: entry.deadline_ms, version: entry.version, content: entry.value.copy() }
    }

    pub fn entry<'a>(&'a self, Name { database, key }: Name<'a>) -> Entry<'a> {
        let Self { deadline_ms, version, ref content } = *self;
        Entry {
            database,
            key,
            version,
            deadline_ms,
            value: content.view(),
            measure: Some(content.measure()),
        }
    }
}
