//! What all replicas must agree on, checked as each of them learns or runs it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Result, bail, ensure};
use kcensus_codec::ids::Slot;
use kcensus_codec::value::Value;
use kcensus_engine::ShardId;
use kcensus_engine::consensus::{Decision, Verdict};
use kcensus_engine::protocol::NodeId;

use super::label::take_word;

/// A replica's shard has reached the state after `request`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Execution {
    /// The shard's number.
    pub key: u32,
    /// How many sweeps came before it.
    pub sweeps: u32,
    /// Its place among the shard's writes, which count from 1 again if a sweep drops the shard.
    pub position: u32,
    pub request: u32,
    /// Covers those writes, in order.
    pub digest: u32,
    /// It was a transaction that found a watched key changed.
    pub is_aborted: bool,
    pub is_blank: bool,
}

/// A read has run once, on shards that were this far.
#[derive(Clone, Debug, Hash)]
pub struct Sighting {
    pub request: u32,
    /// Tells this run's reply from those of runs that saw other states.
    pub tag: u16,
    pub sweeps: u32,
    /// In order of shard. A scan leaves out those that nothing has written.
    pub positions: Vec<(u32, u32)>,
}

impl Execution {
    /// The request of any read that reaped a key in the log, where it may run more than once.
    pub const READ: u32 = u32::MAX;
    /// The key of a command that dropped every shard that it did not name.
    pub const CLEAR: u32 = u32::MAX;

    /// A sweep may drop a blank shard unseen, so that counts for nothing in a replica's digest.
    pub fn weight(self) -> u32 {
        if self.is_blank { 0 } else { self.digest }
    }

    pub fn save(self, out: &mut Vec<u8>) {
        let flags = u32::from(self.is_aborted) | u32::from(self.is_blank) << 1;
        let words = [self.key, self.sweeps, self.position, self.request, self.digest, flags];
        out.extend(words.map(u32::to_le_bytes).as_flattened());
    }

    pub fn load(saved: &mut &[u8]) -> Option<Self> {
        let mut word = || take_word(saved);
        let (key, sweeps, position) = (word()?, word()?, word()?);
        let (request, digest, flags) = (word()?, word()?, word()?);
        let (is_aborted, is_blank) = (flags & 1 != 0, flags & 2 != 0);
        Some(Self { key, sweeps, position, request, digest, is_aborted, is_blank })
    }

    fn place(self) -> impl fmt::Display {
        let Self { key, sweeps, position, .. } = self;
        fmt::from_fn(move |f| write!(f, "write {position} of shard {key} after {sweeps} sweeps"))
    }
}

/// Orders the states of one shard.
pub fn rank(sweeps: u32, position: u32) -> u64 {
    u64::from(sweeps) << 32 | u64::from(position)
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Ledger {
    /// By shard and slot.
    decisions: BTreeMap<(u32, u64), Vec<u8>>,
    /// By shard, slot and value.
    verdicts: BTreeMap<(u32, u64, Vec<u8>), BTreeSet<Verdict>>,
    /// By shard, sweeps and position.
    executions: BTreeMap<(u32, u32, u32), Execution>,
    /// By request and shard.
    writes: BTreeMap<(u32, u32), Execution>,
    /// By request and tag.
    sightings: BTreeMap<(u32, u16), Sighting>,
}

impl Ledger {
    pub fn decided(&mut self, node: NodeId, decision: Decision) -> Result<()> {
        let Decision { shard, slot, value, verdict } = decision;
        let place = fmt::from_fn(|f| write!(f, "slot {:?} of shard {shard}", Slot(slot)));
        if verdict != Verdict::RuledOut {
            let first = self.decisions.entry((shard, slot)).or_insert_with(|| value.clone());
            ensure!(*first == value, "two decisions: {node} learned another value in {place}");
        }
        // A bare loan names no origin, so one that is ruled out has the bytes of another that commits.
        if verdict == Verdict::RuledOut && Value::read(&value).parts.is_empty() {
            return Ok(());
        }
        let verdicts = self.verdicts.entry((shard, slot, value)).or_default();
        verdicts.insert(verdict);
        ensure!(
            !(verdicts.contains(&Verdict::Committed) && verdicts.contains(&Verdict::RuledOut)),
            "a census ruled out a value that commits, in {place}"
        );
        Ok(())
    }

    /// How many slots were decided both on the fast path and by a ballot.
    pub fn commits_adopted(&self) -> u64 {
        let both = [Verdict::Committed, Verdict::Chosen];
        self.verdicts.values().filter(|verdicts| verdicts.iter().eq(&both)).count() as u64
    }

    pub fn executed(&mut self, node: NodeId, execution: &Execution) -> Result<()> {
        let Execution { key, sweeps, position, request, .. } = *execution;
        let first = self.executions.entry((key, sweeps, position)).or_insert(*execution);
        ensure!(
            first == execution,
            "replicas diverge: {} is request {request} at {node}, \
             and request {} or of another history elsewhere",
            execution.place(),
            first.request
        );
        if request == Execution::READ {
            return Ok(());
        }
        let first = self.writes.entry((request, key)).or_insert(*execution);
        ensure!(
            first == execution,
            "a command ran twice: request {request} is {}, and at {node} {}",
            first.place(),
            execution.place()
        );
        Ok(())
    }

    pub fn sighted(&mut self, sightings: Vec<Sighting>) {
        self.sightings.extend(sightings.into_iter().map(|it| ((it.request, it.tag), it)));
    }

    /// The digest of a replica that has run every write.
    pub fn digest(&self) -> u32 {
        let last: BTreeMap<_, _> = self.executions.values().map(|it| (it.key, it)).collect();
        let clear = last.get(&Execution::CLEAR);
        let is_kept = |it: &&&Execution| {
            clear.is_none_or(|clear| it.sweeps > clear.sweeps || it.request == clear.request)
        };
        last.values().filter(is_kept).map(|it| it.weight()).fold(0, u32::wrapping_add)
    }

    /// Where a request took effect among its first shard's writes, if it did.
    pub fn position(&self, request: u32) -> Option<u32> {
        let (_, first) = self.writes.range((request, 0)..=(request, u32::MAX)).next()?;
        (!first.is_aborted).then_some(first.position)
    }

    /// Where a write came in a shard's order, or a read whose reply had that tag.
    pub fn rank(&self, request: u32, tag: Option<u16>, shard: ShardId) -> Option<u64> {
        let write = |key| self.writes.get(&(request, key)).filter(|it| !it.is_aborted);
        let (sweeps, position) = if let Some(clear) = write(Execution::CLEAR) {
            (clear.sweeps, u32::MAX)
        } else if let Some(write) = write(shard.number()) {
            (write.sweeps, write.position)
        } else {
            let Sighting { sweeps, positions, .. } = self.sightings.get(&(request, tag?))?;
            let place = positions.binary_search_by_key(&shard.number(), |(key, _)| *key);
            (*sweeps, place.map_or(0, |place| positions[place].1))
        };
        Some(rank(sweeps, position))
    }

    /// The most that any request has run after.
    pub fn sweeps(&self) -> u32 {
        let writes = self.executions.values().map(|it| it.sweeps);
        writes.chain(self.sightings.values().map(|it| it.sweeps)).max().unwrap_or(0)
    }

    pub fn check_refusals(&self, refused: &[u32]) -> Result<()> {
        let ran = refused.iter().find(|request| self.position(**request).is_some());
        ran.map_or(Ok(()), |request| bail!("a refused command ran: request {request}"))
    }
}
