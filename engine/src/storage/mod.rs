//! A node's data directory and its write-ahead log, as `docs/storage.md` describes them.
//!
//! [`DataDirectory::open`] checks whose directory it is, [`DataDirectory::recover`] replays the log
//! and gives the [`Log`] to append to, and a [`Writer`] moves that to side threads. All of it runs
//! on any [`Disk`]: [`Files`], or the simulator's.

mod aligned;
mod appender;
mod directory;
mod disk;
mod error;
mod files;
mod keeper;
mod layout;
mod log;
mod reader;
mod recovery;
#[cfg(test)]
mod tests;
mod writer;

pub use directory::DataDirectory;
pub use disk::Disk;
pub use error::{Damage, StorageError};
pub use files::Files;
pub use kcensus_codec::identity::Identity;
pub use layout::SEGMENT_BYTES;
pub use log::Log;
pub use writer::Writer;
