//! How keys are held. No reply, digest or saved byte depends on a shard's history: replicas that
//! hold the same keys agree, whether they applied commands or loaded the result.

mod database;
mod editor;
mod entry;
mod holdings;
mod inline;
mod ledger;
mod owned;
mod scope;
mod shard;
mod view;
mod wide;

pub(crate) use database::Database;
pub(super) use editor::{Editor, Mode, Tab};
pub(crate) use entry::Entry;
pub(super) use entry::KEY_WEIGHT;
pub(super) use holdings::Holdings;
pub(crate) use ledger::Counts;
pub(super) use ledger::Ledger;
pub use ledger::Totals;
pub(super) use scope::{Scope, ScopeMut};
pub use shard::Shard;
pub(super) use view::View;
pub(crate) use wide::HIDDEN_SHARD;
