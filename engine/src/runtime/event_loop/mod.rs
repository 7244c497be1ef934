//! The turn: take in all that has arrived, let the protocol bundle it, and send what it yields.

mod loading;
mod operators;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use mio::{Events, Poll, Waker};
use tracing::{info, warn};

use super::config::{Config, ConfigError};
use super::control;
use super::credentials::{CredentialWatch, Credentials};
use super::disk_gauge::DiskGauge;
use super::heap::Heap;
use super::http::Http;
use super::net::{self, Io, Source, Timer};
use super::observer::Observer;
use super::pace::Pace;
use super::peers::Peers;
use super::planning::Solver;
use super::profiling::{self, Stopwatch};
use super::service::Service;
use crate::protocol::{Output, Protocol, Ticket, Time};
use crate::storage::Writer;
pub use loading::Loading;

const EVENTS_PER_TURN: usize = 1024;
/// No request is taken while this much waits for the disk.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// How much longer than a request's time-out a stop may take.
pub const STOP_GRACE: Duration = Duration::from_secs(2);
/// The end of that is kept for the disk's last write. Until then clients may read their replies.
const DISK_GRACE: Duration = Duration::from_millis(500);
/// And this, for the process to exit.
pub const EXIT_GRACE: Duration = Duration::from_millis(200);

/// Lets other threads wake a loop, give it new credentials, or ask it to drain and stop.
#[derive(Clone)]
pub struct Remote {
    pub waker: Arc<Waker>,
    stopping: Arc<AtomicBool>,
    reloads: Sender<Result<Credentials, String>>,
}

impl Remote {
    pub fn wake(&self) {
        // An eventfd that is open takes any write.
        let _ = self.waker.wake();
    }

    /// Reads the files on the caller's thread. The loop takes them in its next turn, or logs the error.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        let (message, outcome) = match Credentials::load(config) {
            Ok(credentials) => (Ok(credentials), Ok(())),
            Err(error) => (Err(error.to_string()), Err(error)),
        };
        // It fails only once the node has stopped.
        let _ = self.reloads.send(message);
        self.wake();
        outcome
    }

    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.wake();
    }
}

/// All of a node but its protocol and its service. It exists before the data directory is touched,
/// so that a taken port or a bad certificate cannot use up the founding marker.
pub struct EventLoop {
    pub io: Io,
    pub remote: Remote,
    pub disk: Option<Writer>,
    pub heap: Heap,
    poll: Poll,
    events: Events,
    timer: Timer,
    peers: Peers,
    http: Option<Http>,
    solver: Solver,
    /// The operators' changes that the protocol has yet to answer.
    changes: Vec<Ticket>,
    observer: Observer,
    reloads: Receiver<Result<Credentials, String>>,
    credentials: CredentialWatch,
    disk_gauge: DiskGauge,
    stopwatch: Stopwatch,
    pace: Pace,
    next_tick: Time,
    /// As of the last tick.
    epoch: u32,
    is_disk_stalled: bool,
    core: Option<usize>,
    drain_limit: Duration,
    drain_deadline: Option<Time>,
}

impl EventLoop {
    pub fn bind(config: &Config) -> io::Result<Self> {
        if config.profile {
            profiling::count_allocations();
        }
        let poll = Poll::new()?;
        let io = Io::new(poll.registry().try_clone()?);
        let waker = Arc::new(Waker::new(&io.registry, Source::Wake.into())?);
        let (reload, reloads) = unbounded();
        Ok(Self {
            peers: Peers::new(config, waker.clone(), &io)?,
            http: config.listen.http.as_ref().map(|at| Http::bind(at, &io)).transpose()?,
            timer: Timer::new(&io)?,
            solver: Solver::spawn(waker.clone())?,
            changes: Vec::new(),
            remote: Remote { waker, stopping: Arc::default(), reloads: reload },
            disk: None,
            heap: Heap::default(),
            events: Events::with_capacity(EVENTS_PER_TURN),
            observer: Observer::new(config),
            reloads,
            credentials: CredentialWatch::new(config).map_err(io::Error::other)?,
            disk_gauge: DiskGauge::spawn(config.data.clone())?,
            stopwatch: Stopwatch::new(config.profile),
            pace: Pace::default(),
            next_tick: Time(0),
            epoch: 0,
            is_disk_stalled: false,
            core: config.core,
            drain_limit: config.request_timeout() + STOP_GRACE - DISK_GRACE - EXIT_GRACE,
            drain_deadline: None,
            poll,
            io,
        })
    }

    /// Runs until it is stopped or the disk fails. Side threads must have started, or they would
    /// inherit the pinning.
    pub fn run<P: Protocol>(
        mut self,
        mut protocol: P,
        mut service: impl Service<P>,
    ) -> io::Result<()> {
        if let Some(id) = self.core.filter(|id| !pin(*id)) {
            warn!(core = id, "cannot pin the event loop to that core; running unpinned");
        }
        // It may have been told to refuse while the log was replayed.
        service.tick(net::now(), &protocol.status());
        let outcome = self.turn_until_stopped(&mut protocol, &mut service);
        if self.disk.take().is_some_and(|disk| !disk.close(DISK_GRACE)) {
            warn!("the disk has not finished its last write, which was never acknowledged");
        }
        outcome
    }

    fn turn_until_stopped<P: Protocol>(
        &mut self,
        protocol: &mut P,
        service: &mut impl Service<P>,
    ) -> io::Result<()> {
        let (mut now, mut deadline) = (net::now(), Time(0));
        loop {
            self.heap.advise();
            let start = self.wait(now, deadline, service)?;
            let again = self.turn(start, protocol, service)?;
            now = net::now();
            self.io.work.count_turn(now - start);
            if self.has_stopped(now, service) {
                return Ok(());
            }
            let has_work = again || self.http.as_ref().is_some_and(Http::has_work);
            deadline = if has_work { Time(0) } else { self.deadline(protocol, service) };
            let rest = start + self.pace.period - now;
            // Outputs that wait for the disk leave as soon as it is done, and gather meanwhile.
            if deadline > now && !rest.is_zero() && protocol.outbox().awaited_write().is_none() {
                std::thread::sleep(rest);
                now = net::now();
            }
        }
    }

    fn deadline<P: Protocol>(&self, protocol: &mut P, service: &impl Service<P>) -> Time {
        let service = service.deadline(self.is_congested(protocol));
        let own = self.next_tick.min(self.drain_deadline.unwrap_or(Time::NEVER));
        own.min(protocol.deadline()).min(self.peers.deadline()).min(service)
    }

    /// Sleeps until an event or `deadline`, and notes what became ready.
    fn wait<P: Protocol>(
        &mut self,
        now: Time,
        deadline: Time,
        service: &mut impl Service<P>,
    ) -> io::Result<Time> {
        let timeout = (deadline <= now).then_some(Duration::ZERO);
        if timeout.is_none() {
            self.timer.wake_by(now, deadline, &mut self.io)?;
        }
        // After a stop and a continue, the poll is interrupted before it reports what has arrived.
        while let Err(error) = self.poll.poll(&mut self.events, timeout) {
            if error.kind() != ErrorKind::Interrupted {
                return Err(error);
            }
        }
        for event in &self.events {
            match Source::from(event.token()) {
                Source::Wake => {}
                source @ (Source::PeerListener
                | Source::Handshake(_)
                | Source::Peer(_)
                | Source::Datagrams(_)) => {
                    self.peers.notice(source, event);
                }
                source @ (Source::ClientListener | Source::Client(_)) => {
                    service.notice(source, event)
                }
                source @ (Source::HttpListener | Source::Http(_)) => {
                    self.http.iter_mut().for_each(|http| http.notice(source, event));
                }
            }
        }
        self.stopwatch.lap(&mut self.io.work.stage_ns.wait);
        Ok(net::now())
    }

    /// Says whether the protocol heard of something too late for this turn.
    fn turn<P: Protocol>(
        &mut self,
        now: Time,
        protocol: &mut P,
        service: &mut impl Service<P>,
    ) -> io::Result<bool> {
        if let Some(disk) = &self.disk
            && let Some(synced) = disk.poll().map_err(io::Error::other)?
        {
            protocol.outbox().synced(synced);
        }
        if let Some(planned) = self.solver.poll() {
            protocol.planned(now, planned);
        }
        self.peers.receive(now, protocol, &mut self.io);
        self.stopwatch.lap(&mut self.io.work.stage_ns.receive);

        service.submit(now, self.is_congested(protocol), protocol, &mut self.io);
        self.attend_operators(now, protocol, service);
        self.stopwatch.lap(&mut self.io.work.stage_ns.submit);

        protocol.end_turn(now);
        protocol.take_job().into_iter().for_each(|job| self.solver.submit(job));
        self.stopwatch.lap(&mut self.io.work.stage_ns.propose);

        self.empty_outbox(protocol, service);
        let lost_link = self.peers.flush(now, protocol, &mut self.io);
        self.stopwatch.lap(&mut self.io.work.stage_ns.send);

        service.flush(&mut self.io);
        self.stopwatch.lap(&mut self.io.work.stage_ns.reply);
        Ok(lost_link)
    }

    fn empty_outbox<P: Protocol>(&mut self, protocol: &mut P, service: &mut impl Service<P>) {
        let (outbox, io) = (protocol.outbox(), &mut self.io);
        if let Some(disk) = &self.disk
            && let Some(write) = outbox.take_write()
        {
            io.work.disk_writes += 1;
            io.work.disk_bytes += write.records().len() as u64;
            disk.submit(write);
        }
        outbox.drain(|output| match output {
            Output::Frame { to, pieces } => self.peers.send(to, pieces, io),
            Output::Reply { ticket, result } if self.changes.contains(&ticket) => {
                self.changes.retain(|other| *other != ticket);
                service.answer(ticket, control::verdict(result));
            }
            Output::Reply { ticket, result } => {
                io.work.requests += 1;
                io.work.failed_requests += u64::from(result.is_err());
                service.reply(ticket, result);
            }
            Output::Event(event) => service.hear(event),
        });
    }

    /// Clients that are not read cannot be told that the disk has stalled, nor time out.
    fn is_congested(&self, protocol: &mut impl Protocol) -> bool {
        protocol.outbox().backlog_bytes() > MAX_BACKLOG_BYTES && !self.is_disk_stalled
    }

    fn has_stopped<P: Protocol>(&mut self, now: Time, service: &mut impl Service<P>) -> bool {
        if !self.remote.stopping.load(Ordering::Relaxed) {
            return false;
        }
        let deadline = *self.drain_deadline.get_or_insert_with(|| {
            info!("draining");
            now + self.drain_limit
        });
        service.drain() || now >= deadline
    }
}

fn pin(id: usize) -> bool {
    let allowed = core_affinity::get_core_ids().unwrap_or_default();
    allowed.into_iter().find(|core| core.id == id).is_some_and(core_affinity::set_for_current)
}
