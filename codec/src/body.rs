//! How a frame's body is declared: an rkyv struct of scalars and arenas, viewed in place.

use rkyv::rancor::Fallible;
use rkyv::ser::{Allocator, Writer};
use rkyv::vec::{ArchivedVec, VecResolver};
use rkyv::{Archive, Place, Serialize};

use crate::packed::{Item, List};

/// A field of a body, which can be read back from its archived form without copying an arena.
pub trait Field<'a>: Archive + Sized {
    fn view(archived: &'a Self::Archived) -> Option<Self>;
}

macro_rules! scalars {
    ($($type:ty),*) => {$(
        impl Field<'_> for $type {
            #[inline]
            fn view(archived: &Self::Archived) -> Option<Self> {
                Some((*archived).into())
            }
        }
    )*};
}
scalars!(bool, u8, u16, u32, u64);

impl<T> Archive for List<'_, T> {
    type Archived = ArchivedVec<u8>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_slice(self.bytes(), resolver, out);
    }
}

impl<T, S: Fallible + Allocator + Writer + ?Sized> Serialize<S> for List<'_, T> {
    fn serialize(&self, serializer: &mut S) -> Result<VecResolver, S::Error> {
        ArchivedVec::serialize_from_slice(self.bytes(), serializer)
    }
}

impl<'a, T: Item<'a>> Field<'a> for List<'a, T> {
    fn view(archived: &'a ArchivedVec<u8>) -> Option<Self> {
        Self::check(archived)
    }
}

/// Declares a struct for each kind of frame, and an enum that decodes any of them.
#[macro_export]
macro_rules! bodies {
    ($(#[$enum_meta:meta])* enum $enum:ident;
     $($(#[$meta:meta])* $kind:literal => $name:ident $(<$life:lifetime>)? {
        $($(#[$field_meta:meta])* $field:ident: $type:ty,)*
    })*) => {
        $(
            $(#[$meta])*
            #[derive(Clone, Copy, Debug, PartialEq, rkyv::Archive, rkyv::Serialize)]
            pub struct $name $(<$life>)? { $($(#[$field_meta])* pub $field: $type,)* }

            impl $(<$life>)? $crate::frame::Body for $name $(<$life>)? {
                const KIND: u8 = $kind;
            }
        )*

        $(#[$enum_meta])*
        #[derive(Clone, Copy, PartialEq)]
        pub enum $enum<'a> { $($name($name $(<$life>)?),)* }

        impl<'a> $enum<'a> {
            /// Validates a frame, arenas included.
            pub fn decode(frame: $crate::frame::Frame<'a>) -> Result<Self, $crate::frame::FrameError> {
                use $crate::frame::FrameError;
                match frame.kind {
                    $($kind => {
                        let body = frame.read::<rkyv::Archived<$name $(<$life>)?>>()?;
                        Ok(Self::$name($name {
                            $($field: $crate::body::Field::view(&body.$field)
                                .ok_or(FrameError::Malformed(stringify!($field)))?,)*
                        }))
                    })*
                    kind => Err(FrameError::Kind(kind)),
                }
            }

            pub fn encode(&self, out: &mut Vec<u8>) {
                match self { $(Self::$name(body) => $crate::frame::encode(body, out),)* }
            }
        }

        impl std::fmt::Debug for $enum<'_> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self { $(Self::$name(body) => body.fmt(f),)* }
            }
        }
    };
}

pub(crate) use bodies;
