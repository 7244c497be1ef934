//! The KCensus protocol core: no I/O, clock or randomness of its own. `docs/architecture.md` has a
//! picture of its parts, and `docs/protocol.md` says why each step is safe.
//!
//! Each rule has one owner. Modules are listed from the bottom up, and import only those before them.

#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

// What owners are given to work with.
mod probe;

mod policy;

mod settings;

mod lists;

mod shard_table;

mod bundles;

mod configuration;

mod clocks;
mod traffic;

mod failure_detector;

mod context;

#[cfg(test)]
mod testing;

// The owners.
mod acceptor;
mod audit;
pub mod census;
mod checkpointer;
mod disk_watch;
mod ordered_log;
mod planner;
mod reconfiguration;
mod rollback;

mod proposer;
mod read_index;

mod requests;

mod executor;

mod state_sync;

mod status;
mod watchdog;

// The two kinds of node, which route events to the owners.
mod gateway;
mod replica;

pub use gateway::Gateway;
pub use planner::{PlanJob, Planned};
pub use probe::{Branch, Bug, Counters, Decision, Verdict};
pub use replica::{Recovery, Replica};
pub use settings::Settings;
