//! The processor time that a generator and its host have used.

use std::io;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// The processor time used so far by this thread and by the whole host.
pub(super) struct CpuSample {
    at: Instant,
    thread: Duration,
    host_idle_ticks: u64,
    host_stolen_ticks: u64,
    host_ticks: u64,
}

impl CpuSample {
    pub fn take() -> io::Result<Self> {
        let used = clock_gettime(ClockId::ThreadCPUTime);
        // The first line: cpu user nice system idle iowait irq softirq steal.
        let stat = std::fs::read_to_string("/proc/stat")?;
        let ticks: Vec<u64> =
            stat.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
        Ok(Self {
            at: Instant::now(),
            thread: Duration::new(used.tv_sec as u64, used.tv_nsec as u32),
            host_idle_ticks: ticks.iter().skip(3).take(2).sum(),
            host_stolen_ticks: ticks.iter().skip(7).sum(),
            host_ticks: ticks.iter().sum(),
        })
    }

    pub fn thread_share_since(&self, earlier: &Self) -> f64 {
        let elapsed = (self.at - earlier.at).max(Duration::from_millis(1));
        (self.thread - earlier.thread).div_duration_f64(elapsed)
    }

    pub fn stolen_share_since(&self, earlier: &Self) -> f64 {
        let ticks = self.host_ticks.saturating_sub(earlier.host_ticks);
        self.host_stolen_ticks.saturating_sub(earlier.host_stolen_ticks) as f64
            / ticks.max(1) as f64
    }

    pub fn host_share_since(&self, earlier: &Self) -> f64 {
        let ticks = self.host_ticks.saturating_sub(earlier.host_ticks);
        let idle_ticks = self.host_idle_ticks.saturating_sub(earlier.host_idle_ticks);
        ticks.saturating_sub(idle_ticks) as f64 / ticks.max(1) as f64
    }
}
