//! What commands make known as they are applied: messages, keyspace events, and what waiters could take.
//!
//! None of it is replicated or saved. A replica queues only what the `audience` of its own node and its gateways
//! has wished for, so nothing at replay. No command's effect or reply depends on it.

mod audience;
mod keyspace;
mod supply;

pub(super) use audience::Audience;
pub(crate) use keyspace::{Notifications, Topic};

use super::encoding::tagged;
use super::state::Database;

tagged! {
    /// What a subscription's name is.
    enum Space {
        0 => Channel,
        1 => Pattern,
        2 => Sharded,
    }
}

tagged! {
    /// What a waiter wants of a key.
    enum Demand<'a> {
        0 => List,
        1 => SortedSet,
        /// A stream's entries after an id, as its client wrote that.
        2 => After { id: &'a [u8] },
        /// The entries that a stream's group has yet to deliver.
        3 => Group { name: &'a [u8] },
    }
}

tagged! {
    enum Interest<'a> {
        0 => Messages { space: Space, name: &'a [u8] },
        1 => Supply { database: Database, key: &'a [u8], demand: Demand<'a> },
    }
}

tagged! {
    enum Wish<'a> {
        0 => Add { interest: Interest<'a> },
        1 => Remove { interest: Interest<'a> },
        2 => Echo { number: u64 },
    }
}

tagged! {
    enum Event<'a> {
        0 => Message { space: Space, channel: &'a [u8], payload: &'a [u8] },
        /// A command has named the key of this encoded [`Interest`], which leaves so many elements for it.
        1 => Supply { interest: &'a [u8], count: u64 },
        /// Any key may have changed.
        2 => Upheaval,
        /// The wishes before this one hold.
        3 => Echo { number: u64 },
    }
}
