//! The generator's event loop: one thread, asleep until a request falls due or a reply arrives.

use std::io::ErrorKind;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use kcensus_engine::runtime::{Alarm, raise_open_files_limit};
use mio::{Events, Poll, Token};

use super::lane::{Lane, Shared};
use super::recorder::Recorder;
use super::requests::Requests;
use super::schedule::Schedule;
use super::system::CpuSample;
use super::{Effort, Load, Measurement, Sharing, Target};
use crate::interrupt;

const ALARM: Token = Token(usize::MAX);
/// A token is its lane's number, then this many bits for the connection.
const CONNECTION_BITS: usize = 24;
const GREETING_LIMIT: Duration = Duration::from_secs(10);
const SLEEP_MAX: Duration = Duration::from_millis(50);
/// A generator that is behind spreads what is due over several sends, and still stops to read replies. That takes
/// longer than one such send is worth, so with only one it would never catch up.
const REQUESTS_PER_SEND_MAX: usize = 16_384;
const SENDS_IN_A_ROW_MAX: usize = 8;
const BACKLOG_BYTES_MAX: usize = 1 << 30;
/// The load goes on for up to this long after the window, so that the last measured requests meet
/// the same conditions as the first.
const SUSTAIN_NS: u64 = 1_000_000_000;

pub struct Generator {
    load: Load,
    poll: Poll,
    events: Events,
    alarm: Alarm,
    /// What the alarm is set for, until it rings.
    alarm_ns: Option<u64>,
    schedule: Schedule,
    /// Each target's lane for writes, then its lane for reads, unless they share one.
    lanes: Vec<Lane>,
    shared: Shared,
}

impl Generator {
    /// Opens every connection, and waits until each server has answered on it.
    pub fn connect(targets: &[Target], load: &Load) -> Result<Self> {
        load.check(targets.len())?;
        raise_open_files_limit();
        let poll = Poll::new()?;
        let clock = quanta::Clock::new();
        let schedule = Schedule::new(load, targets.len());
        let shared = Shared {
            registry: poll.registry().try_clone()?,
            origin: clock.raw(),
            clock,
            recorder: Recorder::new(load, targets),
            requests: Requests::new(&load.workload, schedule.keys.clone()),
            sharing: load.workload.sharing,
            buffer: vec![0; 256 << 10],
            in_flight_max: (BACKLOG_BYTES_MAX
                / (load.workload.value_size + 64)
                / (2 * targets.len()))
            .max(64),
        };
        let mut generator = Self {
            load: load.clone(),
            events: Events::with_capacity(1024),
            alarm: Alarm::new(poll.registry(), ALARM)?,
            alarm_ns: None,
            poll,
            schedule,
            lanes: Vec::new(),
            shared,
        };
        for target in targets {
            generator
                .add_lanes(target, targets.len())
                .with_context(|| format!("cannot connect to {}", target.name))?;
        }
        Ok(generator)
    }

    fn add_lanes(&mut self, target: &Target, targets: usize) -> Result<()> {
        let reads = self.load.workload.reads;
        let pool =
            |share| if share > 0.0 { self.load.connections_for(share / targets as f64) } else { 0 };
        let sizes = match self.shared.sharing {
            Sharing::OneConnection => vec![1],
            Sharing::Pool | Sharing::OneAtATime => vec![pool(1.0 - reads), pool(reads)],
        };
        for connections in sizes {
            let first_token = self.lanes.len() << CONNECTION_BITS;
            self.lanes.push(Lane::open(target, connections, first_token, &self.shared)?);
            self.await_greetings()?;
        }
        Ok(())
    }

    fn await_greetings(&mut self) -> Result<()> {
        let start = Instant::now();
        while let Some(lane) = self.lanes.last().filter(|lane| !lane.is_greeted()) {
            if let Some(refusal) = &lane.refusal {
                bail!("{refusal}");
            }
            ensure!(start.elapsed() < GREETING_LIMIT, "no reply within {GREETING_LIMIT:?}");
            self.handle_events(SLEEP_MAX)?;
        }
        Ok(())
    }

    /// Offers the load. The measured window opens `warmup` after this call, or after `start_at`.
    pub fn run(mut self) -> Result<Measurement> {
        if let Some(start_at) = self.load.start_at {
            let wait = start_at.duration_since(SystemTime::now());
            interrupt::sleep(wait.ok().context("the time to start has already passed")?)?;
        }
        let start_unix = self
            .load
            .start_at
            .unwrap_or_else(SystemTime::now)
            .duration_since(SystemTime::UNIX_EPOCH)?
            + self.load.warmup;
        self.shared.origin = self.shared.clock.raw();
        let window_ns = self.shared.recorder.window_ns.clone();

        self.offer_until(window_ns.start, |_| false)?;
        let before = CpuSample::take()?;
        self.offer_until(window_ns.end, |_| false)?;
        let after = CpuSample::take()?;
        self.offer_until(window_ns.end + self.load.drain.as_nanos() as u64, |generator| {
            let Self { schedule, shared, .. } = generator;
            schedule.next_due_ns() >= window_ns.end && shared.recorder.is_complete(shared.now_ns())
        })?;

        let now_ns = self.shared.now_ns();
        let mut recorder = self.shared.recorder;
        self.lanes
            .iter()
            .flat_map(Lane::unanswered)
            .for_each(|request| recorder.abandon(request, now_ns, "no reply before the run ended"));
        // A generator that never caught up must not look as if less had been asked of it.
        while self.schedule.next_due_ns() < window_ns.end {
            let request = recorder.offer(self.schedule.take(), now_ns);
            recorder.abandon(request, now_ns, "the generator was too far behind to send it");
            interrupt::check()?;
        }
        let lag = recorder.lag.latency();
        Ok(Measurement {
            workload: self.load.workload,
            start_unix_s: start_unix.as_secs_f64(),
            duration: self.load.duration,
            interval: self.load.interval,
            regions: recorder.regions,
            generator: Effort {
                connections: self.lanes.iter().map(Lane::connections).sum::<usize>() as u64,
                slice_us: self.load.slice().as_micros() as u64,
                lag_mean_ms: lag.mean_ms,
                lag_p99_ms: lag.p99_ms,
                cpu_share: after.thread_share_since(&before),
                host_cpu_share: after.host_share_since(&before),
                host_stolen_share: after.stolen_share_since(&before),
            },
            first_error: recorder.first_error,
        })
    }

    fn offer_until(&mut self, end_ns: u64, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        let slice_ns = self.load.slice().as_nanos() as u64;
        let mut send_at_ns = 0;
        loop {
            let now_ns = self.shared.now_ns();
            if now_ns >= end_ns || is_done(self) {
                return Ok(());
            }
            if now_ns >= send_at_ns {
                for _ in 0..SENDS_IN_A_ROW_MAX {
                    self.send_due(now_ns);
                    if !self.has_due(now_ns) {
                        break;
                    }
                }
                send_at_ns = match self.next_due_ns() {
                    Some(due_ns) if due_ns <= now_ns => now_ns,
                    Some(due_ns) => due_ns.max(now_ns + slice_ns),
                    None => end_ns,
                };
            }
            self.wait_until(send_at_ns.min(end_ns))?;
        }
    }

    fn next_due_ns(&self) -> Option<u64> {
        let last_ns = self.shared.recorder.window_ns.end + SUSTAIN_NS;
        Some(self.schedule.next_due_ns()).filter(|&due_ns| due_ns < last_ns)
    }

    fn has_due(&self, now_ns: u64) -> bool {
        self.next_due_ns().is_some_and(|due_ns| due_ns <= now_ns)
    }

    fn send_due(&mut self, now_ns: u64) {
        for _ in 0..REQUESTS_PER_SEND_MAX {
            if !self.has_due(now_ns) {
                break;
            }
            let arrival = self.schedule.take();
            let request = self.shared.recorder.offer(arrival, now_ns);
            let lane = match self.shared.sharing {
                Sharing::OneConnection => arrival.target,
                _ => 2 * arrival.target + arrival.operation as usize,
            };
            self.lanes[lane].push(request, &mut self.shared);
        }
        self.lanes.iter_mut().for_each(|lane| lane.send(&mut self.shared));
    }

    /// Returns early if a reply arrives.
    fn wait_until(&mut self, wake_ns: u64) -> Result<()> {
        let delay = Duration::from_nanos(wake_ns.saturating_sub(self.shared.now_ns()));
        if delay.is_zero() {
            return self.handle_events(delay);
        }
        if self.alarm_ns.replace(wake_ns) != Some(wake_ns) {
            self.alarm.set(delay)?;
        }
        self.handle_events(SLEEP_MAX)
    }

    fn handle_events(&mut self, timeout: Duration) -> Result<()> {
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            polled => polled?,
        }
        for event in &self.events {
            match event.token() {
                ALARM => self.alarm_ns = None,
                Token(token) => {
                    self.lanes[token >> CONNECTION_BITS].handle(event, &mut self.shared)
                }
            }
        }
        interrupt::check()
    }
}
