//! A call from Lua to a function in Rust.

use std::ffi::{c_int, c_uint, c_void};
use std::marker::PhantomData;

use crate::ffi::{self, Shared, State};
use crate::library::{self, Libraries};
use crate::lua::{Lua, Stop};
use crate::value::{Text, Value, truncate};

/// As many as Lua lets a function in C return.
const MAX_RESULTS: c_int = 8000;

/// What gives scripts the functions of [`Lua::host_function`].
pub trait Host {
    fn call<'a>(&mut self, id: u8, call: &mut Call<'a>) -> Outcome<'a>;
}

pub type Outcome<'a, T = ()> = Result<T, Fault<'a>>;

/// Why a function does not return. Lua can catch all but the first.
pub enum Fault<'a> {
    Stop(Stop),
    Value(Value<'a>),
    /// It gets the script's line in front.
    Message(String),
    /// The same for an argument, counted from 1.
    Argument(usize, String),
}

impl From<Stop> for Fault<'_> {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

impl From<String> for Fault<'_> {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

impl From<&str> for Fault<'_> {
    fn from(message: &str) -> Self {
        Self::Message(message.into())
    }
}

/// Its arguments are counted from 1.
pub struct Call<'a> {
    pub lua: Lua<'a>,
    /// How many arguments it has.
    pub count: usize,
    results: c_int,
}

impl<'a> Call<'a> {
    pub fn argument(&self, place: usize) -> Value<'a> {
        if place <= self.count { self.lua.peek(place as i32) } else { Value::Nil }
    }

    pub fn arguments(&self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        let lua = self.lua;
        (1..=self.count).map(move |place| lua.peek(place as i32))
    }

    pub fn number(&self, place: usize) -> Outcome<'a, f64> {
        self.lua.to_number(self.argument(place)).ok_or_else(|| self.mistyped(place, "number"))
    }

    pub fn integer(&self, place: usize) -> Outcome<'a, i64> {
        self.number(place).map(truncate)
    }

    pub fn integer_or(&self, place: usize, default: i64) -> Outcome<'a, i64> {
        if self.argument(place).is_nil() { Ok(default) } else { self.integer(place) }
    }

    pub fn text(&self, place: usize) -> Outcome<'a, Text<'a>> {
        self.lua.to_text(self.argument(place)).ok_or_else(|| self.mistyped(place, "string"))
    }

    fn mistyped(&self, place: usize, expected: &str) -> Fault<'a> {
        let found = if place <= self.count { self.argument(place).type_name() } else { "no value" };
        Fault::Argument(place, format!("{expected} expected, got {found}"))
    }

    /// Adds a result.
    pub fn give(&mut self, value: impl Into<Value<'a>>) -> Outcome<'a> {
        if self.results == MAX_RESULTS {
            return Err("stack overflow (too many results)".into());
        }
        self.results += 1;
        Ok(self.lua.push(value)?)
    }

    pub fn give_string(&mut self, bytes: impl AsRef<[u8]>) -> Outcome<'a> {
        self.give(self.lua.string(bytes)?)
    }
}

/// What the bridge hands back to [`dispatch`].
pub(crate) struct Context<'h> {
    pub shared: *mut Shared,
    pub host: &'h mut dyn Host,
    pub libraries: &'h mut Libraries,
}

/// # Safety
/// `context` is a [`Context`] that nothing else uses meanwhile, and `state` is in a native function.
pub(crate) unsafe extern "C" fn dispatch(
    context: *mut c_void,
    state: State,
    id: c_uint,
    arguments: c_int,
) -> c_int {
    // SAFETY: the caller's promise. No function in Rust calls Lua, so these do not nest.
    let Context { shared, host, libraries } = unsafe { &mut *context.cast::<Context<'_>>() };
    let lua = Lua { state, shared: *shared, lifetime: PhantomData };
    let mut call = Call { lua, count: arguments as usize, results: 0 };
    let outcome = match u8::try_from(id) {
        Ok(id) => host.call(id, &mut call),
        Err(_) => library::call(libraries, id, &mut call),
    };
    let (code, error) = match outcome {
        Ok(()) => return call.results,
        Err(Fault::Stop(reason)) => (ffi::RAISE, Err(lua.stop(reason))),
        Err(Fault::Value(value)) => (ffi::RAISE, Ok(value)),
        Err(Fault::Message(text)) => (ffi::RAISE_WITH_PLACE, lua.string(text)),
        Err(Fault::Argument(place, text)) => {
            (ffi::RAISE_FOR_FIRST_ARGUMENT + 1 - place.max(1) as c_int, lua.string(text))
        }
    };
    // If this fails the run has stopped, and the bridge looks at that first.
    _ = error.and_then(|error| lua.push(error));
    code
}
