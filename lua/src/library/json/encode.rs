//! From a value to JSON.

use super::Settings;
use crate::call::{Call, Fault, Outcome};
use crate::library::{MAX_DEPTH, array_shape, reserve};
use crate::lua::{Lua, Stop};
use crate::value::{Table, Value};

pub(super) fn encode<'a>(settings: &Settings, call: &mut Call<'a>) -> Outcome<'a> {
    let mut encoder = Encoder { lua: call.lua, settings, out: Vec::with_capacity(128) };
    encoder.value(call.argument(1), 0)?;
    call.give_string(encoder.out)
}

struct Encoder<'a, 's> {
    lua: Lua<'a>,
    settings: &'s Settings,
    out: Vec<u8>,
}

#[cold]
fn refuse<'a>(value: Value<'a>, reason: &str) -> Fault<'a> {
    format!("Cannot serialise {}: {reason}", value.type_name()).into()
}

impl<'a> Encoder<'a, '_> {
    fn value(&mut self, value: Value<'a>, depth: usize) -> Outcome<'a> {
        reserve(self.lua, &self.out, 0)?;
        match value {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(true) => self.out.extend(b"true"),
            Value::Boolean(false) => self.out.extend(b"false"),
            Value::Number(number) => self.number(number)?,
            Value::String(text) => self.string(text.bytes())?,
            Value::Table(table) => self.table(table, depth + 1)?,
            Value::Function(_) | Value::Thread(_) => {
                return Err(refuse(value, "type not supported"));
            }
        }
        Ok(())
    }

    fn number(&mut self, number: f64) -> Outcome<'a> {
        let Settings { digits, encodes_invalid_numbers, invalid_numbers_are_null, .. } =
            *self.settings;
        if !number.is_finite() && invalid_numbers_are_null {
            self.out.extend(b"null");
        } else if number.is_finite() || encodes_invalid_numbers {
            self.lua.write_number(number, digits as u8, &mut self.out);
        } else {
            return Err(refuse(number.into(), "must not be NaN or Inf"));
        }
        Ok(())
    }

    fn string(&mut self, mut text: &[u8]) -> Result<(), Stop> {
        const HEX: &[u8; 16] = b"0123456789abcdef";
        self.lua.spend(text.len() / 4)?;
        self.out.push(b'"');
        loop {
            let plain = text.iter().position(|it| it.is_ascii_control() || b"\"\\/".contains(it));
            let (plain, rest) = text.split_at(plain.unwrap_or(text.len()));
            reserve(self.lua, &self.out, plain.len())?;
            self.out.extend_from_slice(plain);
            let Some((&byte, rest)) = rest.split_first() else { break };
            let digit = |nibble: u8| HEX[usize::from(nibble)];
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8..=10 | 12 | 13 => self.out.extend([b'\\', b"btn fr"[usize::from(byte - 8)]]),
                _ => self.out.extend([b'\\', b'u', b'0', b'0', digit(byte >> 4), digit(byte & 15)]),
            }
            text = rest;
        }
        self.out.push(b'"');
        Ok(())
    }

    fn table(&mut self, table: Table<'a>, depth: usize) -> Outcome<'a> {
        if depth > self.settings.encode_depth.min(MAX_DEPTH) {
            return Err(format!("Cannot serialise, excessive nesting ({depth})").into());
        }
        let length = self.array_length(table)?;
        if length > 0 {
            for index in 1..=length {
                self.out.push(if index == 1 { b'[' } else { b',' });
                self.value(self.lua.get(table, index), depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        for (index, (key, value)) in self.lua.pairs(table).enumerate() {
            self.out.extend((index > 0).then_some(b','));
            self.key(key)?;
            self.value(value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    /// Gives 0 for a table that is to be an object.
    fn array_length(&self, table: Table<'a>) -> Outcome<'a, usize> {
        let Settings { converts_sparse_arrays, sparse_ratio, safe_length, .. } = *self.settings;
        let (length, items) = array_shape(self.lua, table).unwrap_or_default();
        match sparse_ratio > 0 && length > safe_length.max(items * sparse_ratio) {
            false => Ok(length),
            true if converts_sparse_arrays => Ok(0),
            true => Err(refuse(table.into(), "excessively sparse array")),
        }
    }

    fn key(&mut self, key: Value<'a>) -> Outcome<'a> {
        match key {
            Value::String(text) => self.string(text.bytes())?,
            Value::Number(number) => {
                self.out.push(b'"');
                self.number(number)?;
                self.out.push(b'"');
            }
            _ => return Err(refuse(key, "table key must be a number or string")),
        }
        self.out.push(b':');
        Ok(())
    }
}
