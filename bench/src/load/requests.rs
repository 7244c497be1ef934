//! The bytes of each request.

use kcensus_codec::resp::write_command;
use kcensus_engine::client::Credential;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::keys::{COUNTER_PREFIX, Keys, key_name};
use super::recorder::Pending;
use super::workload::FILLER;
use super::{Operation, Shape, Target, Workload};

const SET_EACH: &str = "for _, key in ipairs(KEYS) do redis.call('SET', key, ARGV[1]) end";
const GET_EACH: &str =
    "local got = {} for i, key in ipairs(KEYS) do got[i] = redis.call('GET', key) end return got";

/// Encodes plain `SET`s and `GET`s, which differ only in their key.
pub(crate) struct Commands {
    value: Vec<u8>,
}

impl Commands {
    pub fn new(value_size: usize) -> Self {
        Self {
            value: format!("\r\n${value_size}\r\n{}\r\n", FILLER.repeat(value_size)).into_bytes(),
        }
    }

    /// The first command on a connection, whose reply shows that the server is usable.
    pub fn greeting(target: &Target) -> Vec<u8> {
        let mut bytes = Vec::new();
        match &target.options.credential {
            Some(Credential::Client(it)) => write_command(&mut bytes, &["AUTH", it.expose()]),
            Some(Credential::Admin(it)) => {
                write_command(&mut bytes, &["AUTH", "admin", it.expose()])
            }
            None => write_command(&mut bytes, &["PING"]),
        }
        bytes
    }

    pub fn encode(&self, operation: Operation, key: u64, into: &mut Vec<u8>) {
        into.extend_from_slice(match operation {
            Operation::Write => b"*3\r\n$3\r\nSET\r\n",
            Operation::Read => b"*2\r\n$3\r\nGET\r\n",
        });
        self.encode_operands(operation, key, into);
    }

    fn encode_operands(&self, operation: Operation, key: u64, into: &mut Vec<u8>) {
        into.extend_from_slice(b"$8\r\n");
        into.extend_from_slice(&key_name(key));
        into.extend_from_slice(if operation == Operation::Write { &self.value } else { b"\r\n" });
    }
}

/// Encodes a workload's requests.
pub(super) struct Requests {
    commands: Commands,
    shape: Shape,
    width: usize,
    value: String,
    keys: Keys,
}

impl Requests {
    pub fn new(workload: &Workload, keys: Keys) -> Self {
        let commands = Commands::new(workload.value_size);
        let value = FILLER.repeat(workload.value_size);
        Self { commands, shape: workload.shape, width: workload.width, value, keys }
    }

    /// How many replies a request gets.
    pub fn replies(&self, operation: Operation) -> usize {
        match (self.shape, operation) {
            (Shape::Pipeline, _) => self.width,
            (Shape::Transaction, _) | (Shape::Transfer, Operation::Write) => self.width + 2,
            _ => 1,
        }
    }

    #[inline]
    pub fn encode(&self, request: Pending, into: &mut Vec<u8>) {
        match self.shape {
            Shape::Single => self.commands.encode(request.operation, request.key.into(), into),
            _ => self.encode_shaped(request.operation, &self.keys_of(request), into),
        }
    }

    /// Only the first waits with a request. The others follow from it and from its time.
    fn keys_of(&self, request: Pending) -> Vec<u64> {
        let (mut random, mut keys) = (SmallRng::seed_from_u64(request.due_ns), Vec::new());
        keys.push(u64::from(request.key));
        while let [.., last] = keys[..]
            && keys.len() < self.width
        {
            let key = self.keys.follow(request.target.into(), last, &mut random);
            if self.shape != Shape::Transfer || key != last {
                keys.push(key);
            }
        }
        keys
    }

    fn encode_shaped(&self, operation: Operation, keys: &[u64], into: &mut Vec<u8>) {
        let counter = |place: usize| [COUNTER_PREFIX, &key_name(keys[place])].concat();
        let each =
            |into: &mut _| keys.iter().for_each(|it| self.commands.encode(operation, *it, into));
        match (self.shape, operation) {
            (Shape::Single | Shape::Pipeline, _) => each(into),
            (Shape::Multi, _) => {
                let (name, words) = match operation {
                    Operation::Write => ("MSET", 1 + 2 * keys.len()),
                    Operation::Read => ("MGET", 1 + keys.len()),
                };
                into.extend_from_slice(format!("*{words}\r\n$4\r\n{name}\r\n").as_bytes());
                keys.iter().for_each(|key| self.commands.encode_operands(operation, *key, into));
            }
            (Shape::Transaction, _) => transact(into, each),
            (Shape::Counter, Operation::Write) => write_command(into, &[&b"INCR"[..], &counter(0)]),
            (Shape::Counter, Operation::Read) => write_command(into, &[&b"GET"[..], &counter(0)]),
            (Shape::Transfer, Operation::Write) => transact(into, |into| {
                write_command(into, &[&b"DECRBY"[..], &counter(0), b"1"]);
                write_command(into, &[&b"INCRBY"[..], &counter(1), b"1"]);
            }),
            (Shape::Transfer, Operation::Read) => {
                write_command(into, &[&b"MGET"[..], &counter(0), &counter(1)]);
            }
            (Shape::Script, _) => self.encode_script(operation, keys, into),
        }
    }

    fn encode_script(&self, operation: Operation, keys: &[u64], into: &mut Vec<u8>) {
        let (name, script, value) = match operation {
            Operation::Write => ("EVAL", SET_EACH, Some(self.value.as_bytes())),
            Operation::Read => ("EVAL_RO", GET_EACH, None),
        };
        let count = keys.len().to_string();
        let names: Vec<_> = keys.iter().map(|&key| key_name(key)).collect();
        let mut words = vec![name.as_bytes(), script.as_bytes(), count.as_bytes()];
        words.extend(names.iter().map(|name| &name[..]).chain(value));
        write_command(into, &words);
    }
}

fn transact(into: &mut Vec<u8>, commands: impl FnOnce(&mut Vec<u8>)) {
    write_command(into, &["MULTI"]);
    commands(into);
    write_command(into, &["EXEC"]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::{KeyDistribution, Part};

    fn words(shape: Shape, width: usize, operation: Operation) -> (String, usize) {
        let dist = KeyDistribution::Fresh;
        let workload = Workload { shape, width, dist, value_size: 1, ..Workload::default() };
        let (requests, mut bytes) =
            (Requests::new(&workload, Keys::new(&workload, Part::WHOLE, 1)), vec![]);
        requests.encode(Pending { due_ns: 0, key: 7, target: 0, operation }, &mut bytes);
        let text = String::from_utf8(bytes).unwrap().replace("0000000", "");
        let words: Vec<_> = text.lines().filter(|line| !line.starts_with('$')).collect();
        (words.join(" "), requests.replies(operation))
    }

    #[test]
    fn each_shape_sends_its_commands_and_awaits_their_replies() {
        use Operation::{Read, Write};
        for (shape, width, operation, expected, replies) in [
            (Shape::Single, 1, Write, "*3 SET 7 v", 1),
            (Shape::Multi, 2, Write, "*5 MSET 7 v 8 v", 1),
            (Shape::Multi, 3, Read, "*4 MGET 7 8 9", 1),
            (Shape::Pipeline, 2, Read, "*2 GET 7 *2 GET 8", 2),
            (Shape::Transaction, 2, Write, "*1 MULTI *3 SET 7 v *3 SET 8 v *1 EXEC", 4),
            (Shape::Counter, 1, Write, "*2 INCR n7", 1),
            (Shape::Transfer, 2, Write, "*1 MULTI *3 DECRBY n7 1 *3 INCRBY n8 1 *1 EXEC", 4),
            (Shape::Transfer, 2, Read, "*3 MGET n7 n8", 1),
            (Shape::Script, 2, Write, &format!("*6 EVAL {SET_EACH} 2 7 8 v"), 1),
            (Shape::Script, 1, Read, &format!("*4 EVAL_RO {GET_EACH} 1 7"), 1),
        ] {
            assert_eq!(words(shape, width, operation), (expected.into(), replies));
        }
    }
}
