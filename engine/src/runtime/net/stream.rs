//! A connection, with or without TLS, that remembers what its edge-triggered events said.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::time::Duration;

use kcensus_codec::proxy;
use mio::Interest;
use mio::event::Event;
use mio::net::TcpStream;
use rustix::io::Errno;
use rustls::Connection;
use socket2::{Domain, SockRef, Socket, Type};

use super::{ByteQueue, Io, Source, TcpInfo};

const BOTH: Interest = Interest::READABLE.add(Interest::WRITABLE);
/// The most that is encrypted ahead of the socket, and written in one call.
const WRITE_BYTES: usize = 512 << 10;
/// Bounds the time that one connection's output takes of a turn.
const WRITES_PER_TURN: usize = 4;

pub struct Stream {
    socket: TcpStream,
    tls: Option<Box<Connection>>,
    /// The start of a PROXY header, until all of it has arrived.
    proxy_header: Option<Box<ByteQueue>>,
    remote: SocketAddr,
    readable: bool,
    writable: bool,
    /// The other end has finished, and no further event will say so.
    hung_up: bool,
    /// TLS has said that nothing more will come, though the socket may stay open for our answer.
    notified: bool,
}

impl Stream {
    pub fn new(
        (mut socket, remote): (TcpStream, SocketAddr),
        tls: Option<Connection>,
        source: Source,
        io: &Io,
    ) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        io.registry.register(&mut socket, source.into(), BOTH)?;
        let mut tls = tls.map(Box::new);
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(Some(WRITE_BYTES)));
        let (readable, writable, hung_up, notified) = Default::default();
        Ok(Self { socket, tls, proxy_header: None, remote, readable, writable, hung_up, notified })
    }

    /// Starts to connect. A failure shows at a later read or write.
    pub fn dial(
        remote: SocketAddr,
        tls: Option<Connection>,
        source: Source,
        io: &Io,
    ) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(remote), Type::STREAM.nonblocking(), None)?;
        match socket.connect(&remote.into()) {
            Err(error) if Errno::from_io_error(&error) != Some(Errno::INPROGRESS) => Err(error),
            _ => Self::new((TcpStream::from_std(socket.into()), remote), tls, source, io),
        }
    }

    pub fn expect_proxy_header(&mut self) {
        self.proxy_header = Some(Box::default());
    }

    /// Turns on TCP keep-alive, so that a host that vanishes gives its connection back.
    pub fn probe_when_idle(&self, idle: Duration) -> io::Result<()> {
        let probes = socket2::TcpKeepalive::new().with_time(idle);
        SockRef::from(&self.socket).set_tcp_keepalive(&probes)
    }

    pub fn info(&self) -> io::Result<TcpInfo> {
        TcpInfo::of(self.socket.as_fd())
    }

    pub fn congestion_control(&self) -> io::Result<String> {
        let name = SockRef::from(&self.socket).tcp_congestion()?;
        Ok(String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned())
    }

    pub fn set_congestion_control(&self, name: &str) -> io::Result<()> {
        SockRef::from(&self.socket).set_tcp_congestion(name.as_bytes())
    }

    /// Takes no more while about this much is unsent. What is in flight is not limited.
    pub fn limit_unsent(&mut self, bytes: usize) -> io::Result<()> {
        self.tls.iter_mut().for_each(|tls| tls.set_buffer_limit(Some(bytes.min(WRITE_BYTES))));
        SockRef::from(&self.socket).set_tcp_notsent_lowat(bytes as u32)
    }

    pub fn rename(&mut self, source: Source, io: &Io) -> io::Result<()> {
        io.registry.reregister(&mut self.socket, source.into(), BOTH)
    }

    /// The other end, as a PROXY header names it if there was one.
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    pub fn tls(&self) -> Option<&Connection> {
        self.tls.as_deref()
    }

    pub fn notice(&mut self, event: &Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        self.writable |= event.is_writable() || event.is_error();
    }

    /// Makes the next write ask the socket, whatever the last one found.
    pub fn assume_writable(&mut self) {
        self.writable = true;
    }

    pub fn is_readable(&self) -> bool {
        self.readable
    }

    /// Whether [`Self::send`] would make progress now.
    pub fn can_send(&self, has_bytes: bool) -> bool {
        let has_work = |tls: &Connection| tls.wants_write() || has_bytes && !tls.is_handshaking();
        self.writable && self.tls().map_or(has_bytes, has_work)
    }

    /// Whether all that `send` took has reached the kernel.
    pub fn is_flushed(&self) -> bool {
        self.tls().is_none_or(|tls| !tls.wants_write())
    }

    /// Reads at most once, and returns what that gave. The stream's end is `UnexpectedEof`.
    pub fn receive<'a>(&mut self, io: &'a mut Io) -> io::Result<&'a [u8]> {
        self.receive_up_to(usize::MAX, io)
    }

    /// The same, leaving what is beyond `most_bytes` in the kernel.
    pub fn receive_up_to<'a>(&mut self, most_bytes: usize, io: &'a mut Io) -> io::Result<&'a [u8]> {
        if !self.readable {
            return Ok(&[]);
        }
        if self.notified {
            return Err(closed());
        }
        io.work.socket_reads += 1;
        let room = most_bytes.min(io.wire.len());
        let outcome = self.socket.read(&mut io.wire[..room]);
        let count = self.count_read(outcome, room)?;
        let wire = self.skip_proxy_header(&io.wire[..count])?;
        let Some(tls) = &mut self.tls else { return Ok(wire) };
        io.plaintext.clear();
        self.notified = decrypt(tls, wire, &mut io.plaintext).inspect_err(|_| {
            // The alert tells the other end why, if the socket takes it.
            let _ = tls.write_tls(&mut self.socket);
        })?;
        self.readable |= self.notified;
        Ok(&io.plaintext)
    }

    /// Appends what [`Self::receive`] would give, and says how much. Plain bytes go straight there.
    pub fn receive_onto(&mut self, bytes: &mut Vec<u8>, io: &mut Io) -> io::Result<usize> {
        if !self.readable || self.tls.is_some() || self.proxy_header.is_some() {
            return self.receive(io).inspect(|fresh| bytes.extend(*fresh)).map(<[u8]>::len);
        }
        io.work.socket_reads += 1;
        let room = io.wire.len();
        bytes.reserve(room);
        let outcome = SockRef::from(&self.socket).recv(&mut bytes.spare_capacity_mut()[..room]);
        let count = self.count_read(outcome, room)?;
        // SAFETY: the kernel has filled that much of the room.
        unsafe { bytes.set_len(bytes.len() + count) };
        Ok(count)
    }

    /// How many bytes a read that had `room` gave.
    fn count_read(&mut self, outcome: io::Result<usize>, room: usize) -> io::Result<usize> {
        let count = match outcome {
            Ok(0) => return Err(closed()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            outcome => outcome?,
        };
        // A short read emptied the socket, which saves the call that would say so.
        self.readable = count == room || self.hung_up && count > 0;
        Ok(count)
    }

    /// Writes this turn's share of `bytes`, and says how many were taken.
    pub fn send(&mut self, bytes: &[u8], io: &mut Io) -> io::Result<usize> {
        let mut taken = 0;
        for _ in 0..WRITES_PER_TURN {
            if !self.can_send(taken < bytes.len()) {
                break;
            }
            let piece = &bytes[taken..bytes.len().min(taken + WRITE_BYTES)];
            io.work.socket_writes += 1;
            let outcome = match &mut self.tls {
                None => self.socket.write(piece).map(|count| taken += count),
                Some(tls) => {
                    if !tls.is_handshaking() {
                        taken += tls.writer().write(piece)?;
                    }
                    tls.write_tls(&mut self.socket).map(drop)
                }
            };
            match outcome {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.writable = false,
                outcome => outcome?,
            }
        }
        Ok(taken)
    }

    /// Writes at most once, and says how many bytes were taken. TLS takes none: it copies anyway.
    pub fn offer<const N: usize>(&mut self, pieces: [&[u8]; N], io: &mut Io) -> io::Result<usize> {
        if self.tls.is_some() || !self.writable {
            return Ok(0);
        }
        io.work.socket_writes += 1;
        match self.socket.write_vectored(&pieces.map(IoSlice::new)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.writable = false;
                Ok(0)
            }
            outcome => outcome,
        }
    }

    /// Sends a few last bytes, if the socket takes them at once, and ends this direction. The socket
    /// comes back if the other end is still sending, since closing it now would reset the
    /// connection and lose what is yet to be delivered.
    pub fn close_with(mut self, last_words: &[u8], io: &mut Io) -> Option<TcpStream> {
        self.assume_writable();
        let _ = self.send(last_words, io);
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = tls.write_tls(&mut self.socket);
        }
        self.socket.shutdown(Shutdown::Write).ok()?;
        self.socket.read(&mut io.wire).is_ok_and(|count| count > 0).then_some(self.socket)
    }

    fn skip_proxy_header<'a>(&mut self, wire: &'a [u8]) -> io::Result<&'a [u8]> {
        let Some(start) = &mut self.proxy_header else { return Ok(wire) };
        let earlier = start.len();
        start.back().extend_from_slice(wire);
        let Some(header) = proxy::parse(start.as_slice()).map_err(invalid)? else { return Ok(&[]) };
        self.remote = header.source.unwrap_or(self.remote);
        self.proxy_header = None;
        Ok(&wire[header.bytes - earlier..])
    }
}

/// Leaves no plaintext inside `tls`, since no event would announce it. Says whether the other end
/// has sent `close_notify`.
fn decrypt(tls: &mut Connection, mut wire: &[u8], plaintext: &mut Vec<u8>) -> io::Result<bool> {
    use io::BufRead;
    let mut notified = false;
    while !wire.is_empty() && tls.read_tls(&mut wire)? > 0 {
        let state = tls.process_new_packets().map_err(|error| invalid(format!("TLS: {error}")))?;
        notified = state.peer_has_closed();
        let mut reader = tls.reader();
        while let Ok(chunk @ [_, ..]) = reader.fill_buf() {
            let count = chunk.len();
            plaintext.extend_from_slice(chunk);
            reader.consume(count);
        }
    }
    Ok(notified)
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "closed by the other end")
}

fn invalid(problem: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, problem.to_string())
}
