//! How often runs took the protocol's rare branches, and met the simulator's rare trials.

use std::collections::BTreeMap;

use kcensus_engine::consensus::{Branch, Counters};

use crate::check::{Action, Operation, Outcome, Reply};

/// What few runs get to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ordeal {
    RolledBack,
    Corrupted,
    ShrunkToOne,
    IdReused,
    WriteOnBothDisks,
    DiskStalledUntilHealed,
    TransactionAborted,
    Flushed,
    Listed,
    BackedUp,
    FrameOvertaken,
    LinkLagged,
    LongestValues,
}

impl Ordeal {
    #[cfg(test)]
    pub const COUNT: usize = Self::LongestValues as usize + 1;
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub branches: BTreeMap<Branch, u64>,
    pub ordeals: BTreeMap<Ordeal, u64>,
    /// Fast commits that a later ballot chose again, as its census had to.
    pub commits_adopted: u64,
    pub replied: u64,
    pub not_applied: u64,
    pub unknown: u64,
}

impl Coverage {
    pub fn add(&mut self, other: &Self) {
        for (branch, count) in &other.branches {
            *self.branches.entry(*branch).or_default() += count;
        }
        for (ordeal, count) in &other.ordeals {
            *self.ordeals.entry(*ordeal).or_default() += count;
        }
        self.commits_adopted += other.commits_adopted;
        self.replied += other.replied;
        self.not_applied += other.not_applied;
        self.unknown += other.unknown;
    }

    pub(super) fn note(&mut self, ordeal: Ordeal) {
        *self.ordeals.entry(ordeal).or_default() += 1;
    }

    pub(super) fn add_counters(&mut self, counters: &Counters) {
        for &branch in Branch::ALL {
            *self.branches.entry(branch).or_default() += counters.get(branch);
        }
    }

    pub(super) fn add_history(&mut self, history: &[Operation]) {
        for operation in history {
            match (&operation.action, operation.reply()) {
                (_, Some(Reply::Aborted)) => self.note(Ordeal::TransactionAborted),
                (Action::FlushAll, Some(_)) => self.note(Ordeal::Flushed),
                (Action::Keys { .. }, Some(_)) => self.note(Ordeal::Listed),
                (Action::Backup, Some(_)) => self.note(Ordeal::BackedUp),
                _ => {}
            }
            *match operation.outcome {
                Outcome::Replied { .. } => &mut self.replied,
                Outcome::NotApplied => &mut self.not_applied,
                Outcome::Unknown => &mut self.unknown,
            } += 1;
        }
    }
}
