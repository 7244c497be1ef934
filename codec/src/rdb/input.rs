//! The numbers and strings that all encodings are made of.

use std::io::Read;

use super::{Error, Id, Reader};

/// The first byte of a length has its form in the top two bits.
pub(super) const LENGTH_14: u8 = 0x40;
pub(super) const LENGTH_32: u8 = 0x80;
pub(super) const LENGTH_64: u8 = 0x81;
const INTEGER_8: u8 = 0xc0;
const INTEGER_16: u8 = 0xc1;
const INTEGER_32: u8 = 0xc2;
const COMPRESSED: u8 = 0xc3;

impl<R: Read> Reader<R> {
    pub fn array<const BYTES: usize>(&mut self) -> Result<[u8; BYTES], Error> {
        let mut bytes = [0; BYTES];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub fn length(&mut self) -> Result<u64, Error> {
        let [first] = self.array()?;
        self.length_from(first)
    }

    fn length_from(&mut self, first: u8) -> Result<u64, Error> {
        Ok(match first {
            ..LENGTH_14 => first.into(),
            LENGTH_14..LENGTH_32 => {
                u16::from_be_bytes([first - LENGTH_14, self.array::<1>()?[0]]).into()
            }
            LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Error::Damaged),
        })
    }

    pub fn time_ms(&mut self) -> Result<u64, Error> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn string(&mut self) -> Result<Vec<u8>, Error> {
        let integer: i32 = match self.array()? {
            [INTEGER_8] => i8::from_le_bytes(self.array()?).into(),
            [INTEGER_16] => i16::from_le_bytes(self.array()?).into(),
            [INTEGER_32] => i32::from_le_bytes(self.array()?),
            [COMPRESSED] => {
                let (packed_bytes, bytes) = (self.length()?, self.length()?);
                let bytes = self.check_size(bytes)?;
                return decompress(&self.bytes(packed_bytes)?, bytes).ok_or(Error::Damaged);
            }
            [first] => return self.length_from(first).and_then(|length| self.bytes(length)),
        };
        Ok(integer.to_string().into_bytes())
    }

    /// Memory follows what is there, and not what a length claims.
    pub(super) fn bytes(&mut self, length: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(self.check_size(length)?.min(16 << 10));
        let read = self.input.by_ref().take(length).read_to_end(&mut bytes)?;
        if read as u64 == length { Ok(bytes) } else { Err(Error::Damaged) }
    }

    pub(super) fn id(&mut self) -> Result<Id, Error> {
        Ok((self.length()?, self.length()?))
    }

    pub(super) fn raw_id(&mut self) -> Result<Id, Error> {
        Ok((u64::from_be_bytes(self.array()?), u64::from_be_bytes(self.array()?)))
    }

    fn check_size(&self, bytes: u64) -> Result<usize, Error> {
        if bytes <= self.max_string_bytes as u64 {
            Ok(bytes as usize)
        } else {
            Err(Error::TooLarge)
        }
    }
}

/// LZF: runs of literal bytes, and references to bytes that are already out.
fn decompress(mut packed: &[u8], bytes: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while out.len() <= bytes
        && let Some(&control) = packed.split_off_first()
    {
        let (mut length, low) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if length == 0 {
            out.extend_from_slice(packed.split_off(..=low)?);
            continue;
        }
        if length == 7 {
            length += usize::from(*packed.split_off_first()?);
        }
        let start =
            out.len().checked_sub((low << 8) + usize::from(*packed.split_off_first()?) + 1)?;
        // The run may overlap what it writes.
        (start..start + length + 2).for_each(|place| out.push(out[place]));
    }
    (out.len() == bytes).then_some(out)
}
