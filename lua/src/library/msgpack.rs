//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::{Functions, MAX_DEPTH, array_shape, reserve};
use crate::call::{Call, Fault, Outcome};
use crate::lua::{Lua, Stop};
use crate::value::{Value, double_bits, truncate};

pub(super) const FUNCTIONS: Functions = &[
    ("pack", |_, call| pack(call)),
    ("unpack", |_, call| unpack(call, 0, 0)),
    ("unpack_one", |_, call| unpack(call, 1, call.integer_or(2, 0)?)),
    ("unpack_limit", |_, call| unpack(call, call.integer(2)?, call.integer_or(3, 0)?)),
];

/// A table that lies deeper is packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

fn pack<'a>(call: &mut Call<'a>) -> Outcome<'a> {
    if call.count == 0 {
        return Err("bad argument #0 to 'pack' (MessagePack pack needs input.)".into());
    }
    let mut out = Vec::new();
    call.arguments().try_for_each(|value| write(call.lua, value, 0, &mut out))?;
    call.give_string(out)
}

fn write<'a>(lua: Lua<'a>, value: Value<'a>, depth: usize, out: &mut Vec<u8>) -> Result<(), Stop> {
    reserve(lua, out, value.bytes().map_or(0, <[u8]>::len))?;
    match value {
        Value::Boolean(flag) => out.push(0xc2 + u8::from(flag)),
        Value::Number(number) => write_number(number, out),
        Value::String(text) => {
            match text.bytes().len() {
                length @ 32..256 => out.extend([0xd9, length as u8]),
                length => write_length(length, (0xa0, 32), 0xda, out),
            }
            out.extend_from_slice(text.bytes());
        }
        Value::Table(table) if depth < MAX_PACKED_DEPTH => match array_shape(lua, table) {
            Some((highest, count)) if highest == count => {
                write_length(count, (0x90, 16), 0xdc, out);
                lua.items(table).try_for_each(|item| write(lua, item, depth + 1, out))?;
            }
            _ => {
                write_length(lua.pairs(table).count(), (0x80, 16), 0xde, out);
                let mut parts = lua.pairs(table).flat_map(<[_; 2]>::from);
                parts.try_for_each(|part| write(lua, part, depth + 1, out))?;
            }
        },
        _ => out.push(NIL),
    }
    Ok(())
}

/// A length goes in the low bits of a short tag, or else after the long tag or the next.
fn write_length(length: usize, (short, limit): (u8, usize), long: u8, out: &mut Vec<u8>) {
    match length {
        _ if length < limit => out.push(short | length as u8),
        ..0x1_0000 => write_tagged(long, length as u64, 2, out),
        _ => write_tagged(long + 1, length as u64, 4, out),
    }
}

fn write_number(number: f64, out: &mut Vec<u8>) {
    let integer = truncate(number);
    if integer as f64 != number {
        return match number as f32 {
            short if f64::from(short) == number => {
                write_tagged(0xca, short.to_bits().into(), 4, out)
            }
            _ => write_tagged(0xcb, double_bits(number), 8, out),
        };
    }
    let (first_tag, bits) = match integer {
        -32..128 => return out.push(integer as u8),
        128.. => (0xcc, 64 - integer.leading_zeros()),
        _ => (0xd0, 65 - integer.leading_ones()),
    };
    let bytes = bits.div_ceil(8).next_power_of_two();
    write_tagged(first_tag + bytes.ilog2() as u8, integer as u64, bytes as usize, out);
}

fn write_tagged(tag: u8, bits: u64, bytes: usize, out: &mut Vec<u8>) {
    out.push(tag);
    out.extend_from_slice(&bits.to_be_bytes()[8 - bytes..]);
}

/// With a limit or an offset, the first result is the next offset, or -1 at the end.
fn unpack<'a>(call: &mut Call<'a>, limit: i64, offset: i64) -> Outcome<'a> {
    let input = call.text(1)?.bytes();
    let length = input.len();
    if limit < 0 || offset < 0 {
        let text = format!("offset of {offset} and limit of {length}.");
        return Err(format!("Invalid request to unpack with {text}").into());
    }
    let Some(rest) = input.get(offset as usize..) else {
        return Err(format!("Start offset {offset} greater than input length {length}.").into());
    };
    let mut reader = Reader { lua: call.lua, rest };
    if (limit, offset) == (0, 0) {
        while !reader.rest.is_empty() {
            call.give(reader.value(0)?)?;
        }
        return Ok(());
    }
    let mut values = Vec::new();
    while !reader.rest.is_empty() && values.len() < limit.min(u16::MAX.into()) as usize {
        values.push(reader.value(0)?);
    }
    call.give(if reader.rest.is_empty() { -1.0 } else { (length - reader.rest.len()) as f64 })?;
    values.into_iter().try_for_each(|value| call.give(value))
}

struct Reader<'a> {
    lua: Lua<'a>,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, bytes: usize) -> Outcome<'a, &'a [u8]> {
        self.rest.split_off(..bytes).ok_or_else(|| "Missing bytes in input.".into())
    }

    fn unsigned(&mut self, bytes: usize) -> Outcome<'a, u64> {
        Ok(self.take(bytes)?.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Outcome<'a, Value<'a>> {
        self.lua.spend(4)?;
        let tag = self.unsigned(1)? as u8;
        let length = match tag {
            0x80..=0x9f => u64::from(tag & 0xf),
            0xa0..=0xbf => u64::from(tag & 0x1f),
            0xd9 => self.unsigned(1)?,
            0xda | 0xdc | 0xde => self.unsigned(2)?,
            0xdb | 0xdd | 0xdf => self.unsigned(4)?,
            _ => return self.scalar(tag),
        } as usize;
        match tag {
            0xa0..=0xbf | 0xd9..=0xdb => Ok(self.lua.string(self.take(length)?)?),
            _ if depth == MAX_DEPTH => Err("Input is nested too deeply.".into()),
            0x90..=0x9f | 0xdc | 0xdd => {
                let array = self.lua.table(length.min(self.rest.len()))?;
                for index in 1..=length {
                    self.lua.set(array, index, self.value(depth + 1)?)?;
                }
                Ok(array.into())
            }
            _ => {
                let map = self.lua.table(0)?;
                for _ in 0..length {
                    let key = checked_key(self.value(depth + 1)?)?;
                    self.lua.set(map, key, self.value(depth + 1)?)?;
                }
                Ok(map.into())
            }
        }
    }

    fn scalar(&mut self, tag: u8) -> Outcome<'a, Value<'a>> {
        let bytes = 1 << (tag & 3);
        Ok(Value::Number(match tag {
            NIL => return Ok(Value::Nil),
            0xc2 | 0xc3 => return Ok(Value::Boolean(tag == 0xc3)),
            ..0x80 | 0xe0.. => (tag as i8).into(),
            0xca => f32::from_bits(self.unsigned(4)? as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)?),
            0xcc..=0xcf => self.unsigned(bytes)? as i64 as f64,
            0xd0..=0xd3 => {
                let unused = 64 - 8 * bytes;
                ((self.unsigned(bytes)? << unused) as i64 >> unused) as f64
            }
            _ => return Err("Bad data format in input.".into()),
        }))
    }
}

fn checked_key(key: Value<'_>) -> Result<Value<'_>, Fault<'_>> {
    match key {
        Value::Nil => Err("table index is nil".into()),
        Value::Number(number) if number.is_nan() => Err("table index is NaN".into()),
        _ => Ok(key),
    }
}
