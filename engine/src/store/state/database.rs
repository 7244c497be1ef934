//! Databases. A key has the same shard in each, so they are told apart only within a shard.

use kcensus_codec::resp::parse_integer;

use crate::store::encoding::Operand;
use crate::store::error::{Error, NOT_AN_INTEGER};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Database(u8);

impl Database {
    /// Of those that a client can select.
    pub const COUNT: usize = 16;
    pub const FIRST: Self = Self(0);
    /// Holds what is not a key, such as scripts. No flush empties it.
    pub const HIDDEN: Self = Self(Self::COUNT as u8);

    /// One that a client can select.
    pub fn new(number: u64) -> Option<Self> {
        (number < Self::COUNT as u64).then_some(Self(number as u8))
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::COUNT as u8).map(Self)
    }

    pub fn parse(word: &[u8]) -> Result<Self, Error> {
        let number = parse_integer(word).ok_or(Error::Invalid(NOT_AN_INTEGER))?;
        Self::new(number as u64).ok_or(Error::Invalid("ERR DB index is out of range"))
    }

    #[inline]
    pub const fn number(self) -> u8 {
        self.0
    }
}

impl Operand<'_> for Database {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(self.0);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Self::new((*input.split_off_first()?).into())
    }
}

/// A key, and the database that it is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name<'a> {
    pub database: Database,
    pub key: &'a [u8],
}

impl Database {
    #[inline]
    pub const fn name(self, key: &[u8]) -> Name<'_> {
        Name { database: self, key }
    }
}

/// In a saved entry, a database but the first is a byte that no type has as its tag.
const MARK: u8 = 0x80;

impl Database {
    #[inline]
    pub(super) fn write_mark(self, out: &mut Vec<u8>) {
        if self != Self::FIRST {
            out.push(MARK | self.0);
        }
    }

    #[inline]
    pub(super) fn read_mark(input: &mut &[u8]) -> Option<Self> {
        if *input.first()? < MARK {
            return Some(Self::FIRST);
        }
        let database = Self(input.split_off_first()? - MARK);
        (Self::FIRST < database && database <= Self::HIDDEN).then_some(database)
    }
}
