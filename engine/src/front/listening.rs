//! The events that a front wishes for, and what it does with those that come.
//!
//! A wish holds at once on a replica. On a gateway it holds only once the delegate has it, which an echo tells.

use std::collections::VecDeque;
use std::time::Duration;

use super::Front;
use super::node::Node;
use crate::protocol::{Ticket, Time};
use crate::store::{Event, Interest, Operand, Wish};

/// Wishes are passed on in pieces of about this size, so that each fits a frame.
const PIECE_BYTES: usize = 64 << 10;
/// How long after a loss of events the wishes are made again. A gateway with no delegate loses them at once.
const RENEWAL_PAUSE: Duration = Duration::from_millis(50);

/// The number of the echo from which on a wish holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Echo(u64);

#[derive(Default)]
pub(super) struct Listening {
    is_remote: bool,
    unsent: Vec<Vec<u8>>,
    /// Whether the protocol has been given any wish since it was told to forget them.
    is_open: bool,
    needed: Echo,
    asked: Echo,
    heard: Echo,
    /// The places of replies that wait for an echo.
    confirmations: VecDeque<(Echo, Ticket)>,
    renew_at: Option<Time>,
}

impl Listening {
    pub fn new(is_remote: bool) -> Self {
        Self { is_remote, ..Self::default() }
    }

    pub fn add(&mut self, interest: Interest<'_>) -> Echo {
        self.wish(Wish::Add { interest });
        self.needed = Echo(self.asked.0 + u64::from(self.is_remote));
        self.needed
    }

    pub fn remove(&mut self, interest: Interest<'_>) {
        self.wish(Wish::Remove { interest });
    }

    pub fn has_heard(&self, echo: Echo) -> bool {
        echo <= self.heard
    }

    pub fn is_confirmed(&self) -> bool {
        self.has_heard(self.needed)
    }

    /// Has `ticket` answered, with no bytes, once all wishes so far hold.
    pub fn confirm(&mut self, ticket: Ticket) {
        self.confirmations.push_back((self.needed, ticket));
    }

    pub fn send(&mut self, node: &mut dyn Node) {
        if self.needed > self.asked {
            self.asked = self.needed;
            self.wish(Wish::Echo { number: self.asked.0 });
        }
        self.is_open |= !self.unsent.is_empty();
        self.unsent.drain(..).for_each(|wishes| node.listen(&wishes));
    }

    pub fn deadline(&self) -> Time {
        if self.unsent.is_empty() { self.renew_at.unwrap_or(Time::NEVER) } else { Time(0) }
    }

    fn wish(&mut self, wish: Wish<'_>) {
        if self.unsent.last().is_none_or(|piece| piece.len() >= PIECE_BYTES) {
            self.unsent.push(Vec::new());
        }
        wish.write(self.unsent.last_mut().expect("there is one"));
    }
}

impl Front {
    /// Takes one of the protocol's [events](crate::protocol::Output::Event).
    pub fn hear(&mut self, event: Option<&[u8]>) {
        match event.and_then(|mut bytes| Event::read(&mut bytes)) {
            Some(Event::Message { space, channel, payload }) => {
                self.deliver(space, channel, payload)
            }
            Some(Event::Supply { interest, count }) => self.shared.lines.hear(interest, count),
            Some(Event::Upheaval) => self.shared.lines.doubt_all(),
            Some(Event::Echo { number }) => self.hear_echo(Echo(number)),
            None => {
                let renew_at = self.shared.now + RENEWAL_PAUSE;
                self.shared.listening.renew_at.get_or_insert(renew_at);
                self.drop_subscribers();
                // No echo need come now, and no subscriber is left to wait for one.
                self.hear_echo(self.shared.listening.asked);
            }
        }
    }

    pub(super) fn send_wishes(&mut self, node: &mut dyn Node) {
        let shared = &mut self.shared;
        if shared.listening.renew_at.take_if(|time| *time <= shared.now).is_some() {
            shared.lines.renew(&mut shared.listening);
        }
        shared.listening.send(node);
    }

    /// Lets the protocol forget a front that wants nothing, and sends clients away from a node that applies nothing.
    pub(super) fn tidy_wishes(&mut self, node: &mut dyn Node) {
        if self.shared.refuses.is_some() {
            self.drop_subscribers();
            self.shared.lines.doubt_all();
        }
        let (lines, listening) = (&mut self.shared.lines, &mut self.shared.listening);
        lines.tidy(listening);
        listening.send(node);
        let is_idle = lines.is_empty() && self.shared.channels.is_empty();
        if is_idle && listening.is_confirmed() && std::mem::take(&mut listening.is_open) {
            node.listen(&[]);
        }
    }

    fn hear_echo(&mut self, echo: Echo) {
        self.shared.listening.heard = self.shared.listening.heard.max(echo);
        self.shared.lines.confirm(echo);
        while let Some((_, ticket)) =
            self.shared.listening.confirmations.pop_front_if(|it| it.0 <= echo)
        {
            self.answer(ticket, Ok(b""));
        }
    }
}
