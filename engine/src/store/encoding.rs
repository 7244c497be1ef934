//! The parts from which commands and saved shards are made.
//!
//! | type | bytes |
//! |---|---|
//! | `u64` | LEB128 |
//! | `i64` | zigzag, then LEB128 |
//! | `bool` | 0 or 1 |
//! | string | its length as a `u64`, then its bytes |
//! | [`List`] | a string that holds strings |
//! | option | 0, or 1 and what it holds |
//! | tuple, packed struct | its elements in order |
//! | tagged enum | one byte, then the variant's fields in order |

use std::ops::Deref;

pub(crate) trait Operand<'a>: Sized {
    fn write(&self, out: &mut Vec<u8>);

    /// Takes a value off the start of `input`.
    fn read(input: &mut &'a [u8]) -> Option<Self>;

    #[inline]
    fn for_each_key(&self, _visit: &mut dyn FnMut(&[u8])) {}
}

impl Operand<'_> for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl Operand<'_> for u64 {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        let mut rest = *self;
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }

    #[inline(always)]
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (number, length) = match **input {
            [low @ ..0x80, ..] => (low.into(), 1),
            [low, high @ ..0x80, ..] => (Self::from(low & 0x7f) | Self::from(high) << 7, 2),
            _ => long_number(input)?,
        };
        *input = input.get(length..)?;
        Some(number)
    }
}

/// A number and its length.
fn long_number(bytes: &[u8]) -> Option<(u64, usize)> {
    let mut number = 0;
    for (index, byte) in bytes.iter().take(10).enumerate() {
        number |= u64::from(byte & 0x7f) << (7 * index);
        if *byte < 0x80 {
            return Some((number, index + 1));
        }
    }
    None
}

impl Operand<'_> for i64 {
    fn write(&self, out: &mut Vec<u8>) {
        (((self << 1) ^ (self >> 63)) as u64).write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        u64::read(input).map(|zigzag| (zigzag >> 1) as Self ^ -((zigzag & 1) as Self))
    }
}

impl Operand<'_> for bool {
    fn write(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    #[inline]
    fn read(input: &mut &[u8]) -> Option<Self> {
        input.split_off_first().filter(|&&byte| byte <= 1).map(|&byte| byte == 1)
    }
}

impl<'a> Operand<'a> for &'a [u8] {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        (self.len() as u64).write(out);
        out.extend_from_slice(self);
    }

    #[inline(always)]
    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let length = usize::try_from(u64::read(input)?).ok()?;
        input.split_off(..length)
    }
}

/// Appends one string that is made of these parts.
#[inline]
pub(super) fn write_joined(parts: &[&[u8]], out: &mut Vec<u8>) {
    let length = parts.iter().map(|part| part.len() as u64).sum();
    out.reserve(number_bytes(length) + length as usize);
    length.write(out);
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// How many bytes a `u64` takes.
pub(super) fn number_bytes(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// How many bytes a string takes.
pub(super) fn encoded_bytes(string: &[u8]) -> usize {
    number_bytes(string.len() as u64) + string.len()
}

impl<'a, T: Operand<'a>> Operand<'a> for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|inner| inner.write(out));
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        if bool::read(input)? { T::read(input).map(Some) } else { Some(None) }
    }

    fn for_each_key(&self, visit: &mut dyn FnMut(&[u8])) {
        self.iter().for_each(|inner| inner.for_each_key(visit));
    }
}

/// Strings, one after another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct List<'a>(pub &'a [u8]);

impl<'a> List<'a> {
    /// Builds a list in `room`.
    pub fn pack<'s>(strings: impl Iterator<Item = &'s [u8]>, room: &'a mut Vec<u8>) -> Self {
        room.clear();
        strings.for_each(|string| string.write(room));
        Self(room)
    }

    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = &'a [u8]> + Clone {
        std::iter::from_fn(move || Operand::read(&mut self.0))
    }

    #[inline]
    pub fn pairs(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let mut strings = self.iter();
        std::iter::from_fn(move || Some((strings.next()?, strings.next()?)))
    }

    /// Visits runs of whole pairs, of about `bytes` each.
    pub fn divide_pairs(self, bytes: usize, mut visit: impl FnMut(Self)) {
        let mut rest = self.0;
        while rest.len() > bytes {
            let mut tail = rest;
            while rest.len() - tail.len() < bytes && <(&[u8], &[u8])>::read(&mut tail).is_some() {}
            if tail.is_empty() || tail.len() == rest.len() {
                break;
            }
            visit(Self(&rest[..rest.len() - tail.len()]));
            rest = tail;
        }
        visit(Self(rest));
    }
}

impl<'a> Operand<'a> for List<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let list = Self(Operand::read(input)?);
        let mut rest = list.0;
        while !rest.is_empty() {
            <&[u8]>::read(&mut rest)?;
        }
        Some(list)
    }
}

/// Declares an operand that is encoded as what it wraps, and holds keys. A command's keys are
/// removed before it runs if they are overdue.
macro_rules! keyed {
    ($(#[$doc:meta])* $name:ident($inner:ty) as $target:ty, |$this:ident| $keys:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) struct $name<'a>(pub $inner);

        impl<'a> Operand<'a> for $name<'a> {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                self.0.write(out);
            }

            #[inline]
            fn read(input: &mut &'a [u8]) -> Option<Self> {
                Operand::read(input).map(Self)
            }

            #[inline]
            fn for_each_key(&self, visit: &mut dyn FnMut(&[u8])) {
                let $this = self.0;
                $keys.for_each(visit);
            }
        }

        impl<'a> Deref for $name<'a> {
            type Target = $target;

            #[inline]
            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }
    };
}

keyed!(Key(&'a [u8]) as [u8], |key| std::iter::once(key));
keyed!(KeyList(List<'a>) as List<'a>, |list| list.iter());
keyed!(
    /// Keys and values, in turn.
    KeyPairs(List<'a>) as List<'a>, |list| list.pairs().map(|(key, _)| key)
);

macro_rules! tuple {
    ($($type:ident $index:tt),*) => {
        impl<'a, $($type: Operand<'a>),*> Operand<'a> for ($($type,)*) {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                $(self.$index.write(out);)*
            }

            #[inline]
            fn read(input: &mut &'a [u8]) -> Option<Self> {
                Some(($($type::read(input)?,)*))
            }

            #[inline]
            fn for_each_key(&self, visit: &mut dyn FnMut(&[u8])) {
                $(self.$index.for_each_key(visit);)*
            }
        }
    };
}

tuple!(A 0, B 1);
tuple!(A 0, B 1, C 2);
tuple!(A 0, B 1, C 2, D 3);
tuple!(A 0, B 1, C 2, D 3, E 4);
tuple!(A 0, B 1, C 2, D 3, E 4, F 5);

/// Declares an enum together with its encoding.
macro_rules! tagged {
    ($(#[$doc:meta])* enum $name:ident $(<$lifetime:lifetime>)? {
        $($(#[$variant_doc:meta])*
        $tag:literal => $variant:ident $({ $($field:ident: $type:ty),* $(,)? })?,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $name $(<$lifetime>)? {
            $($(#[$variant_doc])* $variant $({ $($field: $type),* })?,)*
        }

        impl<'a> $crate::store::Operand<'a> for $name $(<$lifetime>)? {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        out.push($tag);
                        $($($crate::store::Operand::write($field, out);)*)?
                    })*
                }
            }

            #[inline]
            fn read(input: &mut &'a [u8]) -> Option<Self> {
                match *input.split_off_first()? {
                    $($tag => Some(Self::$variant $({ $($field: $crate::store::Operand::read(input)?),* })?),)*
                    _ => None,
                }
            }
        }
    };
}
pub(super) use tagged;

/// Declares a struct that is encoded as its fields in order. None of them may be a key.
macro_rules! packed {
    ($(#[$doc:meta])* struct $name:ident $(<$lifetime:lifetime>)? {
        $($(#[$field_doc:meta])* $field:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) struct $name $(<$lifetime>)? {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl<'a> $crate::store::Operand<'a> for $name $(<$lifetime>)? {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                $($crate::store::Operand::write(&self.$field, out);)*
            }

            #[inline]
            fn read(input: &mut &'a [u8]) -> Option<Self> {
                Some(Self { $($field: $crate::store::Operand::read(input)?,)* })
            }
        }
    };
}
pub(super) use packed;
