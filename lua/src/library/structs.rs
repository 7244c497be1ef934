//! `struct`: numbers and strings as C lays them out.

use super::{Functions, reserve};
use crate::call::{Call, Fault, Outcome};
use crate::value::{double_bits, truncate};

pub(super) const FUNCTIONS: Functions = &[
    ("pack", |_, call| pack(call)),
    ("unpack", |_, call| unpack(call)),
    ("size", |_, call| size(call)),
];

const MAX_INTEGER_BYTES: usize = 32;

/// What is left of a format, and the settings that it has made so far.
struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

struct Item {
    option: u8,
    bytes: usize,
    /// How many bytes before it align it.
    padding: usize,
}

impl<'a> Format<'a> {
    fn of(call: &Call<'a>) -> Outcome<'a, Self> {
        let text = call.text(1)?.bytes();
        call.lua.spend(4 * text.len())?;
        let rest = text.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(Self { rest, is_big_endian: false, alignment: 1 })
    }

    fn number_or(&mut self, default: usize) -> Outcome<'a, usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let Some(digits @ [_, ..]) = self.rest.split_off(..length) else { return Ok(default) };
        let number = str::from_utf8(digits).ok().and_then(|text| text.parse::<i32>().ok());
        Ok(number.ok_or("integral size overflow")? as usize)
    }

    /// The next item, which comes after `offset` bytes.
    fn next(&mut self, offset: usize) -> Outcome<'a, Option<Item>> {
        while let Some(&option) = self.rest.split_off_first() {
            let bytes = match option {
                b'b' | b'B' | b'x' => 1,
                b'h' | b'H' => 2,
                b'f' => 4,
                b'l' | b'L' | b'T' | b'd' => 8,
                b's' => 0,
                b'c' => self.number_or(1)?,
                b'i' | b'I' => match self.number_or(4)? {
                    bytes @ ..=MAX_INTEGER_BYTES => bytes,
                    bytes => Err(format!("integral size {bytes} is larger than limit of 32"))?,
                },
                _ => {
                    self.set(option)?;
                    continue;
                }
            };
            let mask = if option == b'c' { 0 } else { bytes.clamp(1, self.alignment) - 1 };
            return Ok(Some(Item { option, bytes, padding: (mask + 1 - (offset & mask)) & mask }));
        }
        Ok(None)
    }

    fn set(&mut self, option: u8) -> Outcome<'a> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number_or(8)? {
                bytes if bytes.is_power_of_two() => self.alignment = bytes,
                bytes => return Err(format!("alignment {bytes} is not a power of 2").into()),
            },
            _ => {
                let text = format!("invalid format option '{}'", option.escape_ascii());
                return Err(Fault::Argument(1, text));
            }
        }
        Ok(())
    }

    fn write(&self, bits: u64, bytes: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(bits.to_le_bytes());
        out.resize(start + bytes, 0);
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn read(&self, bytes: &[u8]) -> u64 {
        let add = |sum: u64, &byte: &u8| sum << 8 | u64::from(byte);
        if self.is_big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rfold(0, add) }
    }
}

fn pack<'a>(call: &mut Call<'a>) -> Outcome<'a> {
    let (mut format, mut out, mut place) = (Format::of(call)?, Vec::new(), 1);
    while let Some(Item { option, bytes, padding }) = format.next(out.len())? {
        reserve(call.lua, &out, padding + bytes.min(MAX_INTEGER_BYTES))?;
        out.resize(out.len() + padding, 0);
        place += usize::from(option != b'x');
        let bits = match option {
            b'x' => 0,
            b'c' | b's' => {
                let text = call.text(place)?.bytes();
                let text = text.get(..if bytes == 0 { text.len() } else { bytes });
                let text =
                    text.ok_or_else(|| Fault::Argument(place + 1, "string too short".into()))?;
                reserve(call.lua, &out, text.len())?;
                out.extend_from_slice(text);
                out.extend((option == b's').then_some(0));
                continue;
            }
            b'f' => match call.number(place)? {
                number if number.is_nan() => 0x7fc0_0000,
                number => (number as f32).to_bits().into(),
            },
            b'd' => double_bits(call.number(place)?),
            _ => match call.number(place)? {
                number if number >= 0.0 && number < u64::MAX as f64 => number as u64,
                number => truncate(number) as u64,
            },
        };
        format.write(bits, bytes, &mut out);
    }
    call.give_string(out)
}

/// Its last result is where it stopped.
fn unpack<'a>(call: &mut Call<'a>) -> Outcome<'a> {
    let (mut format, data) = (Format::of(call)?, call.text(2)?.bytes());
    let offset = usize::try_from(call.integer_or(3, 1)?).ok().and_then(|it| it.checked_sub(1));
    let mut offset =
        offset.ok_or_else(|| Fault::Argument(3, "offset must be 1 or greater".into()))?;
    // It is held back, since `c0` takes the number before it as its length.
    let mut last = None;
    while let Some(Item { option, mut bytes, padding }) = format.next(offset)? {
        if (option, bytes) == (b'c', 0) {
            let length = last.take().and_then(|last| call.lua.to_number(last));
            bytes = truncate(length.ok_or("format 'c0' needs a previous size")?) as usize;
        }
        offset += padding;
        let rest = data.get(offset..).filter(|rest| rest.len() >= bytes);
        let rest = rest.ok_or_else(|| Fault::Argument(2, "data string too short".into()))?;
        let bits = || format.read(&rest[..bytes]);
        let value = match option {
            b'x' => None,
            b'c' => Some(call.lua.string(&rest[..bytes])?),
            b's' => {
                let end = rest.iter().position(|&byte| byte == 0);
                call.lua.spend(end.unwrap_or(rest.len()) / 4)?;
                bytes = end.ok_or("unfinished string in data")? + 1;
                Some(call.lua.string(&rest[..bytes - 1])?)
            }
            b'f' => Some(f64::from(f32::from_bits(bits() as u32)).into()),
            b'd' => Some(f64::from_bits(bits()).into()),
            b'a'..=b'z' => {
                let unused = 64 - 8 * bytes.clamp(1, 8);
                Some((((bits() << unused) as i64 >> unused) as f64).into())
            }
            _ => Some((bits() as f64).into()),
        };
        offset += bytes;
        value.and_then(|value| last.replace(value)).map_or(Ok(()), |before| call.give(before))?;
    }
    last.into_iter().chain([(offset + 1).into()]).try_for_each(|value| call.give(value))
}

fn size<'a>(call: &mut Call<'a>) -> Outcome<'a> {
    let (mut format, mut size) = (Format::of(call)?, 0);
    while let Some(Item { option, bytes, padding }) = format.next(size)? {
        let name = match (option, bytes) {
            (b's', _) => "s",
            (b'c', 0) => "c0",
            _ => {
                size += padding + bytes;
                continue;
            }
        };
        return Err(Fault::Argument(1, format!("option '{name}' has no fixed size")));
    }
    call.give(size)
}
