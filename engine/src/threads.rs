//! Side threads.

use std::io;
use std::thread::{Builder, JoinHandle};

/// Starts a thread, which inherits the caller's pinning.
pub fn spawn<T: Send + 'static>(
    name: &str,
    run: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    // The system's own words are "resource temporarily unavailable".
    Builder::new().name(name.into()).spawn(run).map_err(|error| {
        let cause = "the process lacks memory, or may have no more threads";
        io::Error::new(error.kind(), format!("cannot start a thread: {cause} ({error})"))
    })
}
