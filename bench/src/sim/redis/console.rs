//! A node's front with connections that a test types on, for what a history cannot hold: waits and messages.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use kcensus_codec::resp::Value;
use kcensus_engine::front::{self, Front, SessionId};
use kcensus_engine::protocol::{Failure, NodeId, Protocol, Ticket, Time};

use super::Recorder;
use super::tap::{Requests, Tap};
use crate::sim::member::Member;
use crate::sim::world::{Clock, Service, Turn};

#[derive(Default)]
pub struct Screen {
    pub typed: Vec<u8>,
    pub replies: Vec<Value>,
    pub is_closed: bool,
}

/// One connection.
pub type Terminal = Rc<RefCell<Screen>>;

/// Those that the front has yet to take.
pub type Callers = Rc<RefCell<Vec<Terminal>>>;

pub struct Console {
    front: Front,
    requests: Requests,
    callers: Callers,
    terminals: Vec<(SessionId, Terminal)>,
}

impl Console {
    pub fn new(id: NodeId, callers: Callers) -> Self {
        let settings = front::Settings { gateway: id.is_gateway(), ..Default::default() };
        let (front, requests) = (Front::new(settings), Requests::default());
        Self { front, requests, callers, terminals: Vec::new() }
    }
}

/// Its process has ended.
impl Drop for Console {
    fn drop(&mut self) {
        let all = self.terminals.drain(..).map(|it| it.1).chain(self.callers.take());
        all.for_each(|terminal| terminal.borrow_mut().is_closed = true);
    }
}

impl Service<Member<Recorder>> for Console {
    fn take(&mut self, _: u32, _: &mut Member<Recorder>, _: &mut Turn<'_>) {
        unreachable!("its clients type");
    }

    fn submit(&mut self, member: &mut Member<Recorder>, turn: &mut Turn<'_>) -> Result<()> {
        let clock = front::Clock { now: turn.local(), unix_ms: turn.clock.unix_ms(turn.now) };
        self.front.follow(&member.status());
        let requests = &mut self.requests;
        let tap = &mut Tap { member, requests, clients: turn.clients, awake: Duration::ZERO };
        for terminal in self.callers.take() {
            let id = self.front.open((Ipv4Addr::LOCALHOST, 0).into()).expect("there is room");
            self.terminals.push((id, terminal));
        }
        for (id, terminal) in &self.terminals {
            let typed = &mut terminal.borrow_mut().typed;
            if !typed.is_empty() && self.front.wants_input(*id) {
                self.front.receive(*id, &std::mem::take(typed), clock, tap);
            }
        }
        self.front.tick(clock, tap);
        Ok(())
    }

    fn reply(
        &mut self,
        ticket: Ticket,
        result: Result<&[u8], Failure>,
        _: &mut Turn<'_>,
    ) -> Result<()> {
        let owed = self.requests.answer(ticket)?;
        let untagged = result.map(|reply| owed.untag(reply).0);
        self.front.reply(ticket, untagged.as_deref().map_err(|failure| *failure));
        Ok(())
    }

    fn hear(&mut self, event: Option<&[u8]>) {
        self.front.hear(event);
    }

    fn flush(&mut self, _: &mut Turn<'_>) -> Result<()> {
        while let Some(id) = self.front.take_changed() {
            let place = self.terminals.iter().position(|it| it.0 == id).expect("it is open");
            let terminal = self.terminals[place].1.clone();
            while let Some((reply, length)) = Value::parse(self.front.output(id))? {
                terminal.borrow_mut().replies.push(reply);
                self.front.written(id, length);
            }
            if self.front.is_finished(id) {
                terminal.borrow_mut().is_closed = true;
                self.terminals.remove(place);
                self.front.close(id);
            }
        }
        Ok(())
    }

    fn deadline(&self, clock: Clock) -> Time {
        clock.when(self.front.deadline())
    }
}
