//! Lua 5.1 with the libraries of Redis's scripts, for a replicated state machine. It is a part of
//! kcensus, and no stable interface.
//!
//! The interpreter's whole state lies in one heap. An [`Image`] is a copy of that heap's bytes, made
//! once a script is compiled, and every run starts by copying one back. So a run depends only on the
//! image, its seed and what its [`Host`] does: not on what ran before, nor on where the heap lies.
//! That holds for the order of `pairs`, for addresses, and for all that the collector does.
//!
//! Work is counted in steps, of a few nanoseconds each. A run that is out of steps or memory is left
//! by one jump that Lua knows nothing of, so nothing in Lua can catch it.
//!
//! What a run costs decides whether a logged script takes effect, so costs are stored data too.

mod call;
mod ffi;
mod library;
mod lua;
mod sandbox;
mod value;

pub use call::{Call, Fault, Host, Outcome};
pub use lua::{Lua, Stop};
pub use sandbox::{Image, Run, Sandbox};
pub use value::{Object, Table, Text, Value, truncate};

#[cfg(test)]
mod tests;
