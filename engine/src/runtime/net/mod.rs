//! Non-blocking sockets and clocks, and what every part of the loop shares.

mod clock;
mod linger;
mod listener;
mod namespace;
mod queue;
mod stream;
mod tcp_info;

use mio::{Registry, Token};

pub use clock::{Alarm, Timer, now};
pub use linger::Lingering;
pub use listener::Listener;
pub use namespace::{Namespace, OWN_NAMESPACE};
pub use queue::ByteQueue;
pub use stream::Stream;
pub use tcp_info::TcpInfo;

use super::report::Work;

/// The most that one read takes.
const READ_BYTES: usize = 128 << 10;

/// Lent to whichever connection is being served, so that an idle one owns no buffer.
pub struct Io {
    pub registry: Registry,
    pub work: Work,
    wire: Box<[u8]>,
    plaintext: Vec<u8>,
}

impl Io {
    pub fn new(registry: Registry) -> Self {
        let wire = vec![0; READ_BYTES].into();
        Self { registry, work: Work::default(), wire, plaintext: Vec::new() }
    }
}

/// What an event is about. A slot may have been reused since, so an event is only ever a hint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The timer, or another thread.
    Wake,
    PeerListener,
    ClientListener,
    HttpListener,
    Handshake(usize),
    Peer(usize),
    Client(usize),
    Http(usize),
    Datagrams(usize),
}

impl From<Source> for Token {
    fn from(source: Source) -> Self {
        let (kind, slot) = match source {
            Source::Wake => (0, 0),
            Source::PeerListener => (1, 0),
            Source::ClientListener => (2, 0),
            Source::HttpListener => (3, 0),
            Source::Handshake(slot) => (4, slot),
            Source::Peer(slot) => (5, slot),
            Source::Client(slot) => (6, slot),
            Source::Http(slot) => (7, slot),
            Source::Datagrams(slot) => (8, slot),
        };
        Self(slot << 4 | kind)
    }
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Self {
        match (token & 15, token >> 4) {
            (0, _) => Self::Wake,
            (1, _) => Self::PeerListener,
            (2, _) => Self::ClientListener,
            (3, _) => Self::HttpListener,
            (4, slot) => Self::Handshake(slot),
            (5, slot) => Self::Peer(slot),
            (6, slot) => Self::Client(slot),
            (7, slot) => Self::Http(slot),
            (_, slot) => Self::Datagrams(slot),
        }
    }
}
