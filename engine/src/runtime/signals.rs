//! What signals do to a node that has its process to itself.

use std::time::Duration;
use std::{io, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::low_level;
use tracing::{info, warn};

use super::config::Config;
use super::event_loop::{EXIT_GRACE, Remote, STOP_GRACE};
use crate::threads;

/// From now on SIGHUP does no harm. Until [`Self::watch`], the others end the process at once.
pub struct Signals {
    signals: signal_hook::iterator::Signals,
    stop_limit: Duration,
}

impl Signals {
    pub fn catch(config: &Config) -> io::Result<Self> {
        let signals = signal_hook::iterator::Signals::new([SIGHUP])?;
        Ok(Self { signals, stop_limit: config.request_timeout() + STOP_GRACE })
    }

    /// Lets SIGTERM and SIGINT drain the loop.
    pub fn watch(mut self, remote: Remote) -> io::Result<()> {
        self.signals.add_signal(SIGINT)?;
        self.signals.add_signal(SIGTERM)?;
        let watch = move || {
            for _ in self.signals.forever().take_while(|signal| *signal == SIGHUP) {
                info!(
                    "SIGHUP reloads nothing: configs, certificates and passwords are read at start"
                );
            }
            remote.stop();
            // Whatever still holds the process up, all that it has acknowledged is on disk.
            thread::sleep(self.stop_limit - EXIT_GRACE);
            warn!("the time to stop is up");
            thread::sleep(EXIT_GRACE / 2);
            low_level::exit(0);
        };
        threads::spawn("signals", watch).map(drop)
    }
}
