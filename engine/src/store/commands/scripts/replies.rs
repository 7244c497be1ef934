//! Replies as Lua's values, and the other way, by Redis's rules.

use std::borrow::Cow;

use kcensus_codec::resp::{Version, parse_integer};
use kcensus_lua::{Lua, Run, Stop, Table, Value, truncate};

use super::Failure;
use super::interpreter::stopped;
use crate::store::error::excerpt;
use crate::store::reply::{FRAME_BYTES, Reply};

/// A table that lies deeper becomes an error, which also ends cycles.
const MAX_DEPTH: usize = 200;
/// Of a script's own text in an error. A byte of it that is not UTF-8 becomes three.
pub(super) const MAX_ERROR_BYTES: usize = 48 << 10;
const VALUE_STEPS: usize = 8;

/// A table of one field.
pub(super) fn wrap<'a>(
    lua: Lua<'a>,
    name: &str,
    value: impl Into<Value<'a>>,
) -> Result<Value<'a>, Stop> {
    let table = lua.table(0)?;
    lua.set_field(table, name, value).map(|()| table.into())
}

pub(super) fn error_table(lua: Lua<'_>, text: impl AsRef<[u8]>) -> Result<Value<'_>, Stop> {
    wrap(lua, "err", lua.string(text)?)
}

/// A value in a message.
pub(super) fn describe<'a>(lua: Lua<'a>, value: Value<'a>) -> Cow<'a, str> {
    match (value, lua.to_text(value)) {
        (_, Some(text)) => excerpt(text.bytes(), MAX_ERROR_BYTES / 3),
        (Value::Boolean(flag), _) => flag.to_string().into(),
        _ => value.type_name().into(),
    }
}

/// Takes a reply that an op wrote off the start of `input`.
pub(super) fn read<'a>(lua: Lua<'a>, input: &mut &[u8]) -> Result<Value<'a>, Stop> {
    lua.spend(VALUE_STEPS)?;
    let line = memchr::memchr(b'\n', input).and_then(|end| input.split_off(..=end));
    let Some([kind, line @ .., _, _]) = line else { return Ok(Value::Nil) };
    let number = parse_integer(line).unwrap_or(0);
    let count = (number as usize).min(input.len());
    match kind {
        b'+' => wrap(lua, "ok", lua.string(line)?),
        b'-' => error_table(lua, line),
        b':' => Ok(Value::Number(number as f64)),
        b'#' => Ok(Value::Boolean(line == b"t")),
        b',' => wrap(lua, "double", lua.to_number(lua.string(line)?).unwrap_or(f64::NAN)),
        b'$' | b'*' if number < 0 => Ok(Value::Boolean(false)),
        b'$' => {
            let string = lua.string(&input[..count]);
            *input = input.get(count + 2..).unwrap_or_default();
            string
        }
        b'*' => {
            let array = lua.table(count)?;
            (1..=count).try_for_each(|index| lua.set(array, index, read(lua, input)?))?;
            Ok(array.into())
        }
        b'%' | b'~' => {
            let table = lua.table(0)?;
            for _ in 0..count {
                let key = read(lua, input)?;
                let value = if *kind == b'%' { read(lua, input)? } else { Value::Boolean(true) };
                lua.set(table, key, value)?;
            }
            wrap(lua, if *kind == b'%' { "map" } else { "set" }, table)
        }
        _ => Ok(Value::Nil),
    }
}

/// Writes the error that a program of this name left on the stack.
pub(super) fn write_error(
    run: &Run<'_>,
    name: &[u8],
    reply: &mut Reply<'_>,
) -> Result<(), Failure> {
    let mut text = error_text(run.lua());
    if let Some((source, line)) = run.error_place() {
        text += &format!(" script: {}, on {source}:{line}.", excerpt(name, 1024));
    }
    reply.spend(text.len())?;
    reply.error(&text);
    Ok(())
}

/// Of the error on the stack, from its code on.
pub(super) fn error_text(lua: Lua<'_>) -> String {
    match lua.peek(-1) {
        Value::Table(table) => match lua.field(table, "err") {
            text @ (Value::String(_) | Value::Number(_)) => describe(lua, text).into(),
            _ => "ERR unknown error".into(),
        },
        other => format!("ERR {}", describe(lua, other)),
    }
}

/// Writes a script's result. `version` is the one that the script has chosen for its own calls.
pub(super) fn write<'a>(
    lua: Lua<'a>,
    value: Value<'a>,
    version: Version,
    reply: &mut Reply<'_>,
) -> Result<(), Failure> {
    Encoder { lua, version, reply }.value(value, 0)
}

struct Encoder<'a, 'r, 'o> {
    lua: Lua<'a>,
    version: Version,
    reply: &'r mut Reply<'o>,
}

impl<'a> Encoder<'a, '_, '_> {
    fn pay(&mut self, bytes: usize) -> Result<(), Failure> {
        self.lua.spend(VALUE_STEPS).map_err(stopped)?;
        Ok(self.reply.spend(bytes)?)
    }

    fn is_resp3(&self) -> bool {
        self.reply.version() == Version::Resp3
    }

    fn value(&mut self, value: Value<'a>, depth: usize) -> Result<(), Failure> {
        self.pay(2 * FRAME_BYTES + value.bytes().map_or(0, <[u8]>::len))?;
        match value {
            Value::String(text) => self.reply.bulk(text.bytes()),
            Value::Number(number) => self.reply.integer(truncate(number)),
            Value::Boolean(false) if self.version == Version::Resp2 => self.reply.null(),
            Value::Boolean(flag) if self.version == Version::Resp3 && self.is_resp3() => {
                self.reply.raw(if flag { b"#t\r\n" } else { b"#f\r\n" });
            }
            Value::Boolean(flag) => self.reply.flag(flag),
            Value::Table(_) if depth == MAX_DEPTH => {
                self.reply.error("ERR reached lua stack limit")
            }
            Value::Table(table) if !self.scalar(table)? => self.aggregate(table, depth + 1)?,
            Value::Table(_) => {}
            _ => self.reply.null(),
        }
        Ok(())
    }

    /// Writes a table that stands for an error, a status or a scalar of RESP3. Returns whether it does.
    fn scalar(&mut self, table: Table<'a>) -> Result<bool, Failure> {
        let lua = self.lua;
        let string = |table, name| lua.field(table, name).bytes();
        if let Some(text) = string(table, "err") {
            self.line(b'-', text)?;
        } else if let Some(text) = string(table, "ok") {
            self.line(b'+', text)?;
        } else if let Value::Number(number) = lua.field(table, "double") {
            let mut digits = Vec::new();
            lua.write_number(number, 17, &mut digits);
            self.line(b',', &digits)?;
        } else if let Some(digits) = string(table, "big_number") {
            self.line(b'(', digits)?;
        } else if let Some(parts) = lua.field(table, "verbatim_string").table()
            && let Some((format, text)) = string(parts, "format").zip(string(parts, "string"))
        {
            self.pay(text.len())?;
            if self.is_resp3() {
                let format: Vec<_> = format.iter().chain(b"   ").take(3).copied().collect();
                let head = format!("={}\r\n", 4 + text.len());
                [head.as_bytes(), &format, b":", text, b"\r\n"]
                    .iter()
                    .for_each(|it| self.reply.raw(it));
            } else {
                self.reply.bulk(text);
            }
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// A kind of line that RESP2 lacks becomes a string there.
    fn line(&mut self, kind: u8, text: &[u8]) -> Result<(), Failure> {
        self.pay(text.len())?;
        let unbroken = |&byte: &u8| if b"\r\n".contains(&byte) { b' ' } else { byte };
        let text: smallvec::SmallVec<[u8; 64]> = text.iter().map(unbroken).collect();
        if self.is_resp3() || b"+-".contains(&kind) {
            [&[kind][..], &text, b"\r\n"].iter().for_each(|part| self.reply.raw(part));
        } else {
            self.reply.bulk(text);
        }
        Ok(())
    }

    fn aggregate(&mut self, table: Table<'a>, depth: usize) -> Result<(), Failure> {
        let lua = self.lua;
        if let Some(map) = lua.field(table, "map").table() {
            self.reply.map(lua.pairs(map).count());
            lua.pairs(map).flat_map(<[_; 2]>::from).try_for_each(|part| self.value(part, depth))
        } else if let Some(set) = lua.field(table, "set").table() {
            self.reply.set(lua.pairs(set).count());
            lua.pairs(set).try_for_each(|(member, _)| self.value(member, depth))
        } else {
            self.reply.array(lua.items(table).count());
            lua.items(table).try_for_each(|item| self.value(item, depth))
        }
    }
}
