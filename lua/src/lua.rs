//! Reading and making values, and paying for that. No metamethod runs, and frozen tables give way.

use std::marker::PhantomData;
use std::ptr::null_mut;

use crate::ffi::{self, Raw, Shared, State};
use crate::value::{Table, Text, Value};

/// Why a run ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Steps = 1,
    Memory = 2,
    /// The host has its own reason.
    Host = 3,
}

/// The interpreter, while no Lua code runs. Once the run has stopped, every table looks empty and
/// every change fails.
#[derive(Clone, Copy)]
pub struct Lua<'a> {
    pub(crate) state: State,
    pub(crate) shared: *mut Shared,
    pub(crate) lifetime: PhantomData<&'a ()>,
}

impl<'a> Lua<'a> {
    pub fn check(self) -> Result<(), Stop> {
        // SAFETY: it is this thread's, and nothing holds a reference to it.
        match unsafe { (*self.shared).stopped } {
            0 => Ok(()),
            1 => Err(Stop::Steps),
            2 => Err(Stop::Memory),
            _ => Err(Stop::Host),
        }
    }

    /// Ends the run. Returns the first reason that it was given.
    pub fn stop(self, reason: Stop) -> Stop {
        self.check().err().unwrap_or_else(|| {
            // SAFETY: as in `check`.
            unsafe { (*self.shared).stopped = reason as _ };
            reason
        })
    }

    pub fn steps_left(self) -> u64 {
        // SAFETY: as in `check`.
        unsafe { (*self.shared).steps }.max(0) as u64
    }

    pub fn spend(self, steps: usize) -> Result<(), Stop> {
        let left = self.steps_left().checked_sub(steps as u64);
        // SAFETY: as in `check`.
        unsafe { (*self.shared).steps = left.unwrap_or(0) as i64 };
        left.map_or_else(|| Err(self.stop(Stop::Steps)), |_| self.check())
    }

    /// The value that a function of the bridge writes.
    fn value(self, write: impl FnOnce(&mut Raw)) -> Value<'a> {
        let mut raw = Raw::default();
        write(&mut raw);
        // SAFETY: only a `Run` that is borrowed mutably, or a native that has returned, collects.
        unsafe { Value::from_raw(if self.check().is_ok() { raw } else { Raw::default() }) }
    }

    fn made(self, write: impl FnOnce(&mut Raw)) -> Result<Value<'a>, Stop> {
        let value = self.value(write);
        self.check().map(|()| value)
    }

    fn expect_table(self, value: Value<'a>) -> Result<Table<'a>, Stop> {
        value.table().ok_or_else(|| self.stop(Stop::Host))
    }

    /// A value on the stack: from 1 at the bottom, or from -1 at the top.
    pub fn peek(self, index: i32) -> Value<'a> {
        // SAFETY: the bridge checks the index.
        self.value(|out| unsafe { ffi::kcensus_lua_peek(self.state, index, out) })
    }

    pub fn push(self, value: impl Into<Value<'a>>) -> Result<(), Stop> {
        // SAFETY: the value is alive, and the bridge makes room.
        unsafe { ffi::kcensus_lua_push(self.state, &value.into().raw()) };
        self.check()
    }

    pub fn globals(self) -> Result<Table<'a>, Stop> {
        self.root(0)
    }

    pub(crate) fn string_metatable(self) -> Result<Table<'a>, Stop> {
        self.root(1)
    }

    /// A table for the host, which no script can reach.
    pub fn registry(self) -> Result<Table<'a>, Stop> {
        self.root(2)
    }

    fn root(self, index: usize) -> Result<Table<'a>, Stop> {
        let mut roots = [Raw::default(); 3];
        // SAFETY: it writes three values.
        unsafe { ffi::kcensus_lua_roots(self.state, &mut roots) };
        self.expect_table(self.value(|out| *out = roots[index]))
    }

    pub fn string(self, bytes: impl AsRef<[u8]>) -> Result<Value<'a>, Stop> {
        let bytes = bytes.as_ref();
        // SAFETY: it copies that many bytes.
        self.made(|out| unsafe {
            ffi::kcensus_lua_string(self.state, bytes.as_ptr(), bytes.len(), out)
        })
    }

    /// An empty table, which expects about this many items in its array.
    pub fn table(self, items: usize) -> Result<Table<'a>, Stop> {
        let items = items.try_into().unwrap_or(u16::MAX);
        // SAFETY: no table of that size is too large for Lua.
        self.expect_table(
            self.value(|out| unsafe { ffi::kcensus_lua_table(self.state, items, out) }),
        )
    }

    /// A function that calls the [`crate::Host`] with this id.
    pub fn host_function(self, id: u8) -> Result<Value<'a>, Stop> {
        self.native(id.into())
    }

    pub(crate) fn native(self, id: u32) -> Result<Value<'a>, Stop> {
        // SAFETY: any id will do.
        self.made(|out| unsafe { ffi::kcensus_lua_native(self.state, id, out) })
    }

    pub fn get(self, table: Table<'a>, key: impl Into<Value<'a>>) -> Value<'a> {
        // SAFETY: both are alive.
        self.value(|out| unsafe { ffi::kcensus_lua_get(table.0.0, &key.into().raw(), out) })
    }

    pub fn field(self, table: Table<'a>, name: impl AsRef<[u8]>) -> Value<'a> {
        self.string(name).map_or(Value::Nil, |name| self.get(table, name))
    }

    /// Does nothing if the key is nil or NaN.
    pub fn set(
        self,
        table: Table<'a>,
        key: impl Into<Value<'a>>,
        value: impl Into<Value<'a>>,
    ) -> Result<(), Stop> {
        match key.into() {
            Value::Nil => {}
            Value::Number(number) if number.is_nan() => {}
            // SAFETY: all are alive, and Lua takes the key.
            key => unsafe {
                ffi::kcensus_lua_set(self.state, table.0.0, &key.raw(), &value.into().raw());
            },
        }
        self.spend(2)
    }

    pub fn set_field(
        self,
        table: Table<'a>,
        name: impl AsRef<[u8]>,
        value: impl Into<Value<'a>>,
    ) -> Result<(), Stop> {
        self.set(table, self.string(name)?, value)
    }

    /// A table's keys and values, in the order of `pairs`.
    pub fn pairs(self, table: Table<'a>) -> impl Iterator<Item = (Value<'a>, Value<'a>)> {
        let mut slot = 0;
        std::iter::from_fn(move || {
            let mut pair = [Raw::default(); 2];
            // SAFETY: the bridge checks the slot against the table as it is now.
            slot = unsafe { ffi::kcensus_lua_next(table.0.0, slot, &mut pair) };
            let [key, value] = pair.map(|raw| self.value(|out| *out = raw));
            (!value.is_nil()).then_some((key, value))
        })
    }

    /// A table's values from 1 on, up to the first nil.
    pub fn items(self, table: Table<'a>) -> impl Iterator<Item = Value<'a>> {
        let items = (1usize..).map(move |index| self.get(table, index));
        items.take_while(move |item| !item.is_nil() && self.spend(1).is_ok())
    }

    /// Lets no script change a table, or the metatable that this gives it.
    pub fn freeze(self, table: Table<'a>, metatable: Option<Table<'a>>) -> Result<(), Stop> {
        let pointer = metatable.map_or(null_mut(), |it| it.0.0);
        // SAFETY: both are alive.
        unsafe { ffi::kcensus_lua_freeze(self.state, table.0.0, pointer) };
        metatable.map_or(self.check(), |metatable| self.freeze(metatable, None))
    }

    /// Appends a number as C's `%.*g` does, with at most 17 digits.
    pub fn write_number(self, number: f64, digits: u8, out: &mut Vec<u8>) {
        let mut text = [0; 32];
        // SAFETY: it writes at most 32 bytes.
        let length =
            unsafe { ffi::kcensus_lua_write_number(&mut text, number, digits.min(17).into()) };
        out.extend_from_slice(&text[..length as usize]);
    }

    /// The number that starts at a place in a string, as C's `strtod` reads it, and its length.
    pub(crate) fn read_number(self, text: Text<'a>, start: usize) -> (f64, usize) {
        let mut number = 0.0;
        // SAFETY: the string ends in a zero.
        let length = unsafe { ffi::kcensus_lua_read_number(text.c_string(start), &mut number) };
        (number, length)
    }

    /// A number, or a string that reads as one.
    pub fn to_number(self, value: Value<'a>) -> Option<f64> {
        match value {
            Value::Number(number) => Some(number),
            Value::String(text) => {
                let mut number = 0.0;
                // SAFETY: the string ends in a zero.
                let is_number =
                    unsafe { ffi::kcensus_lua_to_number(text.c_string(0), &mut number) };
                (is_number != 0).then_some(number)
            }
            _ => None,
        }
    }

    /// A string, or a number as Lua writes it.
    pub fn to_text(self, value: Value<'a>) -> Option<Text<'a>> {
        match value {
            Value::String(text) => Some(text),
            Value::Number(number) => {
                let mut digits = Vec::new();
                self.write_number(number, 14, &mut digits);
                self.to_text(self.string(digits).ok()?)
            }
            _ => None,
        }
    }
}
