//! A second way for a link's urgent channel: by UDP, past TCP's queue and its wait for a lost packet.
//!
//! The connection still carries everything, so a link works without this, and is only slower under
//! loss. The node that dialled sends to the address that it dialled, and the other answers to where
//! that came from. So datagrams cross the NATs and firewalls that the connection does.

use std::net::{IpAddr, SocketAddr};

use kcensus_codec::link::DatagramKey;

use super::datagrams::{Datagrams, Port};
use super::policy::PATIENCE;
use super::seal::Key;
use crate::protocol::Time;

pub struct Shortcut {
    port: Port,
    /// The connection's other end. Datagrams go to no other host, whatever is replayed from where.
    host: IpAddr,
    address: Option<SocketAddr>,
    opening: Key,
    sealing: Option<Key>,
    /// The highest offset that a datagram has had, and when it came.
    latest: Option<(u64, Time)>,
    /// Whether the peer says that this node's datagrams arrive, and what it was last told of its own.
    pub is_open: bool,
    told: bool,
}

impl Shortcut {
    /// Also gives the frame that tells the peer its key.
    pub fn new(port: Port, remote: SocketAddr) -> (Self, DatagramKey) {
        let secret = rand::random();
        let address = (port != Port::Listening).then_some(remote);
        let (host, opening) = (remote.ip(), Key::new(&secret));
        let (sealing, latest, is_open, told) = Default::default();
        (
            Self { port, host, address, opening, sealing, latest, is_open, told },
            DatagramKey { secret },
        )
    }

    pub fn set_key(&mut self, secret: &[u8; 32]) {
        self.sealing = Some(Key::new(secret));
    }

    /// Whether the peer's datagrams arrive, and whether that is news to it.
    pub fn tell(&mut self, now: Time) -> (bool, bool) {
        let hears = self.latest.is_some_and(|(_, arrived)| now - arrived < PATIENCE);
        (hears, std::mem::replace(&mut self.told, hears) != hears)
    }

    pub fn open<'a>(
        &mut self,
        (datagram, source): (&'a mut [u8], SocketAddr),
        now: Time,
    ) -> Option<(u64, &'a [u8])> {
        let (offset, bytes) = self.opening.open(datagram)?;
        if self.latest.is_none_or(|(highest, _)| offset > highest) {
            self.latest = Some((offset, now));
            if self.port == Port::Listening && source.ip() == self.host {
                self.address = Some(source);
            }
        }
        Some((offset, bytes))
    }

    pub fn send(&self, stretch: (u64, &[u8]), datagrams: &mut Datagrams) {
        if let (Some(key), Some(address)) = (&self.sealing, self.address) {
            datagrams.send((self.port, address), key, stretch);
        }
    }
}
