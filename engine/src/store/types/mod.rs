//! The types of value. Each is one module that implements [`ValueType`], and one line at the end of
//! this file. Nothing else in the store tells them apart, but for its shortcuts for small strings.

mod collection;
mod hash;
pub(super) mod interchange;
mod list;
mod set;
mod sorted_set;
pub(super) mod stream;
mod string;

use std::fmt::Debug;

pub(super) use collection::{Collection, Items, Kind};
pub(super) use hash::{FIELD_WEIGHT, Fields, Hash};
pub(super) use list::{Deque, Elements, Listed};
pub(super) use set::{Members, Set, Unique};
pub(super) use sorted_set::{Score, Scored, Scores, SortedSet};
pub(super) use stream::Stream;
pub(super) use string::{BLOCK_BYTES, Text, short_digest};

use super::encoding::Operand;
use super::error::{Refusal, WRONG_TYPE};
use super::state::Entry;

/// A shard or value that weighs no more than this is one run of bytes, searched from its start.
pub(super) const FLAT_WEIGHT: usize = 8 << 10;

/// A value that can be changed in place, at a cost that does not grow with its size. A small one is
/// kept in its saved form between commands, so commands read either through a `View`.
pub(crate) trait ValueType: Clone + Debug + Default {
    /// As `TYPE` gives it.
    const NAME: &str;

    type View<'a>: Copy + Debug;

    fn view(&self) -> Self::View<'_>;

    fn copy(view: Self::View<'_>) -> Self;

    /// Kept up as the value changes.
    fn measure(&self) -> Measure;

    /// The same, worked out from its parts. It may not depend on their order or form.
    fn measure_view(view: Self::View<'_>) -> Measure;

    /// The measure's weight, without the work of its digest.
    fn weigh(view: Self::View<'_>) -> usize;

    /// Whether it is too empty to have a key.
    fn is_void(&self) -> bool;

    /// The length of its saved form, at a cost that does not grow with it.
    fn saved_bytes(view: Self::View<'_>) -> usize;

    /// Appends what its saved form has before the parts.
    #[inline]
    fn write_head(_view: Self::View<'_>, _out: &mut Vec<u8>) {}

    /// The rest of its saved form, in at least one part, from one of them on.
    fn parts<'a>(view: Self::View<'a>, from: Resume<'_>) -> impl Iterator<Item = Part<'a>>;

    /// Views a saved form, in place and unchecked.
    fn view_saved(bytes: &[u8]) -> Self::View<'_>;

    /// Whether a view of saved bytes is one that [`Self::parts`] could have made.
    fn is_well_formed(view: Self::View<'_>) -> bool;

    /// Calls `visit` with values of about `bytes` each that, rebuilt in turn, make this saved one.
    fn divide<'a>(view: Self::View<'a>, _bytes: usize, visit: &mut dyn FnMut(Self::View<'a>)) {
        visit(view);
    }

    /// Calls `send` with Redis commands that give `key` this value, and do no harm if repeated, if need
    /// be by deleting the key first.
    fn rebuild(view: Self::View<'_>, key: &[u8], send: &mut dyn FnMut(&[&[u8]]));
}

/// Some of a value's saved form: its name and its body as two strings, or with no name the bare body.
#[derive(Clone, Copy)]
pub(crate) struct Part<'a> {
    pub name: Option<&'a [u8]>,
    pub body: &'a [u8],
}

impl Part<'_> {
    /// Appends what comes before the body.
    #[inline]
    pub fn write_head(self, out: &mut Vec<u8>) {
        self.name.inspect(|name| (*name, self.body.len() as u64).write(out));
    }
}

/// Which of a value's parts to start from, told in two ways. The default is the first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Resume<'a> {
    pub name: Option<&'a [u8]>,
    /// The length of the bodies before it.
    pub offset: usize,
}

/// A value's weight and digest. Both are sums over its parts.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Measure {
    pub weight: usize,
    pub digest: u64,
}

impl Measure {
    fn plus(self, other: Self) -> Self {
        Self { weight: self.weight + other.weight, digest: self.digest.wrapping_add(other.digest) }
    }

    fn minus(self, other: Self) -> Self {
        Self { weight: self.weight - other.weight, digest: self.digest.wrapping_sub(other.digest) }
    }
}

/// Ties a type to its variant of [`Value`] and of [`Content`].
pub(super) trait Variant: ValueType {
    /// A key's value, which must be of this type if it is there.
    fn of(entry: Option<Entry<'_>>) -> Result<Option<Self::View<'_>>, Refusal>;

    fn of_content(content: &mut Content) -> Option<&mut Self>;

    fn into_content(self) -> Content;
}

macro_rules! value_types {
    ($($tag:literal => $variant:ident($type:ident),)*) => {
        /// A view of a value of any type. Saved, it is its type's tag and then a string.
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum Value<'a> {
            $($variant(<$type as ValueType>::View<'a>),)*
        }

        /// A value of any type.
        #[derive(Clone, Debug)]
        pub(super) enum Content {
            $($variant($type),)*
        }

        impl<'a> Value<'a> {
            pub(super) fn type_name(self) -> &'static str {
                match self { $(Self::$variant(_) => $type::NAME,)* }
            }

            pub(super) fn copy(self) -> Content {
                match self { $(Self::$variant(view) => Content::$variant($type::copy(view)),)* }
            }

            #[inline]
            pub(super) fn measure(self) -> Measure {
                match self { $(Self::$variant(view) => $type::measure_view(view),)* }
            }

            #[inline]
            pub(super) fn weight(self) -> usize {
                match self { $(Self::$variant(view) => $type::weigh(view),)* }
            }

            pub(super) fn is_well_formed(self) -> bool {
                match self { $(Self::$variant(view) => $type::is_well_formed(view),)* }
            }

            /// Appends what comes before the parts.
            #[inline]
            pub(super) fn write_head(self, out: &mut Vec<u8>) {
                let (tag, bytes) = match self {
                    $(Self::$variant(view) => ($tag, $type::saved_bytes(view)),)*
                };
                out.push(tag);
                (bytes as u64).write(out);
                match self { $(Self::$variant(view) => $type::write_head(view, out),)* }
            }

            pub(super) fn parts<'s>(
                self,
                from: Resume<'s>,
            ) -> Box<dyn Iterator<Item = Part<'a>> + 's>
            where
                'a: 's,
            {
                match self { $(Self::$variant(view) => Box::new($type::parts(view, from)),)* }
            }

            pub(super) fn divide(self, bytes: usize, visit: &mut dyn FnMut(Self)) {
                match self {
                    $(Self::$variant(view) => {
                        $type::divide(view, bytes, &mut |view| visit(Self::$variant(view)))
                    })*
                }
            }

            pub(super) fn rebuild(self, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
                match self { $(Self::$variant(view) => $type::rebuild(view, key, send),)* }
            }
        }

        impl<'a> Operand<'a> for Value<'a> {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                self.write_head(out);
                let write = |part: Part<'_>| {
                    part.write_head(out);
                    out.extend_from_slice(part.body);
                };
                let from = Resume::default();
                match *self { $(Self::$variant(view) => $type::parts(view, from).for_each(write),)* }
            }

            #[inline]
            fn read(input: &mut &'a [u8]) -> Option<Self> {
                match (*input.split_off_first()?, Operand::read(input)?) {
                    $(($tag, bytes) => Some(Self::$variant($type::view_saved(bytes))),)*
                    _ => None,
                }
            }
        }

        impl Content {
            pub fn view(&self) -> Value<'_> {
                match self { $(Self::$variant(value) => Value::$variant(value.view()),)* }
            }

            pub fn measure(&self) -> Measure {
                match self { $(Self::$variant(value) => value.measure(),)* }
            }
        }

        $(impl Variant for $type {
            #[inline]
            fn of(entry: Option<Entry<'_>>) -> Result<Option<Self::View<'_>>, Refusal> {
                match entry.map(|entry| entry.value) {
                    None => Ok(None),
                    Some(Value::$variant(view)) => Ok(Some(view)),
                    Some(_) => Err(WRONG_TYPE),
                }
            }

            fn of_content(content: &mut Content) -> Option<&mut Self> {
                if let Content::$variant(value) = content { Some(value) } else { None }
            }

            fn into_content(self) -> Content {
                Content::$variant(self)
            }
        })*
    };
}

// The tags are stored data.
value_types! {
    0 => String(Text),
    1 => Hash(Hash),
    2 => List(Deque),
    3 => Set(Set),
    4 => SortedSet(SortedSet),
    5 => Stream(Stream),
}
