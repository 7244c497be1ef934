//! The product as its users meet it: the real Redis front and the real store, bytes in and bytes out.
//!
//! A `connection` turns calls into RESP by the `dialect`, and the `server` gives that to the front.
//! The `tap` numbers what the front submits, so that the `recorder` around the store can say what ran.
//! The `gauges` hold a node to its limits, and `promises` checks what a history of keys cannot hold.

mod connection;
mod dialect;
mod gauges;
mod layout;
pub mod promises;
mod recorder;
mod server;
mod tap;

use kcensus_engine::front::Limits;

pub use layout::Layout;
pub use recorder::Recorder;

/// What a seed picks of the fronts and their clients.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub layout: Layout,
    pub limits: Limits,
    /// The share of connections that send in pieces, and the share that read in pieces.
    pub halting_share: f64,
}
