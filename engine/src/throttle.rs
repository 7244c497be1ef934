//! Keeps strangers from filling the log.

use std::time::Duration;

use crate::protocol::Time;

#[derive(Default)]
pub struct Throttle {
    window_end: Time,
    used: u32,
}

impl Throttle {
    const WINDOW: Duration = Duration::from_secs(10);
    const PER_WINDOW: u32 = 20;

    pub fn allows(&mut self, now: Time) -> bool {
        if now >= self.window_end {
            *self = Self { window_end: now + Self::WINDOW, used: 0 };
        }
        self.used = self.used.saturating_add(1);
        self.used <= Self::PER_WINDOW
    }
}
