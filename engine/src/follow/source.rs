//! Asking a Redis for its data, as one of its replicas does.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use kcensus_codec::resp::write_command;
use rustls::ClientConfig;

use super::Place;
use crate::backup::{Error, Operator};
use crate::client::{self, Options, Stream};
use crate::front::Secret;

/// A Redis says something every 10 s, unless it is told otherwise.
pub const SILENCE: Duration = Duration::from_secs(60);
const CONNECTING: Duration = Duration::from_secs(10);
const MAX_LINE_BYTES: u64 = 4096;
/// A snapshot of unknown length ends with a random mark, which is announced first.
const MARK_BYTES: usize = 40;

pub struct Source {
    pub address: String,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub tls: Option<Arc<ClientConfig>>,
}

pub struct Link {
    pub stream: BufReader<Box<dyn Stream>>,
    pub socket: TcpStream,
}

impl Source {
    /// Connects and logs in.
    pub(super) fn greet(&self) -> Result<Link, Error> {
        let options = Options { tls: self.tls.clone(), timeout: CONNECTING, ..Options::default() };
        let (stream, socket) = client::open(&self.address, &options).map_err(Error::Source)?;
        let mut link = Link { stream: BufReader::with_capacity(64 << 10, stream), socket };
        if let Some(password) = &self.password {
            let words = ["AUTH"].into_iter().chain(self.user.as_deref()).chain([password.expose()]);
            // A Redis that wants no password may quote it.
            let reply = link.call(&Vec::from_iter(words))?.replace(password.expose(), "...");
            reply.strip_prefix('-').map_or(Ok(()), |text| Err(refusal(text)))?;
        }
        let pong = link.call(&["PING"])?;
        pong.strip_prefix('-').map_or(Ok(()), |text| Err(refusal(text)))?;
        // Servers that do not know these refuse them. Valkey chooses its format by the second.
        link.call(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
        link.call(&["REPLCONF", "version", "9.0.0"])?;
        link.socket.set_read_timeout(Some(SILENCE)).map_err(Error::Source)?;
        Ok(link)
    }
}

impl Link {
    /// Asks for the writes after a place. Returns where they start, and a snapshot as of there unless
    /// that is the place that was asked for.
    pub(super) fn ask(
        &mut self,
        after: Option<&Place>,
        operator: &dyn Operator,
    ) -> Result<(Place, Option<File>), Error> {
        let reply = match after {
            Some(place) => self.call(&["PSYNC", &place.history, &(place.offset + 1).to_string()]),
            None => self.call(&["PSYNC", "?", "-1"]),
        }?;
        match (&Vec::from_iter(reply.split(' '))[..], after) {
            (["+CONTINUE"], Some(place)) => Ok((place.clone(), None)),
            (["+CONTINUE", history], Some(place)) => {
                Ok((Place { history: history.to_string(), ..*place }, None))
            }
            (["+FULLRESYNC", history, offset], _)
                if let Ok(offset @ 0..) = offset.parse::<i64>() =>
            {
                let place =
                    Place { history: history.to_string(), offset: offset as u64, database: 0 };
                Ok((place, Some(self.snapshot(operator)?)))
            }
            _ => Err(refusal(reply.trim_start_matches('-'))),
        }
    }

    pub fn send(&mut self, words: &[&str]) -> io::Result<()> {
        let (mut request, stream) = (Vec::new(), self.stream.get_mut());
        write_command(&mut request, words);
        stream.write_all(&request).and_then(|()| stream.flush())
    }

    fn call(&mut self, words: &[&str]) -> Result<String, Error> {
        self.send(words).and_then(|()| self.line()).map_err(Error::Source)
    }

    /// Passes over the empty lines by which a busy Redis keeps the connection alive.
    fn line(&mut self) -> io::Result<String> {
        loop {
            let mut line = Vec::new();
            let read = self.stream.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line);
            if read.map_err(client::explain)? == 0 {
                return Err(hung_up());
            }
            if !line.trim_ascii().is_empty() {
                return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
            }
        }
    }

    fn snapshot(&mut self, operator: &dyn Operator) -> Result<File, Error> {
        operator.note(format_args!("waiting for a snapshot of the source"));
        let head = self.line().map_err(Error::Source)?;
        let mark = head.strip_prefix("$EOF:").filter(|mark| mark.len() == MARK_BYTES);
        let length = head.strip_prefix('$').and_then(|length| length.parse().ok());
        let length = length.or(mark.and(Some(u64::MAX))).ok_or_else(|| refusal(&head))?;
        let mut file = tempfile::tempfile().map_err(Error::Temporary)?;
        let (mut copied, mut tail) = (0, Vec::new());
        while copied < length && mark.is_none_or(|mark| tail != mark.as_bytes()) {
            let bytes = self.stream.fill_buf().map_err(client::explain).map_err(Error::Source)?;
            let bytes = match (length - copied).min(bytes.len() as u64) as usize {
                0 => return Err(Error::Source(hung_up())),
                count => &bytes[..count],
            };
            file.write_all(bytes).map_err(Error::Temporary)?;
            tail.extend_from_slice(&bytes[bytes.len().saturating_sub(MARK_BYTES)..]);
            tail.drain(..tail.len().saturating_sub(MARK_BYTES));
            let count = bytes.len();
            self.stream.consume(count);
            copied += count as u64;
            operator.progress(format_args!("received {} MiB of the snapshot", copied >> 20));
        }
        file.set_len(copied - mark.map_or(0, str::len) as u64).map_err(Error::Temporary)?;
        Ok(file)
    }
}

pub fn hung_up() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "it hung up")
}

fn refusal(text: &str) -> Error {
    let will_pass = ["LOADING", "NOMASTERLINK", "MASTERDOWN", "BUSY", "ERR max number of clients"];
    match will_pass.iter().any(|code| text.starts_with(code)) {
        true => Error::Source(io::Error::other(text)),
        false => Error::SourceRefused(text.into()),
    }
}
