//! The fault simulator: the real front, core, store, codec and log in virtual time. A seed replays
//! exactly.
//!
//! The `world` runs any protocol. A `cluster` adds what kcensus needs, and goes through the `phases`
//! of the `scenario` that a seed picks. Its clients speak to it through `redis`.

mod audit;
mod cluster;
mod coverage;
mod cuts;
mod demands;
mod endings;
pub mod exhaustive;
mod faults;
mod host;
mod limits;
mod member;
mod menu;
mod mirroring;
mod phases;
mod redis;
mod rollback;
mod run;
mod scenario;
mod stranding;
#[cfg(test)]
mod tests;
mod trace;
mod workload;
mod world;

pub use coverage::Coverage;
pub use run::{Options, Report, run, running_seed, soak};
pub use world::{Ask, Registers, World};
