//! A wide-area network of real IP packets, so that the nodes meet TCP's congestion control and
//! its answer to loss.
//!
//! Each node makes its peer sockets in a network namespace of its own, whose only way out is a TUN
//! device. A thread carries the packets between those. Clients connect on loopback as usual, and
//! nothing of the machine's own network is changed.

mod forwarder;
mod host;
mod path;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use forwarder::Forwarder;
use host::Host;
use path::Path;

/// The start of the addresses that are set aside for benchmarks (RFC 2544).
const SUBNET: [u8; 3] = [198, 18, 0];
const PEER_PORT: u16 = 7400;

/// What each direction of each link does to packets, besides delaying them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Packets {
    /// The share that is lost, at random.
    pub loss: f64,
    pub mbit_per_s: Option<f64>,
}

impl Packets {
    /// Where the node at this place in the layout can take its peers' calls.
    pub fn peer_address(node: usize) -> SocketAddr {
        (address(node), PEER_PORT).into()
    }
}

/// It is gone once this is dropped and the nodes have exited.
pub(super) struct PacketNetwork {
    _forwarder: Forwarder,
    hosts: Vec<Host>,
}

impl PacketNetwork {
    /// `delay` is one way, and `None` where there is no link.
    pub fn start(
        packets: Packets,
        nodes: usize,
        delay: impl Fn(usize, usize) -> Option<Duration>,
    ) -> io::Result<Self> {
        let made = (0..nodes).map(|node| Host::create(address(node)));
        let (hosts, devices) = made.collect::<io::Result<_>>()?;
        let path = |from, to| Some(Path::new(packets, delay(from, to)?, delay(to, from)?));
        let paths = (0..nodes).map(|from| (0..nodes).map(|to| path(from, to)).collect());
        Ok(Self { _forwarder: Forwarder::spawn(devices, paths.collect())?, hosts })
    }

    pub fn namespace(&self, node: usize) -> PathBuf {
        self.hosts[node].namespace()
    }
}

fn address(node: usize) -> Ipv4Addr {
    let [a, b, c] = SUBNET;
    Ipv4Addr::new(a, b, c, node as u8 + 1)
}

/// The node that an IPv4 packet is addressed to.
fn receiver(packet: &[u8]) -> Option<usize> {
    let [subnet @ .., host] = *packet.get(16..)?.first_chunk::<4>()?;
    usize::from(host).checked_sub(1).filter(|_| packet[0] >> 4 == 4 && subnet == SUBNET)
}
