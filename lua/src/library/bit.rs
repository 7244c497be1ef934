//! `bit`: LuaBitOp's operations on 32 bits.

use super::Functions;
use crate::call::{Call, Outcome};
use crate::value::double_bits;

pub(super) const FUNCTIONS: Functions = &[
    ("tobit", |_, call| give(call, bits(call, 1)?)),
    ("bnot", |_, call| give(call, !bits(call, 1)?)),
    ("bswap", |_, call| give(call, bits(call, 1)?.swap_bytes())),
    ("band", |_, call| fold(call, |a, b| a & b)),
    ("bor", |_, call| fold(call, |a, b| a | b)),
    ("bxor", |_, call| fold(call, |a, b| a ^ b)),
    ("lshift", |_, call| shift(call, u32::wrapping_shl)),
    ("rshift", |_, call| shift(call, u32::wrapping_shr)),
    ("arshift", |_, call| shift(call, |bits, by| (bits as i32).wrapping_shr(by) as u32)),
    ("rol", |_, call| shift(call, u32::rotate_left)),
    ("ror", |_, call| shift(call, u32::rotate_right)),
    ("tohex", |_, call| {
        let digits = if call.count < 2 { 8 } else { bits(call, 2)? as i32 };
        let text = format!("{:08x}", bits(call, 1)?);
        let text = &text[8 - digits.unsigned_abs().min(8) as usize..];
        call.give_string(if digits < 0 { text.to_uppercase() } else { text.into() })
    }),
];

/// Adding 2^52 + 2^51 rounds a number, and leaves it in the low bits.
fn bits<'a>(call: &Call<'a>, place: usize) -> Outcome<'a, u32> {
    Ok(double_bits(call.number(place)? + (3u64 << 51) as f64) as u32)
}

fn give<'a>(call: &mut Call<'a>, bits: u32) -> Outcome<'a> {
    call.give(f64::from(bits as i32))
}

fn fold<'a>(call: &mut Call<'a>, combine: fn(u32, u32) -> u32) -> Outcome<'a> {
    let next = |sum, place| bits(call, place).map(|bits| combine(sum, bits));
    give(call, (2..=call.count).try_fold(bits(call, 1)?, next)?)
}

fn shift<'a>(call: &mut Call<'a>, shifted: fn(u32, u32) -> u32) -> Outcome<'a> {
    give(call, shifted(bits(call, 1)?, bits(call, 2)?))
}
