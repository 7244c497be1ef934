//! Which request carried each operation.
//!
//! A front submits a connection's commands in order, but passes over those that it refuses itself.
//! The replies that it takes from its protocol are those that its client gets, again in order.

use std::collections::BTreeMap;

use kcensus_engine::protocol::Access;
use memchr::memmem;

use super::{Layout, dialect};
use crate::check::{Action, Outcome};
use crate::sim::world::{Clients, Ledger, Submission};

/// An operation that has yet to be found among the requests.
#[derive(Clone, Copy)]
struct Sought<'a> {
    place: usize,
    call: u32,
    action: &'a Action,
    outcome: &'a Outcome,
}

/// By place in the history. An operation has none if it got no reply and never ran.
pub fn find(clients: &Clients, ledger: &Ledger, layout: &Layout) -> Vec<Option<u32>> {
    let mut connections = BTreeMap::<_, Vec<_>>::new();
    for (call, places) in (0..).zip(clients.calls().iter().map(|it| it.operations.clone())) {
        for (place, it) in places.clone().zip(&clients.history()[places]) {
            let sought = Sought { place, call, action: &it.action, outcome: &it.outcome };
            connections.entry(Some(it.session)).or_default().push(sought);
        }
    }
    let mut carriers = vec![None; clients.history().len()];
    for (number, request) in (0..).zip(clients.submissions()) {
        let Some(left) = connections.get_mut(&request.connection) else { continue };
        let is_replied = |it: &Sought<'_>| matches!(it.outcome, Outcome::Replied { .. });
        let next_replied = left.iter().position(is_replied);
        let is_served = clients.served.contains_key(&number);
        let mut found = next_replied.filter(|&at| is_served && left[at].fits(request, layout));
        if found.is_none() && ledger.position(number).is_some() {
            found = find_unanswered(&left[..next_replied.unwrap_or(left.len())], request, layout);
        }
        if let Some(at) = found {
            carriers[left[at].place] = Some(number);
            left.drain(..=at);
        }
    }
    carriers
}

/// One `INCR` looks like the next, and like part of a transaction, so it is the last resort but for
/// an operation that was refused.
fn find_unanswered(left: &[Sought<'_>], request: &Submission, layout: &Layout) -> Option<usize> {
    let is_logged = |it: &Action| it.writes() || matches!(it, Action::Transaction { .. });
    let fitting = (0..left.len()).filter(|&at| is_logged(left[at].action));
    fitting.filter(|&at| left[at].fits(request, layout)).min_by_key(|&at| {
        let Sought { call, action, outcome, .. } = left[at];
        (dialect::mark(call, action).is_none(), *outcome == Outcome::NotApplied)
    })
}

impl Sought<'_> {
    fn fits(&self, request: &Submission, layout: &Layout) -> bool {
        match self.action {
            Action::FlushAll => return request.access == Access::Clear,
            Action::Keys { .. } => return request.access == Access::ScanAtOnce,
            Action::Backup => return request.access == Access::OpenView,
            _ => {}
        }
        let mut rest = &request.head[..];
        let mut is_next = |text: &[u8]| {
            memmem::find(rest, text).inspect(|at| rest = &rest[at + text.len()..]).is_some()
        };
        let is_named = match (dialect::mark(self.call, self.action), self.action) {
            (Some(mark), _) => is_next(&mark),
            (_, Action::On(key, _)) => {
                let mut words = [layout.name(*key)].into_iter().chain(layout.field(*key));
                words.all(|word| is_next(word.as_bytes()))
            }
            (_, Action::Rename(from, to)) => {
                [from, to].into_iter().all(|key| is_next(layout.name(*key).as_bytes()))
            }
            (_, action) => is_next(layout.name(action.uses(&[])[0].key).as_bytes()),
        };
        is_named && layout.shards(self.action) == request.shards
    }
}
