//! A small blocking Redis client, for kcensus's own tools and tests.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use kcensus_codec::resp::{Value, write_command};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::front::Secret;

const READ_BYTES: usize = 64 << 10;

/// Whom to log in as.
#[derive(Clone, Debug)]
pub enum Credential {
    Client(Secret),
    Admin(Secret),
}

#[derive(Clone, Debug)]
pub struct Options {
    pub credential: Option<Credential>,
    pub tls: Option<Arc<ClientConfig>>,
    /// The name that the server's certificate must bear, if not the host's.
    pub server_name: Option<String>,
    /// How long connecting, or any one read or write, may take.
    pub timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { credential: None, tls: None, server_name: None, timeout: Duration::from_secs(30) }
    }
}

impl Options {
    /// A TLS session for `HOST:PORT`, if these options ask for one.
    pub fn begin_tls(&self, address: &str) -> io::Result<Option<ClientConnection>> {
        let Some(config) = &self.tls else { return Ok(None) };
        let name = self.server_name.as_deref().unwrap_or(host_of(address));
        let name = ServerName::try_from(name.to_owned()).map_err(io::Error::other)?;
        ClientConnection::new(config.clone(), name).map(Some).map_err(io::Error::other)
    }
}

pub fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

pub trait Stream: Read + Write + Send {}
impl<S: Read + Write + Send> Stream for S {}

/// One connection. After an I/O error it is of no further use.
pub struct Client {
    stream: Box<dyn Stream>,
    unsent: Vec<u8>,
    /// Its bytes from `parsed` to `filled` are replies not yet returned.
    received: Vec<u8>,
    parsed: usize,
    filled: usize,
}

impl Client {
    /// Connects to `HOST:PORT`, and logs in if there is a credential.
    pub fn connect(address: &str, options: &Options) -> io::Result<Self> {
        let (stream, _) = open(address, options)?;
        let mut client =
            Self { stream, unsent: Vec::new(), received: Vec::new(), parsed: 0, filled: 0 };
        options.credential.iter().try_for_each(|credential| client.log_in(credential))?;
        Ok(client)
    }

    /// Sends a command and waits for its reply, which may be a [`Value::Error`].
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.send(words);
        self.receive()
    }

    /// Queues a command, to leave with the next [`Self::flush`] or wait for a reply.
    pub fn send(&mut self, words: &[impl AsRef<[u8]>]) {
        write_command(&mut self.unsent, words);
    }

    /// The same for commands that are in RESP already.
    pub(crate) fn send_encoded(&mut self, commands: &[u8]) {
        self.unsent.extend_from_slice(commands);
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.unsent).and_then(|()| self.stream.flush()).map_err(explain)?;
        self.unsent.clear();
        Ok(())
    }

    /// Waits for the next reply.
    pub fn receive(&mut self) -> io::Result<Value> {
        loop {
            let reply = Value::parse(&self.received[self.parsed..self.filled]).map_err(|_| {
                io::Error::new(ErrorKind::InvalidData, "the server's reply is not plain RESP")
            })?;
            if let Some((value, length)) = reply {
                self.parsed += length;
                return Ok(value);
            }
            self.flush()?;
            self.fill()?;
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        if self.parsed > 0 {
            self.received.copy_within(self.parsed..self.filled, 0);
            (self.parsed, self.filled) = (0, self.filled - self.parsed);
        }
        self.received.resize(self.received.len().max(self.filled + READ_BYTES), 0);
        match self.stream.read(&mut self.received[self.filled..]) {
            Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the server hung up")),
            Ok(bytes) => self.filled += bytes,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(explain(error)),
        }
        Ok(())
    }

    fn log_in(&mut self, credential: &Credential) -> io::Result<()> {
        let (user, password) = match credential {
            Credential::Client(password) => ("default", password),
            Credential::Admin(password) => ("admin", password),
        };
        match self.call(&["AUTH", user, password.expose()])? {
            Value::Error(text) => Err(io::Error::new(ErrorKind::PermissionDenied, text)),
            _ => Ok(()),
        }
    }
}

/// Connects, and gives the socket too, for its settings.
pub fn open(address: &str, options: &Options) -> io::Result<(Box<dyn Stream>, TcpStream)> {
    let socket = dial(address, options.timeout)?;
    let handle = socket.try_clone()?;
    let stream: Box<dyn Stream> = match options.begin_tls(address)? {
        None => Box::new(socket),
        Some(tls) => Box::new(StreamOwned::new(tls, socket)),
    };
    Ok((stream, handle))
}

pub fn dial(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::new(ErrorKind::NotFound, "the host has no address"));
    for address in address.to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let socket = result?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket)
}

/// A socket's timeout shows as "resource temporarily unavailable".
pub(crate) fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => {
            io::Error::new(ErrorKind::TimedOut, "the server did not answer in time")
        }
        _ => error,
    }
}
