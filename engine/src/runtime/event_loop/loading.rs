//! The turns that a node takes while it replays its log, so that probes and clients are answered.

use std::io;
use std::time::Duration;

use tracing::info;

use super::EventLoop;
use crate::protocol::{LOADING, Protocol, Time};
use crate::runtime::net;
use crate::runtime::service::Service;
use crate::runtime::stand_in::StandIn;

/// If the replay is over by then, those who came early wait for it and get no error.
const FIRST_TURN_AFTER: Duration = Duration::from_millis(100);
const BETWEEN_TURNS: Duration = Duration::from_millis(5);
const BETWEEN_NOTES: Duration = Duration::from_secs(5);

pub struct Loading {
    stand_in: StandIn,
    replayed_bytes: u64,
    next_turn: Time,
    next_note: Time,
}

impl Loading {
    pub fn start() -> Self {
        let (stand_in, now) = (StandIn::new(LOADING), net::now());
        let (next_turn, next_note) = (now + FIRST_TURN_AFTER, now + BETWEEN_NOTES);
        Self { stand_in, replayed_bytes: 0, next_turn, next_note }
    }

    /// Call it with the size of each group of records. Peers are left waiting.
    pub fn step(
        &mut self,
        bytes: usize,
        event_loop: &mut EventLoop,
        service: &mut impl Service<StandIn>,
    ) -> io::Result<()> {
        self.replayed_bytes += bytes as u64;
        let (now, protocol) = (net::now(), &mut self.stand_in);
        if now < self.next_turn {
            return Ok(());
        }
        if now >= self.next_note {
            self.next_note = now + BETWEEN_NOTES;
            info!(bytes = self.replayed_bytes, "replaying the log");
        }
        service.tick(now, &protocol.status());
        // A new connection is accepted in one turn, and read in the next.
        for _ in 0..2 {
            let now = event_loop.wait(now, Time(0), service)?;
            service.submit(now, false, protocol, &mut event_loop.io);
            event_loop.answer_operators(now, protocol, service);
            event_loop.empty_outbox(protocol, service);
            service.flush(&mut event_loop.io);
        }
        self.next_turn = net::now() + BETWEEN_TURNS;
        Ok(())
    }
}
