//! Drives one node's front as the event loop does, with connections in place of sockets.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Result, ensure};
use kcensus_engine::front::{self, Front};
use kcensus_engine::protocol::{Failure, LONG_REPLY_BYTES, NodeId, Protocol, Ticket, Time};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::connection::{Connection, Pace};
use super::dialect::{self, Pipeline};
use super::gauges::Gauges;
use super::tap::{Requests, Tap};
use super::{Recorder, Setup};
use crate::sim::member::Member;
use crate::sim::scenario::Scenario;
use crate::sim::world::{Ask, Clock, End, RedisAsk, Service, Turn};

/// How often the front is told the node's status.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

pub struct Server {
    front: Front,
    setup: Setup,
    connections: Vec<Connection>,
    requests: Requests,
    follow_at: Time,
    gauges: Gauges,
    limits_memory: bool,
    /// No request is taken while more than this waits for the disk.
    backlog_bytes: usize,
    rng: ChaCha8Rng,
}

impl Server {
    pub fn new(scenario: &Scenario, id: NodeId, seed: u64) -> Self {
        let mut setup = scenario.redis;
        setup.limits.request_timeout = scenario.settings.request_timeout;
        let settings = front::Settings {
            node: id.to_string(),
            node_index: id.index(),
            gateway: id.is_gateway(),
            durable: scenario.settings.durable,
            shard_seed: setup.layout.shard_seed,
            order: scenario.order,
            limits: setup.limits,
            ..front::Settings::default()
        };
        Self {
            front: Front::new(settings),
            setup,
            connections: Vec::new(),
            requests: Requests::default(),
            follow_at: Time(0),
            gauges: Gauges::new(scenario, id, setup.limits),
            limits_memory: scenario.settings.memory_bytes.is_some(),
            backlog_bytes: scenario.settings.link_bytes,
            rng: ChaCha8Rng::seed_from_u64(seed),
        }
    }

    /// The place of the session's connection, which is made if need be and if there is room.
    fn connect(&mut self, session: u32, turn: &mut Turn<'_>) -> Option<usize> {
        if let Some(place) = self.connections.iter().position(|it| it.session == Some(session)) {
            return Some(place);
        }
        let id = self.front.open(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        let has_room = self.connections.len() < self.setup.limits.connections;
        assert_eq!(id.is_ok(), has_room, "the limit on connections holds");
        let id = id.ok()?;
        let paces = [(); 2].map(|()| Pace::new(self.rng.random_bool(self.setup.halting_share)));
        let mut connection = Connection::new(id, session, paces, turn.local());
        self.requests
            .connections
            .insert(id.index() as u32, turn.clients.connect(turn.node, session));
        if self.rng.random_bool(0.2) {
            connection.send(None, Pipeline::of(&[b"HELLO", b"3"]), Vec::new());
        }
        self.connections.push(connection);
        Some(self.connections.len() - 1)
    }

    fn close(&mut self, place: usize, turn: &mut Turn<'_>) {
        let connection = self.connections.remove(place);
        self.front.close(connection.id);
        connection.abandon(turn);
    }

    fn check_times(&mut self, member: &mut Member<Recorder>, turn: &Turn<'_>) -> Result<()> {
        let (gauges, wall_clock) = (&self.gauges, turn.clock.unix_ms(turn.now));
        let time = member.cluster_time(turn.local(), Duration::from_millis(wall_clock));
        gauges.check_time(time, turn.now)?;
        if let Some(limit) = gauges.protocol_time_limit {
            self.requests.check_age(gauges.awake, limit)?;
        }
        self.connections.iter_mut().try_for_each(|it| gauges.check_wait(it, turn))
    }

    /// Gives the client what the front has for it, and says whether the front has hung up.
    fn deliver(&mut self, place: usize, turn: &mut Turn<'_>) -> Result<bool> {
        let connection = &mut self.connections[place];
        while connection.reading.due() <= turn.now {
            let output = self.front.output(connection.id);
            connection.reading.is_ready = !output.is_empty();
            if connection.reading.is_ready {
                let count = connection.reading.take(output.len(), turn.now, &mut self.rng);
                connection.receive(&output[..count], &self.setup.layout, turn)?;
                self.front.written(connection.id, count);
            }
        }
        ensure!(
            self.limits_memory || !connection.met_memory_limit,
            "a store with no limit is full"
        );
        if connection.is_sent_away {
            let is_scaled = self.setup.limits.buffer_bytes < front::Limits::default().buffer_bytes;
            ensure!(is_scaled, "a few clients have filled the buffers");
            return Ok(true);
        }
        if !self.front.is_finished(connection.id) {
            return Ok(false);
        }
        let is_done = connection.has_ended_input && connection.is_answered();
        let is_slow = turn.local() - connection.read_at >= self.setup.limits.slow_reader_timeout;
        let has_cause = is_done || is_slow || connection.is_severed;
        ensure!(has_cause, "the front hung up on a client that reads its replies");
        Ok(true)
    }
}

impl Service<Member<Recorder>> for Server {
    fn take(&mut self, number: u32, _: &mut Member<Recorder>, turn: &mut Turn<'_>) {
        let Some(place) = self.connect(turn.clients.calls()[number as usize].session, turn) else {
            return turn.clients.end(number, End::Abandoned, []);
        };
        let connection = &mut self.connections[place];
        turn.clients.send_on(number, self.requests.connections[&(connection.id.index() as u32)]);
        match &turn.clients.calls()[number as usize].ask {
            Ask::Redis(RedisAsk::Doze(length)) => connection.reading.next = turn.now + *length,
            Ask::Redis(RedisAsk::Finish) => connection.session = None,
            Ask::Redis(RedisAsk::HangUp) => self.close(place, turn),
            ask => {
                let commands = dialect::commands(number, ask, &self.setup.layout);
                return connection.send(Some(number), commands, Vec::new());
            }
        }
        turn.clients.end(number, End::Abandoned, []);
    }

    fn submit(&mut self, member: &mut Member<Recorder>, turn: &mut Turn<'_>) -> Result<()> {
        let clock = front::Clock { now: turn.local(), unix_ms: turn.clock.unix_ms(turn.now) };
        self.gauges.wake(clock.now);
        if clock.now >= self.follow_at {
            self.follow_at = clock.now + FOLLOW_INTERVAL;
            self.front.follow(&member.status());
            self.check_times(member, turn)?;
        }
        self.front.set_congested(member.outbox().backlog_bytes() > self.backlog_bytes);
        let (requests, awake) = (&mut self.requests, self.gauges.awake);
        let tap = &mut Tap { member, requests, clients: turn.clients, awake };
        for connection in &mut self.connections {
            let Connection { id, unsent, sending, .. } = connection;
            while !unsent.is_empty() && sending.due() <= turn.now {
                sending.is_ready = self.front.wants_input(*id);
                if sending.is_ready {
                    let wanted = unsent.len().min(self.front.wanted_bytes(*id));
                    let count = sending.take(wanted, turn.now, &mut self.rng);
                    self.front.receive(*id, &unsent.make_contiguous()[..count], clock, tap);
                    unsent.drain(..count);
                }
            }
            self.front.set_unread(*id, (!unsent.is_empty()).then_some(clock.now));
            if connection.session.is_none() && unsent.is_empty() && !connection.has_ended_input {
                connection.has_ended_input = true;
                self.front.end_input(*id);
            }
        }
        self.front.tick(clock, tap);
        Ok(())
    }

    fn observe(&mut self, member: &mut Member<Recorder>, turn: &mut Turn<'_>) {
        if let Member::Replica(replica) = member {
            let (new, all) = (replica.take_overruns(), &mut turn.clients.overruns);
            (all.kept, all.dropped) = (all.kept + new.kept, all.dropped + new.dropped);
        }
    }

    fn reply(
        &mut self,
        ticket: Ticket,
        result: Result<&[u8], Failure>,
        turn: &mut Turn<'_>,
    ) -> Result<()> {
        let (owed, before) = (self.requests.answer(ticket)?, self.front.counters().buffered_bytes);
        let untagged = result.map(|reply| owed.untag(reply));
        self.front.reply(ticket, untagged.as_ref().map(|(reply, _)| &**reply).map_err(|it| *it));
        let buffered_bytes = self.front.counters().buffered_bytes;
        match untagged {
            // The front keeps no reply to a request that it has given up on.
            Ok((_, tag)) if buffered_bytes > before => {
                _ = turn.clients.served.insert(owed.number, tag)
            }
            Err(Failure::NotApplied) => turn.clients.refused.push(owed.number),
            _ => {}
        }
        let is_asker = |it: &&mut Connection| it.id.index() == ticket.session as usize;
        let Some(connection) = self.connections.iter_mut().find(is_asker) else { return Ok(()) };
        connection.is_severed |= result == Err(Failure::Severed);
        if let Some(reply) = result.ok().filter(|reply| reply.len() >= LONG_REPLY_BYTES) {
            connection.unread_bytes += reply.len();
            self.gauges.note_reply(reply.len());
            let overruns = turn.clients.overruns.kept;
            self.gauges.check_replies(&self.connections, buffered_bytes, overruns)?;
        }
        Ok(())
    }

    fn hear(&mut self, event: Option<&[u8]>) {
        self.front.hear(event);
    }

    /// A connection that was found idle is left alone until the front names it, as a socket is.
    fn flush(&mut self, turn: &mut Turn<'_>) -> Result<()> {
        loop {
            while let Some(id) = self.front.take_changed() {
                let connection = self.connections.iter_mut().find(|it| it.id == id);
                let connection = connection.expect("the front names open sessions");
                (connection.sending.is_ready, connection.reading.is_ready) = (true, true);
            }
            let mut has_read = false;
            for place in (0..self.connections.len()).rev() {
                let reading = &self.connections[place].reading;
                has_read |= reading.due() <= turn.now;
                if reading.is_ready && self.deliver(place, turn)? {
                    self.close(place, turn);
                }
            }
            if !has_read {
                return Ok(());
            }
        }
    }

    fn deadline(&self, clock: Clock) -> Time {
        let clients = self.connections.iter().map(Connection::due);
        clients.fold(clock.when(self.front.deadline()), Time::min)
    }
}
