//! What a client can ask for.

use std::fmt;
use std::time::Duration;

use crate::check::{Action, Command, Key};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Ask {
    /// A command on a key; `GET` is a read.
    Key(Key, Command),
    /// Commands on any keys, as one. It is a read if all are `GET`s.
    Many(Vec<(Key, Command)>),
    FlushAll,
    /// Every key's value at one instant.
    Backup,
    /// A `GET` that the state machine sends through the log. Not for the Redis front.
    LoggedGet(Key),
    /// A scan of all shards, of which the history keeps what it says of this key. Not for the
    /// Redis front.
    Scan(Key),
    Redis(RedisAsk),
}

/// What only the Redis front can be asked.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RedisAsk {
    /// A transaction's `WATCH` is sent with it.
    Do(Action),
    /// Sets a key of its own that expires, perhaps in a transaction.
    Lease {
        lease: u32,
        length: Duration,
        in_transaction: bool,
    },
    CheckLease(u32),
    /// `SCAN` to the end, with this `COUNT`.
    Scan(u32),
    /// `DBSIZE`.
    CountKeys,
    /// Reads no reply for a while.
    Doze(Duration),
    /// Sends no more on the connection, and reads what is still owed.
    Finish,
    /// Drops the connection, perhaps in the middle of a request.
    HangUp,
}

impl Ask {
    /// What it adds to the history, in order.
    pub fn actions(&self) -> Vec<Action> {
        match self {
            Self::Key(key, command) => vec![Action::On(*key, command.clone())],
            Self::Many(commands) => vec![Action::together(commands.iter().cloned())],
            Self::FlushAll => vec![Action::FlushAll],
            Self::Backup => vec![Action::Backup],
            Self::LoggedGet(key) | Self::Scan(key) => vec![Action::On(*key, Command::Get)],
            Self::Redis(RedisAsk::Do(action)) => match action {
                Action::Transaction { watched, .. } if !watched.is_empty() => {
                    vec![Action::Watch(watched.clone()), action.clone()]
                }
                _ => vec![action.clone()],
            },
            Self::Redis(_) => Vec::new(),
        }
    }
}

impl From<Action> for Ask {
    fn from(action: Action) -> Self {
        Self::Redis(RedisAsk::Do(action))
    }
}

impl fmt::Display for Ask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, self.actions().last()) {
            (Self::LoggedGet(_), Some(action)) => write!(f, "{action} through the log"),
            (Self::Scan(_), Some(action)) => write!(f, "{action} by scan"),
            (_, Some(action)) => action.fmt(f),
            (_, None) => write!(f, "{self:?}"),
        }
    }
}
