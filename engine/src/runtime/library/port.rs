//! An embedded node's client port, which is there only for `kcensus status`, `member` and `tune`.

use mio::event::Event;
use tracing::warn;

use crate::front::AdminCall;
use crate::protocol::{Failure, Output, Protocol, Status, Ticket, Time};
use crate::runtime::Report;
use crate::runtime::config::{Clients, Config};
use crate::runtime::credentials::ClientCredentials;
use crate::runtime::net::{Io, Source};
use crate::runtime::redis::Redis;
use crate::runtime::service::Service;
use crate::runtime::stand_in::StandIn;

const NO_STORE: &str = "this node is embedded in a program, and takes only KCENSUS commands";
/// Few, since the descriptors are the program's.
const MAX_CONNECTIONS: usize = 32;

/// Adds the port to the program's own service, whose tickets must all be of session 0.
pub struct WithPort<S> {
    own: S,
    port: Option<Port>,
}

struct Port {
    redis: Redis,
    stand_in: StandIn,
}

/// A program may run without `[clients]`' files, or use the port itself. Neither stops the node.
pub fn drop_unusable_port(config: &mut Config) {
    let loaded = config.listen.clients.as_ref().map(|_| ClientCredentials::load(&config.clients));
    if let Some(Err(error)) = &loaded {
        warn_of_no_port(error);
    }
    if !matches!(loaded, Some(Ok(_))) {
        (config.listen.clients, config.clients) = (None, Clients::default());
    }
}

fn warn_of_no_port(error: &dyn std::error::Error) {
    warn!(%error, "no client port, so `kcensus status` and `member` cannot reach this node");
}

impl<S> WithPort<S> {
    pub fn bind(own: S, config: &Config, io: &Io) -> Self {
        let mut config = config.clone();
        config.limits.connections = Some(MAX_CONNECTIONS);
        let bound = config.listen.clients.as_ref().map(|_| Redis::bind(&config, usize::MAX, io));
        let redis = bound.and_then(|bound| bound.inspect_err(|error| warn_of_no_port(error)).ok());
        Self { own, port: redis.map(|redis| Port { redis, stand_in: StandIn::new(NO_STORE) }) }
    }

    fn redis(&mut self) -> Option<&mut dyn Service<StandIn>> {
        Some(&mut self.port.as_mut()?.redis)
    }
}

impl<P: Protocol, S: Service<P>> Service<P> for WithPort<S> {
    fn notice(&mut self, source: Source, event: &Event) {
        self.redis().into_iter().for_each(|redis| redis.notice(source, event));
    }

    fn submit(&mut self, now: Time, congested: bool, protocol: &mut P, io: &mut Io) {
        self.own.submit(now, congested, protocol, io);
        let Some(Port { redis, stand_in }) = &mut self.port else { return };
        redis.submit(now, false, stand_in, io);
        stand_in.outbox().drain(|output| {
            if let Output::Reply { ticket, result } = output {
                Service::<StandIn>::reply(redis, ticket, result);
            }
        });
    }

    fn reply(&mut self, ticket: Ticket, result: Result<&[u8], Failure>) {
        self.own.reply(ticket, result);
    }

    fn flush(&mut self, io: &mut Io) {
        self.redis().into_iter().for_each(|redis| redis.flush(io));
    }

    fn deadline(&self, congested: bool) -> Time {
        let port = self.port.iter().map(|port| Service::<StandIn>::deadline(&port.redis, false));
        port.fold(self.own.deadline(congested), Time::min)
    }

    fn tick(&mut self, now: Time, status: &Status) {
        self.own.tick(now, status);
        if let Some(Port { redis, stand_in }) = &mut self.port {
            Service::<StandIn>::tick(redis, now, &stand_in.status());
        }
    }

    fn take_call(&mut self) -> Option<AdminCall> {
        let mut call = self.redis()?.take_call()?;
        call.ticket.session += 1;
        Some(call)
    }

    fn answer(&mut self, ticket: Ticket, result: Result<String, String>) {
        if let Some(redis) = self.redis() {
            redis.answer(Ticket { session: ticket.session - 1, ..ticket }, result);
        }
    }

    fn reload(&mut self, credentials: ClientCredentials) {
        if let Some(redis) = self.redis() {
            redis.reload(credentials);
        }
    }

    fn drain(&mut self) -> bool {
        self.own.drain() & self.redis().is_none_or(|redis| redis.drain())
    }

    fn describe(&self, protocol: &P, report: &mut Report) {
        if let Some(Port { redis, stand_in }) = &self.port {
            redis.describe(stand_in, report);
            report.digest.clear();
        }
        self.own.describe(protocol, report);
    }
}
