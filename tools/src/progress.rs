//! Word of a long job, on standard error.

use std::fmt::Display;
use std::time::{Duration, Instant};

use crate::output;

const INTERVAL: Duration = Duration::from_secs(2);

/// Says nothing of a job that ends soon.
pub struct Progress {
    began_at: Instant,
    told_at: Instant,
}

impl Progress {
    pub fn start() -> Self {
        Self { began_at: Instant::now(), told_at: Instant::now() }
    }

    pub fn tell(&mut self, state: impl Display) {
        if self.told_at.elapsed() >= INTERVAL {
            self.told_at = Instant::now();
            output::note(format_args!("{state}, after {} s", self.began_at.elapsed().as_secs()));
        }
    }

    /// For a job that reports the size of each step.
    pub fn of_bytes(what: &'static str) -> impl FnMut(usize) {
        let (mut progress, mut total) = (Self::start(), 0);
        move |bytes| {
            total += bytes;
            progress.tell(format_args!("{what}: {} MiB", total >> 20));
        }
    }
}
