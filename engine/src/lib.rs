//! A geo-replication engine with latency-optimal consensus fast paths.
//!
//! The documented items are the stable interface. The hidden modules serve kcensus's own simulator
//! and command line, and change between releases.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "denied in the core")]

mod histogram;
mod huge_pages;
mod machine;
mod threads;
mod throttle;

#[doc(hidden)]
pub mod backup;
#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod consensus;
#[doc(hidden)]
pub mod follow;
#[doc(hidden)]
pub mod front;
#[doc(hidden)]
pub mod protocol;
#[doc(hidden)]
pub mod runtime;
#[doc(hidden)]
pub mod storage;
#[doc(hidden)]
pub mod store;

pub use machine::{BadShard, Read, ShardId, StateMachine};
#[doc(hidden)]
pub use machine::{Forecast, Rest};
pub use runtime::library::{Node, NodeError, Reply, RequestError};
