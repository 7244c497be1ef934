//! A view of one key, and its saved form: the key, its version, its deadline (0 for none), 128 plus
//! its database unless that is the first, and its [`Value`].

use std::io::{self, Write};

use kcensus_codec::rdb::{FileWriter, Writer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::database::{Database, Name};
use crate::store::commands::{is_library, rebuild_hidden};
use crate::store::encoding::Operand;
use crate::store::types::{Measure, Value, interchange};

/// What a key weighs besides its bytes. It is roughly what one costs in memory, and more than it
/// costs saved or in a reply.
pub(in crate::store) const KEY_WEIGHT: usize = 64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry<'a> {
    pub database: Database,
    pub key: &'a [u8],
    /// The shard's version when the key was last written.
    pub version: u64,
    pub deadline_ms: Option<u64>,
    pub value: Value<'a>,
    /// The value's measure, if it is at hand. It always is for a large one.
    pub(super) measure: Option<Measure>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub(super) fn string(Name { database, key }: Name<'a>, value: &'a [u8], version: u64) -> Self {
        Self {
            database,
            key,
            version,
            deadline_ms: None,
            value: Value::String(value),
            measure: None,
        }
    }

    #[inline]
    pub fn name(&self) -> Name<'a> {
        self.database.name(self.key)
    }

    #[inline]
    pub fn is_overdue(&self, now_ms: u64) -> bool {
        self.deadline_ms.is_some_and(|deadline_ms| now_ms > deadline_ms)
    }

    #[inline]
    pub fn weight(&self) -> usize {
        KEY_WEIGHT + self.key.len() + self.value_weight()
    }

    #[inline]
    pub fn value_weight(&self) -> usize {
        self.measure.map_or_else(|| self.value.weight(), |measure| measure.weight)
    }

    /// Leaves out the version, so that a restored backup has the digest of its source.
    #[inline]
    pub(super) fn digest(&self) -> u64 {
        let measure = self.measure.unwrap_or_else(|| self.value.measure());
        combine(name_digest(self.name()), self.deadline_ms, measure.digest)
    }

    /// Entries of about `bytes` each that, rebuilt in turn, make this saved one.
    pub fn divided(self, bytes: usize) -> Vec<Self> {
        let mut parts = Vec::new();
        self.value.divide(bytes, &mut |value| parts.push(Self { value, measure: None, ..self }));
        parts
    }

    /// Appends all of its saved form that comes before the value.
    #[inline]
    pub(super) fn write_head(&self, out: &mut Vec<u8>) {
        (self.key, self.version, self.deadline_ms.unwrap_or(0)).write(out);
        self.database.write_mark(out);
    }

    /// Adds it to an RDB file. Of the hidden database, those hold only libraries.
    pub fn export(&self, file: &mut FileWriter<impl Write>) -> io::Result<()> {
        if let (Database::HIDDEN, Value::String(value)) = (self.database, self.value) {
            is_library(self.key).then(|| file.library(value));
            return file.spill();
        }
        let (kind, count) = interchange::outline(self.value);
        file.key(self.database.number(), self.key, self.deadline_ms, Writer::encoding(kind));
        let mut writer = Writer::new(kind, count, &mut file.buffer);
        interchange::for_each_element(self.value, io::Error::other, |element| {
            writer.add(element, &mut file.buffer);
            file.spill()
        })
    }

    /// Calls `send` with each of the Redis commands that make this key anew.
    pub fn rebuild(&self, send: &mut dyn FnMut(&[&[u8]])) {
        if let (Database::HIDDEN, Value::String(value)) = (self.database, self.value) {
            return rebuild_hidden(self.key, value, send);
        }
        self.value.rebuild(self.key, send);
        if let Some(deadline_ms) = self.deadline_ms {
            send(&[b"PEXPIREAT", self.key, itoa::Buffer::new().format(deadline_ms).as_bytes()]);
        }
    }
}

#[inline]
pub(super) fn name_digest(name: Name<'_>) -> u64 {
    xxh3_64_with_seed(name.key, name.database.number().into())
}

/// An entry's digest, from its parts'.
#[inline]
pub(super) fn combine(name_digest: u64, deadline_ms: Option<u64>, value_digest: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let salt = deadline_ms.unwrap_or(0).wrapping_mul(ODD) ^ ODD;
    let product = u128::from(name_digest) * u128::from(value_digest ^ salt);
    product as u64 ^ (product >> 64) as u64
}

impl<'a> Operand<'a> for Entry<'a> {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        self.write_head(out);
        self.value.write(out);
    }

    #[inline]
    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let (key, version) = (Operand::read(input)?, u64::read(input)?);
        let deadline_ms = Some(u64::read(input)?).filter(|&deadline_ms| deadline_ms > 0);
        let database = Database::read_mark(input)?;
        Some(Self {
            database,
            key,
            version,
            deadline_ms,
            value: Value::read(input)?,
            measure: None,
        })
    }
}
