//! What `INFO commandstats`, `INFO errorstats` and `SLOWLOG` tell. A command's time runs from when it reached the
//! node until its reply did, since nearly all of it is spent on the network.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::identity::Identity;
use crate::histogram::Histogram;

/// A script can make up codes without end.
const MAX_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 64;
const MAX_SLOW_ENTRIES: usize = 1 << 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub calls: u64,
    pub time: Duration,
    pub latency: Histogram,
    /// Refused before they ran, and answered with an error when they had.
    pub rejected: u64,
    pub failed: u64,
}

pub(super) struct Slow {
    pub number: u64,
    pub unix_s: u64,
    pub time: Duration,
    pub command: u16,
    pub peer: SocketAddr,
    pub name: Box<str>,
}

#[derive(Default)]
pub(super) struct Stats {
    /// By [`super::call::Command::number`].
    pub commands: Vec<Usage>,
    pub errors: u64,
    pub codes: BTreeMap<String, u64>,
    /// Newest first.
    pub slow: VecDeque<Slow>,
    slow_count: u64,
    slower_than: Duration,
    slow_entries: usize,
}

impl Stats {
    #[inline]
    pub fn of(&mut self, command: u16) -> &mut Usage {
        if self.commands.len() <= command.into() {
            self.commands.resize(usize::from(command) + 1, Usage::default());
        }
        &mut self.commands[usize::from(command)]
    }

    pub fn count_error(&mut self, text: &[u8]) {
        self.errors += 1;
        let code = text.split(u8::is_ascii_whitespace).next();
        let code = code.filter(|code| (1..=MAX_CODE_BYTES).contains(&code.len()));
        let code = String::from_utf8_lossy(code.unwrap_or(b"ERR"));
        if self.codes.len() < MAX_CODES || self.codes.contains_key(&*code) {
            *self.codes.entry(code.into()).or_default() += 1;
        }
    }

    #[inline]
    pub fn count_time(&mut self, command: u16, time: Duration, who: &Identity, unix_ms: u64) {
        let usage = self.of(command);
        usage.time += time;
        usage.latency.count(time);
        if time >= self.slower_than {
            let (number, peer, name) = (self.slow_count, who.peer, who.name.clone());
            self.slow.push_front(Slow {
                number,
                unix_s: unix_ms / 1000,
                time,
                command,
                peer,
                name,
            });
            self.slow.truncate(self.slow_entries);
            self.slow_count += 1;
        }
    }

    /// A negative threshold logs nothing.
    pub fn limit_slow_log(&mut self, slower_than_us: i64, entries: i64) {
        self.slower_than = slower_than_us.try_into().map_or(Duration::MAX, Duration::from_micros);
        self.slow_entries = usize::try_from(entries).unwrap_or(0).min(MAX_SLOW_ENTRIES);
    }

    pub fn reset(&mut self) {
        (self.commands, self.errors, self.codes) = Default::default();
    }
}
