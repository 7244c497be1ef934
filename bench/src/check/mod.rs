//! Checks that what clients saw is linearizable, key by key.
//!
//! A request whose outcome is unknown may take effect once, at any time after its call, or never.
//! One that was refused must never show. The answered requests of a session on a key take effect
//! in the order of their calls, even when they were in flight together.
//!
//! The problem is NP-complete. It is close to linear when each written value is unique and no
//! value is part of another, as in `"v17;"`.

mod history;
mod search;
mod steps;
#[cfg(test)]
mod tests;
mod value;
mod witness;

use std::collections::BTreeMap;
use std::fmt;

pub use history::{Command, Operation, Outcome, Reply};
use search::Verdict;
use steps::Steps;

/// How many operations a violation shows on each side of the one that it blames.
const CONTEXT: usize = 12;
/// With more operations on a key, the search often takes seconds before it gives up.
const LONG_HISTORY: usize = 60;

/// A key whose history could not be put in one order.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Violation {
    /// The search ran out of steps before it had tried every order.
    pub inconclusive: bool,
    /// The operation that the most successful order could not explain.
    pub blamed: Box<Operation>,
    /// The key's operations around it, by time of call.
    pub context: Vec<Operation>,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.inconclusive { "too tangled to check" } else { "not linearizable" };
        write!(f, "the history of key {} is {verdict}:", self.blamed.key)?;
        self.context.iter().try_for_each(|operation| {
            write!(f, "\n{} {operation}", if *operation == *self.blamed { '>' } else { ' ' })
        })
    }
}

/// Checks a history in which every key starts out missing. Operations may come in any order, except
/// that those of a session with equal times of call must be in the order sent.
pub fn linearizable(history: &[Operation]) -> Result<(), Violation> {
    linearizable_given(history, |_| None)
}

/// The same, with a claim of the order in which each key's writes ran, by their place in `history`.
/// The claim is tested, and only for a long history or where the search gives up.
pub(crate) fn linearizable_given(
    history: &[Operation],
    rank: impl Fn(usize) -> Option<u32>,
) -> Result<(), Violation> {
    let mut by_key = BTreeMap::<u64, Vec<usize>>::new();
    for (place, operation) in history.iter().enumerate() {
        by_key.entry(operation.key).or_default().push(place);
    }
    by_key.into_values().try_for_each(|mut places| {
        places.sort_by_key(|&place| history[place].called_ns);
        let operations: Vec<_> = places.iter().map(|&place| &history[place]).collect();
        check_key(&operations, |position| rank(places[position]))
    })
}

fn check_key(
    operations: &[&Operation],
    rank: impl Fn(usize) -> Option<u32>,
) -> Result<(), Violation> {
    let steps = Steps::new(operations);
    if operations.len() > LONG_HISTORY && witness::holds(&steps, &rank) {
        return Ok(());
    }
    let (inconclusive, blamed) = match search::run(&steps) {
        Verdict::Linearizable => return Ok(()),
        Verdict::GaveUp { .. } if witness::holds(&steps, rank) => return Ok(()),
        Verdict::Stuck { at } => (false, at),
        Verdict::GaveUp { at } => (true, at),
    };
    let context = operations.iter().take(blamed + CONTEXT).skip(blamed.saturating_sub(CONTEXT));
    Err(Violation {
        inconclusive,
        blamed: Box::new(operations[blamed].clone()),
        context: context.copied().cloned().collect(),
    })
}
