//! The flags that describe a load.

use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use kcensus_bench::load::{KeyDistribution, Load, Part, Shape, Sharing, Workload};

#[derive(clap::Args)]
#[command(next_help_heading = "Load")]
pub struct LoadArgs {
    /// Requests per second, over all clients together
    #[arg(long, value_name = "R", default_value_t = 1000.0)]
    rate: f64,
    /// Seconds of load before measuring
    #[arg(long, value_name = "S", default_value = "5", value_parser = seconds)]
    warmup: Duration,
    /// Seconds to measure
    #[arg(long, value_name = "S", default_value = "10", value_parser = seconds)]
    duration: Duration,
    /// What one request is
    #[arg(long, value_enum, default_value = "single")]
    shape: Shape,
    /// Keys in a request of --shape multi, transaction, pipeline or script [default: 10]
    #[arg(long, value_name = "N")]
    width: Option<usize>,
    /// How many keys there are [default: 100000, or 100000000 with --dist fresh and no --preload]
    #[arg(long, value_name = "N")]
    keys: Option<u64>,
    /// The share of requests that are reads [default: 0]
    #[arg(long, value_name = "SHARE")]
    reads: Option<f64>,
    /// How keys are drawn [default: partitioned]
    #[arg(long, value_enum)]
    dist: Option<Dist>,
    /// The skew of --dist zipf
    #[arg(long, default_value_t = Workload::default().skew)]
    skew: f64,
    /// Bytes in a value
    #[arg(long, value_name = "B", default_value_t = Workload::default().value_size)]
    value_size: usize,
    /// A YCSB workload: sets --reads, and makes zipf the default --dist
    #[arg(long, value_enum, ignore_case = true, conflicts_with = "reads")]
    ycsb: Option<Ycsb>,
    /// Write every key once before the load starts
    #[arg(long)]
    preload: bool,
    /// Connections per region, for reads and again for writes [default: by rate, 8 to 256]
    #[arg(long, value_name = "N")]
    connections: Option<usize>,
    /// Send all of a region's reads and writes on one connection
    #[arg(long, conflicts_with_all = ["connections", "one_at_a_time"])]
    one_connection: bool,
    /// Never have two requests in flight on a connection, and open more as they are needed
    #[arg(long)]
    one_at_a_time: bool,
    /// The least time between sends [default: by rate, up to 1000]
    #[arg(long, value_name = "US")]
    slice_us: Option<u64>,
    /// Seeds the arrival times and the keys
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Generators on several hosts")]
pub struct FleetArgs {
    /// Which generator this is, so that each has its own arrivals and partition of the keys
    #[arg(long, value_name = "I/N", default_value = "1/1")]
    pub part: Part,
    /// When to begin the warm-up, in seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = unix_time)]
    pub start_at: Option<SystemTime>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Dist {
    /// Each region has keys of its own
    Partitioned,
    /// The same, and it uses each once before any again
    Fresh,
    /// Each region has one key of its own
    Own,
    /// All regions share the keys evenly
    Uniform,
    /// All regions share the keys, and a few are hot
    Zipf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Ycsb {
    /// 50% reads
    A,
    /// 95% reads
    B,
    /// Only reads
    C,
}

impl LoadArgs {
    pub fn load(&self) -> Load {
        let reads = match self.ycsb {
            Some(Ycsb::A) => 0.5,
            Some(Ycsb::B) => 0.95,
            Some(Ycsb::C) => 1.0,
            None => self.reads.unwrap_or(0.0),
        };
        let dist = match self.dist.or(self.ycsb.map(|_| Dist::Zipf)) {
            Some(Dist::Partitioned) | None => KeyDistribution::Partitioned,
            Some(Dist::Fresh) => KeyDistribution::Fresh,
            Some(Dist::Own) => KeyDistribution::Own,
            Some(Dist::Uniform) => KeyDistribution::Uniform,
            Some(Dist::Zipf) => KeyDistribution::Zipf,
        };
        let sharing = match (self.one_connection, self.one_at_a_time) {
            (true, _) => Sharing::OneConnection,
            (_, true) => Sharing::OneAtATime,
            _ => Sharing::Pool,
        };
        let is_fresh = dist == KeyDistribution::Fresh && !self.preload;
        let keys = if is_fresh { Workload::KEYS_MAX } else { Workload::default().keys };
        Load {
            workload: Workload {
                shape: self.shape,
                width: self.width.or(self.shape.width()).unwrap_or(10),
                sharing,
                keys: self.keys.unwrap_or(keys),
                reads,
                dist,
                skew: self.skew,
                value_size: self.value_size,
                preload: self.preload,
            },
            rate_per_s: self.rate,
            warmup: self.warmup,
            duration: self.duration,
            connections: self.connections,
            slice: self.slice_us.map(Duration::from_micros),
            seed: self.seed,
            ..Load::default()
        }
    }
}

pub fn rounds() -> impl clap::builder::TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(1..=100)
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.strip_suffix('s').unwrap_or(text).parse().ok();
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a number of seconds, such as 2.5")
}

fn unix_time(text: &str) -> Result<SystemTime, &'static str> {
    SystemTime::UNIX_EPOCH.checked_add(seconds(text)?).ok_or("that time is too far away")
}
