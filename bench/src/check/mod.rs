//! Checks that a whole history could be that of one server.
//!
//! There must be one order of the operations that fits every reply, real time, and the order in
//! which each session sent them. One whose outcome is unknown is in that order once, or not at all.
//! One that was refused is not.
//!
//! To search for that order is NP-complete. So a witness says in which order each key was used, and
//! the `graph` joins those orders with the rules. If it has no cycle, the `model` runs the operations
//! in an order that it allows, and must give the same replies. The witness is not trusted: a wrong
//! one can only make the check fail.

mod graph;
mod history;
mod inference;
mod model;
mod resp;
#[cfg(test)]
mod tests;
mod wording;

use kcensus_engine::protocol::Order;

use graph::Graph;
pub use graph::Reason;
use history::Use;
pub use history::{Action, Command, Key, Operation, Outcome, Reply, all_keys};
use inference::Inference;
use model::Model;

/// How many of the writes before a wrong reply are shown.
const CONTEXT: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    /// Each must come before the next, for its reason, and the last before the first.
    Cycle(Vec<(Operation, Reason)>),
    WrongReply {
        operation: Box<Operation>,
        expected: Reply,
        /// The last writes of its keys before it.
        context: Vec<Operation>,
    },
    NeverRan(Box<Operation>),
    RefusedButRan(Box<Operation>),
}

impl std::error::Error for Violation {}

/// Checks a history in which every key starts out missing, and each session's operations are listed
/// in the order sent. With [`Order::Shard`], only those that share a key must keep that order.
///
/// `rank` is the witness. For an operation's place in `history` and one of its keys, it gives a
/// number that grows with each write of the key, or `None` if the operation never ran. A read has a
/// rank from that of the last write that it saw up to, but without, that of the next. It needs none
/// if nobody learned its result.
pub fn witnessed(
    history: &[Operation],
    order: Order,
    rank: impl Fn(usize, Key) -> Option<u64>,
) -> Result<(), Violation> {
    let keys = all_keys(history);
    let mut graph = Graph::new(history, order);
    for (place, operation) in history.iter().enumerate() {
        let uses = operation.action.uses(&keys);
        let has_run = || uses.iter().any(|it| it.writes && rank(place, it.key).is_some());
        match operation.outcome {
            Outcome::NotApplied if has_run() => {
                return Err(Violation::RefusedButRan(operation.clone().into()));
            }
            Outcome::NotApplied | Outcome::Replied { reply: Reply::Aborted, .. } => continue,
            Outcome::Unknown if !has_run() => continue,
            Outcome::Unknown | Outcome::Replied { .. } => {}
        }
        let ranked: Vec<_> = uses.iter().map(|it| (*it, rank(place, it.key))).collect();
        let matters = |it: &Use| it.writes || operation.reply().is_some();
        if ranked.iter().any(|(it, rank)| rank.is_none() && matters(it)) {
            return Err(Violation::NeverRan(operation.clone().into()));
        }
        graph.add(place, &ranked);
    }
    replay(history, &graph.sort().map_err(Violation::Cycle)?, &keys)
}

/// The same with no witness, for a history whose values reveal the order.
///
/// Each key must either be appended to or be set, at most twice, and be read once all is over. Every
/// value that is written must be unique, and have one `;`, at its end. A transaction that
/// watches keys must follow a read of them, and read them too.
pub fn inferred(history: &[Operation], order: Order) -> Result<(), Violation> {
    let inference = Inference::new(history);
    witnessed(history, order, |place, key| inference.rank(place, key))
}

fn replay(history: &[Operation], places: &[usize], keys: &[Key]) -> Result<(), Violation> {
    let mut model = Model::new(history);
    for (step, &place) in places.iter().enumerate() {
        let (operation, expected) = (&history[place], model.run(place));
        if operation.reply().is_some_and(|reply| *reply != expected) {
            let own = operation.action.uses(keys);
            let is_related = |other: &&Operation| {
                let mut uses = other.action.uses(keys).into_iter();
                uses.any(|it| it.writes && own.iter().any(|own| own.key == it.key))
            };
            let earlier = places[..step].iter().rev().map(|&place| &history[place]);
            let mut context: Vec<_> = earlier.filter(is_related).take(CONTEXT).cloned().collect();
            context.reverse();
            let operation = operation.clone().into();
            return Err(Violation::WrongReply { operation, expected, context });
        }
    }
    Ok(())
}
