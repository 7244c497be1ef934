//! `cjson`, with the replies and errors of Lua CJSON 2.1.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use super::{Functions, MAX_DEPTH};
use crate::call::{Call, Fault, Outcome};
use crate::value::Value;

pub(super) const FUNCTIONS: Functions = &[
    ("encode", |it, call| only_argument(call).and_then(|()| encode::encode(&it.json, call))),
    ("decode", |it, call| only_argument(call).and_then(|()| decode::decode(&it.json, call))),
    ("encode_max_depth", |it, call| number(call, 1, 1..=LARGEST, &mut it.json.encode_depth)),
    ("decode_max_depth", |it, call| number(call, 1, 1..=LARGEST, &mut it.json.decode_depth)),
    ("encode_number_precision", |it, call| number(call, 1, 1..=14, &mut it.json.digits)),
    ("encode_keep_buffer", |it, call| switch(call, &mut it.json.keeps_buffer)),
    ("decode_invalid_numbers", |it, call| switch(call, &mut it.json.decodes_invalid_numbers)),
    ("encode_invalid_numbers", |it, call| {
        let Settings { encodes_invalid_numbers, invalid_numbers_are_null, .. } = &mut it.json;
        if !call.argument(1).is_nil() {
            *invalid_numbers_are_null = call.argument(1).bytes() == Some(b"null");
        }
        match invalid_numbers_are_null {
            true => call.give_string("null"),
            false => switch(call, encodes_invalid_numbers),
        }
    }),
    ("encode_sparse_array", |it, call| {
        switch(call, &mut it.json.converts_sparse_arrays)?;
        number(call, 2, 0..=LARGEST, &mut it.json.sparse_ratio)?;
        number(call, 3, 0..=LARGEST, &mut it.json.safe_length)
    }),
];

const LARGEST: usize = i32::MAX as usize;

pub(super) struct Settings {
    encode_depth: usize,
    decode_depth: usize,
    digits: usize,
    /// It has no effect.
    keeps_buffer: bool,
    decodes_invalid_numbers: bool,
    encodes_invalid_numbers: bool,
    invalid_numbers_are_null: bool,
    /// An array is sparse if it is longer than is safe, and than the ratio times its items.
    converts_sparse_arrays: bool,
    sparse_ratio: usize,
    safe_length: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_depth: MAX_DEPTH,
            decode_depth: MAX_DEPTH,
            digits: 14,
            keeps_buffer: true,
            decodes_invalid_numbers: true,
            encodes_invalid_numbers: false,
            invalid_numbers_are_null: false,
            converts_sparse_arrays: false,
            sparse_ratio: 2,
            safe_length: 10,
        }
    }
}

fn only_argument<'a>(call: &Call<'a>) -> Outcome<'a> {
    if call.count == 1 { Ok(()) } else { Err(Fault::Argument(1, "expected 1 argument".into())) }
}

/// Changes a setting if the argument is there, and gives it.
fn number<'a>(
    call: &mut Call<'a>,
    place: usize,
    range: RangeInclusive<usize>,
    setting: &mut usize,
) -> Outcome<'a> {
    let chosen = call.integer_or(place, *setting as i64)? as usize;
    if !range.contains(&chosen) {
        let text = format!("expected integer between {} and {}", range.start(), range.end());
        return Err(Fault::Argument(place, text));
    }
    *setting = chosen;
    call.give(chosen)
}

/// The same for a first argument that turns something on or off.
fn switch<'a>(call: &mut Call<'a>, setting: &mut bool) -> Outcome<'a> {
    *setting = match call.argument(1) {
        Value::Nil => *setting,
        Value::Boolean(flag) => flag,
        _ => match call.text(1)?.bytes() {
            b"on" => true,
            b"off" => false,
            other => {
                let text =
                    format!("invalid option '{}'", other[..other.len().min(64)].escape_ascii());
                return Err(Fault::Argument(1, text));
            }
        },
    };
    call.give(Value::Boolean(*setting))
}
