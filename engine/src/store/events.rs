//! What commands make known to subscribers.

use super::state::Editor;

/// Redis's classes of keyspace events.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code)]
pub(crate) enum Topic {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Expired,
}

impl Editor<'_> {
    /// Says that a command did this to a key, under Redis's name for the event.
    #[inline]
    #[allow(dead_code)]
    pub fn note(&mut self, _topic: Topic, _event: &'static str, _key: &[u8]) {}
}
