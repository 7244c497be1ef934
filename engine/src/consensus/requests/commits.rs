//! How a node's own clients' commands have fared.

use std::time::Duration;

#[derive(Clone, Debug, Default)]
pub struct Commits {
    pub fast: u64,
    pub fallback: u64,
    /// A moving mean over about the last 64.
    latency_ns: u64,
}

impl Commits {
    pub fn count(&mut self, is_fast: bool, latency: Duration) {
        *if is_fast { &mut self.fast } else { &mut self.fallback } += 1;
        let (sample_ns, weight) = (latency.as_nanos() as u64, (self.fast + self.fallback).min(64));
        self.latency_ns = match weight {
            64 => self.latency_ns - self.latency_ns / 64 + sample_ns / 64,
            _ => self.latency_ns - self.latency_ns / weight + sample_ns / weight,
        };
    }

    pub fn latency(&self) -> Option<Duration> {
        (self.fast + self.fallback > 0).then(|| Duration::from_nanos(self.latency_ns))
    }
}
