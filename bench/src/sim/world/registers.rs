//! A state machine for calls that skip the Redis front, with one key to a shard.

use kcensus_engine::{BadShard, Read, Rest, ShardId, StateMachine};

use super::label::{REPLY_END, split_tag, take_word};
use super::recorder::{Recorded, Recorder};
use crate::check::{Command, Key, Reply};

pub type Registers = Recorder<Values>;

/// Takes a list of commands, each with its key, and replies with a list.
#[derive(Clone, Debug, Default)]
pub struct Values;

#[derive(Clone, Debug, Default, Hash)]
pub struct Register {
    key: Key,
    value: Option<Vec<u8>>,
}

/// Spreads keys over the shards, one to each.
pub fn shard_of(key: Key) -> ShardId {
    ShardId::new(u64::from(key) * 0x10_0041)
}

impl Recorded for Values {
    /// Replies tell all that commands do.
    fn contents(&self) -> u64 {
        0
    }
}

impl StateMachine for Values {
    type Shard = Register;

    const REPLIES_IN_ORDER: bool = true;
    const READS_ALIKE: bool = true;

    fn apply(&mut self, register: &mut Register, bytes: &[u8], reply: &mut Vec<u8>) {
        answer(bytes, reply, |key, command| Some(register.apply(key, command)));
    }

    fn read(&self, register: &Register, bytes: &[u8], reply: &mut Vec<u8>) -> Read {
        answer(bytes, reply, |_, _| Some(Reply::Value(register.value.clone())));
        Read::Done
    }

    fn apply_across(&mut self, all: &mut [(ShardId, Register)], bytes: &[u8], reply: &mut Vec<u8>) {
        answer(bytes, reply, |key, command| {
            let (_, register) = all.iter_mut().find(|(id, _)| *id == shard_of(key))?;
            Some(register.apply(key, command))
        });
    }

    fn read_across(&self, all: &[(ShardId, &Register)], bytes: &[u8], reply: &mut Vec<u8>) -> Read {
        answer(bytes, reply, |key, _| {
            let (_, register) = all.iter().find(|(id, _)| *id == shard_of(key))?;
            Some(Reply::Value(register.value.clone()))
        });
        Read::Done
    }

    fn apply_anywhere(
        &mut self,
        _: &mut Vec<(ShardId, Register)>,
        _: &mut dyn Rest<Self>,
        _: &[u8],
        reply: &mut Vec<u8>,
    ) -> bool {
        put_reply(0, &Reply::Ok, reply);
        reply.extend(REPLY_END);
        true
    }

    fn scan<'a>(
        &self,
        shards: impl Iterator<Item = (ShardId, &'a Register)>,
        _query: &[u8],
        reply: &mut Vec<u8>,
    ) {
        let held = shards.filter(|(_, register)| register.value.is_some());
        held.for_each(|(_, register)| self.save(register, reply));
        reply.extend(REPLY_END);
    }

    fn save(&self, register: &Register, out: &mut Vec<u8>) {
        put_reply(register.key, &Reply::Value(register.value.clone()), out);
    }

    fn load(&mut self, register: &mut Register, saved: &[u8]) -> Result<(), BadShard> {
        let Some((key, Reply::Value(value))) = items(saved).next().and_then(reply) else {
            return Err(BadShard);
        };
        *register = Register { key, value };
        Ok(())
    }

    fn is_blank(register: &Register) -> bool {
        register.value.is_none()
    }
}

impl Register {
    fn apply(&mut self, key: Key, command: &Command) -> Reply {
        if *command != Command::Get {
            self.key = key;
        }
        command.apply(&mut self.value)
    }
}

fn answer(bytes: &[u8], out: &mut Vec<u8>, mut run: impl FnMut(Key, &Command) -> Option<Reply>) {
    for (key, command) in items(bytes).map_while(command) {
        run(key, &command).iter().for_each(|reply| put_reply(key, reply, out));
    }
    out.extend(REPLY_END);
}

/// Commands and replies alike are a key, a code and some bytes.
type Item<'a> = (Key, u8, &'a [u8]);

fn put((key, code, bytes): Item<'_>, out: &mut Vec<u8>) {
    out.extend([key, bytes.len() as u32].map(u32::to_le_bytes).as_flattened());
    out.push(code);
    out.extend(bytes);
}

fn items(mut bytes: &[u8]) -> impl Iterator<Item = Item<'_>> {
    std::iter::from_fn(move || {
        let (key, length) = (take_word(&mut bytes)?, take_word(&mut bytes)?);
        Some((key, *bytes.split_off_first()?, bytes.split_off(..length as usize)?))
    })
}

pub(super) fn put_command(key: Key, command: &Command, out: &mut Vec<u8>) {
    match command {
        Command::Get => put((key, b'G', &[]), out),
        Command::Set(bytes) => put((key, b'S', bytes), out),
        Command::Del => put((key, b'D', &[]), out),
        Command::Incr => put((key, b'I', &[]), out),
        Command::Append(bytes) => put((key, b'A', bytes), out),
    }
}

fn command((key, code, bytes): Item<'_>) -> Option<(Key, Command)> {
    let command = match code {
        b'G' => Command::Get,
        b'S' => Command::Set(bytes.to_vec()),
        b'D' => Command::Del,
        b'I' => Command::Incr,
        b'A' => Command::Append(bytes.to_vec()),
        _ => return None,
    };
    Some((key, command))
}

fn put_reply(key: Key, reply: &Reply, out: &mut Vec<u8>) {
    match reply {
        Reply::Ok => put((key, b'+', &[]), out),
        Reply::Value(None) => put((key, b'_', &[]), out),
        Reply::Value(Some(bytes)) => put((key, b'$', bytes), out),
        Reply::Integer(number) => put((key, b':', &number.to_le_bytes()), out),
        Reply::NotAnInteger => put((key, b'-', &[]), out),
        _ => unreachable!("a command on one key does not reply {reply}"),
    }
}

fn reply((key, code, bytes): Item<'_>) -> Option<(Key, Reply)> {
    let reply = match code {
        b'+' => Reply::Ok,
        b'_' => Reply::Value(None),
        b'$' => Reply::Value(Some(bytes.to_vec())),
        b':' => Reply::Integer(i64::from_le_bytes(bytes.try_into().ok()?)),
        b'-' => Reply::NotAnInteger,
        _ => return None,
    };
    Some((key, reply))
}

/// The replies to a request's commands, or the values that a scan found, each with its key.
pub fn decode_replies(bytes: &[u8]) -> Option<Vec<(Key, Reply)>> {
    items(split_tag(bytes)?.0).map(reply).collect()
}

/// The reply to a request of one command.
pub fn decode_reply(bytes: &[u8]) -> Option<Reply> {
    <[_; 1]>::try_from(decode_replies(bytes)?).ok().map(|[(_, reply)]| reply)
}
