//! Drives a [`Protocol`](crate::protocol::Protocol) on real sockets, disks and clocks.
//!
//! One thread runs the event loop. Side threads sync the log, look up names and solve plans, and
//! wake the loop when they finish.

pub mod config;
pub mod control;
mod credentials;
mod data;
mod disk_gauge;
mod event_loop;
mod heap;
mod http;
pub mod init;
pub(crate) mod library;
pub mod local;
mod memory;
mod metrics;
mod net;
mod observer;
mod pace;
mod peers;
pub mod planning;
mod profiling;
mod redis;
pub mod report;
mod service;
mod signals;
mod spool;
mod stand_in;
mod start;
pub mod stopped;
pub mod tls;
mod usage;

pub use memory::prepare_memory;
pub use net::Alarm;
pub use profiling::CountingAllocator;
pub use report::Report;
pub use start::{serve, serve_protocol};
pub use usage::raise_open_files_limit;
