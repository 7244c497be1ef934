//! What signals do to a node that has its process to itself.

use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::bounded;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::low_level;
use tracing::warn;

use super::config::Config;
use super::event_loop::{EXIT_GRACE, Remote, STOP_GRACE};
use crate::threads;

/// Until [`Self::watch`], SIGHUP waits, and the others end the process at once.
pub struct Signals {
    signals: signal_hook::iterator::Signals,
    stop_limit: Duration,
}

impl Signals {
    pub fn catch(config: &Config) -> io::Result<Self> {
        let signals = signal_hook::iterator::Signals::new([SIGHUP])?;
        Ok(Self { signals, stop_limit: config.request_timeout() + STOP_GRACE })
    }

    /// Lets SIGHUP reload the credentials, and SIGTERM and SIGINT drain the loop.
    pub fn watch(mut self, config: Config, remote: Remote) -> io::Result<()> {
        // On a thread of its own, so that a file on a stalled disk does not hold up a stop.
        let ((ask, asked), reloader) = (bounded(1), remote.clone());
        threads::spawn("reload", move || {
            asked.iter().for_each(|()| drop(reloader.reload(&config)))
        })?;
        self.signals.add_signal(SIGINT)?;
        self.signals.add_signal(SIGTERM)?;
        let watch = move || {
            for _ in self.signals.forever().take_while(|signal| *signal == SIGHUP) {
                // If it is full, a reload is yet to start.
                let _ = ask.try_send(());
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
