//! What all replicas must agree on, checked as each of them learns or runs it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Result, bail, ensure};
use kcensus_codec::ids::Slot;
use kcensus_engine::consensus::{Decision, Verdict};
use kcensus_engine::protocol::NodeId;

use super::registers::take_word;

/// A replica's key has reached the state after its `position`th command, which was `request`. With
/// the real store, the key is a whole shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Execution {
    pub key: u32,
    pub position: u32,
    pub request: u32,
    /// Covers every command of the key so far, in order.
    pub digest: u32,
    /// It was a transaction that found a watched key changed.
    pub is_aborted: bool,
}

impl Execution {
    /// Stands for any read that went through the log, where it may run more than once.
    pub const READ: u32 = u32::MAX;

    pub fn save(self, out: &mut Vec<u8>) {
        let words = [self.key, self.position, self.request, self.digest, self.is_aborted.into()];
        out.extend(words.map(u32::to_le_bytes).as_flattened());
    }

    pub fn load(saved: &mut &[u8]) -> Option<Self> {
        let mut word = || take_word(saved);
        let (key, position, request, digest) = (word()?, word()?, word()?, word()?);
        Some(Self { key, position, request, digest, is_aborted: word()? != 0 })
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Ledger {
    /// By shard and slot.
    decisions: BTreeMap<(u32, u64), Vec<u8>>,
    /// By shard, slot and value.
    verdicts: BTreeMap<(u32, u64, Vec<u8>), BTreeSet<Verdict>>,
    /// By key and position.
    executions: BTreeMap<(u32, u32), Execution>,
    /// Each executed write, by request.
    writes: BTreeMap<u32, Execution>,
}

impl Ledger {
    pub fn decided(&mut self, node: NodeId, decision: Decision) -> Result<()> {
        let Decision { shard, slot, value, verdict } = decision;
        let place = fmt::from_fn(|f| write!(f, "slot {:?} of shard {shard}", Slot(slot)));
        if verdict != Verdict::RuledOut {
            let first = self.decisions.entry((shard, slot)).or_insert_with(|| value.clone());
            ensure!(*first == value, "two decisions: {node} learned another value in {place}");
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
        let Execution { key, position, request, .. } = *execution;
        let first = self.executions.entry((key, position)).or_insert(*execution);
        ensure!(
            first == execution,
            "replicas diverge: write {position} of key {key} is request {request} at {node}, \
             and request {} or of another history elsewhere",
            first.request
        );
        if request == Execution::READ {
            return Ok(());
        }
        let first = self.writes.entry(request).or_insert(*execution).position;
        ensure!(
            first == position,
            "a command ran twice: request {request} is write {first} and {position} of key {key}"
        );
        Ok(())
    }

    /// The digest of a replica that has run every write.
    pub fn digest(&self) -> u32 {
        let last: BTreeMap<_, _> = self.executions.values().map(|e| (e.key, e.digest)).collect();
        last.into_values().fold(0, u32::wrapping_add)
    }

    /// Where a request took effect among its key's commands, if it did.
    pub fn position(&self, request: u32) -> Option<u32> {
        self.writes.get(&request).filter(|it| !it.is_aborted).map(|it| it.position)
    }

    pub fn check_refusals(&self, refused: &[u32]) -> Result<()> {
        let ran = refused.iter().find(|request| self.position(**request).is_some());
        ran.map_or(Ok(()), |request| bail!("a refused command ran: request {request}"))
    }
}
