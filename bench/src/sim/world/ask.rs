//! What a client can ask for.

use std::fmt;
use std::time::Duration;

use crate::check::Command;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Ask {
    /// A command on a key; `GET` is a read.
    Key(u32, Command),
    /// A `GET` that the state machine sends through the log. Not for the Redis front.
    LoggedGet(u32),
    /// A scan of all shards, of which the history keeps what it says of this key. Not for the
    /// Redis front.
    Scan(u32),
    Redis(RedisAsk),
}

/// What only the Redis front can be asked.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RedisAsk {
    /// `MGET`, of any strings.
    GetMany(Vec<u32>),
    /// `MSET`, of any distinct strings.
    SetMany(Vec<(u32, Vec<u8>)>),
    /// Commands on keys of one tag. A key that is watched is read after the `WATCH`, and again as
    /// the transaction's first command.
    Transaction {
        watched: Option<u32>,
        commands: Vec<(u32, Command)>,
    },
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
    /// The page of a backup that holds this key.
    Dump(u32),
    /// Reads no reply for a while.
    Doze(Duration),
    /// Sends no more on the connection, and reads what is still owed.
    Finish,
    /// Drops the connection, perhaps in the middle of a request.
    HangUp,
}

impl Ask {
    /// What it adds to the history, in order.
    pub fn operations(&self) -> Vec<(u32, Command)> {
        match self {
            Self::Key(key, command) => vec![(*key, command.clone())],
            Self::LoggedGet(key) | Self::Scan(key) => vec![(*key, Command::Get)],
            Self::Redis(RedisAsk::GetMany(keys)) => {
                keys.iter().map(|key| (*key, Command::Get)).collect()
            }
            Self::Redis(RedisAsk::SetMany(pairs)) => {
                pairs.iter().map(|(key, value)| (*key, Command::Set(value.clone()))).collect()
            }
            Self::Redis(RedisAsk::Transaction { watched, commands }) => {
                let reads = watched.iter().flat_map(|key| vec![(*key, Command::Get); 2]);
                reads.chain(commands.iter().cloned()).collect()
            }
            Self::Redis(_) => Vec::new(),
        }
    }

    pub fn ends_connection(&self) -> bool {
        matches!(self, Self::Redis(RedisAsk::Finish | RedisAsk::HangUp))
    }
}

impl fmt::Display for Ask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(..) => {}
            Self::LoggedGet(_) => f.write_str("through the log: ")?,
            Self::Scan(_) => f.write_str("by scan: ")?,
            Self::Redis(RedisAsk::GetMany(_) | RedisAsk::SetMany(_)) => f.write_str("at once: ")?,
            Self::Redis(RedisAsk::Transaction { watched: None, .. }) => f.write_str("MULTI: ")?,
            Self::Redis(RedisAsk::Transaction { .. }) => f.write_str("WATCH: ")?,
            Self::Redis(other) => write!(f, "{other:?}")?,
        }
        self.operations().iter().enumerate().try_for_each(|(place, (key, command))| {
            write!(f, "{}{command} of key {key}", if place == 0 { "" } else { ", " })
        })
    }
}
