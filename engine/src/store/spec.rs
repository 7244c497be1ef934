//! What is declared of every command. `COMMAND`, routing and the manual's table follow from it.

use kcensus_codec::resp::Arguments;

use super::SCANS;
use crate::protocol::Access;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spec {
    /// In lower case.
    pub name: &'static str,
    /// How many words it has, its name included; or if negative, how many at least.
    pub arity: i8,
    pub class: Class,
    pub keys: Keys,
    pub help: &'static str,
}

impl Spec {
    /// Whether it reads or writes all keys.
    pub fn needs_everything(&self) -> bool {
        self.class == Class::Clear || SCANS.contains(&self.name)
    }

    #[inline]
    pub fn takes(&self, words: usize) -> bool {
        let least = usize::from(self.arity.unsigned_abs());
        words == least || self.arity < 0 && words > least
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Read,
    Write,
    /// A write that the memory limit refuses.
    Grow,
    /// A write to every key.
    Clear,
    /// Touches no data.
    Other,
    /// Touches no data, and needs no password.
    Login,
}

impl Class {
    #[inline]
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Grow | Self::Clear)
    }

    /// How a command on keys reaches the store.
    #[inline]
    pub fn access(self) -> Access {
        match self {
            Self::Clear => Access::Clear,
            _ if self.writes() => Access::Write,
            _ => Access::Read,
        }
    }
}

/// Which words are keys, as Redis's `COMMAND` gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Keys {
    pub first: u8,
    /// Counts from the end if it is negative.
    pub last: i8,
    pub step: u8,
}

impl Keys {
    pub const NONE: Self = Self::range(0, 0, 0);
    pub const ONE: Self = Self::range(1, 1, 1);
    pub const TWO: Self = Self::range(1, 2, 1);
    pub const ALL: Self = Self::range(1, -1, 1);
    pub const PAIRS: Self = Self::range(1, -1, 2);
    /// Not at fixed places. They are those among its op's operands.
    pub const MOVABLE: Self = Self::range(0, 0, 1);
    /// The same, and it may touch any others too. If it does, it runs with everything lent.
    pub const ROAMING: Self = Self::range(0, 0, 2);

    pub const fn range(first: u8, last: i8, step: u8) -> Self {
        Self { first, last, step }
    }

    /// Where the keys are in a command of this many words.
    #[inline]
    pub fn places(self, words: usize) -> impl ExactSizeIterator<Item = usize> {
        let end = match self.last {
            0 => 0,
            last @ 1.. => last as usize + 1,
            last => (words + 1).saturating_add_signed(last.into()),
        };
        (self.first.into()..end).step_by(self.step.max(1).into())
    }

    /// The keys of a command that has the right number of words.
    #[inline]
    pub fn of(self, arguments: Arguments<'_>) -> impl ExactSizeIterator<Item = &[u8]> {
        self.places(arguments.len()).map(move |place| arguments.at(place))
    }
}
