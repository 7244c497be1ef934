//! `INCRBYFLOAT`'s arithmetic. Redis on x86-64 adds 80-bit floats and prints 17 decimals, which is
//! why its 0.1 + 0.2 is 0.3. Doing so in software gives those replies on every processor.

use rustc_apfloat::ieee::X87DoubleExtended as Extended;
use rustc_apfloat::{Float, Round, Status};

use super::error::Refusal;

/// More than any number that is read, or any sum, takes.
pub(super) const MAX_TEXT_BYTES: usize = 5 << 10;
const DECIMALS: usize = 17;

pub(super) fn parse(text: &[u8]) -> Option<Extended> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
    // Rust's grammar is C's, without hexadecimal.
    let rough: f64 = text.parse().ok()?;
    if !text.bytes().any(|byte| byte.is_ascii_digit()) {
        return rough.is_infinite().then_some(Extended::INFINITY);
    }
    let parsed = Extended::from_str_r(text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

pub(super) fn add(left: Extended, right: Extended) -> Result<String, Refusal> {
    let sum = (left + right).value;
    if !sum.is_finite() {
        return Err("ERR increment would produce NaN or Infinity");
    }
    let bits = sum.to_bits();
    // The magnitude is `significand` times two to the `exponent`.
    let (significand, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff) - 16383 - 63);
    let digits = match u32::try_from(exponent) {
        Ok(doublings) => integer(significand, doublings),
        Err(_) => fraction(significand, exponent.unsigned_abs()),
    };
    Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
}

fn fraction(significand: u64, halvings: u32) -> String {
    let unit = 10u128.pow(DECIMALS as u32);
    let (scaled, halvings) = (u128::from(significand) * unit, halvings.min(127));
    let to_even = (1 << (halvings - 1)) - 1 + (scaled >> halvings & 1);
    let rounded = (scaled + to_even) >> halvings;
    let text = format!("{}.{:0DECIMALS$}", rounded / unit, rounded % unit);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn integer(significand: u64, mut doublings: u32) -> String {
    const BASE: u64 = 1_000_000_000;
    let mut limbs = vec![significand % BASE, significand / BASE % BASE, significand / BASE / BASE];
    while doublings > 0 {
        let (shift, mut carry) = (doublings.min(29), 0);
        for limb in &mut limbs {
            let wide = (*limb << shift) + carry;
            (*limb, carry) = (wide % BASE, wide / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
        doublings -= shift;
    }
    let text: String = limbs.iter().rev().map(|limb| format!("{limb:09}")).collect();
    text.trim_start_matches('0').to_owned()
}
