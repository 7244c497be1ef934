//! Just enough HTTP for probes and Prometheus: one GET a connection.

use std::io::{self, Write};
use std::time::Duration;

use mio::event::Event;

use super::config::Address;
use super::net::{ByteQueue, Io, Listener, Source, Stream};
use super::{Report, metrics};
use crate::protocol::Time;

/// Beyond this many, the oldest connection gives way.
const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Http {
    listener: Listener,
    exchanges: Vec<Option<Exchange>>,
    accepted: usize,
    ready: Vec<usize>,
}

struct Exchange {
    stream: Stream,
    request: Vec<u8>,
    response: Option<ByteQueue>,
    expires: Time,
}

impl Http {
    pub fn bind(address: &Address, io: &Io) -> io::Result<Self> {
        let listener = Listener::bind(address, None, Source::HttpListener, io)?;
        let exchanges = std::iter::repeat_with(|| None).take(MAX_CONNECTIONS).collect();
        Ok(Self { listener, exchanges, accepted: 0, ready: Vec::new() })
    }

    pub fn notice(&mut self, source: Source, event: &Event) {
        if let Source::Http(slot) = source {
            self.exchanges[slot].iter_mut().for_each(|exchange| exchange.stream.notice(event));
            self.ready.push(slot);
        } else {
            self.listener.notice();
        }
    }

    pub fn has_work(&self) -> bool {
        self.listener.is_ready() || !self.ready.is_empty()
    }

    pub fn serve(&mut self, now: Time, report: &Report, io: &mut Io) {
        for connection in self.listener.accept() {
            self.accepted = (self.accepted + 1) % MAX_CONNECTIONS;
            let stream = Stream::new(connection, None, Source::Http(self.accepted), io);
            let (request, expires) = (Vec::new(), now + PATIENCE);
            self.exchanges[self.accepted] =
                stream.ok().map(|stream| Exchange { stream, request, response: None, expires });
        }
        for slot in self.ready.drain(..) {
            // One that failed is as finished as one that was answered.
            self.exchanges[slot].take_if(|exchange| exchange.step(report, io).unwrap_or(true));
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.listener.tick();
        for exchange in &mut self.exchanges {
            exchange.take_if(|exchange| exchange.expires <= now);
        }
    }
}

impl Exchange {
    /// Says whether the whole response is sent.
    fn step(&mut self, report: &Report, io: &mut Io) -> io::Result<bool> {
        while self.response.is_none() && self.stream.is_readable() {
            self.request.extend_from_slice(self.stream.receive(io)?);
            let ends = |end: &[u8]| self.request.windows(end.len()).any(|bytes| bytes == end);
            if self.request.len() > MAX_REQUEST_BYTES || ends(b"\n\r\n") || ends(b"\n\n") {
                respond(&self.request, report, self.response.insert(ByteQueue::default()).back())?;
            }
        }
        let Some(response) = &mut self.response else { return Ok(false) };
        response.consume(self.stream.send(response.as_slice(), io)?);
        Ok(response.is_empty())
    }
}

fn respond(request: &[u8], report: &Report, out: &mut Vec<u8>) -> io::Result<()> {
    let text = String::from_utf8_lossy(request);
    let mut words = text.split_ascii_whitespace();
    let method = words.next().unwrap_or("");
    let path = words.next().and_then(|target| target.split('?').next()).unwrap_or("");
    let (status, body) = match (method, path, report.unready()) {
        _ if request.len() > MAX_REQUEST_BYTES => ("400 Bad Request", "too long\n".into()),
        ("GET" | "HEAD", "/metrics", _) => ("200 OK", metrics::render(report)),
        ("GET" | "HEAD", "/healthz", _) | ("GET" | "HEAD", "/readyz", None) => {
            ("200 OK", "ok\n".into())
        }
        ("GET" | "HEAD", "/readyz", Some(why)) => ("503 Service Unavailable", format!("{why}\n")),
        ("GET" | "HEAD", ..) => ("404 Not Found", "try /metrics, /healthz or /readyz\n".into()),
        _ => ("405 Method Not Allowed", "only GET and HEAD\n".into()),
    };
    write!(
        out,
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == "HEAD" { "" } else { &body }
    )
}
