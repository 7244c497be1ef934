//! From a call to Redis commands, and from their replies to what the client has learned.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use kcensus_codec::resp::{Value, write_command};
use kcensus_engine::front::was_not_applied;
use kcensus_engine::protocol::Time;

use super::Layout;
use super::tap::Write;
use crate::check::{Command, Outcome, Reply};
use crate::sim::world::{Ask, Call, End, RedisAsk};

/// A value is unique within so many bytes.
const MARK_BYTES: usize = 16;

/// Commands to send together.
#[derive(Default)]
pub struct Pipeline {
    pub bytes: Vec<u8>,
    pub commands: usize,
    /// What its deletes also name, so that their requests can be told apart.
    mark: String,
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

    fn push_on(&mut self, layout: &Layout, key: u32, command: &Command) {
        let (name, field) = (layout.name(key), layout.field(key));
        let (name, mark) = (name.as_bytes(), self.mark.clone());
        match (command, field.as_ref().map(String::as_bytes)) {
            (Command::Get, None) => self.push(&[b"GET", name]),
            (Command::Set(value), None) => self.push(&[b"SET", name, value]),
            (Command::Del, None) => {
                self.push(&[b"DEL", name, layout.neighbour(key, &mark).as_bytes()])
            }
            (Command::Incr, None) => self.push(&[b"INCR", name]),
            (Command::Append(value), None) => self.push(&[b"APPEND", name, value]),
            (Command::Get, Some(field)) => self.push(&[b"HGET", name, field]),
            (Command::Set(value), Some(field)) => self.push(&[b"HMSET", name, field, value]),
            (Command::Del, Some(field)) => self.push(&[b"HDEL", name, field, mark.as_bytes()]),
            (Command::Incr, Some(field)) => self.push(&[b"HINCRBY", name, field, b"1"]),
            (Command::Append(_), Some(_)) => panic!("nothing can be appended to a field"),
        }
    }
}

/// The commands that begin a call.
pub fn commands(number: u32, ask: &Ask, layout: &Layout) -> Pipeline {
    let mut out = Pipeline { mark: mark_of(number), ..Pipeline::default() };
    let name = |key: &u32| layout.name(*key).into_bytes();
    let ask = match ask {
        Ask::Key(key, command) => {
            out.push_on(layout, *key, command);
            return out;
        }
        Ask::Redis(ask) => ask,
        Ask::LoggedGet(_) | Ask::Scan(_) => panic!("{ask:?} is not for the Redis front"),
    };
    let mut push_all = |first: &[u8], rest: Vec<Vec<u8>>| {
        out.push(&Vec::from_iter([first].into_iter().chain(rest.iter().map(Vec::as_slice))));
    };
    match ask {
        RedisAsk::GetMany(keys) => push_all(b"MGET", keys.iter().map(name).collect()),
        RedisAsk::SetMany(pairs) => {
            push_all(b"MSET", pairs.iter().flat_map(|it| [name(&it.0), it.1.clone()]).collect());
        }
        RedisAsk::Transaction { watched, commands } => {
            if let Some(key) = watched {
                out.push(&[b"WATCH", &name(key)]);
                out.push_on(layout, *key, &Command::Get);
            }
            out.push(&[b"MULTI"]);
            watched.iter().for_each(|key| out.push_on(layout, *key, &Command::Get));
            commands.iter().for_each(|(key, command)| out.push_on(layout, *key, command));
            out.push(&[b"EXEC"]);
        }
        RedisAsk::Lease { lease, length, in_transaction } => {
            let (name, length_ms) = (layout.lease_name(*lease), length.as_millis().to_string());
            let set: &[&[u8]] = &[b"SET", name.as_bytes(), b"held", b"PX", length_ms.as_bytes()];
            match in_transaction {
                true => [&[&b"MULTI"[..]], set, &[b"EXEC"]].into_iter().for_each(|it| out.push(it)),
                false => out.push(set),
            }
        }
        RedisAsk::CheckLease(lease) => out.push(&[b"GET", layout.lease_name(*lease).as_bytes()]),
        RedisAsk::Scan(count) => return scan(b"0", *count),
        RedisAsk::CountKeys => out.push(&[b"DBSIZE"]),
        RedisAsk::Dump(key) => {
            let shard = layout.shard(&layout.name(*key)).number();
            let [first, end] = [shard, shard + 1].map(|it| it.to_string());
            out.push(&[b"KCENSUS", b"DUMP", first.as_bytes(), end.as_bytes()]);
        }
        RedisAsk::Doze(_) | RedisAsk::Finish | RedisAsk::HangUp => {}
    }
    out
}

fn mark_of(call: u32) -> String {
    format!("m{call};")
}

/// The commands that the replies so far call for, if the call goes on.
pub fn sequel(ask: &Ask, replies: &[Value]) -> Option<Pipeline> {
    let (Ask::Redis(RedisAsk::Scan(count)), Some(Value::Array(page))) = (ask, replies.last())
    else {
        return None;
    };
    page.first()?.as_bytes().filter(|cursor| *cursor != b"0").map(|cursor| scan(cursor, *count))
}

fn scan(cursor: &[u8], count: u32) -> Pipeline {
    Pipeline::of(&[b"SCAN", cursor, b"COUNT", count.to_string().as_bytes()])
}

/// The writes that a front makes of a call: one for each shard.
pub fn writes(number: u32, call: &Call, layout: &Layout) -> Vec<Write> {
    let write = |name: &str, mark: Vec<u8>, is_unique| Write {
        call: number,
        shard: layout.shard(name),
        mark,
        is_unique,
        operations: Vec::new(),
    };
    if let Ask::Redis(RedisAsk::Lease { lease, .. }) = call.ask {
        let name = layout.lease_name(lease);
        return vec![write(&name, name.clone().into(), true)];
    }
    let mut writes = BTreeMap::<_, Write>::new();
    for (place, (key, command)) in call.operations.clone().zip(call.ask.operations()) {
        let name = layout.name(key);
        let new = match command {
            Command::Get => continue,
            Command::Incr => write(&name, layout.field(key).unwrap_or(name.clone()).into(), false),
            Command::Del => write(&name, mark_of(number).into(), true),
            Command::Set(value) | Command::Append(value) => {
                write(&name, value[..value.len().min(MARK_BYTES)].to_vec(), true)
            }
        };
        let write = writes.entry(new.shard).or_insert(new.clone());
        if new.is_unique {
            (write.mark, write.is_unique) = (new.mark, true);
        }
        write.operations.push(place);
    }
    writes.into_values().collect()
}

/// How a call ended, and the outcome of each of its operations, given all its replies.
pub fn conclude(call: &Call, replies: Vec<Value>, at: Time) -> Result<(End, Vec<Outcome>)> {
    let has_failed = replies.iter().any(|reply| failure(reply).is_some());
    let count = call.operations.len();
    let last = replies.last().expect("a call has a command");
    let outcomes = match &call.ask {
        Ask::Redis(RedisAsk::GetMany(_)) => outcomes(last, count, at)?,
        Ask::Redis(RedisAsk::SetMany(_)) => vec![outcome(last, at)?; count],
        Ask::Redis(RedisAsk::Transaction { watched: None, .. }) => outcomes(last, count, at)?,
        Ask::Redis(RedisAsk::Transaction { .. }) => {
            let queued = match last {
                Value::Null => vec![Outcome::NotApplied; count - 1],
                _ => outcomes(last, count - 1, at)?,
            };
            let (before, within) = (outcome(&replies[1], at)?, &queued[0]);
            if let (Outcome::Replied { .. }, Outcome::Replied { .. }) = (&before, within) {
                ensure!(before == *within, "a watched key changed from {before} to {within}");
                ensure!(
                    failure(&replies[0]).is_none(),
                    "a transaction ran though its WATCH failed"
                );
            }
            [vec![before], queued].concat()
        }
        Ask::Redis(_) => {
            let is_refused = |it: &&Value| matches!(it, Value::Error(_)) && failure(it).is_none();
            if let Some(error) = replies.iter().find(is_refused) {
                bail!("the reply is {error:?}");
            }
            Vec::new()
        }
        _ => vec![outcome(last, at)?],
    };
    let end = match (replies.iter().any(is_out_of_memory), has_failed) {
        (true, _) => End::Abandoned,
        (_, true) => End::Failed,
        _ if count == 0 => End::Answered { at, replies },
        _ => End::Answered { at, replies: Vec::new() },
    };
    Ok((end, outcomes))
}

/// Whether it is the command's own reply, an error too, and not word that the node could not run it.
pub fn is_answer(reply: &Value) -> bool {
    let Value::Error(text) = reply else { return true };
    !["TRYAGAIN", "UNKNOWN", "CLUSTERDOWN"].iter().any(|code| text.starts_with(code))
}

pub fn is_out_of_memory(reply: &Value) -> bool {
    matches!(reply, Value::Error(text) if text.contains("OOM command not allowed"))
}

/// Whether it is the front's last word to a client whose request it has no room to gather.
pub fn is_out_of_buffers(reply: &Value) -> bool {
    matches!(reply, Value::Error(text) if text.contains("buffers"))
}

/// What an error that the manual allows for says of its command.
fn failure(reply: &Value) -> Option<Outcome> {
    let Value::Error(text) = reply else { return None };
    match text.split(' ').next()? {
        _ if was_not_applied(text) => Some(Outcome::NotApplied),
        "EXECABORT" | "OOM" => Some(Outcome::NotApplied),
        "UNKNOWN" => Some(Outcome::Unknown),
        _ => None,
    }
}

fn outcome(value: &Value, at: Time) -> Result<Outcome> {
    let reply = match value {
        Value::Simple(text) if text == "OK" => Reply::Ok,
        Value::Integer(number) => Reply::Integer(*number),
        Value::Bulk(bytes) => Reply::Value(Some(bytes.clone())),
        Value::Null => Reply::Value(None),
        Value::Error(text) if text.contains("value is not an integer") => Reply::NotAnInteger,
        _ if let Some(outcome) = failure(value) => return Ok(outcome),
        _ => bail!("the reply is {value:?}"),
    };
    Ok(Outcome::Replied { at_ns: at.0, reply })
}

/// Those of `count` operations that share a reply.
fn outcomes(value: &Value, count: usize, at: Time) -> Result<Vec<Outcome>> {
    match (value, failure(value)) {
        (_, Some(outcome)) => Ok(vec![outcome; count]),
        (Value::Array(values), _) if values.len() == count => {
            ensure!(values.iter().all(|it| failure(it).is_none()), "an array holds a failure");
            values.iter().map(|value| outcome(value, at)).collect()
        }
        _ => bail!("the reply to {count} operations is {value:?}"),
    }
}
