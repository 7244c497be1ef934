//! How one slot is decided and applied.

pub mod census;
mod execute;
mod fallback;
mod fast_path;
mod judge;
mod paxos;
mod pressure;
mod terms;
mod watchdog;

pub(super) use execute::Step;
pub(super) use fallback::Round;
pub(super) use fast_path::copy_targets;
pub(super) use pressure::{HastyTerms, Pressure};
pub(super) use terms::Reign;
pub(super) use watchdog::Watch;
