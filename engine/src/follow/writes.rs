//! Cutting a Redis's stream into writes that stay whole: a command, or a transaction.

use kcensus_codec::resp::{Arguments, Parsed, RequestParser, Words, parse_integer, write_command};

use super::Place;
use crate::backup::Error;

/// No cluster takes a larger transaction.
const MAX_WRITE_BYTES: usize = 8 << 20;

/// Each command as it came, after its database.
pub type Commands = Vec<(u64, Vec<u8>)>;

pub struct Writes {
    /// What has arrived, and how much of it is parsed.
    input: Vec<u8>,
    parsed_bytes: usize,
    parser: RequestParser,
    words: Words,
    /// Where the latest whole write ends.
    pub place: Place,
    /// The write that is under way: its commands, its length, its latest database, and whether `MULTI` has come.
    commands: Commands,
    bytes: usize,
    database: u64,
    is_in_transaction: bool,
}

impl Writes {
    pub fn after(place: Place) -> Self {
        Self {
            input: Vec::new(),
            parsed_bytes: 0,
            parser: RequestParser::default(),
            words: Words::default(),
            commands: Vec::new(),
            bytes: 0,
            database: place.database,
            is_in_transaction: false,
            place,
        }
    }

    /// Where to append more of the stream.
    pub fn input(&mut self) -> &mut Vec<u8> {
        self.input.drain(..std::mem::take(&mut self.parsed_bytes));
        &mut self.input
    }

    /// The next write, if all of it has arrived. One that changes nothing, such as `PING`, has no commands.
    pub fn take(&mut self) -> Result<Option<Commands>, Error> {
        let unfit = |cause: &dyn ToString| Error::Stream(self.place.offset, cause.to_string());
        loop {
            let (input, room) = (&self.input[self.parsed_bytes..], MAX_WRITE_BYTES);
            let (parsed, bytes) =
                self.parser.parse(input, room, &mut self.words).map_err(|error| unfit(&error))?;
            match parsed {
                Parsed::Incomplete => return Ok(None),
                Parsed::Skipped => {}
                Parsed::Request(words) if self.bytes + bytes <= room => {
                    let is = |name: &str| words[0].eq_ignore_ascii_case(name.as_bytes());
                    if is("select") {
                        let number = words.get(1).and_then(parse_integer).filter(|it| *it >= 0);
                        self.database = number.ok_or_else(|| unfit(&"a bad SELECT"))? as u64;
                    } else if is("multi") || is("exec") {
                        self.is_in_transaction = is("multi");
                    } else if !is("ping") && !is("replconf") {
                        let command =
                            as_plain_hset(words).unwrap_or_else(|| input[..bytes].to_vec());
                        self.commands.push((self.database, command));
                    }
                }
                _ => return Err(unfit(&"a write is limited to 8 MiB and 262144 arguments")),
            }
            (self.parsed_bytes, self.bytes) = (self.parsed_bytes + bytes, self.bytes + bytes);
            if !self.is_in_transaction {
                self.place.offset += std::mem::take(&mut self.bytes) as u64;
                self.place.database = self.database;
                return Ok(Some(std::mem::take(&mut self.commands)));
            }
        }
    }
}

/// Redis 8 passes `HINCRBYFLOAT` on as an `HSETEX` that keeps the field's deadline, of which there is none here.
fn as_plain_hset(words: Arguments<'_>) -> Option<Vec<u8>> {
    let is = |place, word: &str| {
        words.get(place).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    };
    (is(0, "hsetex") && is(2, "keepttl") && is(3, "fields")).then(|| {
        let plain = [&b"HSET"[..], words.at(1)].into_iter().chain(words.skip(5).iter());
        let mut command = Vec::new();
        write_command(&mut command, &Vec::from_iter(plain));
        command
    })
}

#[cfg(test)]
mod tests {
    use kcensus_codec::resp::write_command;

    use super::*;

    fn encode(commands: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        commands
            .split("; ")
            .for_each(|it| write_command(&mut bytes, &Vec::from_iter(it.split(' '))));
        bytes
    }

    #[test]
    fn a_transaction_moves_the_place_only_once_it_is_whole() {
        let parts = ["PING", "SET a 1", "MULTI; INCR a; SELECT 5; DEL b; EXEC"].map(encode);
        let mut writes = Writes::after(Place { history: "h".into(), offset: 100, database: 2 });
        let mut taken = Vec::new();
        for byte in parts.concat() {
            writes.input().push(byte);
            let write = writes.take().unwrap();
            taken.extend(write.map(|it| (it, writes.place.offset, writes.place.database)));
        }
        let end = |count| 100 + parts[..count].concat().len() as u64;
        let expected = [
            (vec![], end(1), 2),
            (vec![(2, encode("SET a 1"))], end(2), 2),
            (vec![(2, encode("INCR a")), (5, encode("DEL b"))], end(3), 5),
        ];
        assert_eq!(taken, expected);
    }

    #[test]
    fn a_field_that_keeps_its_deadline_is_simply_set() {
        let mut writes = Writes::after(Place { history: "h".into(), offset: 0, database: 0 });
        writes
            .input()
            .extend(encode("HSETEX h KEEPTTL FIELDS 1 f 1.5; HSETEX h PXAT 9 FIELDS 1 f v"));
        for expected in ["HSET h f 1.5", "HSETEX h PXAT 9 FIELDS 1 f v"] {
            assert_eq!(writes.take().unwrap(), Some(vec![(0, encode(expected))]));
        }
    }

    #[test]
    fn a_write_that_no_cluster_takes_is_not_gathered() {
        let mut writes = Writes::after(Place { history: "h".into(), offset: 7, database: 0 });
        writes.input().extend(b"*2\r\n$3\r\nSET\r\n$100000000\r\n");
        assert!(matches!(writes.take(), Err(Error::Stream(7, _))));
    }
}
