//! A connection that writes down what it asks and is told.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use kcensus_codec::resp::Value;
use kcensus_engine::client::{Client, Options};
use kcensus_engine::front::was_not_applied;

use crate::check::{Action, Command, Key, Operation, Outcome, Reply};

/// Why a request has no result, from the least grave.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Miss {
    #[error("was refused: {0}")]
    Refused(String),
    #[error("was told that its outcome is unknown")]
    Unknown,
    #[error("lost its connection")]
    HungUp,
    #[error("was never answered")]
    Silence,
    #[error("got a reply that makes no sense: {0}")]
    Nonsense(String),
}

pub(super) struct Session {
    id: u64,
    /// Whose keys it uses.
    round: u32,
    /// `None` after an I/O error.
    client: Option<Client>,
}

impl Session {
    pub(super) fn connect(address: SocketAddr, round: u32) -> io::Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let client = Client::connect(&address.to_string(), &Options::default())?;
        Ok(Self { id: NEXT_ID.fetch_add(1, Ordering::Relaxed), round, client: Some(client) })
    }

    pub(super) fn is_open(&self) -> bool {
        self.client.is_some()
    }

    /// Sends the actions together, and waits for what becomes of each. Nothing shows when a `WATCH`
    /// took effect, so a read of its keys follows it and stands for it.
    pub(super) fn run(&mut self, actions: Vec<Action>) -> Vec<(Operation, Option<Miss>)> {
        let (called_ns, mut sent) = (now_ns(), Vec::new());
        for action in actions {
            if let Action::Transaction { watched, .. } = &action
                && !watched.is_empty()
            {
                let read = Action::GetMany(watched.clone());
                sent.push((self.send(&Action::Watch(watched.clone())) + self.send(&read), read));
            }
            sent.push((self.send(&action), action));
        }
        let finish = |(replies, action)| {
            let (outcome, miss) = match self.conclude(&action, replies) {
                Ok(reply) => (Outcome::Replied { at_ns: now_ns(), reply }, None),
                Err(miss @ Miss::Refused(_)) => (Outcome::NotApplied, Some(miss)),
                Err(miss) => (Outcome::Unknown, Some(miss)),
            };
            (Operation { session: self.id, action, called_ns, outcome }, miss)
        };
        sent.into_iter().map(finish).collect()
    }

    /// Returns how many commands that took.
    fn send(&mut self, action: &Action) -> usize {
        let name = |key: &Key| format!("chaos:{}:{key}", self.round).into_bytes();
        let (command, operands): (&str, Vec<_>) = match action {
            Action::On(key, Command::Get) => ("GET", vec![name(key)]),
            Action::On(key, Command::Set(value)) => ("SET", vec![name(key), value.clone()]),
            Action::On(key, Command::Append(value)) => ("APPEND", vec![name(key), value.clone()]),
            Action::GetMany(keys) => ("MGET", keys.iter().map(name).collect()),
            Action::SetMany(pairs) => {
                ("MSET", pairs.iter().flat_map(|(key, value)| [name(key), value.clone()]).collect())
            }
            Action::Watch(keys) => ("WATCH", keys.iter().map(name).collect()),
            Action::Transaction { actions, .. } => {
                self.client.iter_mut().for_each(|client| client.send(&["MULTI"]));
                let queued: usize = actions.iter().map(|action| self.send(action)).sum();
                self.client.iter_mut().for_each(|client| client.send(&["EXEC"]));
                return queued + 2;
            }
            _ => panic!("the values would not show when {action} ran"),
        };
        let words = [vec![command.into()], operands].concat();
        self.client.iter_mut().for_each(|client| client.send(&words));
        1
    }

    /// The last of an action's replies says what became of it.
    fn conclude(&mut self, action: &Action, replies: usize) -> Result<Reply, Miss> {
        (1..replies).try_for_each(|_| self.receive().map(drop))?;
        match self.receive()? {
            Value::Null if matches!(action, Action::Transaction { .. }) => Ok(Reply::Aborted),
            Value::Error(text) if is_refusal(&text) => Err(Miss::Refused(text)),
            Value::Error(text) if text.starts_with("UNKNOWN ") => Err(Miss::Unknown),
            value => Reply::try_from(&value).map_err(|_| Miss::Nonsense(format!("{value:?}"))),
        }
    }

    fn receive(&mut self) -> Result<Value, Miss> {
        self.client.as_mut().ok_or(Miss::HungUp)?.receive().map_err(|error| {
            self.client = None;
            match error.kind() {
                ErrorKind::TimedOut => Miss::Silence,
                ErrorKind::InvalidData => Miss::Nonsense(error.to_string()),
                _ => Miss::HungUp,
            }
        })
    }
}

/// Whether clients take this error for "certainly not applied".
fn is_refusal(error: &str) -> bool {
    was_not_applied(error) || ["LOADING ", "EXECABORT "].iter().any(|code| error.starts_with(code))
}

/// The one clock of every history.
fn now_ns() -> u64 {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed().as_nanos() as u64
}
