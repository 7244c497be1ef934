//! What a link does with the bytes that arrive.

use std::net::SocketAddr;

use kcensus_codec::frame::{Body, Frame, FrameError};
use kcensus_codec::link::{
    ArchivedDatagramKey, ArchivedHold, ArchivedKeepAlive, DatagramKey, FIRST_KIND, Hold, KeepAlive,
    PIECE_KIND,
};

use super::super::inbound::Deliver;
use super::super::policy::{self, DIRECT_BYTES};
use super::Link;
use crate::protocol::{NodeId, Protocol, Time};
use crate::runtime::net::Io;
use crate::runtime::report::Work;

impl Link {
    /// Hands over the frames that are due, up to a turn's share.
    pub fn receive(&mut self, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        // Held frames go first, so that what is queued behind them waits in the kernel.
        if self.held_until.take_if(|until| *until <= now).is_some() {
            self.hand_over(true, now, protocol, io);
        }
        for _ in 0..policy::READS_PER_TURN {
            if self.held_until.is_none() && self.failure.is_none() && self.stream.is_readable() {
                self.hand_over(false, now, protocol, io);
            }
        }
    }

    /// Anybody can send a datagram, so one that is not the peer's is ignored.
    pub fn receive_datagram(
        &mut self,
        datagram: (&mut [u8], SocketAddr),
        now: Time,
        protocol: &mut impl Protocol,
        work: &mut Work,
    ) {
        if self.failure.is_some() || self.is_cut() {
            return;
        }
        let opened = self.shortcut.as_mut().and_then(|shortcut| shortcut.open(datagram, now));
        if let Some((offset, bytes)) = opened {
            self.inbound.on_datagram(offset, bytes);
            let mut tally = Tally::default();
            let outcome = self.inbound.catch_up(&mut tally.counting(self.peer.node, now, protocol));
            tally.add_to(work);
            outcome.unwrap_or_else(|error| self.fail(error));
        }
    }

    /// Takes the frames that were `released`, or else reads once.
    fn hand_over(&mut self, released: bool, now: Time, protocol: &mut impl Protocol, io: &mut Io) {
        let (cut, waiting_bytes) = (self.is_cut(), self.input.len());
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
        let fresh_bytes = fresh.len() + self.input.len() - waiting_bytes;
        if !released && fresh_bytes == 0 {
            return;
        }
        (self.heard, self.unsampled_bytes) = (now, self.unsampled_bytes + fresh_bytes as u64);

        let (mut tally, mut input) = (Tally::default(), std::mem::take(&mut self.input));
        let outcome = {
            let deliver = &mut tally.counting(self.peer.node, now, protocol);
            input.parse(fresh, |bytes| self.take_frames(bytes, now, deliver))
        };
        self.input = input;
        if !self.input.is_empty() && self.held_until.is_none() {
            self.fed_at = now;
        }
        self.recent_peak_bytes = self.recent_peak_bytes.max(self.input.len() + tally.bytes);
        tally.add_to(&mut io.work);
        outcome.unwrap_or_else(|error| self.fail(error));
    }

    /// Returns how many bytes it took.
    fn take_frames(
        &mut self,
        bytes: &[u8],
        now: Time,
        deliver: &mut impl Deliver,
    ) -> Result<usize, FrameError> {
        let mut rest = bytes;
        while self.held_until.is_none()
            && let Some((frame, after)) = Frame::split(rest)?
        {
            if matches!(frame.kind, ..FIRST_KIND | PIECE_KIND) {
                self.fed_at = now;
            }
            match frame.kind {
                ..FIRST_KIND => self.inbound.on_urgent(frame, deliver)?,
                PIECE_KIND => self.inbound.on_piece(frame.body, deliver)?,
                DatagramKey::KIND => {
                    let secret = &frame.read::<ArchivedDatagramKey>()?.secret;
                    self.shortcut.iter_mut().for_each(|shortcut| shortcut.set_key(secret));
                }
                Hold::KIND if self.wire.is_some() => self.held_until = read_hold(frame, now)?,
                Hold::KIND => {}
                KeepAlive::KIND => {
                    let is_open = frame.read::<ArchivedKeepAlive>()?.hears_datagrams;
                    self.shortcut.iter_mut().for_each(|shortcut| shortcut.is_open = is_open);
                }
                kind => return Err(FrameError::Kind(kind)),
            }
            rest = after;
        }
        self.inbound.catch_up(deliver)?;
        Ok(bytes.len() - rest.len())
    }
}

/// What was handed to the protocol.
#[derive(Default)]
struct Tally {
    frames: u64,
    bytes: usize,
}

impl Tally {
    fn counting(&mut self, from: u8, now: Time, protocol: &mut impl Protocol) -> impl Deliver {
        move |frame: Frame<'_>| {
            (self.frames, self.bytes) = (self.frames + 1, self.bytes + frame.size());
            protocol.receive(now, NodeId(from), frame)
        }
    }

    fn add_to(self, work: &mut Work) {
        work.frames_received += self.frames;
        work.bytes_received += self.bytes as u64;
    }
}

/// The time to wait for, if it is still to come.
fn read_hold(frame: Frame<'_>, now: Time) -> Result<Option<Time>, FrameError> {
    let until = Time(frame.read::<ArchivedHold>()?.until_ns.to_native());
    Ok((now < until && until < now + policy::MAX_HOLD).then_some(until))
}
