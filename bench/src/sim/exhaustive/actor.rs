//! One replica as a value: a cue gives the next one, and the frames that it sends.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use kcensus_engine::consensus::{Decision, Recovery, Replica, Settings};
use kcensus_engine::protocol::{Frame, NodeId, Output, Protocol, Time};

use crate::check::Command;
use crate::sim::world::{Ask, Execution, Ledger, Registers};

/// Longer than any wait before a recovery, and shorter than a request's timeout.
pub const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Cue {
    Frame(NodeId, Rc<[u8]>),
    Connect(NodeId),
    /// A client's write with this number, always to the one key.
    Write(u32),
    /// The clock jumps, so that every timer fires.
    Timeout,
    /// It starts again from its log, if it keeps one, and else as a new incarnation.
    Restart,
}

pub type Sent = Vec<(NodeId, Rc<[u8]>)>;

/// What a replica has learned and run, in all its lives.
#[derive(Clone, Default, Hash)]
pub struct Memory {
    decisions: Vec<Decision>,
    executions: Vec<Execution>,
}

#[derive(Clone)]
pub struct Actor {
    replica: Replica<Registers>,
    settings: Rc<Settings>,
    now: Time,
    log: Vec<u8>,
    pub memory: Memory,
}

impl Memory {
    pub fn len(&self) -> usize {
        self.decisions.len() + self.executions.len()
    }

    pub fn enter(&self, node: NodeId, ledger: &mut Ledger) -> Result<()> {
        self.decisions.iter().try_for_each(|decision| ledger.decided(node, decision.clone()))?;
        self.executions.iter().try_for_each(|execution| ledger.executed(node, execution))
    }
}

impl Actor {
    pub fn new(settings: Settings) -> Self {
        let replica = Recovery::new(settings.clone(), Registers::default()).start(Time(0));
        let (log, memory) = Default::default();
        Self { replica, settings: Rc::new(settings), now: Time(0), log, memory }
    }

    pub fn has_applied(&self) -> bool {
        self.replica.machine().digest() != 0
    }

    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.replica.fingerprint(&mut hasher);
        (self.now, &self.log, &self.memory).hash(&mut hasher);
        hasher.finish()
    }

    /// Takes a cue in a turn of its own, and finishes the writes to disk that follow.
    pub fn take(&mut self, cue: &Cue) -> Result<Sent> {
        match cue {
            Cue::Frame(from, bytes) => {
                let (frame, _) = Frame::split(bytes)?.context("a frame was cut short")?;
                self.replica.receive(self.now, *from, frame)?;
            }
            Cue::Connect(peer) => self.replica.link_changed(self.now, *peer, true),
            Cue::Write(number) => Ask::Key(0, Command::Incr)
                .with_request(0, *number, |request| self.replica.submit(self.now, request)),
            Cue::Timeout => self.now = self.now + TIMEOUT,
            Cue::Restart => self.restart()?,
        }
        let mut sent = Vec::new();
        loop {
            self.replica.end_turn(self.now);
            self.flush(&mut sent);
            if self.replica.deadline() > self.now {
                break;
            }
        }
        remember(&mut self.memory.decisions, self.replica.take_decisions());
        remember(&mut self.memory.executions, self.replica.machine().take_executions());
        Ok(sent)
    }

    fn restart(&mut self) -> Result<()> {
        let entropy = !self.settings.entropy.rotate_left(17);
        self.settings = Rc::new(Settings { entropy, founder: false, ..(*self.settings).clone() });
        let mut recovery = Recovery::new((*self.settings).clone(), Registers::default());
        recovery.replay(&self.log)?;
        self.replica = recovery.start(self.now);
        Ok(())
    }

    fn flush(&mut self, sent: &mut Sent) {
        let outbox = self.replica.outbox();
        while let Some(write) = outbox.take_write() {
            self.log.extend(write.records().pieces().flatten());
            outbox.synced(write.into_synced());
        }
        outbox.drain(|output| {
            if let Output::Frame { to, pieces } = output {
                sent.push((to, pieces.concat().into()));
            }
        });
    }
}

fn remember<T: PartialEq>(known: &mut Vec<T>, news: Vec<T>) {
    for item in news {
        if !known.contains(&item) {
            known.push(item);
        }
    }
}
