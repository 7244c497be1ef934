//! Lua's values. They live for as long as the collector cannot run, which is their lifetime.

use std::ffi::c_void;
use std::marker::PhantomData;

use crate::ffi::{self, Raw};

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Nil,
    Boolean(bool),
    /// `cjson.null`, the only userdata.
    Null,
    Number(f64),
    String(Text<'a>),
    Table(Table<'a>),
    Function(Object<'a>),
    Thread(Object<'a>),
}

/// Something on Lua's heap.
#[derive(Clone, Copy)]
pub struct Object<'a>(pub(crate) *mut c_void, PhantomData<&'a ()>);

#[derive(Clone, Copy)]
pub struct Text<'a>(Object<'a>);

#[derive(Clone, Copy)]
pub struct Table<'a>(pub(crate) Object<'a>);

impl<'a> Value<'a> {
    /// # Safety
    /// The bridge gave `raw`, and the collector will not run within `'a`.
    pub(crate) unsafe fn from_raw(raw: Raw) -> Self {
        let object = Object(std::ptr::with_exposed_provenance_mut(raw.bits as usize), PhantomData);
        match raw.tag {
            1 => Self::Boolean(raw.bits as u32 != 0),
            2 => Self::Null,
            3 => Self::Number(f64::from_bits(raw.bits)),
            4 => Self::String(Text(object)),
            5 => Self::Table(Table(object)),
            6 => Self::Function(object),
            8 => Self::Thread(object),
            _ => Self::Nil,
        }
    }

    pub(crate) fn raw(self) -> Raw {
        let (tag, bits) = match self {
            Self::Nil => (0, 0),
            Self::Boolean(flag) => (1, flag.into()),
            Self::Null => (2, 0),
            Self::Number(number) => (3, number.to_bits()),
            Self::String(Text(object)) => (4, object.0 as u64),
            Self::Table(Table(object)) => (5, object.0 as u64),
            Self::Function(object) => (6, object.0 as u64),
            Self::Thread(object) => (8, object.0 as u64),
        };
        Raw { bits, tag }
    }

    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Null => "userdata",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table(_) => "table",
            Self::Function(_) => "function",
            Self::Thread(_) => "thread",
        }
    }

    pub fn is_nil(self) -> bool {
        matches!(self, Self::Nil)
    }

    /// Its bytes, if it is a string.
    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Self::String(text) = self { Some(text.bytes()) } else { None }
    }

    pub fn table(self) -> Option<Table<'a>> {
        if let Self::Table(table) = self { Some(table) } else { None }
    }
}

impl From<f64> for Value<'_> {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<usize> for Value<'_> {
    fn from(number: usize) -> Self {
        Self::Number(number as f64)
    }
}

impl<'a> From<Table<'a>> for Value<'a> {
    fn from(table: Table<'a>) -> Self {
        Self::Table(table)
    }
}

impl<'a> Text<'a> {
    pub fn bytes(self) -> &'a [u8] {
        let start = self.0.0.cast::<u8>();
        // SAFETY: the bridge asserts this layout, and a string never changes.
        unsafe {
            let length = start.add(ffi::STRING_LENGTH).cast::<usize>().read();
            std::slice::from_raw_parts(start.add(ffi::STRING_BYTES), length)
        }
    }

    /// Its bytes from `start` on, as a C string.
    pub(crate) fn c_string(self, start: usize) -> *const u8 {
        self.0.0.cast::<u8>().wrapping_add(ffi::STRING_BYTES + start.min(self.bytes().len()))
    }
}

/// A number as an integer. One that is out of range converts as it does in C on x86-64.
pub fn truncate(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// Processors disagree on the bits of a NaN.
pub(crate) fn double_bits(number: f64) -> u64 {
    if number.is_nan() { 0x7ff8 << 48 } else { number.to_bits() }
}
