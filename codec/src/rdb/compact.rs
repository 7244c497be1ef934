//! The four ways in which Redis packs the cells of a small collection into one string.

use std::borrow::Cow;

use super::Error;

const END: u8 = 0xff;

/// An integer is given as its digits.
pub(super) type Cell<'a> = Cow<'a, [u8]>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Packing {
    Zipmap,
    Ziplist,
    Listpack,
    Intset,
}

pub(super) struct Cells<'a> {
    packing: Packing,
    rest: &'a [u8],
    /// Of an intset's integers.
    width: usize,
    taken: usize,
}

impl<'a> Cells<'a> {
    pub fn new(packing: Packing, mut packed: &'a [u8]) -> Result<Self, Error> {
        let all_bytes = packed.len();
        let mut width = 0;
        let mut open = || match packing {
            Packing::Zipmap => packed.get(1..)?.strip_suffix(&[END]),
            Packing::Ziplist | Packing::Listpack => {
                size(&mut packed).filter(|bytes| *bytes == all_bytes)?;
                let skipped = if matches!(packing, Packing::Ziplist) { 6 } else { 2 };
                packed.get(skipped..)?.strip_suffix(&[END])
            }
            Packing::Intset => {
                width = size(&mut packed).filter(|width| [2, 4, 8].contains(width))?;
                (size(&mut packed)?.checked_mul(width)? == packed.len()).then_some(packed)
            }
        };
        Ok(Self { packing, rest: open().ok_or(Error::Damaged)?, width, taken: 0 })
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn take(&mut self) -> Result<Cell<'a>, Error> {
        self.taken += 1;
        let cell = match self.packing {
            Packing::Zipmap => zipmap_cell(&mut self.rest, self.taken.is_multiple_of(2)),
            Packing::Ziplist => ziplist_cell(&mut self.rest),
            Packing::Listpack => listpack_cell(&mut self.rest),
            Packing::Intset => integer(&mut self.rest, self.width),
        };
        cell.ok_or(Error::Damaged)
    }

    pub fn integer(&mut self) -> Result<i64, Error> {
        crate::resp::parse_integer(&self.take()?).ok_or(Error::Damaged)
    }
}

fn byte(input: &mut &[u8]) -> Option<u8> {
    input.split_off_first().copied()
}

fn size(input: &mut &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(input.split_off(..4)?.try_into().ok()?) as usize)
}

fn string<'a>(input: &mut &'a [u8], bytes: usize) -> Option<Cell<'a>> {
    input.split_off(..bytes).map(Cow::Borrowed)
}

fn digits(number: i64) -> Option<Cell<'static>> {
    Some(number.to_string().into_bytes().into())
}

/// Signed and little-endian.
fn integer(input: &mut &[u8], bytes: usize) -> Option<Cell<'static>> {
    let mut high = [0; 8];
    high[8 - bytes..].copy_from_slice(input.split_off(..bytes)?);
    digits(i64::from_le_bytes(high) >> (64 - 8 * bytes))
}

/// A value is followed by unused bytes.
fn zipmap_cell<'a>(input: &mut &'a [u8], is_value: bool) -> Option<Cell<'a>> {
    let bytes = match byte(input)? {
        END => return None,
        0xfe => size(input)?,
        bytes => bytes.into(),
    };
    let unused = if is_value { byte(input)? } else { 0 };
    string(input, bytes).filter(|_| input.split_off(..unused.into()).is_some())
}

/// It starts with the length of the cell before.
fn ziplist_cell<'a>(input: &mut &'a [u8]) -> Option<Cell<'a>> {
    match byte(input)? {
        END => return None,
        0xfe => _ = size(input)?,
        _ => {}
    }
    let bytes = match byte(input)? {
        first @ ..0x40 => first.into(),
        first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3f, byte(input)?]).into(),
        0x80..0xc0 => (size(input)? as u32).swap_bytes() as usize,
        0xc0 => return integer(input, 2),
        0xd0 => return integer(input, 4),
        0xe0 => return integer(input, 8),
        0xf0 => return integer(input, 3),
        0xfe => return integer(input, 1),
        first @ 0xf1..=0xfd => return digits((first - 0xf1).into()),
        _ => return None,
    };
    string(input, bytes)
}

/// It ends with its own length.
fn listpack_cell<'a>(input: &mut &'a [u8]) -> Option<Cell<'a>> {
    let before = input.len();
    let cell = match byte(input)? {
        first @ ..0x80 => digits(first.into()),
        first @ 0x80..0xc0 => string(input, (first & 0x3f).into()),
        first @ 0xc0..0xe0 => digits((i16::from_be_bytes([first, byte(input)?]) << 3 >> 3).into()),
        first @ 0xe0..0xf0 => {
            let bytes = u16::from_be_bytes([first & 0x0f, byte(input)?]);
            string(input, bytes.into())
        }
        0xf0 => size(input).and_then(|bytes| string(input, bytes)),
        first @ 0xf1..=0xf3 => integer(input, usize::from(first - 0xf1) + 2),
        0xf4 => integer(input, 8),
        _ => None,
    }?;
    let (bytes, mut written) = (before - input.len(), usize::from(byte(input)?));
    // Releases differ on whether the longest length of each width gets a leading zero.
    while written < bytes {
        written = written << 7 | usize::from(byte(input)?.checked_sub(0x80)?);
    }
    (written == bytes).then_some(cell)
}

/// A listpack as it is written.
#[derive(Default)]
pub(super) struct Listpack {
    cells: Vec<u8>,
    count: usize,
}

impl Listpack {
    pub fn integer(&mut self, number: i64) {
        match (i16::try_from(number), i32::try_from(number)) {
            (Ok(small @ 0..0x80), _) => self.cell(&[small as u8], &[]),
            (Ok(short), _) => self.cell(&[0xf1], &short.to_le_bytes()),
            (_, Ok(long)) => self.cell(&[0xf3], &long.to_le_bytes()),
            _ => self.cell(&[0xf4], &number.to_le_bytes()),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match string.len() {
            ..0x40 => self.cell(&[0x80 | a], string),
            0x40..0x1000 => self.cell(&[0xe0 | b, a], string),
            _ => self.cell(&[0xf0, a, b, c, d], string),
        }
    }

    fn cell(&mut self, head: &[u8], body: &[u8]) {
        let bytes = head.len() + body.len();
        let extra = [0x80, 0x3fff, 0x1f_ffff, 0xfff_ffff].partition_point(|least| *least <= bytes);
        self.cells.extend_from_slice(head);
        self.cells.extend_from_slice(body);
        self.cells.push((bytes >> (7 * extra)) as u8);
        self.cells.extend((0..extra).rev().map(|place| (bytes >> (7 * place)) as u8 | 0x80));
        self.count += 1;
    }

    pub fn finish(self) -> Vec<u8> {
        let bytes = (self.cells.len() as u32 + 7).to_le_bytes();
        // The highest count stands for any.
        let count = u16::try_from(self.count).unwrap_or(u16::MAX).to_le_bytes();
        [&bytes[..], &count, &self.cells, &[END]].concat()
    }
}
