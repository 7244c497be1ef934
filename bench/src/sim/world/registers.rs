//! A state machine for calls that skip the Redis front: one key to a shard, and a record of all that it runs.

use std::cell::RefCell;

use kcensus_engine::{BadShard, Read, ShardId, StateMachine};

use super::Execution;
use crate::check::{Command, Reply};

#[derive(Clone, Debug, Default, Hash)]
pub struct Register {
    last: Execution,
    value: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Default)]
pub struct Registers {
    executions: RefCell<Vec<Execution>>,
    /// The sum of the keys' digests.
    digest: u32,
}

/// Spreads keys over the shards, one to each.
pub fn shard_of(key: u32) -> ShardId {
    ShardId::new(u64::from(key) * 0x10_0041)
}

impl Registers {
    /// The writes run and the states loaded since the last call.
    pub fn take_executions(&self) -> Vec<Execution> {
        self.executions.take()
    }

    pub fn digest(&self) -> u32 {
        self.digest
    }

    fn advance(&mut self, register: &mut Register, last: Execution) {
        self.digest = self.digest.wrapping_sub(register.last.digest).wrapping_add(last.digest);
        register.last = last;
        if last.position > 0 {
            self.executions.get_mut().push(last);
        }
    }
}

impl StateMachine for Registers {
    type Shard = Register;

    fn apply(&mut self, register: &mut Register, bytes: &[u8], reply: &mut Vec<u8>) {
        let Some(Order { request, key, command, .. }) = Order::decode(bytes) else { return };
        encode_reply(&command.apply(&mut register.value), reply);
        if command != Command::Get {
            let digest = (register.last.digest.rotate_left(5) ^ !request).wrapping_mul(0x9e37_79b1);
            let position = register.last.position.wrapping_add(1);
            self.advance(register, Execution { key, position, request, digest, is_aborted: false });
        }
    }

    fn read(&self, register: &Register, bytes: &[u8], reply: &mut Vec<u8>) -> Read {
        if Order::decode(bytes).is_some_and(|order| order.needs_log) {
            return Read::NeedsLog;
        }
        encode_reply(&Reply::Value(register.value.clone()), reply);
        Read::Done
    }

    fn save(&self, register: &Register, out: &mut Vec<u8>) {
        register.last.save(out);
        encode_reply(&Reply::Value(register.value.clone()), out);
    }

    fn load(&mut self, register: &mut Register, mut saved: &[u8]) -> Result<(), BadShard> {
        let last = Execution::load(&mut saved).ok_or(BadShard)?;
        let Some(Reply::Value(value)) = decode_reply(saved) else { return Err(BadShard) };
        register.value = value;
        self.advance(register, last);
        Ok(())
    }

    fn scan<'a>(
        &self,
        shards: impl Iterator<Item = (ShardId, &'a Register)>,
        _query: &[u8],
        reply: &mut Vec<u8>,
    ) {
        for (_, register) in shards {
            if let Some(value) = &register.value {
                let header = [register.last.key, value.len() as u32];
                reply.extend(header.map(u32::to_le_bytes).as_flattened());
                reply.extend(value);
            }
        }
    }
}

/// A request as it travels: no two are equal, so that each execution can be traced to its client.
pub(super) struct Order {
    pub request: u32,
    pub key: u32,
    pub needs_log: bool,
    pub command: Command,
}

impl Order {
    pub fn encode(&self) -> Vec<u8> {
        let (code, argument): (u8, &[u8]) = match &self.command {
            Command::Get => (if self.needs_log { b'L' } else { b'G' }, &[]),
            Command::Set(bytes) => (b'S', bytes),
            Command::Del => (b'D', &[]),
            Command::Incr => (b'I', &[]),
            Command::Append(bytes) => (b'A', bytes),
        };
        [[self.request, self.key].map(u32::to_le_bytes).as_flattened(), &[code], argument].concat()
    }

    fn decode(mut bytes: &[u8]) -> Option<Self> {
        let (request, key) = (take_word(&mut bytes)?, take_word(&mut bytes)?);
        let (&code, argument) = bytes.split_first()?;
        let command = match code {
            b'G' | b'L' => Command::Get,
            b'S' => Command::Set(argument.to_vec()),
            b'D' => Command::Del,
            b'I' => Command::Incr,
            b'A' => Command::Append(argument.to_vec()),
            _ => return None,
        };
        Some(Self { request, key, needs_log: code == b'L', command })
    }
}

fn encode_reply(reply: &Reply, out: &mut Vec<u8>) {
    match reply {
        Reply::Ok => out.push(b'+'),
        Reply::Value(None) => out.push(b'_'),
        Reply::Value(Some(bytes)) => out.extend(b"$".iter().chain(bytes)),
        Reply::Integer(number) => out.extend(b":".iter().chain(&number.to_le_bytes())),
        Reply::NotAnInteger => out.push(b'-'),
    }
}

pub fn decode_reply(bytes: &[u8]) -> Option<Reply> {
    match bytes {
        b"+" => Some(Reply::Ok),
        b"_" => Some(Reply::Value(None)),
        [b'$', value @ ..] => Some(Reply::Value(Some(value.to_vec()))),
        [b':', number @ ..] => Some(Reply::Integer(i64::from_le_bytes(number.try_into().ok()?))),
        b"-" => Some(Reply::NotAnInteger),
        _ => None,
    }
}

/// The value of `key` in the reply to a scan.
pub(super) fn scanned(mut bytes: &[u8], key: u32) -> Option<Reply> {
    while !bytes.is_empty() {
        let (found, length) = (take_word(&mut bytes)?, take_word(&mut bytes)?);
        let value = bytes.split_off(..length as usize)?;
        if found == key {
            return Some(Reply::Value(Some(value.to_vec())));
        }
    }
    Some(Reply::Value(None))
}

pub(super) fn take_word(bytes: &mut &[u8]) -> Option<u32> {
    bytes.split_off(..4)?.try_into().ok().map(u32::from_le_bytes)
}
