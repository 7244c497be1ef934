//! What a seed picks: the cluster, its network, its settings and which faults are on.

use std::fmt;
use std::time::Duration;

use kcensus_engine::consensus::{Bug, Settings};
use kcensus_engine::front::Limits;
use kcensus_engine::protocol::{NodeId, Order, Time};
use kcensus_solver::{Latencies, Network, Options, Table, solve};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::faults::{Fault, LONGEST_OUTAGE};
use super::redis::{self, Layout};
use super::stranding::STRANDINGS_LENGTH;
use super::workload::LONGEST_RUN_OF_VALUES;

const FIRST_GATEWAY: u8 = 64;
/// Any checked table will do, so the search is cut short.
const SOLVER_STEPS: u64 = 20_000;
/// A node's default.
const AMPLE_TIMEOUT: Duration = Duration::from_secs(5);
/// More than any run decides.
const AMPLE_RETENTION_BYTES: usize = 1 << 30;
/// A monotonic clock is off by less than this share of the time that passes.
const DRIFT: f64 = 0.28;
/// What a link to a gateway may hold besides replies: it is never too busy for pings.
const GATEWAY_CHATTER_BYTES: usize = 128 << 10;
/// What a link may hold of the marks that go ahead of frames.
const MARK_BYTES: usize = 128;

pub struct Scenario {
    pub founders: Vec<NodeId>,
    /// Nodes that run from the start and may be added as replicas.
    pub spares: Vec<NodeId>,
    pub gateways: Vec<NodeId>,
    /// One way, between the nodes in the order above.
    pub latencies: Latencies,
    pub jitter_percent: u64,
    pub bytes_per_s: Option<u64>,
    /// A longer frame may be overtaken.
    pub quantum_bytes: usize,
    /// All but a node's own id and randomness.
    pub settings: Settings,
    /// The longest that a disk write takes, and that inputs gather before a turn.
    pub sync_max: Duration,
    pub gathering_max: Duration,
    pub skews_clocks: bool,
    pub keys: u32,
    /// Of every session.
    pub order: Order,
    /// Whether some writes need a shard that they do not name, as scripts may.
    pub strays: bool,
    pub redis: redis::Setup,
    /// Whether there are enough requests to show what is recovered only a piece at a time.
    pub is_crowded: bool,
    /// The size of the longest values, if the run has long ones.
    pub long_bytes: usize,
    /// Whether a front takes so few requests at once that they may run out of time as they wait.
    pub is_throttled: bool,
    /// How long requests and faults go on.
    pub storm: Duration,
    pub faults: Vec<Fault>,
    /// The one of them that strikes in a [stranding](super::stranding), if there is one.
    pub stranding: Option<Fault>,
}

/// How far a node's idea of the cluster's time may be off.
#[derive(Clone, Copy)]
pub struct Leeway {
    round_trip: Duration,
    /// The longest that a node carries the time forward on a clock that drifts.
    drifting: Duration,
}

impl Leeway {
    pub fn at(self, now: Time) -> Duration {
        self.round_trip + self.drifting.min(now - Time(0)).mul_f64(DRIFT) + Duration::from_millis(2)
    }
}

pub fn pick<T: Copy>(rng: &mut ChaCha8Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is a choice")
}

/// Up to `longest`, with each order of magnitude about as likely.
pub fn up_to(rng: &mut ChaCha8Rng, longest: Duration) -> Duration {
    longest / (1 << rng.random_range(0..6)) * rng.random_range(128..=256) / 256
}

impl Scenario {
    pub fn draw(rng: &mut ChaCha8Rng, planted: Option<Bug>) -> Self {
        // A run costs about the square of its size.
        let sizes = [(1, 2), (2, 6), (3, 42), (4, 10), (5, 28), (6, 3), (7, 5), (8, 2), (9, 2)];
        let (replicas, _): (u8, u8) = *sizes.choose_weighted(rng, |it| it.1).expect("all weigh");
        let most = usize::from(replicas - 1) / 2;
        let f = if most == 0 || rng.random_bool(0.8) { most } else { rng.random_range(1..=most) };
        let share = pick(rng, &[0.0, 0.15, 0.15, 0.3, 0.3, 0.3, 0.5, 0.5, 0.8, 0.8]);
        let changes = [Fault::Wipe, Fault::Wipe, Fault::ChangeSettings, Fault::ChangeMembers];
        let stranding = (f > 0 && rng.random_bool(0.2)).then(|| pick(rng, &changes));
        let is_on = |fault: &Fault| rng.random_bool(share) || stranding == Some(*fault);
        let faults: Vec<_> = Fault::ALL.into_iter().filter(is_on).collect();
        let spares =
            if faults.contains(&Fault::ChangeMembers) { rng.random_range(1..=2) } else { 0 };
        let gateways = pick(rng, &[0, 0, 0, 0, 1, 1, 2, 3]);
        let latencies = draw_latencies(rng, (replicas + spares + gateways).into());
        let table = draw_table(rng, &latencies, replicas.into(), f);
        #[cfg(feature = "mutants")]
        let table = plant(rng, table, planted);
        let keys = pick(rng, &[1, 2, 3, 6, 12, 24]);
        let mut scenario = Self {
            founders: (0..replicas).map(NodeId).collect(),
            spares: (replicas..replicas + spares).map(NodeId).collect(),
            gateways: (FIRST_GATEWAY..FIRST_GATEWAY + gateways).map(NodeId).collect(),
            latencies,
            jitter_percent: pick(rng, &[0, 5, 30, 200]),
            bytes_per_s: None,
            quantum_bytes: usize::MAX,
            settings: Settings { planted, ..draw_settings(rng, table) },
            sync_max: Duration::from_micros(pick(rng, &[200, 5_000, 40_000])),
            gathering_max: Duration::from_micros(pick(rng, &[0, 0, 1_000, 8_000])),
            skews_clocks: rng.random(),
            keys,
            order: if rng.random_bool(0.8) { Order::Session } else { Order::Shard },
            strays: false,
            redis: draw_redis(rng, keys),
            is_crowded: rng.random_bool(0.03),
            long_bytes: 0,
            is_throttled: false,
            storm: Duration::from_millis(pick(rng, &[400, 800, 800, 1_500, 1_500, 3_000])),
            faults,
            stranding,
        };
        if stranding.is_some() {
            scenario.storm = STRANDINGS_LENGTH;
        }
        scenario.draw_sizes(rng);
        // Such a shard has no part in a request's order by key, or in the forecast of its reply.
        scenario.strays =
            scenario.order == Order::Session && scenario.long_bytes == 0 && rng.random_bool(0.15);
        scenario.settings.request_timeout = scenario.draw_timeout(rng);
        if (scenario.is_crowded || scenario.faults.contains(&Fault::Cut)) && rng.random() {
            let Settings { request_timeout, retention_bytes, .. } = &mut scenario.settings;
            *request_timeout = AMPLE_TIMEOUT.max(*request_timeout);
            *retention_bytes = AMPLE_RETENTION_BYTES;
        }
        // With a bundle for each command, the least chunk would let a replica fetch only five in a round trip.
        if scenario.has_ample_limits() && scenario.settings.batch_bytes == 1 {
            scenario.settings.chunk_bytes = scenario.settings.chunk_bytes.max(200);
        }
        scenario
    }

    /// Whether a request outlasts a few recoveries, and running replicas keep all decisions.
    pub fn has_ample_limits(&self) -> bool {
        self.settings.request_timeout >= AMPLE_TIMEOUT
            && self.settings.retention_bytes >= AMPLE_RETENTION_BYTES
            && !self.is_throttled
    }

    /// Whether nothing goes wrong that could excuse a failed request.
    pub fn is_calm(&self) -> bool {
        self.faults.iter().all(|fault| matches!(fault, Fault::Shift | Fault::JumpClock))
    }

    pub fn stalls_disks(&self) -> bool {
        self.settings.durable && self.faults.contains(&Fault::StallDisk)
    }

    /// The longest that a message takes on a link of this delay, with its turn and its sync, and
    /// behind the long values of a burst.
    pub fn hop(&self, delay: Duration) -> Duration {
        let burst_bytes = (LONGEST_RUN_OF_VALUES * self.long_bytes) as f64;
        let queueing = self.bytes_per_s.map_or(0.0, |rate| burst_bytes / rate as f64);
        let flight = delay * (100 + self.jitter_percent as u32) / 100;
        flight + Duration::from_secs_f64(queueing) + self.sync_max + self.gathering_max
    }

    /// The same for any link of a healed network.
    fn longest_hop(&self) -> Duration {
        let delays = self.nodes().flat_map(|from| self.nodes().map(move |to| self.delay(from, to)));
        let stretch = if self.faults.contains(&Fault::Shift) { 2 } else { 1 };
        self.hop(delays.max().unwrap_or_default() * stretch)
    }

    /// The longest round trip that a node can measure. A ping may sit out the whole storm.
    pub fn longest_round_trip(&self) -> Duration {
        let is_held = self.stranding.is_some() || self.faults.iter().any(Fault::holds_frames);
        2 * self.longest_hop() + if is_held { self.storm + LONGEST_OUTAGE } else { Duration::ZERO }
    }

    pub fn leeway(&self) -> Leeway {
        let mut round_trip = self.longest_round_trip();
        if [Fault::Blackout, Fault::JumpClock].iter().all(|fault| self.faults.contains(fault)) {
            // Nobody has the time then, and a bare majority cannot tell whose clock is wrong.
            round_trip = 2 * (round_trip + self.settings.ping_interval);
        }
        let drifting = match (self.skews_clocks, self.is_calm()) {
            (false, _) => Duration::ZERO,
            (true, true) => round_trip + 4 * self.settings.ping_interval,
            (true, false) => Duration::MAX,
        };
        Leeway { round_trip, drifting }
    }

    /// The most that may wait for a link besides one frame: to a replica, and to a gateway.
    pub fn queue_limits(&self) -> [usize; 2] {
        let Settings { link_bytes, reply_bytes, .. } = self.settings;
        let limit = 3 * link_bytes + MARK_BYTES;
        [limit, limit + 2 * reply_bytes + GATEWAY_CHATTER_BYTES]
    }

    /// Often short, so that requests fail; but long enough for one to succeed on a healed network.
    fn draw_timeout(&self, rng: &mut ChaCha8Rng) -> Duration {
        let timeout_ms = if self.is_calm() { 20_000 } else { pick(rng, &[0, 600, 2_000, 5_000]) };
        Duration::from_millis(timeout_ms).max(5 * self.longest_hop())
    }

    pub fn replicas(&self) -> impl Iterator<Item = NodeId> {
        self.founders.iter().chain(&self.spares).copied()
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.replicas().chain(self.gateways.iter().copied())
    }

    pub fn delay(&self, from: NodeId, to: NodeId) -> Duration {
        let place = |id| NodeId(self.nodes().take_while(|node| *node != id).count() as u8);
        Duration::from_micros(self.latencies.get(place(from), place(to)).unwrap_or(0).into())
    }

    /// How many replicas may be without their state at once, whatever the membership becomes.
    pub fn tolerated(&self) -> usize {
        if self.spares.is_empty() {
            self.settings.table.f()
        } else {
            self.settings.table.f().min(1)
        }
    }
}

/// Points on a plane, with detours that make relays worthwhile.
pub fn draw_latencies(rng: &mut ChaCha8Rng, nodes: usize) -> Latencies {
    let width_us: u32 = pick(rng, &[4_000, 15_000, 30_000]);
    let point = |_| [(); 2].map(|()| rng.random_range(0..width_us));
    let points: Vec<_> = (0..nodes).map(point).collect();
    let detour_percent = pick(rng, &[0, 30, 200]);
    Latencies::from_fn(nodes, |from, to| {
        let ([ax, ay], [bx, by]) = (points[from], points[to]);
        let direct_us = 200 + (ax.abs_diff(bx).pow(2) + ay.abs_diff(by).pow(2)).isqrt();
        Some(direct_us + direct_us * rng.random_range(0..=detour_percent) / 100)
    })
}

/// A solved table for `replicas` of the nodes, with random weights.
pub fn solve_table(
    rng: &mut ChaCha8Rng,
    latencies: &Latencies,
    replicas: usize,
    f: usize,
) -> Table {
    let among = |from: usize, to: usize| latencies.get(NodeId(from as u8), NodeId(to as u8));
    let weights = (0..replicas).map(|_| Some(pick(rng, &[1, 1, 1, 20]))).collect();
    let network =
        Network { f, weights, ..Network::new(Latencies::from_fn(replicas, among), replicas) };
    let options = Options { step_limit: SOLVER_STEPS, ..Options::default() };
    solve(&network, &options).expect("a network with every link has a plan").table
}

/// Mostly the right table; at times one for another network, or none.
fn draw_table(rng: &mut ChaCha8Rng, latencies: &Latencies, replicas: usize, f: usize) -> Table {
    match rng.random_range(0..10) {
        0 => Table::check(replicas, f, Vec::new(), Vec::new()).expect("f is in range"),
        1..4 => {
            let other = draw_latencies(rng, replicas);
            solve_table(rng, &other, replicas, f)
        }
        _ => solve_table(rng, latencies, replicas, f),
    }
}

/// With compatibility unchecked, each proposer's strategy comes from a table of its own.
#[cfg(feature = "mutants")]
pub fn plant(rng: &mut ChaCha8Rng, like: Table, planted: Option<Bug>) -> Table {
    if planted != Some(Bug::SkipCompatibility) {
        return like;
    }
    let (replicas, f) = (like.replicas(), like.f());
    let strategy = |proposer| {
        let latencies = draw_latencies(rng, replicas);
        solve_table(rng, &latencies, replicas, f).route(proposer).map(|it| it.strategy().clone())
    };
    let strategies = (0..replicas as u8).map(NodeId).filter_map(strategy).collect();
    Table::skip_compatibility(replicas, f, strategies, Vec::new()).expect("each strategy is valid")
}

fn draw_settings(rng: &mut ChaCha8Rng, table: Table) -> Settings {
    let (backup, replans) = (rng.random_bool(0.25), rng.random_bool(0.6));
    let pings_ms: &[_] = if table.replicas() > 5 { &[60, 100, 100] } else { &[30, 60, 100, 100] };
    let (heavy_shards, hasty_loans) = pick(rng, &[(2, 0), (1024, 1), (1024, 32)]);
    Settings {
        backup,
        replans,
        heavy_shards,
        hasty_loans,
        writes_alone: rng.random_bool(0.25),
        durable: rng.random_bool(0.6),
        ping_interval: Duration::from_millis(pick(rng, pings_ms)),
        loan_idle: Duration::from_millis(pick(rng, &[20, 100, 400])),
        retention_bytes: pick(rng, &[0, 600, AMPLE_RETENTION_BYTES]),
        checkpoint_bytes: pick(rng, &[500, 4_000, 1 << 20]),
        chunk_bytes: pick(rng, &[16, 200, 16 << 10]),
        blank_shards: pick(rng, &[1, 1, 4096]),
        view_bytes: pick(rng, &[0, 64 << 20, 64 << 20]),
        waiting_bytes: pick(rng, &[0, 1 << 30, 1 << 30]),
        observed: true,
        ..Settings::new(NodeId(0), table, 0)
    }
}

fn draw_redis(rng: &mut ChaCha8Rng, keys: u32) -> redis::Setup {
    let layout = Layout {
        shard_seed: rng.random(),
        first_plain_key: keys,
        tags: pick(rng, &[0, 0, 0, 1, 2, 5]),
        has_hashes: rng.random(),
    };
    redis::Setup { layout, limits: Limits::default(), halting_share: pick(rng, &[0.0, 0.2, 0.7]) }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { settings, jitter_percent, keys, storm, faults, .. } = self;
        let Settings { table, backup, replans, durable, request_timeout, ping_interval, .. } =
            settings;
        let (spares, gateways) = (self.spares.len(), self.gateways.len());
        write!(f, "{} replicas, f = {}, {spares} spares, ", table.replicas(), table.f())?;
        writeln!(f, "{gateways} gateways, {keys} keys, jitter {jitter_percent}%, for {storm:?}")?;
        write!(f, "order: {:?}, strays: {}, ", self.order, self.strays)?;
        write!(f, "durable: {durable}, backup: {backup}, replans: {replans}, ")?;
        write!(f, "timeout {request_timeout:?}, pings every {ping_interval:?}, ")?;
        let Settings { batch_bytes, link_bytes, session_reply_bytes, reply_bytes, .. } = settings;
        write!(f, "values up to {} bytes, {:?} bytes/s, ", self.long_bytes, self.bytes_per_s)?;
        write!(f, "quanta of {}, ", self.quantum_bytes)?;
        write!(f, "batches of {batch_bytes}, links of {link_bytes}, ")?;
        writeln!(f, "replies of {session_reply_bytes} and {reply_bytes}\n{:?}", self.redis)?;
        for strategy in table.strategies() {
            writeln!(f, "{} requires {:?}", strategy.proposer, strategy.requirement.by_witness())?;
        }
        write!(f, "faults: {faults:?}, stranding: {:?}", self.stranding)
    }
}
