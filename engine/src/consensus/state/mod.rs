//! What a replica keeps in memory. These types hold state; the handlers that change it are in the
//! sibling folders.

mod activity;
mod bundles;
mod indices;
mod instances;
mod lane;
mod logs;
mod pool;
mod ranges;
mod spares;

pub(super) use activity::Parts;
pub(super) use bundles::{Bundle, Bundles, Early, Entry, EntryRef, Kind, Listed};
pub(super) use instances::Instance;
pub(super) use lane::{Client, Lane, LaneUse, Waiting, WaitingRead};
pub(super) use logs::{Logs, LoneRequest, Stage, Winners};
pub(super) use pool::{Buffers, Handle, QuickMap};
pub(super) use ranges::RangeSet;
pub(super) use spares::Spares;
