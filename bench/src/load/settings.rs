//! What load to offer, and to whom.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use kcensus_engine::client::{Client, Options, host_of};

use super::{Sharing, Workload};

/// A server, and the name of the region whose clients use it.
#[derive(Clone, Debug)]
pub struct Target {
    pub name: String,
    pub address: SocketAddr,
    /// Its password and TLS.
    pub options: Options,
}

impl Target {
    /// One that wants neither a password nor TLS.
    pub fn plain(name: &str, address: SocketAddr) -> Self {
        Self { name: name.to_owned(), address, options: Options::default() }
    }

    /// Looks up `HOST:PORT`, and prefers IPv4, on which servers listen by default.
    pub fn resolve(name: &str) -> Result<Self> {
        let addresses = name
            .to_socket_addrs()
            .with_context(|| format!("the target {name:?} is not a known HOST:PORT"))?;
        let address = addresses
            .min_by_key(SocketAddr::is_ipv6)
            .with_context(|| format!("the target {name:?} has no address"))?;
        let options = Options { server_name: Some(host_of(name).into()), ..Options::default() };
        Ok(Self { options, ..Self::plain(name, address) })
    }

    /// A connection for anything but the load itself.
    pub(crate) fn connect(&self, timeout: Option<Duration>) -> io::Result<Client> {
        let timeout = timeout.unwrap_or(self.options.timeout);
        Client::connect(&self.address.to_string(), &Options { timeout, ..self.options.clone() })
    }
}

/// Which of several cooperating generators this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub(super) index: u64,
    pub(super) count: u64,
}

impl Part {
    pub const WHOLE: Self = Self { index: 0, count: 1 };
}

impl FromStr for Part {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text.split_once('/').map(|(i, n)| (i.parse::<u16>(), n.parse::<u16>()));
        match numbers {
            Some((Ok(number), Ok(count))) if (1..=count).contains(&number) => {
                Ok(Self { index: u64::from(number) - 1, count: count.into() })
            }
            _ => Err("expected I/N with I from 1 to N, such as 2/7"),
        }
    }
}

#[derive(Clone)]
pub struct Load {
    pub workload: Workload,
    /// Over all targets together.
    pub rate_per_s: f64,
    pub warmup: Duration,
    pub duration: Duration,
    /// How long after the window a reply is still waited for.
    pub drain: Duration,
    /// The length of one step of the timeline.
    pub interval: Duration,
    /// For each target and kind of request. By default, enough that each send finds an idle one.
    pub connections: Option<usize>,
    /// The least time between sends. By default it grows with the rate, up to a millisecond.
    pub slice: Option<Duration>,
    pub seed: u64,
    pub part: Part,
    /// When the warm-up begins. By default, at once.
    pub start_at: Option<SystemTime>,
}

/// The paper's workload.
impl Default for Load {
    fn default() -> Self {
        Self {
            workload: Workload::default(),
            rate_per_s: 1000.0,
            warmup: Duration::from_secs(5),
            duration: Duration::from_secs(10),
            drain: Duration::from_secs(10),
            interval: Duration::from_secs(1),
            connections: None,
            slice: None,
            seed: 1,
            part: Part::WHOLE,
            start_at: None,
        }
    }
}

impl Load {
    pub const RATE_MAX_PER_S: f64 = 1e8;

    pub fn check(&self, targets: usize) -> Result<()> {
        const TIME_MAX: Duration = Duration::from_secs(7 * 24 * 3600);
        ensure!(targets > 0, "there is no target");
        ensure!(targets <= u16::MAX.into(), "there can be {} targets at most", u16::MAX);
        ensure!(
            (0.01..=Self::RATE_MAX_PER_S).contains(&self.rate_per_s),
            "the rate must be from 0.01 to {} requests/s, not {}",
            Self::RATE_MAX_PER_S,
            self.rate_per_s
        );
        ensure!(self.duration >= Duration::from_millis(1), "the duration must be at least 0.001 s");
        ensure!(
            self.warmup.max(self.duration) <= TIME_MAX,
            "the warm-up and the duration can each last a week at most"
        );
        ensure!(
            self.connections.is_none_or(|count| (1..=50_000).contains(&count)),
            "connections must number 1 to 50000"
        );
        ensure!(
            self.connections.is_none() || self.workload.sharing != Sharing::OneConnection,
            "a region cannot have both one connection and a number of them"
        );
        ensure!(self.slice() <= Duration::from_secs(1), "a slice can last a second at most");
        self.workload.check(targets as u64 * self.part.count)
    }

    /// 10 us at 1,000 requests/s, where it delays nothing; 1 ms from 100,000, where a system call
    /// for each request would cost more than the request.
    pub(super) fn slice(&self) -> Duration {
        self.slice.unwrap_or(Duration::from_nanos((self.rate_per_s * 10.0).min(1e6) as u64))
    }

    /// The connections of a lane that takes this share of the requests. Replies on a connection
    /// come in order, so a send should not queue behind an earlier one that is still in flight.
    pub(super) fn connections_for(&self, share: f64) -> usize {
        const LATENCY_COVERED_S: f64 = 0.3;
        let sends_per_s = (self.rate_per_s * share).min(1.0 / self.slice().as_secs_f64());
        self.connections.unwrap_or(((sends_per_s * LATENCY_COVERED_S) as usize + 8).min(256))
    }
}
