//! Why a command is refused.

use std::borrow::Cow;

/// An error reply, from its code on. The command that gets it has changed nothing.
pub(crate) type Refusal = &'static str;

pub(crate) const NOT_AN_INTEGER: Refusal = "ERR value is not an integer or out of range";
pub(crate) const KEY_TOO_LARGE: Refusal = "ERR a key or field is limited to 16 KiB";
pub(crate) const VALUE_TOO_LARGE: Refusal = "ERR string exceeds maximum allowed size (4 MiB)";
pub(crate) const TOO_MANY_WALKS: Refusal =
    "ERR this transaction or script has walked over too many keys";
pub(crate) const REPLY_TOO_LARGE: Refusal = "ERR a reply is limited to 32 MiB";
pub(crate) const OUT_OF_MEMORY: Refusal = "OOM command not allowed when used memory > 'maxmemory'.";
pub(super) const NOT_A_FLOAT: Refusal = "ERR value is not a valid float";
pub(super) const OVERFLOW: Refusal = "ERR increment or decrement would overflow";
pub(super) const MALFORMED: Refusal = "ERR malformed command";
pub(super) const WRONG_TYPE: Refusal =
    "WRONGTYPE Operation against a key holding the wrong kind of value";

pub(crate) const SYNTAX: Error = Error::Invalid("ERR syntax error");
pub(crate) const NOT_IN_TRANSACTION: Error =
    Error::Refused("ERR Command not allowed inside a transaction");

/// What is found wrong with a command before it is sent to any replica.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// Redis would have refused to queue the command too, so a transaction is lost.
    Refused(Refusal),
    /// Redis finds this only as it runs the command, so a transaction goes on. So for all below.
    Invalid(Refusal),
    Described(String),
    Arity,
    ExpireTime,
}

impl Error {
    /// An error that quotes a client's word in place of `{}`.
    pub fn quoting(text: &str, word: &[u8]) -> Self {
        Self::Described(text.replacen("{}", &excerpt(word, 128), 1))
    }

    pub fn text(&self, command: &str) -> Cow<'_, str> {
        match self {
            Self::Refused(text) | Self::Invalid(text) => (*text).into(),
            Self::Described(text) => text.into(),
            Self::Arity => format!("ERR wrong number of arguments for '{command}' command").into(),
            Self::ExpireTime => format!("ERR invalid expire time in '{command}' command").into(),
        }
    }
}

pub(crate) fn excerpt(word: &[u8], max_bytes: usize) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(max_bytes)])
}
