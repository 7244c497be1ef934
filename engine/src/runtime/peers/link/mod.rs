//! An established connection to a peer. Each of its channels delivers a prefix of what was
//! queued: whatever would lose a frame ends the link instead.

mod receive;
mod send;

use std::io;

use kcensus_codec::frame;
use kcensus_codec::link::{Hello, KeepAlive};
use mio::event::Event;

use super::congestion::Regime;
use super::copier::Copier;
use super::datagrams::{Datagrams, Port};
use super::emulation::Wire;
use super::gauge::{Gauge, Sample};
use super::greeter::Greeted;
use super::inbound::Inbound;
use super::outbound::Outbound;
use super::policy;
use super::shortcut::Shortcut;
use crate::protocol::{Flow, Time};
use crate::runtime::net::{ByteQueue, Io, Source, Stream};
use crate::runtime::report::Traffic;

pub struct Link {
    peer: Hello,
    stream: Stream,
    failure: Option<String>,

    input: ByteQueue,
    inbound: Inbound,
    /// When the connection last brought anything, and anything of the protocol's.
    heard: Time,
    fed_at: Time,

    output: Outbound,
    /// The size of this turn's urgent frames.
    urgent_bytes: usize,
    /// What waits may do so until then, since datagrams have carried it.
    write_due: Time,
    /// When it last took a byte, or had little to take.
    progressed: Time,

    shortcut: Option<Shortcut>,
    copier: Copier,
    copies_paused_until: Time,

    gauge: Gauge,
    /// What was queued or has come in since the gauge's last sample.
    unsampled_bytes: u64,
    quantum_bytes: usize,
    regime: Regime,

    wire: Option<Wire>,
    /// When the frames at the front of `input` arrive, if that is yet to be seen to.
    held_until: Option<Time>,
    /// Whether this turn's frames have their emulated arrival time.
    stamped: bool,

    keep_alive_due: Time,
    /// The most that the buffers have held since `keep_alive_due` was set.
    recent_peak_bytes: usize,
}

impl Link {
    pub fn new(
        greeted: Greeted,
        (wire, port): (Option<Wire>, Option<Port>),
        now: Time,
        io: &Io,
    ) -> io::Result<Self> {
        let Greeted { hello, mut stream, input, mut output, .. } = greeted;
        stream.rename(Source::Peer(hello.node.into()), io)?;
        let shortcut = port.map(|port| {
            let (shortcut, key) = Shortcut::new(port, stream.remote());
            frame::encode(&key, output.back());
            shortcut
        });
        Ok(Self {
            peer: hello,
            stream,
            failure: None,
            input,
            inbound: Inbound::default(),
            heard: now,
            fed_at: now,
            output: Outbound::new(output),
            urgent_bytes: 0,
            write_due: now,
            progressed: now,
            shortcut,
            copier: Copier::default(),
            copies_paused_until: now,
            gauge: Gauge::default(),
            unsampled_bytes: 0,
            quantum_bytes: usize::MAX,
            regime: Regime::default(),
            wire,
            // Frames may have come with the greeting.
            held_until: Some(now),
            stamped: false,
            keep_alive_due: now,
            recent_peak_bytes: 0,
        })
    }

    pub fn peer(&self) -> &Hello {
        &self.peer
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    pub fn lost_at(&self) -> Option<Time> {
        self.gauge.lost_at
    }

    pub fn traffic(&self) -> Traffic {
        let gauge = &self.gauge;
        Traffic {
            loss: gauge.loss(),
            sent_bytes_per_s: gauge.sent_bytes_per_s as u64,
            received_bytes_per_s: gauge.received_bytes_per_s as u64,
            queued_bytes: gauge.last.queued_bytes(),
            lag_ms: gauge.lag().as_secs_f64() * 1e3,
            congestion_control: self.stream.congestion_control().unwrap_or_default(),
            datagrams: self.shortcut.as_ref().map(|shortcut| shortcut.is_open),
        }
    }

    pub fn notice(&mut self, event: &Event) {
        self.stream.notice(event);
    }

    pub fn deadline(&self) -> Time {
        if self.failure.is_some() {
            return Time(0);
        }
        let can_send = self.stream.can_send(self.output.len() > 0);
        let output = if can_send { self.write_due } else { Time::NEVER };
        let input = if self.stream.is_readable() { Time(0) } else { Time::NEVER };
        // An idle link is measured in the turns that come anyway.
        let sample = if self.is_busy() { self.sample_due() } else { Time::NEVER };
        self.held_until.unwrap_or(input).min(output).min(sample)
    }

    pub fn emulate(&mut self, wire: Wire) {
        if self.is_cut() && !wire.is_cut() {
            self.fail("it lost frames while the emulated link was cut");
        }
        self.wire = Some(wire);
    }

    /// Measures the link, if that is due, and fits it to what it carries. `is_lossy` is said of the
    /// node's links as a whole.
    pub fn measure(&mut self, now: Time, is_lossy: bool) -> Option<Flow> {
        if now < self.sample_due() || self.failure.is_some() {
            return None;
        }
        let tcp = self.stream.info().unwrap_or(self.gauge.last.tcp);
        let (wire_bytes, bulk) = (self.output.wire.len() as u64, self.output.waiting_bulk());
        self.gauge.add(Sample { at: now, tcp, wire_bytes, bulk });
        self.unsampled_bytes = 0;
        self.fit_socket();
        self.copier.repeats = self.choose_repeats(now, is_lossy);
        Some(Flow { exchanged_at: self.fed_at.min(self.gauge.delivered_at), lag: self.gauge.lag() })
    }

    pub fn tick(&mut self, now: Time, datagrams: &mut Datagrams) {
        if self.held_until.is_none() && now - self.heard > policy::PATIENCE {
            self.fail("it fell silent");
        }
        let is_live = self.failure.is_none() && !self.is_cut();
        let is_due = now >= self.keep_alive_due;
        // An empty datagram shows the peer that the way is open, and keeps it so.
        if let Some(shortcut) = self.shortcut.as_ref().filter(|it| is_due || !it.is_open)
            && is_live
        {
            shortcut.send((self.copier.end(), &[]), datagrams);
        }
        let (hears_datagrams, is_news) =
            self.shortcut.as_mut().map(|shortcut| shortcut.tell(now)).unwrap_or_default();
        if is_live && (is_due || is_news) {
            frame::encode(&KeepAlive { hears_datagrams }, self.output.wire.back());
        }
        if is_due {
            self.keep_alive_due = now + policy::KEEP_ALIVE_INTERVAL;
            let peak_bytes = std::mem::take(&mut self.recent_peak_bytes);
            let kept = policy::KEPT_BUFFER_BYTES.max(4 * peak_bytes);
            self.input.trim(kept);
            self.inbound.trim(kept);
            self.output.trim(kept);
        }
    }

    fn is_busy(&self) -> bool {
        self.unsampled_bytes >= policy::BUSY_BYTES || self.gauge.is_busy()
    }

    fn sample_due(&self) -> Time {
        let period = if self.is_busy() { policy::BUSY_SAMPLING } else { policy::IDLE_SAMPLING };
        self.gauge.last.at + period
    }

    /// A kernel that refuses any of this only makes the link slower.
    fn fit_socket(&mut self) {
        let regime = self.regime.next(&self.gauge);
        if std::mem::replace(&mut self.regime, regime).algorithms() != regime.algorithms() {
            regime
                .algorithms()
                .iter()
                .find(|name| self.stream.set_congestion_control(name).is_ok());
        }
        // An emulated delay keeps what is in flight in the kernel's buffers.
        let quantum_bytes =
            if self.is_delayed() { policy::QUANTUM_BYTES.1 } else { self.gauge.quantum_bytes() };
        if std::mem::replace(&mut self.quantum_bytes, quantum_bytes) != quantum_bytes {
            let _ = self.stream.limit_unsent(2 * quantum_bytes);
        }
    }

    /// Urgent frames are copied while TCP may hold them up: behind a lost packet, or behind bulk.
    fn choose_repeats(&mut self, now: Time, is_lossy: bool) -> Option<usize> {
        if self.output.wire.len() > self.quantum_bytes + policy::LIGHT_BURST_BYTES as usize {
            self.copies_paused_until = now + policy::SHORTCUT_PAUSE;
        }
        let is_open = self.shortcut.as_ref().is_some_and(|shortcut| shortcut.is_open);
        match () {
            () if !is_open || self.is_delayed() || now < self.copies_paused_until => None,
            () if self.regime.is_heavy() || self.gauge.loss() >= policy::HEAVY_LOSS => {
                Some(policy::REPEATED_TURNS)
            }
            () => is_lossy.then_some(1),
        }
    }

    fn is_cut(&self) -> bool {
        self.wire.as_ref().is_some_and(Wire::is_cut)
    }

    fn is_delayed(&self) -> bool {
        self.wire.as_ref().is_some_and(Wire::is_delayed)
    }

    fn fail(&mut self, reason: impl ToString) {
        self.failure.get_or_insert_with(|| reason.to_string());
    }
}
