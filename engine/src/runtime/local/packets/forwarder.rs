//! The thread that carries packets from one TUN device to another.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use tracing::error;

use super::{Path, receiver};
use crate::protocol::Time;
use crate::runtime::net::{self, Alarm};
use crate::threads;

const ALARM: Token = Token(usize::MAX);
const STOP: Token = Token(usize::MAX - 1);
/// Above the devices' MTU.
const PACKET_BYTES: usize = 2048;

/// The thread ends when this is dropped.
pub struct Forwarder {
    stop: Waker,
    thread: Option<std::thread::JoinHandle<()>>,
}

/// Ordered by arrival, and then by departure.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Flight {
    arrival: Time,
    number: u64,
    to: usize,
    packet: Vec<u8>,
}

struct Switch {
    devices: Vec<File>,
    /// By sender, and then by receiver.
    paths: Vec<Vec<Option<Path>>>,
    flights: BinaryHeap<Reverse<Flight>>,
    sent: u64,
}

impl Forwarder {
    pub fn spawn(devices: Vec<File>, paths: Vec<Vec<Option<Path>>>) -> io::Result<Self> {
        let poll = Poll::new()?;
        for (node, device) in devices.iter().enumerate() {
            let source = &mut SourceFd(&device.as_raw_fd());
            poll.registry().register(source, Token(node), Interest::READABLE)?;
        }
        let stop = Waker::new(poll.registry(), STOP)?;
        let switch = Switch { devices, paths, flights: BinaryHeap::new(), sent: 0 };
        let thread = threads::spawn("packets", move || {
            switch
                .run(poll)
                .unwrap_or_else(|error| error!(%error, "packets are no longer carried"));
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        if self.stop.wake().is_ok() {
            self.thread.take().map(|thread| thread.join());
        }
    }
}

impl Switch {
    fn run(mut self, mut poll: Poll) -> io::Result<()> {
        let (alarm, mut rings_at) = (Alarm::new(poll.registry(), ALARM)?, Time::NEVER);
        let mut events = Events::with_capacity(self.devices.len() + 2);
        loop {
            match poll.poll(&mut events, None) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            for event in &events {
                match event.token() {
                    STOP => return Ok(()),
                    ALARM => rings_at = Time::NEVER,
                    Token(node) => self.collect(node)?,
                }
            }
            let next = self.deliver();
            if next < rings_at {
                alarm.set((next - net::now()).max(Duration::from_nanos(1)))?;
                rings_at = next;
            }
        }
    }

    /// Puts all that a node has sent on its way.
    fn collect(&mut self, from: usize) -> io::Result<()> {
        let (mut buffer, mut random, now) = ([0; PACKET_BYTES], rand::rng(), net::now());
        loop {
            let packet = match self.devices[from].read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                outcome => &buffer[..outcome?],
            };
            if let Some(to) = receiver(packet)
                && let Some(Some(path)) = self.paths[from].get_mut(to)
                && let Some(arrival) = path.send(packet.len(), now, &mut random)
            {
                self.sent += 1;
                let flight = Flight { arrival, number: self.sent, to, packet: packet.to_vec() };
                self.flights.push(Reverse(flight));
            }
        }
    }

    /// Hands over the packets that have arrived, and says when the next will.
    fn deliver(&mut self) -> Time {
        let now = net::now();
        while let Some(next) = self.flights.peek_mut() {
            if next.0.arrival > now {
                return next.0.arrival;
            }
            let Reverse(Flight { to, packet, .. }) = PeekMut::pop(next);
            // A packet that the host does not take is lost.
            let _ = self.devices[to].write(&packet);
        }
        Time::NEVER
    }
}
