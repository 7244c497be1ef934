//! One pipelined connection, which never blocks.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use socket2::SockRef;

use super::Target;
use super::recorder::{Pending, Recorder};
use super::replies::Replies;
use super::requests::{Commands, Requests};
use super::socket::Socket;

/// The most that waits unsent in the kernel, and about the most that is encoded ahead of that. An
/// overloaded server's backlog waits unencoded, since filling fresh memory takes much of a core.
const UNSENT_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Connection {
    stream: Option<Socket>,
    /// Whether the server has answered the first command, which is not part of the load.
    pub greeted: bool,
    output: Vec<u8>,
    sent_bytes: usize,
    pub pending: VecDeque<Pending>,
    /// How many of the newest are not in `output` yet.
    unencoded: usize,
    replies: Replies,
    /// How many replies the oldest request has had, and the first that was an error.
    answered: usize,
    error: Option<Vec<u8>>,
}

impl Connection {
    pub fn open(target: &Target, registry: &Registry, token: Token) -> io::Result<Self> {
        let mut stream = TcpStream::connect(target.address)?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES as u32)?;
        registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
        let tls = target.options.begin_tls(&target.address.to_string())?.map(Box::new);
        let stream = Some(Socket { tcp: stream, tls });
        Ok(Self { stream, output: Commands::greeting(target), ..Self::default() })
    }

    pub fn is_open(&self) -> bool {
        self.stream.is_some()
    }

    pub fn push(&mut self, request: Pending) {
        self.pending.push_back(request);
        self.unencoded += 1;
    }

    /// Writes until all is sent or the socket is full.
    pub fn send(&mut self, requests: &Requests) -> io::Result<()> {
        match self.write_all(requests) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            outcome => outcome,
        }
    }

    fn write_all(&mut self, requests: &Requests) -> io::Result<()> {
        let Some(stream) = &mut self.stream else { return Ok(()) };
        loop {
            if self.sent_bytes == self.output.len() {
                self.output.clear();
                self.sent_bytes = 0;
            }
            while self.unencoded > 0 && self.output.len() < UNSENT_BYTES {
                let request = self.pending[self.pending.len() - self.unencoded];
                requests.encode(request, &mut self.output);
                self.unencoded -= 1;
            }
            if self.output.is_empty() {
                return stream.flush();
            }
            self.sent_bytes += stream.write(&self.output[self.sent_bytes..])?;
        }
    }

    /// Reads once, and books the replies. Returns the number of bytes, 0 if none were waiting.
    pub fn receive(
        &mut self,
        buffer: &mut [u8],
        clock: impl Fn() -> u64,
        requests: &Requests,
        recorder: &mut Recorder,
    ) -> io::Result<usize> {
        let Some(stream) = &mut self.stream else { return Ok(0) };
        let bytes = match stream.read(buffer) {
            Ok(0) => return Err(io::Error::other("the server closed the connection")),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(0),
            read => read?,
        };
        let now_ns = clock();
        self.replies.feed(&buffer[..bytes], |outcome| {
            if !self.greeted {
                self.greeted = outcome.is_ok();
                return outcome.map_err(String::from_utf8_lossy).map_err(io::Error::other);
            }
            let is_sent = self.pending.len() > self.unencoded;
            let Some(&request) = self.pending.front().filter(|_| is_sent) else {
                return Err(io::Error::other("the server sent a reply too many"));
            };
            if let Err(message) = outcome {
                self.error.get_or_insert_with(|| message.into());
            }
            self.answered += 1;
            if self.answered == requests.replies(request.operation) {
                self.answered = 0;
                self.pending.pop_front();
                match self.error.take() {
                    None => recorder.succeed(request, now_ns),
                    Some(message) => recorder.fail(request, now_ns, message),
                }
            }
            Ok(())
        })?;
        Ok(bytes)
    }
}
