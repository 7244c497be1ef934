//! What clients ask and are told, and the history that it makes.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::Range;

use kcensus_codec::resp::Value;
use kcensus_engine::consensus::Overruns;
use kcensus_engine::protocol::{NodeId, Time};

use super::Ask;
use crate::check::{Operation, Outcome};

/// The session of changes to the cluster, which are no part of the history. The front has the
/// last few for its own requests.
pub const OPERATOR: u32 = u32::MAX - 16;

/// One thing that a client asked for, whatever the number of its commands and keys.
#[derive(Clone, Debug)]
pub struct Call {
    pub node: NodeId,
    pub session: u32,
    /// The session of its operations.
    pub connection: u64,
    pub ask: Ask,
    pub called: Time,
    /// Its places in the history, in the order that they take effect.
    pub operations: Range<usize>,
    pub end: Option<End>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    /// With the replies that say more than the history does.
    Answered { at: Time, replies: Vec<Value> },
    /// The node said that it was not applied, or may not have been, or died.
    Failed,
    /// The client went away, or met a limit on connections, buffers or data.
    Abandoned,
}

impl Call {
    pub fn is_answered(&self) -> bool {
        matches!(self.end, Some(End::Answered { .. }))
    }
}

/// A call's number is its place among the calls.
#[derive(Clone, Debug, Default)]
pub struct Clients {
    calls: Vec<Call>,
    history: Vec<Operation>,
    unanswered: usize,
    /// How often each session has connected again.
    reconnections: BTreeMap<(NodeId, u32), u64>,
    /// How many requests protocols were given. The ledger knows each by its place among them.
    requests: u32,
    /// For each operation, the request that carries it.
    carriers: Vec<Option<u32>>,
    /// The requests that must never run.
    refused: Vec<u32>,
    /// Of all replicas, so far.
    pub overruns: Overruns,
}

impl Clients {
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    pub fn history(&self) -> &[Operation] {
        &self.history
    }

    pub fn operations(&self, call: &Call) -> &[Operation] {
        &self.history[call.operations.clone()]
    }

    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    /// Each call that has no reply yet, and the node that owes it.
    pub fn waiting(&self) -> impl Iterator<Item = (u32, NodeId)> {
        (0..).zip(&self.calls).filter(|(_, call)| call.end.is_none()).map(|(n, it)| (n, it.node))
    }

    pub fn call(&mut self, now: Time, node: NodeId, session: u32, ask: Ask) -> u32 {
        let (number, first) = (self.calls.len() as u32, self.history.len());
        // A scan keeps no order with its session's other requests.
        let ordered_with = if matches!(ask, Ask::Scan(_)) { !number } else { session };
        let reconnections = self.reconnections.get(&(node, session)).unwrap_or(&0);
        let connection = reconnections << 40 | u64::from(node.0) << 32 | u64::from(ordered_with);
        self.history.extend(ask.operations().into_iter().map(|(key, command)| Operation {
            session: connection,
            key: key.into(),
            command,
            called_ns: now.0,
            outcome: Outcome::Unknown,
        }));
        if ask.ends_connection() {
            *self.reconnections.entry((node, session)).or_default() += 1;
        }
        self.carriers.resize(self.history.len(), None);
        let operations = first..self.history.len();
        let call = Call { node, session, connection, ask, called: now, operations, end: None };
        self.calls.push(call);
        self.unanswered += 1;
        number
    }

    /// Ends a call that waits. Operations without an outcome stay unknown.
    pub fn end(&mut self, number: u32, end: End, outcomes: impl IntoIterator<Item = Outcome>) {
        let call = &mut self.calls[number as usize];
        assert!(call.end.replace(end).is_none(), "a call ends once");
        self.unanswered -= 1;
        for (operation, outcome) in self.history[call.operations.clone()].iter_mut().zip(outcomes) {
            operation.outcome = outcome;
        }
    }

    /// The node has crashed, so its clients will never know.
    pub fn abandon(&mut self, node: NodeId) {
        let owed: Vec<_> = self.waiting().filter(|(_, owing)| *owing == node).collect();
        owed.into_iter().for_each(|(number, _)| self.end(number, End::Failed, []));
    }

    /// Numbers a request that a protocol is about to be given.
    pub fn next_request(&mut self) -> u32 {
        self.requests += 1;
        self.requests - 1
    }

    pub fn set_carrier(&mut self, operation: usize, request: u32) {
        self.carriers[operation] = Some(request);
    }

    pub fn carrier(&self, operation: usize) -> Option<u32> {
        self.carriers[operation]
    }

    pub fn refuse(&mut self, request: u32) {
        self.refused.push(request);
    }

    pub fn refused(&self) -> &[u32] {
        &self.refused
    }

    pub fn describe(&self, number: u32) -> impl Display {
        let Call { session, ask, .. } = &self.calls[number as usize];
        fmt::from_fn(move |f| write!(f, "request {number} of session {session}: {ask}"))
    }
}
