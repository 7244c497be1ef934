//! Blocking commands. To the store each is a command that tries once. A `waiter` makes that try, and if it finds
//! nothing sleeps in its keys' `lines` until the store tells of a write that can serve it. That costs no traffic.

mod forms;
mod lines;
mod waiter;

use std::collections::{BTreeSet, VecDeque};

pub(super) use forms::Form;
use kcensus_codec::resp::Arguments;
pub(super) use lines::Lines;
use waiter::Step;
pub(super) use waiter::{Ending, Waiter};

use super::Front;
use super::call::{Call, Room};
use super::node::Node;
use super::session::SessionId;
use crate::protocol::Time;
use crate::store;
use crate::store::error::Error;

#[derive(Default)]
pub(super) struct Waiters {
    arrivals: u64,
    deadlines: BTreeSet<(Time, SessionId)>,
    /// The sessions whose waiters may have a step to take.
    due: VecDeque<SessionId>,
}

impl Waiters {
    pub fn deadline(&self) -> Time {
        let first = self.deadlines.first().map_or(Time::NEVER, |it| it.0);
        if self.due.is_empty() { first } else { Time(0) }
    }
}

impl Call<'_> {
    pub(super) fn submit_blocking(
        &mut self,
        (command, form): (&'static store::Command, Form),
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        self.encode(command, arguments, room)?;
        let Some(plan) = form.plan(arguments) else {
            return self.submit_command(command, arguments, room);
        };
        let waiters = &mut self.shared.waiters;
        waiters.arrivals += 1;
        let mut waiter = Waiter::new((command, arguments), plan, waiters.arrivals, self.shared.now);
        waiters.deadlines.insert((waiter.deadline, self.session.id));
        waiter.advance(self, room);
        self.session.waiter = Some(Box::new(waiter));
        Ok(())
    }
}

impl Front {
    /// Ends the waits that are over, and has as many waiters try again as can be served.
    pub(super) fn serve_waiters(&mut self, node: &mut dyn Node) {
        while let Some(&(deadline, id)) = self.shared.waiters.deadlines.first()
            && deadline <= self.shared.now
        {
            self.shared.waiters.deadlines.pop_first();
            self.unblock(id, Ending::Timeout);
        }
        while let Some(id) = self.shared.waiters.due.pop_front().or_else(|| self.wake_sleeper()) {
            let (mut call, _, room) = self.call(id, node);
            if let Some(mut waiter) = call.session.waiter.take_if(|waiter| waiter.is_due()) {
                call.session.timer.start_anew(call.shared.now);
                waiter.advance(&mut call, room);
                call.session.waiter = Some(waiter);
                self.settle(id);
            }
        }
    }

    pub(super) fn unblock(&mut self, id: SessionId, ending: Ending) {
        if let Some(waiter) = &mut self.sessions[id.index()].waiter {
            waiter.ending.get_or_insert(ending);
            self.tend_waiter(id);
        }
    }

    /// Follows any change in a session that has a waiter. A client that sends no more may have left, so nothing
    /// more is taken for it.
    pub(super) fn tend_waiter(&mut self, id: SessionId) {
        let (session, shared) = (&mut self.sessions[id.index()], &mut self.shared);
        let is_over = |it: &mut Box<Waiter>| {
            it.step == Step::Done || session.input_ended && !it.is_in_flight()
        };
        let Some(waiter) = session.waiter.take_if(is_over) else {
            return shared
                .waiters
                .due
                .extend(session.waiter.iter().filter(|it| it.is_due()).map(|_| id));
        };
        shared.waiters.deadlines.remove(&(waiter.deadline, id));
        shared.counters.blocked -= usize::from(waiter.has_slept);
        waiter
            .turn
            .inspect(|turn| shared.lines.release(&waiter.wants[*turn], waiter.plan.appetite));
        for want in &waiter.wants {
            shared.lines.get_up(want, waiter.number);
            shared.lines.leave(want, &mut shared.listening);
        }
        if waiter.step != Step::Done {
            session.stop();
        }
        session.timer.start_anew(shared.now);
        session.identity.end_command();
        self.wake(id);
    }

    fn wake_sleeper(&mut self) -> Option<SessionId> {
        let lines = &mut self.shared.lines;
        let (id, want) = lines.next_turn()?;
        let waiter = self.sessions[id.index()].waiter.as_mut().expect("it is asleep");
        waiter.wants.iter().for_each(|want| lines.get_up(want, waiter.number));
        lines.claim(&want, waiter.plan.appetite);
        (waiter.turn, waiter.step) = (waiter.wants.iter().position(|it| *it == want), Step::Woken);
        Some(id)
    }
}
