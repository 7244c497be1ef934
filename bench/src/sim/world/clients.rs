//! What clients ask and are told, and the history that it makes.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::Range;

use kcensus_codec::resp::Value;
use kcensus_engine::ShardId;
use kcensus_engine::consensus::Overruns;
use kcensus_engine::protocol::{Access, NodeId, Order, Request, Time};

use super::Ask;
use crate::check::{Operation, Outcome};

/// The session of changes to the cluster, which are no part of the history. The front has the
/// last few for its own requests.
pub const OPERATOR: u32 = u32::MAX - 16;
/// A request can be told from any other by so many of its first bytes.
const HEAD_BYTES: usize = 1_024;

/// One thing that a client asked for, whatever the number of its commands and keys.
#[derive(Clone, Debug)]
pub struct Call {
    pub node: NodeId,
    pub session: u32,
    /// The session of its operations, once its node has taken it.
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

/// A request that a front gave to its protocol.
#[derive(Clone, Debug)]
pub struct Submission {
    /// The front's own requests have none.
    pub connection: Option<u64>,
    pub access: Access,
    pub shards: Vec<ShardId>,
    pub head: Vec<u8>,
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
    /// Which of its session's earlier requests each one must follow.
    pub order: Order,
    /// Whether some writes leave out one of their shards.
    pub strays: bool,
    connections: u64,
    /// The ledger knows each by its place here.
    submissions: Vec<Submission>,
    /// The requests whose replies were passed on to their clients, with the replies' tags.
    pub served: BTreeMap<u32, u16>,
    /// The requests that must never run.
    pub refused: Vec<u32>,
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

    pub fn is_stray(&self, request: u32) -> bool {
        self.strays && request.is_multiple_of(3)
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
        let (connection, called_ns) = (0, now.0);
        let unknown = |action| Operation {
            session: connection,
            action,
            called_ns,
            outcome: Outcome::Unknown,
        };
        self.history.extend(ask.actions().into_iter().map(unknown));
        let operations = first..self.history.len();
        let call = Call { node, session, connection, ask, called: now, operations, end: None };
        self.calls.push(call);
        self.unanswered += 1;
        number
    }

    /// Names a new connection. In hexadecimal, the name ends in its node and its session.
    pub fn connect(&mut self, node: NodeId, session: u32) -> u64 {
        self.connections += 1;
        self.connections << 16 | u64::from(node.0) << 8 | u64::from(session as u8)
    }

    pub fn send_on(&mut self, number: u32, connection: u64) {
        let call = &mut self.calls[number as usize];
        call.connection = connection;
        self.history[call.operations.clone()].iter_mut().for_each(|it| it.session = connection);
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

    /// Numbers a request that a front is about to give to its protocol.
    pub fn submit(&mut self, connection: Option<u64>, request: Request<'_>) -> u32 {
        let Request { access, shards, bytes, .. } = request;
        let head = bytes[..bytes.len().min(HEAD_BYTES)].to_vec();
        self.submissions.push(Submission { connection, access, shards: shards.to_vec(), head });
        self.submissions.len() as u32 - 1
    }

    pub fn submissions(&self) -> &[Submission] {
        &self.submissions
    }

    pub fn describe(&self, number: u32) -> impl Display {
        let Call { session, ask, .. } = &self.calls[number as usize];
        fmt::from_fn(move |f| write!(f, "request {number} of session {session}: {ask}"))
    }
}
