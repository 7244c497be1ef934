//! How operations and violations are printed.

use std::fmt::{self, Display, Formatter};

use super::{Action, Command, Key, Operation, Outcome, Reason, Reply, Violation};

/// The most bytes of a value that are printed.
const SHOWN_BYTES: usize = 48;

/// Shows the end of a long value, which is where appends differ.
fn quoted(bytes: &[u8]) -> impl Display {
    fmt::from_fn(move |f| {
        let (hidden, shown) = bytes.split_at(bytes.len().saturating_sub(SHOWN_BYTES));
        if !hidden.is_empty() {
            write!(f, "{} bytes and ", hidden.len())?;
        }
        write!(f, "\"{}\"", shown.escape_ascii())
    })
}

fn joined(items: impl IntoIterator<Item = impl Display>, separator: &str) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(separator)
}

fn names(keys: &[Key]) -> String {
    joined(keys.iter().map(|key| format!("k{key}")), " ")
}

fn pairs(pairs: &[(Key, Vec<u8>)]) -> String {
    joined(pairs.iter().map(|(key, value)| format!("k{key} {}", quoted(value))), " ")
}

impl Display for Action {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::On(key, Command::Get) => write!(f, "GET k{key}"),
            Self::On(key, Command::Set(value)) => write!(f, "SET k{key} {}", quoted(value)),
            Self::On(key, Command::Del) => write!(f, "DEL k{key}"),
            Self::On(key, Command::Incr) => write!(f, "INCR k{key}"),
            Self::On(key, Command::Append(text)) => write!(f, "APPEND k{key} {}", quoted(text)),
            Self::GetMany(keys) => write!(f, "MGET {}", names(keys)),
            Self::SetMany(all) => write!(f, "MSET {}", pairs(all)),
            Self::SetManyIfMissing(all) => write!(f, "MSETNX {}", pairs(all)),
            Self::DelMany(keys) => write!(f, "DEL {}", names(keys)),
            Self::Exists(keys) => write!(f, "EXISTS {}", names(keys)),
            Self::Rename(from, to) => write!(f, "RENAME k{from} k{to}"),
            Self::Watch(keys) => write!(f, "WATCH {}", names(keys)),
            Self::Transaction { watched, actions } => {
                write!(f, "MULTI; {}; EXEC", joined(actions, "; "))?;
                if watched.is_empty() { Ok(()) } else { write!(f, " watching {}", names(watched)) }
            }
            Self::FlushAll => f.write_str("FLUSHALL"),
            Self::Keys { .. } => f.write_str("KEYS *"),
            Self::Backup => f.write_str("a backup"),
        }
    }
}

impl Display for Reply {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ok => f.write_str("OK"),
            Self::Value(None) => f.write_str("nil"),
            Self::Value(Some(bytes)) => quoted(bytes).fmt(f),
            Self::Integer(number) => number.fmt(f),
            Self::NotAnInteger => f.write_str("not an integer"),
            Self::NoSuchKey => f.write_str("no such key"),
            Self::Many(replies) => write!(f, "[{}]", joined(replies, ", ")),
            Self::Aborted => f.write_str("aborted"),
            Self::Keys(keys) => write!(f, "[{}]", names(keys)),
            Self::Contents(all) => write!(f, "[{}]", pairs(all)),
        }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotApplied => f.write_str("not applied"),
            Self::Unknown => f.write_str("unknown"),
            Self::Replied { at_ns, reply } => write!(f, "{reply} at {:.3} ms", *at_ns as f64 / 1e6),
        }
    }
}

impl Display for Operation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { session, action, called_ns, outcome } = self;
        let called_ms = *called_ns as f64 / 1e6;
        write!(f, "{called_ms:.3} ms, session {session:#x}: {action} -> {outcome}")
    }
}

impl Display for Reason {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "used k{key} before"),
            Self::Session => f.write_str("was sent on its connection before"),
            Self::RealTime => f.write_str("was answered before the call of"),
        }
    }
}

impl Display for Violation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("the history is not linearizable: ")?;
        match self {
            Self::Cycle(steps) => {
                f.write_str("it has a cycle")?;
                steps.iter().try_for_each(|(it, reason)| write!(f, "\n  {it}\n    {reason}"))?;
                f.write_str(" the first")
            }
            Self::WrongReply { operation, expected, context } => {
                write!(f, "one server would have replied {expected}")?;
                context.iter().try_for_each(|earlier| write!(f, "\n  {earlier}"))?;
                write!(f, "\n> {operation}")
            }
            Self::NeverRan(operation) => write!(f, "it did not run on all its keys\n> {operation}"),
            Self::RefusedButRan(operation) => write!(f, "a refused command ran\n> {operation}"),
        }
    }
}
