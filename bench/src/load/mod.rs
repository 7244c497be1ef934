//! An open-loop load generator for any server that speaks the Redis protocol.
//!
//! Requests fall due as a Poisson process, whatever the server does, and each is timed from the
//! moment it fell due. So a stall, the server's or the generator's own, shows in every request
//! that it delayed.

pub(crate) mod closed;
mod connection;
mod generator;
mod histogram;
mod keys;
mod lane;
mod measurement;
mod ownership;
mod recorder;
mod replies;
mod requests;
mod schedule;
mod settings;
mod socket;
mod summary;
mod system;
#[cfg(test)]
mod tests;
mod workload;

pub use closed::preload;
pub use generator::Generator;
pub use histogram::{Histogram, Latency};
#[cfg(feature = "etcd")]
pub(crate) use keys::key_name;
pub use measurement::{Effort, Interval, Measurement, Region};
pub use ownership::check_targets_are_ours;
pub use settings::{Load, Part, Target};
pub use summary::{RegionSummary, Summary};
pub(crate) use workload::Operation;
pub use workload::{KeyDistribution, Shape, Sharing, Workload};
