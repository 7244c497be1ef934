//! One node as a value: a cue gives the next one, and the frames and replies that it sends.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use kcensus_engine::consensus::{Decision, Gateway, Recovery, Settings};
use kcensus_engine::protocol::{Frame, NodeId, Order, Output, Protocol, Time};

use super::clients::{Replies, Told};
use crate::sim::member::Member;
use crate::sim::world::{Ask, Execution, Ledger, Registers};

/// Longer than any wait before a recovery, and shorter than a request's timeout.
pub const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Cue {
    Frame(NodeId, Rc<[u8]>),
    Connect(NodeId),
    Request {
        session: u32,
        number: u32,
        order: Order,
        ask: Ask,
    },
    /// The clock jumps, so that every timer fires.
    Timeout,
    /// It starts again from its log, if it keeps one, and else as a new incarnation.
    Restart,
}

#[derive(Default)]
pub struct Sent {
    pub frames: Vec<(NodeId, Rc<[u8]>)>,
    /// By request.
    pub replies: Vec<(u32, Told)>,
}

/// What a node has learned, run and told its clients, in all its lives.
#[derive(Clone, Default, Hash)]
pub struct Memory {
    decisions: Vec<Decision>,
    executions: Vec<Execution>,
    pub replies: Replies,
}

#[derive(Clone)]
pub struct Actor {
    member: Member,
    settings: Rc<Settings>,
    now: Time,
    log: Vec<u8>,
    pub memory: Memory,
}

impl Memory {
    pub fn len(&self) -> usize {
        self.decisions.len() + self.executions.len() + self.replies.len()
    }

    pub fn enter(&self, node: NodeId, ledger: &mut Ledger) -> Result<()> {
        self.decisions.iter().try_for_each(|decision| ledger.decided(node, decision.clone()))?;
        self.executions.iter().try_for_each(|execution| ledger.executed(node, execution))
    }
}

impl Actor {
    pub fn new(settings: Settings) -> Result<Self> {
        let (member, (log, memory)) = (start(&settings, &[], Time(0))?, Default::default());
        Ok(Self { member, settings: Rc::new(settings), now: Time(0), log, memory })
    }

    pub fn has_applied(&self) -> bool {
        self.member.machine().digest() != 0
    }

    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        match &self.member {
            Member::Replica(replica) => replica.fingerprint(&mut hasher),
            Member::Gateway(gateway) => format!("{gateway:?}").hash(&mut hasher),
        }
        (self.now, &self.log, &self.memory).hash(&mut hasher);
        hasher.finish()
    }

    /// Takes a cue in a turn of its own, and finishes the writes to disk that follow.
    pub fn take(&mut self, cue: &Cue) -> Result<Sent> {
        match cue {
            Cue::Frame(from, bytes) => {
                let (frame, _) = Frame::split(bytes)?.context("a frame was cut short")?;
                self.member.receive(self.now, *from, frame)?;
            }
            Cue::Connect(peer) => self.member.link_changed(self.now, *peer, true),
            Cue::Request { session, number, order, ask } => {
                ask.with_request(*session, *number, (*order, false), |it| {
                    self.member.submit(self.now, it)
                })
            }
            Cue::Timeout => self.now = self.now + TIMEOUT,
            Cue::Restart => self.restart()?,
        }
        let mut sent = Sent::default();
        loop {
            self.member.end_turn(self.now);
            self.flush(&mut sent)?;
            if self.member.deadline() > self.now {
                break;
            }
        }
        if let Member::Replica(replica) = &mut self.member {
            remember(&mut self.memory.decisions, replica.take_decisions());
            remember(&mut self.memory.executions, replica.machine().take_executions());
        }
        Ok(sent)
    }

    fn restart(&mut self) -> Result<()> {
        let entropy = !self.settings.entropy.rotate_left(17);
        self.settings = Rc::new(Settings { entropy, founder: false, ..(*self.settings).clone() });
        self.member = start(&self.settings, &self.log, self.now)?;
        Ok(())
    }

    fn flush(&mut self, sent: &mut Sent) -> Result<()> {
        let (outbox, mut replies) = (self.member.outbox(), Vec::new());
        while let Some(write) = outbox.take_write() {
            self.log.extend(write.records().pieces().flatten());
            outbox.synced(write.into_synced());
        }
        outbox.drain(|output| match output {
            Output::Frame { to, pieces } => sent.frames.push((to, pieces.concat().into())),
            Output::Reply { ticket, result } => replies.push((ticket, Told::of(result))),
            Output::Event(_) => unreachable!("nobody listens"),
        });
        for (ticket, told) in replies {
            let told = told?;
            self.memory.replies.add(ticket.session, ticket.sequence, told)?;
            sent.replies.push((ticket.sequence, told));
        }
        Ok(())
    }
}

fn start(settings: &Settings, log: &[u8], now: Time) -> Result<Member> {
    if settings.me.is_gateway() {
        let gateway = Gateway::new(settings.clone(), Registers::default(), now);
        return Ok(Member::Gateway(Box::new(gateway)));
    }
    let mut recovery = Recovery::new(settings.clone(), Registers::default());
    recovery.replay(log)?;
    Ok(Member::Replica(Box::new(recovery.start(now))))
}

fn remember<T: PartialEq>(known: &mut Vec<T>, news: Vec<T>) {
    for item in news {
        if !known.contains(&item) {
            known.push(item);
        }
    }
}
