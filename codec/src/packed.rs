//! The byte arenas inside frames: items packed one after another, integers as LEB128.
//!
//! Most numbers here are small, and a relay copies an arena without looking into it.

use std::fmt;
use std::marker::PhantomData;

/// Something that packs into an arena.
pub trait Item<'a>: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Takes one item off the front of `input`; `None` if it holds none.
    fn take(input: &mut &'a [u8]) -> Option<Self>;

    /// The item that `bytes` hold, with nothing after it.
    fn whole(mut bytes: &'a [u8]) -> Option<Self> {
        Self::take(&mut bytes).filter(|_| bytes.is_empty())
    }
}

impl Item<'_> for u64 {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        let mut rest = *self;
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Option<Self> {
        if let [small @ ..0x80, rest @ ..] = *input {
            *input = rest;
            return Some((*small).into());
        }
        let (mut number, mut shift) = (0, 0);
        loop {
            let byte = *input.split_off_first()?;
            if shift == 63 && byte > 1 {
                return None;
            }
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
            shift += 7;
        }
    }
}

macro_rules! narrow_integers {
    ($($type:ty),*) => {$(
        impl Item<'_> for $type {
            #[inline]
            fn put(&self, out: &mut Vec<u8>) {
                u64::from(*self).put(out);
            }

            #[inline]
            fn take(input: &mut &[u8]) -> Option<Self> {
                u64::take(input)?.try_into().ok()
            }
        }
    )*};
}
narrow_integers!(u8, u16, u32);

impl Item<'_> for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        u8::take(input).filter(|byte| *byte < 2).map(|byte| byte == 1)
    }
}

impl<'a> Item<'a> for &'a [u8] {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        out.extend_from_slice(self);
    }

    #[inline]
    fn take(input: &mut &'a [u8]) -> Option<Self> {
        let length = u32::take(input)?;
        input.split_off(..length as usize)
    }
}

impl<'a> Item<'a> for &'a str {
    fn put(&self, out: &mut Vec<u8>) {
        self.as_bytes().put(out);
    }

    fn take(input: &mut &'a [u8]) -> Option<Self> {
        std::str::from_utf8(Item::take(input)?).ok()
    }
}

impl<'a, T: Item<'a>> Item<'a> for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        if let Some(item) = self {
            item.put(out);
        }
    }

    fn take(input: &mut &'a [u8]) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

/// An owned list, for what is decoded seldom.
impl<'a, T: Item<'a>> Item<'a> for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &'a [u8]) -> Option<Self> {
        (0..u32::take(input)?).map(|_| T::take(input)).collect()
    }
}

/// Items in an arena, read in place.
pub struct List<'a, T> {
    bytes: &'a [u8],
    item: PhantomData<T>,
}

impl<'a, T> List<'a, T> {
    pub const EMPTY: Self = Self::new(&[]);

    /// Over bytes that [`Item::put`] wrote.
    pub const fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, item: PhantomData }
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    pub fn is_empty(self) -> bool {
        self.bytes.is_empty()
    }
}

impl<'a, T: Item<'a>> List<'a, T> {
    /// Over bytes from outside; `None` unless they are all whole items.
    pub fn check(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes;
        while !rest.is_empty() {
            T::take(&mut rest)?;
        }
        Some(Self::new(bytes))
    }

    /// Packs `items` into `arena`, replacing what it held.
    pub fn pack(items: impl IntoIterator<Item = T>, arena: &'a mut Vec<u8>) -> Self {
        arena.clear();
        items.into_iter().for_each(|item| item.put(arena));
        Self::new(arena)
    }

    pub fn iter(self) -> impl Iterator<Item = T> {
        let mut rest = self.bytes;
        std::iter::from_fn(move || T::take(&mut rest))
    }
}

impl<'a, T> Item<'a> for List<'a, T> {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        self.bytes.put(out);
    }

    #[inline]
    fn take(input: &mut &'a [u8]) -> Option<Self> {
        Item::take(input).map(Self::new)
    }
}

impl<T> Clone for List<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for List<'_, T> {}

impl<T> PartialEq for List<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.bytes == other.bytes
    }
}

impl<'a, T: Item<'a> + fmt::Debug> fmt::Debug for List<'a, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

/// Declares structs that pack as their fields, in order.
macro_rules! items {
    ($($(#[$meta:meta])* struct $name:ident $(<$life:lifetime>)? {
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $name $(<$life>)? { $($(#[$field_meta])* pub $field: $type,)* }

        impl<'a> $crate::packed::Item<'a> for $name $(<$life>)? {
            #[inline]
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::packed::Item::put(&self.$field, out);)*
            }

            #[inline(always)]
            fn take(input: &mut &'a [u8]) -> Option<Self> {
                Some(Self { $($field: $crate::packed::Item::take(input)?,)* })
            }
        }
    )*};
}

/// Declares an enum that packs as a tag and then its variant's fields.
macro_rules! tagged {
    ($(#[$meta:meta])* enum $name:ident $(<$life:lifetime>)? {
        $($(#[$variant_meta:meta])* $tag:literal => $variant:ident $({ $($field:ident: $type:ty),* })?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $name $(<$life>)? { $($(#[$variant_meta])* $variant $({ $($field: $type),* })?,)* }

        impl<'a> $crate::packed::Item<'a> for $name $(<$life>)? {
            #[inline]
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        out.push($tag);
                        $($($crate::packed::Item::put($field, out);)*)?
                    })*
                }
            }

            #[inline(always)]
            fn take(input: &mut &'a [u8]) -> Option<Self> {
                match *input.split_off_first()? {
                    $($tag => Some(Self::$variant $({
                        $($field: $crate::packed::Item::take(input)?),*
                    })?),)*
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use {items, tagged};
