//! A whole RDB file: a magic word and a version, records that each start with a byte, and a CRC-64.

use std::io::{self, Read, Write};

use crc_fast::{CrcAlgorithm, Digest};

use super::libraries::LIBRARY;
use super::writer::{length, string};
use super::{Encoding, Error, LAST_REDIS_VERSION, Reader, VALKEY_VERSION, VERSION, Visit};

const MODULE_VALUE: u8 = 7;
const SLOT_SIZES: u8 = 244;
const MODULE_DATA: u8 = 247;
const IDLE_TIME: u8 = 248;
const FREQUENCY: u8 = 249;
const REMARK: u8 = 250;
const DATABASE_SIZES: u8 = 251;
const DEADLINE_MS: u8 = 252;
const DEADLINE_S: u8 = 253;
const DATABASE: u8 = 254;
const END: u8 = 255;

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;
const BUFFER_BYTES: usize = 64 << 10;

/// Whether a file that starts with these bytes claims to be one.
pub fn is_file(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

#[derive(Debug)]
pub struct Key {
    pub database: u64,
    pub name: Vec<u8>,
    pub deadline_ms: Option<u64>,
}

#[derive(Debug)]
pub enum Record {
    /// [`FileReader::value`] must be called next. If the encoding is unknown, nothing more can be read.
    Key(Key, Result<Encoding, Error>),
    /// A key with a module's type, of this name. Its value has been passed over.
    ModuleKey(Key, String),
    /// What a module keeps beside the keys. It has been passed over.
    ModuleData(String),
    /// The source of a library of functions.
    Library(Vec<u8>),
    /// What the server says of itself.
    Remark { name: Vec<u8>, value: Vec<u8> },
}

/// Holds one string at a time.
pub struct FileReader<R> {
    reader: Reader<Summed<R>>,
    version: u16,
    database: u64,
}

impl<R: Read> FileReader<R> {
    /// As [`Reader::new`].
    pub fn new(input: R, max_string_bytes: usize) -> Result<Self, Error> {
        let sum = Digest::new(CrcAlgorithm::Crc64Redis);
        let input = Summed { input, buffer: Vec::new(), taken: 0, sum, earlier_bytes: 0 };
        let mut reader = Reader::new(input, max_string_bytes);
        let head: [u8; 9] = reader.array()?;
        let number = |magic: &str| str::from_utf8(&head).ok()?.strip_prefix(magic)?.parse().ok();
        let version = match (number("REDIS"), number("VALKEY")) {
            (Some(version @ 1..=LAST_REDIS_VERSION), _) | (_, Some(version @ VALKEY_VERSION)) => {
                version
            }
            (None, None) => return Err(Error::Damaged),
            _ => return Err(Error::Unsupported("an unknown version of the RDB format")),
        };
        Ok(Self { reader, version, database: 0 })
    }

    /// How much has been read.
    pub fn bytes(&self) -> u64 {
        self.reader.input.earlier_bytes + self.reader.input.taken as u64
    }

    /// The next record, or `None` at a proper end.
    pub fn record(&mut self) -> Result<Option<Record>, Error> {
        let mut deadline_ms = None;
        loop {
            let reader = &mut self.reader;
            let [first] = reader.array()?;
            match first {
                DATABASE => self.database = reader.length()?,
                DEADLINE_MS => deadline_ms = Some(i64::from_le_bytes(reader.array()?)),
                DEADLINE_S => {
                    deadline_ms = Some(1000 * i64::from(u32::from_le_bytes(reader.array()?)))
                }
                FREQUENCY => _ = reader.array::<1>()?,
                IDLE_TIME => _ = reader.length()?,
                DATABASE_SIZES => _ = (reader.length()?, reader.length()?),
                SLOT_SIZES => _ = (reader.length()?, reader.length()?, reader.length()?),
                REMARK => {
                    return Ok(Some(Record::Remark {
                        name: reader.string()?,
                        value: reader.string()?,
                    }));
                }
                LIBRARY => return Ok(Some(Record::Library(reader.string()?))),
                MODULE_DATA => return Ok(Some(Record::ModuleData(self.skip_module()?))),
                END => return self.end().map(|()| None),
                0x80.. => return Err(Error::Unsupported("an unknown kind of record")),
                _ => {
                    // Any time before 1970 is as past as its start.
                    let deadline_ms = deadline_ms.map(|it| it.max(1) as u64);
                    let key = Key { database: self.database, name: reader.string()?, deadline_ms };
                    return Ok(Some(match first {
                        MODULE_VALUE => Record::ModuleKey(key, self.skip_module()?),
                        _ => Record::Key(key, Encoding::new(first, self.version)),
                    }));
                }
            }
        }
    }

    /// As [`Reader::value`].
    pub fn value(&mut self, encoding: Encoding, visit: &mut Visit<'_>) -> Result<(), Error> {
        self.reader.value(encoding, visit)
    }

    /// A module's data is its id, and tagged scalars up to a zero. Returns the name that is in the id.
    fn skip_module(&mut self) -> Result<String, Error> {
        const LETTERS: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let (id, reader) = (self.reader.length()?, &mut self.reader);
        loop {
            match reader.length()? {
                0 => break,
                1 | 2 => _ = reader.length()?,
                3 => _ = reader.array::<4>()?,
                4 => _ = reader.array::<8>()?,
                5 => _ = reader.string()?,
                _ => return Err(Error::Damaged),
            }
        }
        Ok((0..9).map(|at| char::from(LETTERS[(id >> (58 - 6 * at)) as usize % 64])).collect())
    }

    fn end(&mut self) -> Result<(), Error> {
        if self.version >= FIRST_VERSION_WITH_CHECKSUM {
            let sum = self.reader.input.sum();
            // A server that is told not to sum writes a zero.
            if ![0, sum].contains(&u64::from_le_bytes(self.reader.array()?)) {
                return Err(Error::Footer);
            }
        }
        match self.reader.input.read(&mut [0])? {
            0 => Ok(()),
            _ => Err(Error::Unsupported("more after its end, as an append-only file does")),
        }
    }
}

/// Buffers its input, and sums a buffer at a time.
struct Summed<R> {
    input: R,
    buffer: Vec<u8>,
    taken: usize,
    sum: Digest,
    earlier_bytes: u64,
}

impl<R> Summed<R> {
    /// Of all that has been taken.
    fn sum(&mut self) -> u64 {
        self.sum.update(&self.buffer[..self.taken]);
        self.buffer.drain(..self.taken);
        self.earlier_bytes += std::mem::take(&mut self.taken) as u64;
        self.sum.finalize()
    }
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.taken == self.buffer.len() {
            self.sum();
            self.input.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut self.buffer)?;
        }
        let bytes = (&self.buffer[self.taken..]).read(out)?;
        self.taken += bytes;
        Ok(bytes)
    }
}

/// Writes a file that Redis 7.0 loads. Keys may come in any order of databases.
pub struct FileWriter<W> {
    out: W,
    /// What has yet to be written. A [`super::Writer`] appends a key's value here.
    pub buffer: Vec<u8>,
    sum: Digest,
    database: Option<u8>,
}

impl<W: Write> FileWriter<W> {
    pub fn new(out: W) -> Self {
        let buffer = format!("REDIS{VERSION:04}").into_bytes();
        Self { out, buffer, sum: Digest::new(CrcAlgorithm::Crc64Redis), database: None }
    }

    pub fn library(&mut self, source: &[u8]) {
        self.buffer.push(LIBRARY);
        string(source, &mut self.buffer);
    }

    /// Starts a key, whose value's body must follow.
    pub fn key(&mut self, database: u8, name: &[u8], deadline_ms: Option<u64>, encoding: u8) {
        if self.database.replace(database) != Some(database) {
            self.buffer.push(DATABASE);
            length(database.into(), &mut self.buffer);
        }
        if let Some(deadline_ms) = deadline_ms {
            self.buffer.push(DEADLINE_MS);
            self.buffer.extend(deadline_ms.to_le_bytes());
        }
        self.buffer.push(encoding);
        string(name, &mut self.buffer);
    }

    /// Empties the buffer, if that is worth a write.
    pub fn spill(&mut self) -> io::Result<()> {
        if self.buffer.len() < BUFFER_BYTES {
            return Ok(());
        }
        self.sum.update(&self.buffer);
        let written = self.out.write_all(&self.buffer);
        self.buffer.clear();
        written
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.buffer.push(END);
        self.sum.update(&self.buffer);
        self.buffer.extend(self.sum.finalize().to_le_bytes());
        self.out.write_all(&self.buffer)
    }
}
