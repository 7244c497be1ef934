//! From a call to Redis commands.

use kcensus_codec::resp::{Value, write_command};

use super::{Layout, backups};
use crate::check::{Action, Command, Key};
use crate::sim::world::{Ask, RedisAsk};

/// A value is unique within so many bytes.
const MARK_BYTES: usize = 16;

/// Commands to send together.
#[derive(Default)]
pub struct Pipeline {
    pub bytes: Vec<u8>,
    pub commands: usize,
}

impl Pipeline {
    pub fn of(words: &[&[u8]]) -> Self {
        let mut pipeline = Self::default();
        pipeline.push(words);
        pipeline
    }

    fn push(&mut self, words: &[&[u8]]) {
        write_command(&mut self.bytes, words);
        self.commands += 1;
    }

    fn push_all(&mut self, first: &str, rest: impl IntoIterator<Item = Vec<u8>>) {
        let words = Vec::from_iter([first.into()].into_iter().chain(rest));
        self.push(&Vec::from_iter(words.iter().map(Vec::as_slice)));
    }

    fn push_action(&mut self, layout: &Layout, call: u32, action: &Action) {
        let name = |key: &Key| layout.name(*key).into_bytes();
        let pair = |(key, value): &(Key, Vec<u8>)| [name(key), value.clone()];
        match action {
            Action::On(key, command) => self.push_on(layout, call, *key, command),
            Action::GetMany(keys) => self.push_all("MGET", keys.iter().map(name)),
            Action::SetMany(pairs) => self.push_all("MSET", pairs.iter().flat_map(pair)),
            Action::SetManyIfMissing(pairs) => self.push_all("MSETNX", pairs.iter().flat_map(pair)),
            Action::DelMany(keys) => {
                let marked = layout.neighbour(keys[0], &mark_of(call));
                self.push_all("DEL", keys.iter().map(name).chain([marked.into()]));
            }
            Action::Exists(keys) => self.push_all("EXISTS", keys.iter().map(name)),
            Action::Rename(from, to) => self.push_all("RENAME", [from, to].map(name)),
            Action::Watch(keys) => self.push_all("WATCH", keys.iter().map(name)),
            Action::Transaction { actions, .. } => {
                self.push(&[b"MULTI"]);
                self.push(&[b"ECHO", mark_of(call).as_bytes()]);
                actions.iter().for_each(|action| self.push_action(layout, call, action));
                self.push(&[b"EXEC"]);
            }
            Action::FlushAll => self.push(&[b"FLUSHALL"]),
            Action::Keys { .. } => self.push(&[b"KEYS", b"*"]),
            Action::Backup => self.push(&[b"KCENSUS", b"DUMP"]),
        }
    }

    fn push_on(&mut self, layout: &Layout, call: u32, key: Key, command: &Command) {
        let (name, field) = (layout.name(key), layout.field(key));
        let name = name.as_bytes();
        match (command, field.as_ref().map(String::as_bytes)) {
            (Command::Get, None) => self.push(&[b"GET", name]),
            (Command::Set(value), None) => self.push(&[b"SET", name, value]),
            (Command::Del, None) => self.push_action(layout, call, &Action::DelMany(vec![key])),
            (Command::Incr, None) => self.push(&[b"INCR", name]),
            (Command::Append(value), None) => self.push(&[b"APPEND", name, value]),
            (Command::Get, Some(field)) => self.push(&[b"HGET", name, field]),
            (Command::Set(value), Some(field)) => self.push(&[b"HMSET", name, field, value]),
            (Command::Del, Some(field)) => {
                self.push(&[b"HDEL", name, field, mark_of(call).as_bytes()]);
            }
            (Command::Incr, Some(field)) => self.push(&[b"HINCRBY", name, field, b"1"]),
            (Command::Append(_), Some(_)) => panic!("nothing can be appended to a field"),
        }
    }
}

/// The commands that begin a call.
pub fn commands(call: u32, ask: &Ask, layout: &Layout) -> Pipeline {
    let mut out = Pipeline::default();
    match ask {
        Ask::LoggedGet(_) | Ask::Scan(_) => panic!("{ask:?} is not for the Redis front"),
        Ask::Redis(RedisAsk::Lease { lease, length, in_transaction }) => {
            let (name, length_ms) = (layout.lease_name(*lease), length.as_millis().to_string());
            let set: &[&[u8]] = &[b"SET", name.as_bytes(), b"held", b"PX", length_ms.as_bytes()];
            match in_transaction {
                true => [&[&b"MULTI"[..]], set, &[b"EXEC"]].into_iter().for_each(|it| out.push(it)),
                false => out.push(set),
            }
        }
        Ask::Redis(RedisAsk::CheckLease(lease)) => {
            out.push(&[b"GET", layout.lease_name(*lease).as_bytes()]);
        }
        Ask::Redis(RedisAsk::Scan(count)) => return scan(b"0", *count),
        Ask::Redis(RedisAsk::CountKeys) => out.push(&[b"DBSIZE"]),
        _ => ask.actions().iter().for_each(|action| out.push_action(layout, call, action)),
    }
    out
}

/// The commands that the replies so far call for, if the call goes on.
pub fn sequel(ask: &Ask, replies: &[Value]) -> Option<Pipeline> {
    match (ask, replies) {
        (Ask::Redis(RedisAsk::Scan(count)), [.., Value::Array(page)]) => {
            page.first()?.as_bytes().filter(|cursor| *cursor != b"0").map(|it| scan(it, *count))
        }
        (Ask::Backup, [Value::Bulk(name), pages @ ..]) => {
            let goes_on = |last| backups::page(last).is_some_and(|page| !page.is_last);
            pages.last().is_none_or(goes_on).then(|| Pipeline::of(&[b"KCENSUS", b"DUMP", name]))
        }
        _ => None,
    }
}

/// Bytes that the request for an action holds, and no other does.
pub fn mark(call: u32, action: &Action) -> Option<Vec<u8>> {
    let value = match action {
        Action::On(_, Command::Set(value) | Command::Append(value)) => value,
        Action::SetMany(pairs) | Action::SetManyIfMissing(pairs) => &pairs[0].1,
        Action::On(_, Command::Del) | Action::DelMany(_) | Action::Transaction { .. } => {
            return Some(mark_of(call).into());
        }
        _ => return None,
    };
    Some(value[..value.len().min(MARK_BYTES)].to_vec())
}

/// What deletes and transactions also name.
fn mark_of(call: u32) -> String {
    format!("m{call};")
}

fn scan(cursor: &[u8], count: u32) -> Pipeline {
    Pipeline::of(&[b"SCAN", cursor, b"COUNT", count.to_string().as_bytes()])
}
