//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use mio::Interest;
use mio::net::{TcpListener, TcpStream};
use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::{Io, Source};
use crate::runtime::config::Address;

const BACKLOG: i32 = 4096;
const ACCEPTS_PER_TURN: usize = 64;

pub struct Listener {
    socket: TcpListener,
    /// Whether connections may be waiting.
    ready: bool,
    failing: bool,
}

impl Listener {
    /// A port that `lacks` some protection is refused, unless it is on loopback.
    pub fn bind(
        address: &Address,
        lacks: Option<&str>,
        source: Source,
        io: &Io,
    ) -> io::Result<Self> {
        let bind = || {
            // Clients that are given `localhost` differ on IPv6, but all of them try IPv4.
            let candidates = address.resolve()?;
            let local = *candidates.iter().find(|one| one.is_ipv4()).unwrap_or(&candidates[0]);
            if let Some(protection) = lacks.filter(|_| !local.ip().is_loopback()) {
                return Err(io::Error::other(format!(
                    "it is beyond loopback, and the config lacks {protection}. `kcensus init` \
                     writes a secure config; on a trusted network, set `insecure = true`"
                )));
            }
            let socket = Socket::new(Domain::for_address(local), Type::STREAM.nonblocking(), None)?;
            if local.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_reuse_address(true)?;
            socket.bind(&local.into())?;
            socket.listen(BACKLOG)?;
            let mut socket = TcpListener::from_std(socket.into());
            io.registry.register(&mut socket, source.into(), Interest::READABLE)?;
            Ok(Self { socket, ready: false, failing: false })
        };
        bind().map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub fn is_ready(&self) -> bool {
        self.ready
    }

    pub fn notice(&mut self) {
        self.ready = true;
    }

    /// Tries again after a failure, such as a lack of descriptors, whose end raises no event.
    pub fn tick(&mut self) {
        self.ready |= self.failing;
    }

    /// This turn's share of the waiting connections.
    pub fn accept(&mut self) -> Vec<(TcpStream, SocketAddr)> {
        let mut accepted = Vec::new();
        while self.ready && accepted.len() < ACCEPTS_PER_TURN {
            match self.socket.accept() {
                Ok(connection) => accepted.push(connection),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    let failing = error.kind() != ErrorKind::WouldBlock;
                    if failing && !self.failing {
                        warn!(%error, "cannot accept connections");
                    }
                    (self.ready, self.failing) = (false, failing);
                }
            }
        }
        accepted
    }
}
