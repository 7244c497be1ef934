//! Doubles as Redis reads and prints them, by C's `strtod` and `%.17g`, on any platform.

use std::io::Write;

use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round};
use smallvec::SmallVec;

const DIGITS: usize = 17;
/// A hexadecimal number that is longer than this is not read.
const MAX_HEXADECIMAL_BYTES: usize = 128;

/// Any number but NaN. One that is too large or too small becomes infinite or zero.
pub(super) fn parse_rounding(word: &[u8]) -> Option<f64> {
    let text = str::from_utf8(word).ok()?;
    text.parse().ok().or_else(|| hexadecimal(text)).filter(|number: &f64| !number.is_nan())
}

/// A number that a double can stand for.
pub(super) fn parse(word: &[u8]) -> Option<f64> {
    let mut digits = word.iter().take_while(|byte| !b"eEpP".contains(byte));
    let is_lost = |number: f64| number == 0.0 || number.is_infinite();
    parse_rounding(word)
        .filter(|it| !is_lost(*it) || !digits.any(|byte| matches!(byte, b'1'..=b'9')))
}

/// As `strtod` alone, which passes over spaces and takes an empty word for zero.
pub(super) fn parse_loosely(word: &[u8], parse: fn(&[u8]) -> Option<f64>) -> Option<f64> {
    if word.is_empty() { Some(0.0) } else { parse(word.trim_ascii_start()) }
}

fn hexadecimal(text: &str) -> Option<f64> {
    let text = Some(text).filter(|text| text.len() <= MAX_HEXADECIMAL_BYTES)?.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text).strip_prefix("0x")?;
    let (digits, exponent) = unsigned.split_once('p').unwrap_or((unsigned, "0"));
    let exponent: i16 = exponent.parse().ok()?;
    let bare = digits.replacen('.', "", 1);
    if bare.is_empty() || !bare.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    let parsed = Double::from_str_r(&format!("0x{digits}p{exponent}"), Round::NearestTiesToEven);
    let magnitude = f64::from_bits(parsed.ok()?.value.to_bits() as u64);
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// At most 24 bytes.
pub(super) fn format(number: f64) -> SmallVec<[u8; 32]> {
    // Most scores are whole.
    if number.abs() < 1e17 && number as i64 as f64 == number {
        return itoa::Buffer::new().format(number as i64).as_bytes().into();
    }
    let mut room = [0; 32];
    let mut print = |arguments: std::fmt::Arguments<'_>| {
        let mut unused = &mut room[..];
        _ = unused.write_fmt(arguments);
        let unused_bytes = unused.len();
        SmallVec::from_slice(&room[..room.len() - unused_bytes])
    };
    let mut text: SmallVec<[u8; 32]> = print(format_args!("{number:.*e}", DIGITS - 1));
    let Some(end) = text.iter().position(|byte| *byte == b'e') else { return text };
    let exponent = kcensus_codec::resp::parse_integer(&text[end + 1..]).unwrap_or(0);
    let is_plain = (-4..DIGITS as i64).contains(&exponent);
    if is_plain {
        text = print(format_args!("{number:.*}", (DIGITS as i64 - 1 - exponent) as usize));
    } else {
        text.truncate(end);
    }
    // There is a point, since whole numbers of 17 digits went the short way.
    let last = text.iter().rposition(|byte| *byte != b'0').unwrap_or(0);
    text.truncate(last + usize::from(text[last] != b'.'));
    if !is_plain {
        text.extend(print(format_args!("e{exponent:+03}")));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doubles_are_read_and_printed_as_in_c() {
        for (word, printed) in [
            ("+3.0e2", "300"),
            ("1.1", "1.1000000000000001"),
            ("-100.5", "-100.5"),
            (".0001", "0.0001"),
            ("0.00001", "1.0000000000000001e-05"),
            ("99999999999999984", "99999999999999984"),
            ("1e17", "1e+17"),
            ("-2.2250738585072014e-308", "-2.2250738585072014e-308"),
            ("-Infinity", "-inf"),
            ("inf", "inf"),
            ("0e999", "0"),
            ("-0x1.8p1", "-3"),
            ("0XfF", "255"),
        ] {
            assert_eq!(&*format(parse(word.as_bytes()).unwrap()), printed.as_bytes(), "{word}");
        }
        for bad in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "0x.", "0x1p", "0x1.2.3", "--1"]
        {
            assert_eq!(parse(bad.as_bytes()), None, "{bad:?}");
        }
        assert_eq!(parse_rounding(b"1e999"), Some(f64::INFINITY));
    }
}
