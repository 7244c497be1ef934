//! One blocking command, from its first try to its reply. Each try is a request of its connection, and the
//! reply to one that finds nothing is left out.

use kcensus_codec::resp::{Arguments, Value, Words, Writer};

use super::forms::{Form, Plan};
use super::lines::Want;
use crate::front::call::{Call, Room};
use crate::front::refusal::Refusal;
use crate::front::replies::Kind;
use crate::protocol::{Failure, Time};
use crate::store::{self, Interest, LAST_IDS, List};

const STREAM_GONE: &str = "UNBLOCKED the stream key no longer exists";
const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";
/// What a key's place in a line costs besides its name.
const WANT_BYTES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// It asks what each `$` stands for, since that must not move between tries.
    Resolving,
    /// It is yet to join its lines.
    New,
    /// Others wait before it, so it only asks whether its keys exist. That also brings the news of them up to date.
    Probing,
    Probed {
        exists: bool,
    },
    Trying,
    Missed,
    /// One of its streams has become something else since `$` was resolved, so each is tried by itself.
    Upset,
    Asleep,
    Woken,
    /// Its group is gone, says this error. It asks whether the stream is too.
    Orphaned(String),
    Explaining(String),
    Failed(String),
    /// Its reply is given.
    Done,
}

/// How a waiter is to end, unless a try that is in flight serves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::front) enum Ending {
    Timeout,
    Error,
}

pub(in crate::front) struct Waiter {
    command: &'static store::Command,
    /// Packed as a [`List`].
    words: Vec<u8>,
    pub(super) plan: Plan,
    pub(super) number: u64,
    pub(super) deadline: Time,
    /// One for each key, once it has joined.
    pub(super) wants: Vec<Want>,
    /// Which of them it was woken for.
    pub(super) turn: Option<usize>,
    pub(super) step: Step,
    sent_at: u64,
    has_resolved: bool,
    pub(super) has_slept: bool,
    pub ending: Option<Ending>,
}

impl Waiter {
    pub(super) fn new(
        (command, words): (&'static store::Command, Arguments<'_>),
        plan: Plan,
        number: u64,
        now: Time,
    ) -> Self {
        let mut packed = Vec::new();
        List::pack(words.iter(), &mut packed);
        Self {
            command,
            words: packed,
            deadline: if plan.timeout.is_zero() { Time::NEVER } else { now + plan.timeout },
            plan,
            number,
            wants: Vec::new(),
            turn: None,
            step: Step::New,
            sent_at: 0,
            has_resolved: false,
            has_slept: false,
            ending: None,
        }
    }

    pub fn bytes(&self) -> usize {
        2 * self.words.len() + self.plan.keys.len() * WANT_BYTES
    }

    pub(super) fn is_in_flight(&self) -> bool {
        matches!(self.step, Step::Resolving | Step::Probing | Step::Trying | Step::Explaining(_))
    }

    /// Whether [`Self::advance`] has anything to do.
    pub(super) fn is_due(&self) -> bool {
        !self.is_in_flight() && (self.step != Step::Asleep || self.ending.is_some())
    }

    /// Takes the result of its request. Returns whether that is the command's reply.
    pub fn hear(&mut self, result: Result<&[u8], Failure>) -> bool {
        let is_retry = self.turn.is_some();
        self.step = match (std::mem::replace(&mut self.step, Step::Done), result, self.plan.form) {
            (_, Err(_), _) => Step::Done,
            (Step::Resolving, Ok(ids), _) => self.resolve(ids).map_or(Step::Done, |()| Step::New),
            (Step::Probing, Ok(count), _) => Step::Probed { exists: count != b":0\r\n" },
            (Step::Explaining(error), Ok(b"+stream\r\n"), _) => Step::Failed(error),
            (Step::Explaining(_), ..) => Step::Failed(STREAM_GONE.into()),
            (_, Ok(b"*-1\r\n" | b"$-1\r\n" | b"_\r\n"), _) => Step::Missed,
            (_, Ok(error), form) if is_retry && error.starts_with(b"-WRONGTYPE") => match form {
                Form::ReadGroup => Step::Failed(STREAM_GONE.into()),
                // That is the destination's type.
                Form::Move => Step::Done,
                _ => Step::Missed,
            },
            (_, Ok(error), _) if self.has_resolved && error.starts_with(b"-WRONGTYPE") => {
                Step::Upset
            }
            (_, Ok(error), _) if is_retry && error.starts_with(b"-NOGROUP") => {
                Step::Orphaned(String::from_utf8_lossy(error[1..].trim_ascii_end()).into())
            }
            _ => Step::Done,
        };
        self.step == Step::Done
    }

    fn resolve(&mut self, reply: &[u8]) -> Option<()> {
        let (Value::Array(ids), _) = Value::parse(reply).ok()?? else { return None };
        let old = std::mem::take(&mut self.words);
        let words = List(&old).iter().enumerate().map(|(place, word)| {
            let id = place.checked_sub(self.plan.keys.end).filter(|_| word == b"$");
            id.and_then(|id| ids.get(id)?.as_bytes()).unwrap_or(word)
        });
        List::pack(words, &mut self.words);
        self.has_resolved = true;
        Some(())
    }

    /// Takes its next step.
    pub(super) fn advance(&mut self, call: &mut Call<'_>, room: &mut Room) {
        let mut copies = Words::default();
        let words = copies.collect(List(&self.words).iter());
        let keys = words.skip(self.plan.keys.start).iter().take(self.plan.keys.len());
        let woken_for = self.turn.map(|turn| self.plan.keys.start + turn);
        let named = |name: &'static str| [name.as_bytes()].into_iter();
        let (step, request): (_, Vec<_>) = match std::mem::replace(&mut self.step, Step::Done) {
            Step::New if self.needs_ids(words) => {
                (Step::Resolving, named(LAST_IDS.spec.name).chain(keys).collect())
            }
            Step::New if self.join(call, words) => {
                (Step::Probing, named("exists").chain(keys).collect())
            }
            Step::Probed { exists } if !exists || self.is_in_line(call) => return self.rest(call),
            Step::New | Step::Probed { .. } => (Step::Trying, words.iter().collect()),
            Step::Woken if let Some(key) = woken_for => {
                (Step::Trying, self.plan.narrow(words, key))
            }
            Step::Orphaned(error) if let Some(key) = woken_for => {
                (Step::Explaining(error), named("type").chain([words.at(key)]).collect())
            }
            Step::Failed(error) => return call.session.fail(&error, call.shared),
            Step::Missed => {
                let tried = self.turn.map_or(&self.wants[..], |turn| &self.wants[turn..=turn]);
                tried.iter().for_each(|want| call.shared.lines.miss(want, self.sent_at));
                return self.rest(call);
            }
            Step::Upset => {
                self.wants.iter().for_each(|want| call.shared.lines.doubt(want));
                return self.rest(call);
            }
            _ => return self.rest(call),
        };
        self.send(call, step, Words::default().collect(request), room);
    }

    fn needs_ids(&self, words: Arguments<'_>) -> bool {
        self.plan.form == Form::Read && words.skip(self.plan.keys.end).iter().any(|id| id == b"$")
    }

    /// Returns whether it must stand behind others in all its lines.
    fn join(&mut self, call: &mut Call<'_>, words: Arguments<'_>) -> bool {
        let (database, shared) = (call.session.identity.database, &mut *call.shared);
        for place in self.plan.keys.clone() {
            let (key, demand) = (words.at(place), self.plan.demand(words, place));
            let interest = Interest::Supply { database, key, demand };
            self.wants.push(shared.lines.join(interest, &mut shared.listening));
        }
        self.plan.pops() && self.wants.iter().all(|want| shared.lines.is_contested(want))
    }

    /// Whether what its keys hold is being handed out, and it has the time to wait for its turn.
    fn is_in_line(&self, call: &mut Call<'_>) -> bool {
        self.ending.is_none() && self.wants.iter().any(|want| call.shared.lines.has_supply(want))
    }

    /// Sleeps, or ends if it is to.
    fn rest(&mut self, call: &mut Call<'_>) {
        let (session, shared) = (&mut *call.session, &mut *call.shared);
        if let Some(turn) = self.turn.take() {
            shared.lines.release(&self.wants[turn], self.plan.appetite);
        }
        match self.ending {
            Some(Ending::Error) => session.fail(UNBLOCKED, shared),
            Some(Ending::Timeout) => {
                let mut reply = Vec::new();
                Writer::new(&mut reply, session.identity.version).null_array();
                session.say(&reply, shared);
            }
            None => {
                self.step = Step::Asleep;
                shared.counters.blocked +=
                    usize::from(!std::mem::replace(&mut self.has_slept, true));
                self.wants.iter().for_each(|it| shared.lines.lie_down(it, self.number, session.id));
            }
        }
    }

    /// A connection has one of these in flight at most, so they do not wait for room.
    fn send(&mut self, call: &mut Call<'_>, step: Step, words: Arguments<'_>, room: &mut Room) {
        let down = call.shared.refuses.map(Refusal::Down);
        if let Some(refusal) = down.or(call.shared.time_ms.is_none().then_some(Refusal::TimedOut)) {
            call.shared.counters.not_applied += 1;
            return call.session.refuse(refusal, call.shared);
        }
        let command = match step {
            Step::Trying => self.command,
            Step::Resolving => &LAST_IDS,
            _ => call.commands.find(&words[0]).and_then(|it| it.op()).expect("it is an op"),
        };
        if let Err(error) = call.encode(command, words, room) {
            return call.session.fail(&error.text(self.command.spec.name), call.shared);
        }
        call.shared.listening.send(call.node);
        (self.step, self.sent_at) = (step, call.shared.lines.clock());
        let shards = room.route.finish(call.shared.settings.shard_seed, &mut room.bytes);
        call.send(Kind::Try, command.spec.class.access(), shards, &room.bytes);
    }
}
