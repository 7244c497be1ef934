//! The protocols that kcensus is compared with, as running protocols.
//!
//! Each of them only orders bundles of commands. All else is written once, in `site`: batching,
//! sessions, execution and reads. They keep nothing on disk, and recover from no fault.

mod bundles;
mod draft;
mod epaxos;
mod gateway;
mod leader_log;
mod multipaxos;
mod node;
mod pando;
mod request;
mod role;
mod serve;
mod setup;
mod site;
mod swiftpaxos;

pub use node::Baseline;
pub use role::{OUT_OF_TURN, Order};
pub use serve::{serve, serve_own};
pub use setup::{Rival, Setup};
pub use site::{Lane, ReadRule, Site};

#[cfg(test)]
mod tests;
