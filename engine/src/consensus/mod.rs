//! The KCensus protocol core: no I/O, clock or randomness of its own. `docs/protocol.md` says why
//! each step is safe.
//!
//! [`Replica`] holds the `state`, and each other folder adds handlers to it: `slot` decides one
//! slot, `request` serves clients, `learn` keeps replicas and the disk up to date, and `control`
//! governs the cluster. A [`Gateway`] proposes without holding data.

#![deny(clippy::disallowed_methods, clippy::disallowed_types)]

mod audit;
mod clocks;
mod control;
mod fingerprint;
mod gateway;
mod learn;
mod outgoing;
mod passes;
mod probe;
mod replica;
mod reply_room;
mod request;
mod rollback;
mod safeguards;
mod settings;
mod slot;
mod state;

pub use control::{PlanJob, Planned};
pub use gateway::Gateway;
pub use learn::Recovery;
pub use probe::{Branch, Bug, Counters, Decision, Verdict};
pub use replica::Replica;
pub use settings::Settings;
pub use slot::census;
