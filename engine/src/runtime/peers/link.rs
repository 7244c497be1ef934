//! An established connection to a peer. It delivers a prefix of what was queued: whatever would
//! lose a frame ends the link instead.

use std::io;
use std::time::Duration;

use kcensus_codec::frame::{self, Body, Frame, FrameError};
use kcensus_codec::link::{ArchivedHold, FIRST_KIND, Hello, Hold, KeepAlive};
use mio::event::Event;

use super::PATIENCE;
use super::emulation::Wire;
use super::greeter::Greeted;
use crate::protocol::{NodeId, Protocol, Time};
use crate::runtime::net::{self, ByteQueue, Io, Source, Stream};

/// A peer is given up if it takes no byte for too long while this much waits for it. The protocol
/// bounds the queue of one that is only slow.
const MUCH_QUEUED_BYTES: usize = 1 << 20;
/// A link that relays for several regions must outrun their clients, or its queue would delay votes
/// and so breed conflicts.
const READS_PER_TURN: usize = 4;
const KEPT_BUFFER_BYTES: usize = 16 << 10;
/// A frame of this size is written at once, since a system call costs less than queueing a copy.
const DIRECT_BYTES: usize = 64 << 10;
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds the harm of a sender whose clock is another machine's.
const MAX_HOLD: Duration = Duration::from_secs(120);

pub struct Link {
    peer: Hello,
    stream: Stream,
    input: ByteQueue,
    output: ByteQueue,
    wire: Option<Wire>,
    /// When the frames at the front of `input` arrive, if that is yet to be seen to.
    held_until: Option<Time>,
    /// Whether this turn's frames have their emulated arrival time.
    stamped: bool,
    heard: Time,
    /// When it last took a byte, or had little to take.
    progressed: Time,
    keep_alive_due: Time,
    /// The most that the buffers have held since `keep_alive_due` was set.
    recent_peak_bytes: usize,
    failure: Option<String>,
}

impl Link {
    pub fn new(greeted: Greeted, wire: Option<Wire>, now: Time, io: &Io) -> io::Result<Self> {
        let Greeted { hello, mut stream, input, output } = greeted;
        stream.rename(Source::Peer(hello.node.into()), io)?;
        Ok(Self {
            peer: hello,
            stream,
            input,
            output,
            wire,
            // Frames may have come with the greeting.
            held_until: Some(now),
            stamped: false,
            heard: now,
            progressed: now,
            keep_alive_due: now,
            recent_peak_bytes: 0,
            failure: None,
        })
    }

    pub fn peer(&self) -> &Hello {
        &self.peer
    }

    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    pub fn notice(&mut self, event: &Event) {
        self.stream.notice(event);
    }

    pub fn deadline(&self) -> Time {
        if self.failure.is_some() || self.stream.can_send(!self.output.is_empty()) {
            return Time(0);
        }
        self.held_until.unwrap_or(if self.stream.is_readable() { Time(0) } else { Time::NEVER })
    }

    pub fn emulate(&mut self, wire: Wire) {
        if self.is_cut() && !wire.is_cut() {
            self.fail("it lost frames while the emulated link was cut");
        }
        self.wire = Some(wire);
    }

    /// Hands over the frames that are due, up to a turn's share.
    pub fn receive(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        // Held frames go first, so that what is queued behind them waits in the kernel.
        if self.held_until.take_if(|until| *until <= now).is_some() {
            self.hand_over(true, now, protocol, io);
        }
        for _ in 0..READS_PER_TURN {
            if self.held_until.is_none() && self.failure.is_none() && self.stream.is_readable() {
                self.hand_over(false, now, protocol, io);
            }
        }
    }

    /// Takes the frames that were `released`, or else reads once.
    fn hand_over(&mut self, released: bool, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        let (from, cut) = (NodeId(self.peer.node), self.is_cut());
        let waiting_bytes = self.input.len();
        let outcome = match () {
            () if released => Ok(&[][..]),
            // The rest of a long frame goes straight behind its start.
            () if waiting_bytes >= DIRECT_BYTES && !cut => {
                self.stream.receive_onto(self.input.back(), io).map(|_| &[][..])
            }
            () => self.stream.receive(io),
        };
        let fresh = match outcome {
            Ok(_) if cut => return,
            Ok(fresh) => fresh,
            Err(error) => return self.fail(error),
        };
        if released || !fresh.is_empty() || self.input.len() > waiting_bytes {
            self.heard = now;
        }
        let (mut frames, mut bytes) = (0, 0);
        let outcome = self.input.parse(fresh, |all| {
            let mut rest = all;
            while self.held_until.is_none()
                && let Some((frame, after)) = Frame::split(rest)?
            {
                match frame.kind {
                    ..FIRST_KIND => {
                        (frames, bytes) = (frames + 1, bytes + rest.len() - after.len());
                        protocol.receive(now, from, frame)?;
                    }
                    Hold::KIND if self.wire.is_some() => self.held_until = read_hold(frame, now)?,
                    Hold::KIND | KeepAlive::KIND => {}
                    kind => return Err(FrameError::Kind(kind)),
                }
                rest = after;
            }
            Ok(all.len() - rest.len())
        });
        io.work.frames_received += frames;
        io.work.bytes_received += bytes as u64;
        self.recent_peak_bytes = self.recent_peak_bytes.max(self.input.len() + bytes);
        outcome.unwrap_or_else(|error| self.fail(error));
    }

    pub fn queue(&mut self, frame: [&[u8]; 3], io: &mut Io) {
        let frame_bytes = frame.iter().map(|piece| piece.len()).sum::<usize>();
        if self.failure.is_some() || self.is_cut() {
            return;
        }
        if !std::mem::replace(&mut self.stamped, true)
            && let Some(delay) = self.wire.as_ref().and_then(Wire::draw_delay)
        {
            frame::encode(&Hold { until_ns: (net::now() + delay).0 }, self.output.back());
        }
        let mut sent_bytes = 0;
        if frame_bytes >= DIRECT_BYTES && self.output.len() < DIRECT_BYTES {
            let [head, payload, tail] = frame;
            match self.stream.offer([self.output.as_slice(), head, payload, tail], io) {
                Ok(count) => sent_bytes = count,
                Err(error) => return self.fail(error),
            }
        }
        self.output.append_and_consume(&frame, sent_bytes);
    }

    /// Ends the turn. An error says why the link is finished.
    pub fn flush(&mut self, now: Time, io: &mut Io) -> Result<(), String> {
        self.stamped = false;
        if let Some(reason) = self.failure.take() {
            return Err(reason);
        }
        let (queued_bytes, is_overdue) = (self.output.len(), now - self.progressed > PATIENCE);
        if is_overdue {
            // The kernel reports room only once there is much of it.
            self.stream.assume_writable();
        }
        if self.stream.can_send(queued_bytes > 0) {
            self.recent_peak_bytes = self.recent_peak_bytes.max(queued_bytes);
            let sent = self.stream.send(self.output.as_slice(), io);
            self.output.consume(sent.map_err(|error| error.to_string())?);
        }
        if self.output.len() < queued_bytes.max(MUCH_QUEUED_BYTES) {
            self.progressed = now;
        } else if is_overdue {
            return Err("it does not read what it is sent".into());
        }
        Ok(())
    }

    pub fn tick(&mut self, now: Time) {
        if self.held_until.is_none() && now - self.heard > PATIENCE {
            self.fail("it fell silent");
        }
        if now >= self.keep_alive_due {
            self.keep_alive_due = now + KEEP_ALIVE_INTERVAL;
            if self.failure.is_none() && !self.is_cut() {
                frame::encode(&KeepAlive, self.output.back());
            }
            let kept = KEPT_BUFFER_BYTES.max(4 * std::mem::take(&mut self.recent_peak_bytes));
            self.input.trim(kept);
            self.output.trim(kept);
        }
    }

    fn is_cut(&self) -> bool {
        self.wire.as_ref().is_some_and(Wire::is_cut)
    }

    fn fail(&mut self, reason: impl ToString) {
        self.failure.get_or_insert_with(|| reason.to_string());
    }
}

/// The time to wait for, if it is still to come.
fn read_hold(frame: Frame<'_>, now: Time) -> Result<Option<Time>, FrameError> {
    let until = Time(frame.read::<ArchivedHold>()?.until_ns.to_native());
    Ok((now < until && until < now + MAX_HOLD).then_some(until))
}
