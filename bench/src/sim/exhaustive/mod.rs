//! Tries every order of events in a small cluster of real nodes, within each check's bounds, and
//! enumerates the census for larger ones.

mod actor;
pub mod census;
mod checks;
mod clients;
mod configurations;
mod explore;
mod stage;

pub use checks::{Check, Twist};
pub use configurations::Shape;
pub use explore::Explored;
