//! A client's end of a connection: what it has yet to send, and the replies that it waits for.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kcensus_codec::resp::Value;
use kcensus_engine::front::SessionId;
use kcensus_engine::protocol::{Order, Time};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::Layout;
use super::dialect::{self, Pipeline};
use super::replies::{conclude, is_answer, is_out_of_buffers, is_out_of_memory};
use crate::check::Outcome;
use crate::sim::scenario::up_to;
use crate::sim::world::{Ask, End, Turn};

/// The longest pause between two pieces of a stream.
const LONGEST_HALT: Duration = Duration::from_millis(4);

/// How one direction of a connection moves.
pub struct Pace {
    is_halting: bool,
    /// Nothing moves before this.
    pub next: Time,
    /// Whether the front is known to have output, or to want input.
    pub is_ready: bool,
}

impl Pace {
    pub fn new(is_halting: bool) -> Self {
        Self { is_halting, next: Time(0), is_ready: true }
    }

    /// How many of the bytes that wait move now. A piece may end anywhere.
    pub fn take(&mut self, waiting: usize, now: Time, rng: &mut ChaCha8Rng) -> usize {
        if !self.is_halting || rng.random_bool(0.3) {
            return waiting;
        }
        if rng.random() {
            self.next = now + up_to(rng, LONGEST_HALT);
        }
        rng.random_range(1..=waiting)
    }

    pub fn due(&self) -> Time {
        if self.is_ready { self.next } else { Time::NEVER }
    }
}

/// A call, or else the greeting, and its replies so far.
struct Awaited {
    number: Option<u32>,
    missing: usize,
    replies: Vec<Value>,
    /// How long the node had run when this was first seen to wait.
    since: Option<Duration>,
}

pub struct Connection {
    pub id: SessionId,
    /// The session whose calls it takes, until the client is finished with it.
    pub session: Option<u32>,
    pub has_ended_input: bool,
    pub unsent: VecDeque<u8>,
    pub sending: Pace,
    pub reading: Pace,
    /// When it last read, by the node's clock.
    pub read_at: Time,
    /// The long replies that the protocol has given for it, less all that it has read.
    pub unread_bytes: usize,
    /// The front has said that its buffers are full, or that the store is.
    pub is_sent_away: bool,
    pub met_memory_limit: bool,
    /// One of its writes might yet run after later ones, so the front must hang up.
    pub is_severed: bool,
    /// Whether it has had a reply that is no error since it was last asked how long it has waited.
    has_progressed: bool,
    progressed_at: Duration,
    received: Vec<u8>,
    awaited: VecDeque<Awaited>,
}

impl Connection {
    pub fn new(id: SessionId, session: u32, [sending, reading]: [Pace; 2], local: Time) -> Self {
        Self {
            id,
            session: Some(session),
            has_ended_input: false,
            unsent: VecDeque::new(),
            sending,
            reading,
            read_at: local,
            unread_bytes: 0,
            is_sent_away: false,
            met_memory_limit: false,
            is_severed: false,
            has_progressed: false,
            progressed_at: Duration::ZERO,
            received: Vec::new(),
            awaited: VecDeque::new(),
        }
    }

    pub fn send(&mut self, number: Option<u32>, pipeline: Pipeline, replies: Vec<Value>) {
        self.unsent.extend(&pipeline.bytes);
        self.awaited.push_back(Awaited {
            number,
            missing: pipeline.commands,
            replies,
            since: None,
        });
    }

    /// When it next has bytes to send or to read.
    pub fn due(&self) -> Time {
        let sending = if self.unsent.is_empty() { Time::NEVER } else { self.sending.due() };
        sending.min(self.reading.due())
    }

    /// How long its oldest call has waited since the node last served it, or it held the node up.
    pub fn waited(&mut self, awake: Duration, now: Time) -> Duration {
        if std::mem::take(&mut self.has_progressed) || self.reading.next > now {
            self.progressed_at = awake;
        }
        self.awaited.iter_mut().for_each(|it| it.since = it.since.or(Some(awake)));
        let since = self.awaited.front().and_then(|it| it.since).unwrap_or(awake);
        awake - since.max(self.progressed_at)
    }

    pub fn is_answered(&self) -> bool {
        self.awaited.is_empty() && self.received.is_empty()
    }

    pub fn receive(&mut self, bytes: &[u8], layout: &Layout, turn: &mut Turn<'_>) -> Result<()> {
        self.read_at = turn.local();
        self.unread_bytes = self.unread_bytes.saturating_sub(bytes.len());
        self.received.extend_from_slice(bytes);
        let mut used = 0;
        while let Some((reply, length)) = Value::parse(&self.received[used..])? {
            used += length;
            self.has_progressed |= is_answer(&reply);
            self.met_memory_limit |= is_out_of_memory(&reply);
            if is_out_of_buffers(&reply) {
                self.is_sent_away = true;
                break;
            }
            let Some(awaited) = self.awaited.front_mut() else {
                bail!("a client got a reply that was not owed: {reply:?}");
            };
            awaited.replies.push(reply);
            awaited.missing -= 1;
            if let Some(Awaited { number: Some(number), replies, .. }) =
                self.awaited.pop_front_if(|it| it.missing == 0)
            {
                self.go_on(number, replies, layout, turn)
                    .with_context(|| turn.clients.describe(number).to_string())?;
            }
        }
        self.received.drain(..used);
        Ok(())
    }

    /// Gives up on the replies that are still owed.
    pub fn abandon(self, turn: &mut Turn<'_>) {
        for number in self.awaited.into_iter().filter_map(|it| it.number) {
            turn.clients.end(number, End::Abandoned, []);
        }
    }

    fn go_on(
        &mut self,
        number: u32,
        replies: Vec<Value>,
        layout: &Layout,
        turn: &mut Turn<'_>,
    ) -> Result<()> {
        let Turn { node, now, clients, trace, .. } = turn;
        let call = &clients.calls()[number as usize];
        if let Some(pipeline) = dialect::sequel(&call.ask, &replies) {
            match self.has_ended_input {
                true => clients.end(number, End::Abandoned, []),
                false => self.send(Some(number), pipeline, replies),
            }
            return Ok(());
        }
        trace.replies(*now, *node, number, &replies);
        let (end, outcomes) = conclude((clients, layout), call, replies, *now)?;
        // With each key's order, only the front holds later commands behind a flush.
        self.is_severed |= call.ask == Ask::FlushAll
            && clients.order == Order::Shard
            && outcomes == [Outcome::Unknown];
        clients.end(number, end, outcomes);
        Ok(())
    }
}
