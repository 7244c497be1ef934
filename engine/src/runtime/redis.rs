//! The sockets of Redis clients, which feed the [`Front`].

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mio::event::Event;
use mio::net::TcpStream;
use rustls::ServerConfig;
use tracing::warn;

use super::config::Config;
use super::credentials::ClientCredentials;
use super::memory::Purpose;
use super::net::{self, Io, Lingering, Listener, Source, Stream};
use super::service::Service;
use super::{Report, tls};
use crate::front::{self, AdminCall, Clock, Front, SessionId};
use crate::protocol::{Failure, Protocol, Status, Ticket, Time};
use crate::store::Store;
use crate::throttle::Throttle;

/// A turn reads no further connection once it has read this much, or this many.
const BYTES_PER_TURN: usize = 256 << 10;
const READS_PER_TURN: usize = 256;
/// What a step of a TLS handshake counts as, so that a storm of them does not hold up the peers.
const HANDSHAKE_BYTES: usize = 16 << 10;
/// Descriptors that clients may not take from peers, probes and the log.
const RESERVED_FILES: usize = 600;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
const PROBE_AFTER: Duration = Duration::from_secs(300);

pub struct Redis {
    front: Front,
    listener: Option<Listener>,
    tls: Option<Arc<ServerConfig>>,
    proxy_protocol: bool,
    /// By the index of their session.
    connections: Vec<Option<Connection>>,
    /// Connections with input that the front wants, each once, longest waiting first.
    to_read: VecDeque<usize>,
    /// Connections whose sockets may take more output.
    to_write: Vec<usize>,
    /// As the front was last told.
    is_congested: bool,
    lingering: Lingering,
    throttle: Throttle,
}

struct Connection {
    stream: Stream,
    session: SessionId,
    in_read_queue: bool,
    ended: bool,
    /// Once the session is finished: how long TLS may still hold its last replies.
    flush_deadline: Option<Time>,
}

impl Redis {
    /// `files` is the process's limit on open files.
    pub fn bind(config: &Config, files: usize, io: &Io) -> io::Result<Self> {
        let clients = &config.clients;
        let address = config.listen.clients.as_ref();
        let address = address.ok_or_else(|| io::Error::other("[listen] needs `clients`"))?;
        let lacks = (clients.password_file.is_none() && !config.insecure)
            .then_some("`password_file` under [clients]");
        let ClientCredentials { tls, password, admin_password } =
            ClientCredentials::load(clients).map_err(io::Error::other)?;
        let settings =
            front::Settings { password, admin_password, ..front_settings(config, files) };
        Ok(Self {
            front: Front::new(settings),
            tls,
            listener: Some(Listener::bind(address, lacks, Source::ClientListener, io)?),
            proxy_protocol: clients.proxy_protocol,
            connections: Vec::new(),
            to_read: VecDeque::new(),
            to_write: Vec::new(),
            is_congested: false,
            lingering: Lingering::default(),
            throttle: Throttle::default(),
        })
    }

    fn admit(&mut self, accepted: (TcpStream, SocketAddr), io: &mut Io) -> io::Result<()> {
        let tls = self.tls.as_ref().map(tls::accept).transpose()?;
        let session = match self.front.open(accepted.1) {
            Ok(session) => session,
            Err(refusal) => {
                // Without a TLS handshake, a TLS client could not read the refusal.
                let stream = Stream::new(accepted, None, Source::Wake, io)?;
                stream.close_with(if tls.is_none() { refusal } else { b"" }, io);
                return Err(io::Error::other("too many connections"));
            }
        };
        let slot = session.index();
        let stream = Stream::new(accepted, tls, Source::Client(slot), io);
        let stream = stream.and_then(|stream| stream.probe_when_idle(PROBE_AFTER).map(|()| stream));
        let mut stream = stream.inspect_err(|_| self.front.close(session))?;
        if self.proxy_protocol {
            stream.expect_proxy_header();
        }
        self.connections.resize_with(self.connections.len().max(slot + 1), || None);
        self.connections[slot] = Some(Connection {
            stream,
            session,
            in_read_queue: false,
            ended: false,
            flush_deadline: None,
        });
        Ok(())
    }

    /// Reads one connection once, and says what that cost, in bytes.
    fn read<P>(&mut self, slot: usize, clock: Clock, protocol: &mut P, io: &mut Io) -> usize
    where
        P: Protocol<Machine = Store>,
    {
        let Some(connection) = &mut self.connections[slot] else { return 0 };
        connection.in_read_queue = false;
        if connection.ended || !self.front.wants_input(connection.session) {
            return 0;
        }
        let is_handshaking = connection.stream.tls().is_some_and(|tls| tls.is_handshaking());
        let mut count = if is_handshaking { HANDSHAKE_BYTES } else { 0 };
        match connection.stream.receive_up_to(self.front.wanted_bytes(connection.session), io) {
            Ok([]) => {}
            Ok(bytes) => {
                count += bytes.len();
                self.front.relocate(connection.session, connection.stream.remote());
                self.front.receive(connection.session, bytes, clock, protocol);
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                connection.ended = true;
                self.front.end_input(connection.session);
            }
            Err(error) => self.fail(slot, &error, io),
        }
        self.enqueue(slot);
        count
    }

    /// Writes what the front has for a connection, and hangs up if that is all.
    fn write(&mut self, slot: usize, io: &mut Io) {
        let Some(Some(connection)) = self.connections.get_mut(slot) else { return };
        let Connection { stream, session, flush_deadline, .. } = connection;
        match stream.send(self.front.output(*session), io) {
            Ok(0) => {}
            Ok(count) => self.front.written(*session, count),
            Err(error) => return self.fail(slot, &error, io),
        }
        if self.front.is_finished(*session) {
            // The front names a finished session again every second, until it is closed.
            let now = net::now();
            if stream.is_flushed() || now >= *flush_deadline.get_or_insert(now + FLUSH_TIMEOUT) {
                return self.close(slot, b"", io);
            }
        }
        self.enqueue(slot);
    }

    /// Notes whatever a connection can do without a further event.
    fn enqueue(&mut self, slot: usize) {
        let Some(Some(connection)) = self.connections.get_mut(slot) else { return };
        let Connection { stream, session, in_read_queue, ended, .. } = connection;
        let has_input = stream.is_readable() && !*ended;
        self.front.set_unread(*session, has_input.then(net::now));
        if has_input && !*in_read_queue && self.front.wants_input(*session) {
            *in_read_queue = true;
            self.to_read.push_back(slot);
        }
        if stream.can_send(!self.front.output(*session).is_empty()) {
            self.to_write.push(slot);
        }
    }

    fn fail(&mut self, slot: usize, error: &io::Error, io: &mut Io) {
        let is_garbage = error.kind() == ErrorKind::InvalidData;
        if let Some(Connection { stream, .. }) = &self.connections[slot]
            && is_garbage
            && self.throttle.allows(net::now())
        {
            warn!(from = %stream.remote(), reason = %error, "dropped a client");
        }
        let last_words = if is_garbage { format!("-ERR {error}\r\n") } else { String::new() };
        self.close(slot, last_words.as_bytes(), io);
    }

    fn close(&mut self, slot: usize, last_words: &[u8], io: &mut Io) {
        if let Some(Connection { stream, session, .. }) = self.connections[slot].take() {
            self.front.close(session);
            self.lingering.keep(stream.close_with(last_words, io));
        }
    }
}

impl<P: Protocol<Machine = Store>> Service<P> for Redis {
    fn notice(&mut self, source: Source, event: &Event) {
        if let Source::Client(slot) = source {
            self.connections[slot].iter_mut().for_each(|one| one.stream.notice(event));
            self.enqueue(slot);
        } else {
            self.listener.iter_mut().for_each(Listener::notice);
        }
    }

    fn submit(&mut self, now: Time, congested: bool, protocol: &mut P, io: &mut Io) {
        for accepted in self.listener.as_mut().map(Listener::accept).unwrap_or_default() {
            let from = accepted.1;
            if let Err(reason) = self.admit(accepted, io)
                && self.throttle.allows(now)
            {
                warn!(%from, %reason, "refused a client");
            }
        }
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let clock = Clock { now, unix_ms: since_1970.as_millis() as u64 };
        self.is_congested = congested;
        self.front.set_congested(congested);
        let mut bytes = 0;
        for _ in 0..self.to_read.len().min(READS_PER_TURN) {
            let Some(slot) = self.to_read.pop_front_if(|_| bytes < BYTES_PER_TURN) else { break };
            bytes += self.read(slot, clock, protocol, io);
        }
        self.front.tick(clock, protocol);
    }

    fn reply(&mut self, ticket: Ticket, result: Result<&[u8], Failure>) {
        self.front.reply(ticket, result);
    }

    fn hear(&mut self, event: Option<&[u8]>) {
        self.front.hear(event);
    }

    fn flush(&mut self, io: &mut Io) {
        while let Some(session) = self.front.take_changed() {
            self.to_write.push(session.index());
        }
        self.to_write.sort_unstable();
        self.to_write.dedup();
        // Those that are queued again meanwhile wait for the next turn.
        let count = self.to_write.len();
        for position in 0..count {
            self.write(self.to_write[position], io);
        }
        self.to_write.drain(..count);
        while let Some(session) = self.front.take_changed() {
            self.to_write.push(session.index());
        }
    }

    fn deadline(&self, congested: bool) -> Time {
        let has_callers = self.listener.as_ref().is_some_and(Listener::is_ready);
        let has_eased = self.is_congested && !congested;
        if has_callers || has_eased || !self.to_read.is_empty() || !self.to_write.is_empty() {
            return Time(0);
        }
        self.front.deadline()
    }

    fn tick(&mut self, now: Time, status: &Status) {
        self.front.follow(status);
        self.lingering.tick(now);
        self.listener.iter_mut().for_each(Listener::tick);
    }

    fn take_call(&mut self) -> Option<AdminCall> {
        self.front.take_admin()
    }

    fn answer(&mut self, ticket: Ticket, result: Result<String, String>) {
        match result {
            Ok(text) => self.front.reply(ticket, Ok(text.as_bytes())),
            Err(why) => self.front.refuse(ticket, &why),
        }
    }

    fn reload(&mut self, ClientCredentials { tls, password, admin_password }: ClientCredentials) {
        self.tls = tls;
        self.front.replace_passwords(password, admin_password);
    }

    fn drain(&mut self) -> bool {
        if self.listener.take().is_some() {
            self.front.drain();
            self.to_write.extend(0..self.connections.len());
        }
        self.front.connections() == 0 && self.lingering.is_empty()
    }

    fn describe(&self, protocol: &P, report: &mut Report) {
        report.restoring = protocol.machine().is_loading();
        let totals = protocol.machine().totals();
        report.keys = totals.keys;
        report.data_bytes = totals.bytes;
        report.digest = format!("{:016x}", totals.digest);
        report.clients = self.front.connections();
        report.failed_logins = self.front.counters().failed_logins;
        report.latency = self.front.latencies();
    }
}

fn front_settings(config: &Config, files: usize) -> front::Settings {
    let (clients, given, default) = (&config.clients, &config.limits, front::Limits::default());
    let wanted = given.connections.unwrap_or(default.connections);
    let connections = wanted.min(files - RESERVED_FILES.min(files / 2));
    if connections < wanted {
        warn!(connections, files, "the limit on open files lowers the limit on connections");
    }
    front::Settings {
        node: config.name.clone(),
        node_index: config.me().index(),
        durable: !config.memory,
        gateway: config.member().is_gateway(),
        shard_seed: config.shard_seed,
        order: clients.order.into(),
        limits: front::Limits {
            connections,
            memory_bytes: given.memory_bytes,
            request_timeout: config.request_timeout(),
            pipeline_requests: given.pipeline_requests.unwrap_or(default.pipeline_requests),
            reply_buffer_bytes: given
                .reply_buffer_bytes
                .unwrap_or(given.fit(Purpose::OneClient, default.reply_buffer_bytes)),
            buffer_bytes: given.fit(Purpose::ClientBuffers, default.buffer_bytes),
            in_flight_bytes: given.fit(Purpose::InFlight, default.in_flight_bytes),
            ..default
        },
        ..front::Settings::default()
    }
}
