//! Redis's RDB encoding of values, as `DUMP` and RDB files hold them, read and written an element at a time.
//!
//! A value is a byte for its type and encoding, and then a body. The reader takes the encodings of Redis 2.6
//! to 8.8 and of Valkey to 9.1, and holds one string at a time. The writer keeps to those of Redis 7.0.

mod compact;
mod file;
mod input;
mod libraries;
mod reader;
mod streams;
#[cfg(test)]
mod tests;
mod writer;

use std::io;

use crc_fast::CrcAlgorithm;
pub use file::{FileReader, FileWriter, Key, Record, is_file};
pub use libraries::{dump_libraries, read_libraries};
pub use reader::{Encoding, Reader};
pub use writer::Writer;

/// Of Redis 7.0.
pub const VERSION: u16 = 10;
const LAST_REDIS_VERSION: u16 = 15;
/// From here on, the two give the same numbers to different encodings.
const VALKEY_VERSION: u16 = 80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

/// Of a stream's entry: a time and a sequence number.
pub type Id = (u64, u64);

/// A part of a value. Those of a stream come in the order in which they are declared, with the last four
/// repeated for each group. Nothing checks that they agree with each other, or that none comes twice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element<'a> {
    /// A string, an element of a list, or a member of a set.
    Item(&'a [u8]),
    /// The score is a number.
    Scored {
        member: &'a [u8],
        score: f64,
    },
    Field {
        name: &'a [u8],
        value: &'a [u8],
        deadline_ms: Option<u64>,
    },
    Entry {
        id: Id,
        fields: &'a [(&'a [u8], &'a [u8])],
    },
    Counters {
        length: u64,
        last: Id,
        max_deleted: Id,
        added: u64,
        groups: u64,
    },
    Group {
        name: &'a [u8],
        last_delivered: Id,
        entries_read: Option<u64>,
        /// It is from before Redis 7.0, which began to count what a group has read.
        is_uncounted: bool,
        pending: u64,
    },
    Pending {
        id: Id,
        delivered_ms: u64,
        deliveries: u64,
    },
    Consumers {
        count: u64,
    },
    /// It owns those of its group's pending entries.
    Consumer {
        name: &'a [u8],
        seen_ms: u64,
        owned: &'a [Id],
    },
}

/// Takes each element, or stops the reader with an error.
pub type Visit<'v> = dyn FnMut(Element<'_>) -> Result<(), Error> + 'v;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("its version or checksum is wrong")]
    Footer,
    #[error("it is damaged or cut short")]
    Damaged,
    #[error("it is too large")]
    TooLarge,
    #[error("it has {0}, which kcensus does not support")]
    Unsupported(&'static str),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Damaged } else { Self::Io(error) }
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes).to_le_bytes()
}

/// Makes a written value a payload of `DUMP`, by adding the version and a CRC-64.
pub fn seal_payload(value: &mut Vec<u8>) {
    value.extend(VERSION.to_le_bytes());
    value.extend(checksum(value));
}

/// What was sealed, and its version.
fn unseal_payload(payload: &[u8]) -> Result<(&[u8], u16), Error> {
    let checked = payload.split_last_chunk().filter(|(rest, sum)| checksum(rest) == **sum);
    let (value, version) = checked.and_then(|it| it.0.split_last_chunk()).ok_or(Error::Footer)?;
    match u16::from_le_bytes(*version) {
        version @ (..=LAST_REDIS_VERSION | VALKEY_VERSION) => Ok((value, version)),
        _ => Err(Error::Footer),
    }
}

/// A payload of `DUMP` whose footer is right.
pub struct Payload<'a> {
    encoding: Encoding,
    body: &'a [u8],
}

impl<'a> Payload<'a> {
    pub fn open(payload: &'a [u8]) -> Result<Self, Error> {
        let (value, version) = unseal_payload(payload)?;
        let (&number, body) = value.split_first().ok_or(Error::Damaged)?;
        Ok(Self { encoding: Encoding::new(number, version)?, body })
    }

    pub fn kind(&self) -> Kind {
        self.encoding.kind
    }

    /// As [`Reader::new`] and [`Reader::value`].
    pub fn read(mut self, max_string_bytes: usize, visit: &mut Visit<'_>) -> Result<(), Error> {
        Reader::new(&mut self.body, max_string_bytes).value(self.encoding, visit)?;
        if self.body.is_empty() { Ok(()) } else { Err(Error::Damaged) }
    }
}
