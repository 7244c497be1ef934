//! The libraries that are written in Rust.

mod bit;
mod json;
mod math;
mod msgpack;
mod structs;

use crate::call::{Call, Outcome};
use crate::lua::{Lua, Stop};
use crate::value::{Table, Value};

/// How deep tables may nest in what is encoded or decoded, since each level takes some stack.
const MAX_DEPTH: usize = 500;
/// The longest string that a library builds outside Lua's heap.
const MAX_OUTPUT_BYTES: usize = 64 << 20;

type Function = for<'a> fn(&mut Libraries, &mut Call<'a>) -> Outcome<'a>;
type Functions = &'static [(&'static str, Function)];

const ALL: [(&str, Functions); 5] = [
    ("cjson", json::FUNCTIONS),
    ("math", math::FUNCTIONS),
    ("cmsgpack", msgpack::FUNCTIONS),
    ("bit", bit::FUNCTIONS),
    ("struct", structs::FUNCTIONS),
];

/// What the libraries remember within a run.
pub(crate) struct Libraries {
    random: math::Random,
    json: json::Settings,
}

impl Libraries {
    pub fn new(seed: u64) -> Self {
        Self { random: math::Random(seed), json: json::Settings::default() }
    }
}

/// Adds them to the globals, and freezes every library.
pub(crate) fn open(lua: Lua<'_>) -> Result<(), Stop> {
    let globals = lua.globals()?;
    for (library, (name, functions)) in (1..).zip(ALL) {
        let table = lua.table(0)?;
        for (index, (name, _)) in (0..).zip(functions) {
            lua.set_field(table, name, lua.native(library << 8 | index)?)?;
        }
        add_constants(lua, name, table)?;
        lua.set_field(globals, name, table)?;
    }
    for (name, value) in lua.pairs(globals) {
        if let Some(library) = value.table().filter(|_| name.bytes() != Some(b"_G")) {
            lua.freeze(library, None)?;
        }
    }
    lua.freeze(lua.string_metatable()?, None)
}

fn add_constants<'a>(lua: Lua<'a>, library: &str, table: Table<'a>) -> Result<(), Stop> {
    match library {
        "cjson" => lua.set_field(table, "null", Value::Null),
        "math" => {
            lua.set_field(table, "pi", std::f64::consts::PI)?;
            lua.set_field(table, "huge", f64::INFINITY)
        }
        _ => Ok(()),
    }
}

/// Runs a function that [`open`] made.
pub(crate) fn call<'a>(libraries: &mut Libraries, id: u32, call: &mut Call<'a>) -> Outcome<'a> {
    ALL[(id >> 8) as usize - 1].1[id as u8 as usize].1(libraries, call)
}

/// Pays for some bytes that are about to be appended.
fn reserve(lua: Lua<'_>, out: &[u8], bytes: usize) -> Result<(), Stop> {
    lua.spend(4 + bytes / 8)?;
    if out.len() + bytes > MAX_OUTPUT_BYTES { Err(lua.stop(Stop::Memory)) } else { Ok(()) }
}

/// The highest key of a table and its count of keys, if all are positive integers.
fn array_shape<'a>(lua: Lua<'a>, table: Table<'a>) -> Option<(usize, usize)> {
    lua.pairs(table).try_fold((0, 0), |(highest, count), (key, _)| match key {
        Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
            Some((highest.max(key as usize), count + 1))
        }
        _ => None,
    })
}
