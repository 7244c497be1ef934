//! The UDP sockets that all [shortcuts](super::shortcut) share.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use mio::Interest;
use mio::net::UdpSocket;
use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::seal::Key;
use crate::protocol::NodeId;
use crate::runtime::net::{Io, Namespace, Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// The peer port, for the nodes that dialled this one.
    Listening,
    /// Any free ones, for the nodes that this one dialled.
    DiallingV4,
    DiallingV6,
}

pub struct Datagrams {
    me: NodeId,
    /// By [`Port`].
    sockets: [Option<UdpSocket>; 3],
    readable: [bool; 3],
    sealed: Vec<u8>,
}

impl Datagrams {
    /// Loopback loses nothing, so it gets no datagrams.
    pub fn new(me: NodeId, listening: Option<SocketAddr>, namespace: &Namespace, io: &Io) -> Self {
        let (sockets, readable, sealed) = Default::default();
        let mut datagrams = Self { me, sockets, readable, sealed };
        if let Some(local) = listening.filter(|local| !is_loopback(*local)) {
            datagrams.bind(Port::Listening, local, namespace, io);
        }
        datagrams
    }

    /// The port for a link with `remote`, if it is to have a shortcut.
    pub fn port_for(
        &mut self,
        (remote, was_dialled): (SocketAddr, bool),
        namespace: &Namespace,
        io: &Io,
    ) -> Option<Port> {
        let (port, any) = match remote {
            _ if is_loopback(remote) => return None,
            _ if !was_dialled => (Port::Listening, None),
            SocketAddr::V4(_) => (Port::DiallingV4, Some(Ipv4Addr::UNSPECIFIED.into())),
            SocketAddr::V6(_) => (Port::DiallingV6, Some(Ipv6Addr::UNSPECIFIED.into())),
        };
        if let Some(any) = any.filter(|_| self.sockets[port as usize].is_none()) {
            self.bind(port, SocketAddr::new(any, 0), namespace, io);
        }
        self.sockets[port as usize].is_some().then_some(port)
    }

    pub fn notice(&mut self, port: usize) {
        self.readable[port] = true;
    }

    pub fn is_readable(&self) -> bool {
        self.readable.contains(&true)
    }

    /// The next datagram, cut to the size of `buffer`, and where it came from.
    pub fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> Option<(&'a mut [u8], SocketAddr)> {
        loop {
            let port = self.readable.iter().position(|is_readable| *is_readable)?;
            match self.sockets[port].as_ref().map(|socket| socket.recv_from(buffer)) {
                Some(Ok((bytes, source))) => return Some((&mut buffer[..bytes], source)),
                Some(Err(error)) if error.kind() == ErrorKind::Interrupted => {}
                _ => self.readable[port] = false,
            }
        }
    }

    pub fn send(&mut self, (port, to): (Port, SocketAddr), key: &Key, stretch: (u64, &[u8])) {
        if let Some(socket) = &self.sockets[port as usize] {
            key.seal(self.me, stretch, &mut self.sealed);
            // A datagram that cannot be sent is one more that is lost.
            let _ = socket.send_to(&self.sealed, to);
        }
    }

    fn bind(&mut self, port: Port, local: SocketAddr, namespace: &Namespace, io: &Io) {
        let bind = || -> io::Result<UdpSocket> {
            let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
            if local.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.bind(&local.into())?;
            let mut socket = UdpSocket::from_std(socket.into());
            let token = Source::Datagrams(port as usize).into();
            io.registry.register(&mut socket, token, Interest::READABLE)?;
            Ok(socket)
        };
        match namespace.within(bind) {
            Ok(socket) => self.sockets[port as usize] = Some(socket),
            Err(error) => {
                warn!(%local, %error, "cannot use UDP, so lost packets will delay writes")
            }
        }
    }
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}
