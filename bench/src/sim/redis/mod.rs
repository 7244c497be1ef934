//! The product as its users meet it: the real Redis front and the real store, bytes in and bytes out.
//!
//! A `connection` turns calls into RESP by the `dialect`, and the `server` gives that to the front.
//! The `tap` numbers what the front submits, so that the record of the store can say what ran, and
//! `carriers` finds those numbers for the history's `witness`. The `gauges` hold a node to its limits,
//! and `promises` checks what a history cannot hold.

mod backups;
mod carriers;
mod connection;
#[cfg(test)]
pub mod console;
mod dialect;
mod gauges;
mod layout;
pub mod promises;
mod recorded;
mod replies;
mod server;
mod tap;
mod witness;

use kcensus_engine::front::Limits;

pub use layout::Layout;
pub use recorded::{Recorder, stray_write};

/// What a seed picks of the fronts and their clients.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub layout: Layout,
    pub limits: Limits,
    /// The share of connections that send in pieces, and the share that read in pieces.
    pub halting_share: f64,
}
