//! Delay, jitter and cuts on the links between nodes of one machine.
//!
//! The sender writes at once, after a frame that says when the bytes arrive, and the receiver leaves
//! them unread until then. So a message waits on one timer, and outlives a sender that is killed.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::runtime::config::Emulation;

/// A change to a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    /// In this node's direction only.
    DelayMs(f64),
    /// Both directions fall silent.
    Cut,
    Mended,
}

pub struct Emulator {
    settings: Emulation,
    cut: BTreeSet<String>,
}

/// The state of one link.
pub struct Wire {
    /// `None` while it is cut.
    delay: Option<Duration>,
    jitter: f64,
}

impl Emulator {
    pub fn new(settings: Emulation) -> Self {
        Self { settings, cut: BTreeSet::new() }
    }

    pub fn change(&mut self, name: &str, condition: Condition) {
        match condition {
            Condition::DelayMs(ms) => drop(self.settings.delay_ms.insert(name.to_owned(), ms)),
            Condition::Cut => drop(self.cut.insert(name.to_owned())),
            Condition::Mended => drop(self.cut.remove(name)),
        }
    }

    pub fn wire(&self, name: &str) -> Wire {
        let ms = self.settings.delay_ms.get(name).copied().unwrap_or(0.0);
        let delay = Duration::try_from_secs_f64(ms / 1e3).ok().filter(|_| !self.cut.contains(name));
        Wire { delay, jitter: self.settings.jitter }
    }
}

impl Wire {
    pub fn is_cut(&self) -> bool {
        self.delay.is_none()
    }

    pub fn is_delayed(&self) -> bool {
        self.delay.is_some_and(|delay| !delay.is_zero())
    }

    /// The delay of the next message, if it has any.
    pub fn draw_delay(&self) -> Option<Duration> {
        let delay = self.delay.filter(|delay| !delay.is_zero())?;
        Some(delay.mul_f64(1.0 + self.jitter * rand::random_range(-1.0..=1.0)))
    }
}
