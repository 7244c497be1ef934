//! What all replicas must agree on, checked as each of them learns or runs it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Result, ensure};
use kcensus_codec::ids::Slot;
use kcensus_engine::consensus::{Decision, Verdict};
use kcensus_engine::protocol::NodeId;

use super::Execution;
use crate::check::{Operation, Outcome};

#[derive(Clone, Debug, Default, Hash)]
pub struct Ledger {
    /// By shard and slot.
    decisions: BTreeMap<(u32, u64), Vec<u8>>,
    /// By shard, slot and value.
    verdicts: BTreeMap<(u32, u64, Vec<u8>), BTreeSet<Verdict>>,
    /// By key and position.
    executions: BTreeMap<(u32, u32), Execution>,
    /// Each executed request's position.
    positions: BTreeMap<u32, u32>,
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
        let first = *self.positions.entry(request).or_insert(position);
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

    /// Where a request ran among its key's writes, if it did.
    pub fn position(&self, request: usize) -> Option<u32> {
        self.positions.get(&u32::try_from(request).ok()?).copied()
    }

    pub fn check_refusals(&self, history: &[Operation]) -> Result<()> {
        for (request, operation) in (0..).zip(history) {
            let ran = self.positions.contains_key(&request);
            ensure!(
                !(ran && operation.outcome == Outcome::NotApplied),
                "a refused command ran: request {request}"
            );
        }
        Ok(())
    }
}
