//! Clients that give their requests straight to the protocol.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use kcensus_engine::ShardId;
use kcensus_engine::protocol::{Access, Failure, Order, Protocol, Request, Ticket};

use super::label::{Label, Purpose, split_tag};
use super::registers::{decode_replies, decode_reply, put_command, shard_of};
use super::{Ask, End, Service, Turn};
use crate::check::{Command, Outcome, Reply};

/// Each call is one operation and one request for [`super::Registers`], all of the same number.
#[derive(Default)]
pub struct Direct {
    /// By session.
    connections: BTreeMap<u32, u64>,
}

impl<P: Protocol> Service<P> for Direct {
    fn take(&mut self, number: u32, protocol: &mut P, turn: &mut Turn<'_>) {
        let (now, clients) = (turn.local(), &mut *turn.clients);
        let call = &clients.calls()[number as usize];
        let (session, is_scan) = (call.session, matches!(call.ask, Ask::Scan(_)));
        let manner = (clients.order, clients.is_stray(number));
        call.ask.with_request(session, number, manner, |it| protocol.submit(now, it));
        let mut connect = || clients.connect(turn.node, session);
        // A scan keeps no order with its session's other requests.
        let connection = match is_scan {
            true => connect(),
            false => *self.connections.entry(session).or_insert_with(connect),
        };
        clients.send_on(number, connection);
    }

    fn reply(
        &mut self,
        ticket: Ticket,
        result: Result<&[u8], Failure>,
        turn: &mut Turn<'_>,
    ) -> Result<()> {
        let (number, node, now) = (ticket.sequence, turn.node, turn.now);
        let call = turn.clients.calls().get(number as usize);
        let call = call.filter(|it| (it.node, it.session) == (node, ticket.session));
        ensure!(
            call.is_some_and(|it| it.end.is_none()),
            "request {number} got a reply that was not owed"
        );
        let (end, outcome) = match result {
            Ok(bytes) => {
                let read = call.and_then(|it| it.ask.read_reply(bytes)).zip(split_tag(bytes));
                let (reply, (_, tag)) =
                    read.with_context(|| format!("request {number} got a garbled reply"))?;
                turn.clients.served.insert(number, tag);
                let end = End::Answered { at: now, replies: Vec::new() };
                (end, Outcome::Replied { at_ns: now.0, reply })
            }
            Err(Failure::NotApplied) => {
                turn.clients.refused.push(number);
                (End::Failed, Outcome::NotApplied)
            }
            Err(_) => (End::Failed, Outcome::Unknown),
        };
        if result == Err(Failure::Severed) {
            let call = &turn.clients.calls()[number as usize];
            self.connections.retain(|_, connection| *connection != call.connection);
        }
        turn.trace.line(now, format_args!("{node} answers request {number}: {outcome}"));
        turn.clients.end(number, end, [outcome]);
        Ok(())
    }
}

impl Ask {
    /// Hands `submit` this as the request of that number.
    pub(crate) fn with_request(
        &self,
        session: u32,
        number: u32,
        (order, strays): (Order, bool),
        submit: impl FnOnce(Request<'_>),
    ) {
        let commands = match self {
            Self::Key(key, command) => &[(*key, command.clone())][..],
            Self::Many(commands) => commands,
            Self::LoggedGet(key) => &[(*key, Command::Get)],
            Self::FlushAll | Self::Backup | Self::Scan(_) => &[],
            Self::Redis(ask) => panic!("{ask:?} needs the Redis front"),
        };
        let (mut shards, mut bytes) = (Vec::new(), Vec::new());
        for (key, command) in commands {
            shards.push(shard_of(*key));
            put_command(*key, command, &mut bytes);
        }
        shards.extend(matches!(self, Self::Scan(_)).then_some(ShardId::new(0)));
        shards.sort_unstable();
        shards.dedup();
        let (access, purpose) = match self {
            Self::FlushAll => (Access::Clear, Purpose::Write),
            Self::Backup => (Access::ScanAtOnce, Purpose::Read),
            Self::Scan(_) => (Access::Scan, Purpose::Read),
            Self::LoggedGet(_) => (Access::Read, Purpose::LoggedRead),
            _ if commands.iter().all(|it| it.1 == Command::Get) => (Access::Read, Purpose::Read),
            _ => (Access::Write, Purpose::Write),
        };
        let ticket = Ticket { session, sequence: number };
        let request = Request { ticket, access, order, shards: &shards, bytes: &bytes };
        Label::new(number, &shards, purpose).submit(request, strays, submit);
    }

    fn read_reply(&self, bytes: &[u8]) -> Option<Reply> {
        let mut replies = decode_replies(bytes)?.into_iter();
        match self {
            Self::Many(_) => Some(Reply::Many(replies.map(|(_, reply)| reply).collect())),
            Self::Scan(key) => {
                Some(replies.find(|it| it.0 == *key).map_or(Reply::Value(None), |it| it.1))
            }
            Self::Backup => {
                let held = |(key, reply)| match reply {
                    Reply::Value(value) => Some((key, value?)),
                    _ => None,
                };
                let mut contents = replies.map(held).collect::<Option<Vec<_>>>()?;
                contents.sort_unstable();
                Some(Reply::Contents(contents))
            }
            _ => decode_reply(bytes),
        }
    }
}
