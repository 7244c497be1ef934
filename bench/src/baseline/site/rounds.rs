//! Rounds of queries: one for all the reads of a turn, and the answers to it.

use std::collections::VecDeque;
use std::ops::Range;

use kcensus_codec::value::Shard;
use kcensus_engine::protocol::{NodeId, ReplicaSet};

use super::callers::Caller;
use crate::baseline::Setup;

/// Whom a reader asks, and which answers are enough.
#[derive(Clone, Copy)]
pub struct ReadRule {
    /// Not the reader, who always answers itself.
    pub(super) asked: ReplicaSet,
    quorum: usize,
    /// The leader's read index is the only one that counts, once there are this many answers.
    shortcut: Option<(NodeId, usize)>,
}

impl ReadRule {
    /// Asks the nearest read quorum and one more.
    pub fn quorum(setup: &Setup, me: NodeId) -> Self {
        let quorum = setup.read_quorum();
        let asked: ReplicaSet = setup.nearest(me).into_iter().take(quorum + 1).collect();
        Self { asked: asked.without(me), quorum, shortcut: None }
    }

    /// If the leader is in the quorum, waits only for what the leader accepted.
    pub fn leader_in_quorum(setup: &Setup, me: NodeId) -> Self {
        Self { shortcut: Some((setup.leader, setup.read_quorum())), ..Self::quorum(setup, me) }
    }

    /// Takes the leader's word alone, as under a lease, and asks only it if no quorum is nearer.
    pub fn leader_or_quorum(setup: &Setup, me: NodeId) -> Self {
        let mut rule = Self { shortcut: Some((setup.leader, 1)), ..Self::quorum(setup, me) };
        if setup.nearest(me)[..rule.quorum].contains(&setup.leader) {
            rule.asked = ReplicaSet::of(setup.leader).without(me);
        }
        rule
    }
}

/// A read that waits for a round.
pub struct Waiting {
    pub caller: Caller,
    round: u64,
    /// Its shard's place in the round.
    place: usize,
    query: Range<usize>,
}

#[derive(Default)]
pub struct Round {
    pub shards: Vec<Shard>,
    queries: Vec<u8>,
    waiting: usize,
    answerers: Vec<NodeId>,
    marks: Vec<u64>,
    /// Where each read index ends in `marks`: by answerer, then by place.
    ends: Vec<usize>,
}

impl Round {
    /// Takes an answer, whose marks `read_index` adds for one shard after another.
    pub fn take_answer(&mut self, from: NodeId, mut read_index: impl FnMut(Shard, &mut Vec<u64>)) {
        self.answerers.push(from);
        for &shard in &self.shards {
            read_index(shard, &mut self.marks);
            self.ends.push(self.marks.len());
        }
    }

    fn read_index(&self, answer: usize, place: usize) -> &[u64] {
        let at = answer * self.shards.len() + place;
        &self.marks[at.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[at]]
    }
}

pub struct Rounds {
    pub rule: ReadRule,
    /// From the round numbered `first` on. Those from `sent` on have not been asked.
    open: VecDeque<Round>,
    first: u64,
    sent: u64,
    spare: Vec<Round>,
}

impl Rounds {
    pub fn new(rule: ReadRule) -> Self {
        Self { rule, open: VecDeque::new(), first: 0, sent: 0, spare: Vec::new() }
    }

    /// Adds a read to this turn's round. `latest` is the newest read that waits on its shard.
    pub fn join(
        &mut self,
        shard: Shard,
        latest: Option<&Waiting>,
        caller: Caller,
        query: &[u8],
    ) -> Waiting {
        let number = self.sent;
        if self.get_mut(number).is_none() {
            self.open.push_back(self.spare.pop().unwrap_or_default());
        }
        let round = &mut self.open[(number - self.first) as usize];
        let shared = latest.filter(|read| read.round == number).map(|read| read.place);
        let place = shared.unwrap_or_else(|| {
            round.shards.push(shard);
            round.shards.len() - 1
        });
        let start = round.queries.len();
        round.queries.extend_from_slice(query);
        round.waiting += 1;
        Waiting { caller, round: number, place, query: start..round.queries.len() }
    }

    /// Closes this turn's round, if it has one, so that later reads get a later query.
    pub fn close(&mut self) -> Option<(u64, &mut Round)> {
        let number = self.sent;
        let round = self.open.get_mut((number - self.first) as usize)?;
        self.sent += 1;
        Some((number, round))
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut Round> {
        self.open.get_mut(number.checked_sub(self.first)? as usize)
    }

    /// The round, if it was asked, a read still waits for it, and `from` has yet to answer.
    pub fn awaiting(&mut self, number: u64, from: NodeId) -> Option<&mut Round> {
        let is_asked = number < self.sent && self.rule.asked.contains(from);
        let round = self.get_mut(number)?;
        (is_asked && round.waiting > 0 && !round.answerers.contains(&from)).then_some(round)
    }

    /// Whether the round has answers enough for some of its reads to be ready.
    pub fn is_answered(&self, number: u64) -> bool {
        let answerers = &self.open[(number - self.first) as usize].answerers;
        let is_short = |(leader, least)| answerers.len() >= least && answerers.contains(&leader);
        answerers.len() >= self.rule.quorum || self.rule.shortcut.is_some_and(is_short)
    }

    pub fn is_ready(&self, read: &Waiting, has_reached: impl Fn(u64) -> bool) -> bool {
        if !self.is_answered(read.round) {
            return false;
        }
        let round = &self.open[(read.round - self.first) as usize];
        let mut reached = ReplicaSet::EMPTY;
        // Answers mostly agree, so one check often serves for the next as well.
        let mut last_reached: &[u64] = &[];
        for (answer, &from) in round.answerers.iter().enumerate() {
            let read_index = round.read_index(answer, read.place);
            if read_index == last_reached || read_index.iter().all(|&mark| has_reached(mark)) {
                reached.insert(from);
                last_reached = read_index;
            }
        }
        let is_short = |(leader, _)| reached.contains(leader);
        reached.len() >= self.rule.quorum || self.rule.shortcut.is_some_and(is_short)
    }

    /// Takes a read out of its round, and gives its query.
    pub fn leave(&mut self, read: &Waiting) -> &[u8] {
        let round = &mut self.open[(read.round - self.first) as usize];
        round.waiting -= 1;
        &round.queries[read.query.clone()]
    }

    pub fn release(&mut self) {
        while self.first < self.sent
            && let Some(mut round) = self.open.pop_front_if(|round| round.waiting == 0)
        {
            self.first += 1;
            round.shards.clear();
            round.queries.clear();
            round.answerers.clear();
            round.marks.clear();
            round.ends.clear();
            self.spare.push(round);
        }
    }
}
