//! Bugs of the core that were found and mended.

mod copies;
mod forwards;
mod gateways;
pub mod incarnations;
mod learning;
mod terms;
