//! The log on disk: groups of records, cut into sectors that each carry a checksum.
//!
//! A disk writes a sector wholly or not at all. So a power cut leaves only valid sectors, old or
//! new, and an invalid one is damage: that is how a torn write is told from a lost one.

use std::ops::Range;

use crate::checksum;
use crate::identity::{FORMAT, take};

pub const SECTOR_BYTES: usize = 512;
const HEADER_BYTES: usize = 33;
const PAYLOAD_BYTES: usize = SECTOR_BYTES - HEADER_BYTES;
/// Where a header has the sector's index in its group.
const INDEX: Range<usize> = 13..17;
/// This many sectors are filled, and then summed. One at a time, each would wait for memory.
const FILLED_TOGETHER: usize = 16;

/// What every sector of a group says of it. A position counts sectors from the log's creation, and
/// is never zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// The position of the first sector.
    pub start: u64,
    /// The position that a replay starts from, if this is the last group.
    pub origin: u64,
    length_bytes: u32,
    checksum: u32,
}

impl Group {
    /// `None` if the records, which come in pieces, are 4 GiB or more.
    pub fn new<'a>(
        start: u64,
        origin: u64,
        mut records: impl Iterator<Item = &'a [u8]>,
    ) -> Option<Self> {
        records.try_fold(Self { start, origin, ..Self::default() }, |group, piece| {
            let length_bytes = group.length_bytes.checked_add(piece.len().try_into().ok()?)?;
            Some(Self { length_bytes, checksum: checksum::extend(group.checksum, piece), ..group })
        })
    }

    pub fn positions(&self) -> Range<u64> {
        self.start..self.start.saturating_add(sectors_for(self.length_bytes as usize))
    }

    /// Overwrites `sectors` with its own from the position `first` on. `records` are what this group
    /// was made from.
    pub fn encode<'a>(
        &self,
        salt: u32,
        records: impl Iterator<Item = &'a [u8]>,
        first: u64,
        sectors: &mut [[u8; SECTOR_BYTES]],
    ) {
        let (mut records, header) = (Pieces { current: &[], later: records }, self.header());
        let mut index = (first - self.start) as u32;
        records.advance(index as usize * PAYLOAD_BYTES, |_, _| {});
        for sectors in sectors.chunks_mut(FILLED_TOGETHER) {
            for sector in &mut *sectors {
                sector[..HEADER_BYTES].copy_from_slice(&header);
                sector[INDEX].copy_from_slice(&index.to_le_bytes());
                let payload = &mut sector[HEADER_BYTES..];
                let filled = records.advance(PAYLOAD_BYTES, |offset, bytes| {
                    payload[offset..][..bytes.len()].copy_from_slice(bytes);
                });
                payload[filled..].fill(0);
                index += 1;
            }
            checksum::seal(salt, sectors);
        }
    }

    /// That of its first sector, but for the checksum.
    fn header(&self) -> [u8; HEADER_BYTES] {
        let (start, origin) = (self.start.to_le_bytes(), self.origin.to_le_bytes());
        let (length, checksum) = (self.length_bytes.to_le_bytes(), self.checksum.to_le_bytes());
        let fields = [&[0, 0, 0, 0, FORMAT][..], &start, &[0; 4], &origin, &length, &checksum];
        let mut bytes = fields.into_iter().flatten();
        std::array::from_fn(|_| *bytes.next().expect("the fields fill a header"))
    }

    /// The records in the joined payloads of this group's sectors, if their checksum holds.
    pub fn records<'a>(&self, payloads: &'a [u8]) -> Option<&'a [u8]> {
        let records = payloads.get(..self.length_bytes as usize)?;
        (checksum::of(records) == self.checksum).then_some(records)
    }
}

/// What is left of some records.
struct Pieces<'a, I> {
    current: &'a [u8],
    later: I,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Pieces<'a, I> {
    /// Passes `count` bytes, or all that are left, and says how many. `visit` gets each run of them,
    /// and its offset.
    #[inline]
    fn advance(&mut self, count: usize, mut visit: impl FnMut(usize, &[u8])) -> usize {
        let mut offset = 0;
        while self.current.len() < count - offset {
            visit(offset, self.current);
            offset += std::mem::take(&mut self.current).len();
            let Some(next) = self.later.next() else { return offset };
            self.current = next;
        }
        let (passed, rest) = self.current.split_at(count - offset);
        visit(offset, passed);
        self.current = rest;
        count
    }
}

/// How many sectors a group of this size takes.
pub fn sectors_for(length_bytes: usize) -> u64 {
    length_bytes.div_ceil(PAYLOAD_BYTES).max(1) as u64
}

/// Filler for a new segment. It is not zeros, because zeros are what a failing disk returns.
pub fn blank_sectors(salt: u32, count: usize) -> Vec<u8> {
    let mut sector = [[0; SECTOR_BYTES]];
    Group::default().encode(salt, std::iter::empty(), 0, &mut sector);
    sector[0].repeat(count)
}

/// What is found at a position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sector<'a> {
    Written {
        group: Group,
        payload: &'a [u8],
    },
    /// Filler, or a leftover from when the file was an older segment.
    Unwritten,
    /// Cut short, or with a wrong checksum.
    Invalid,
}

impl<'a> Sector<'a> {
    /// Reads the sector that `bytes` start with.
    pub fn decode(salt: u32, position: u64, bytes: &'a [u8]) -> Self {
        Self::decode_valid(salt, position, bytes).unwrap_or(Self::Invalid)
    }

    fn decode_valid(salt: u32, position: u64, bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.get(..SECTOR_BYTES)?;
        let checksum = u32::from_le_bytes(take(&mut rest)?);
        if checksum != checksum::extend(salt, rest) || take(&mut rest)? != [FORMAT] {
            return None;
        }
        let start = u64::from_le_bytes(take(&mut rest)?);
        let written_at = start.checked_add(u32::from_le_bytes(take(&mut rest)?).into())?;
        if written_at < position {
            return Some(Self::Unwritten);
        }
        let group = Group {
            start,
            origin: u64::from_le_bytes(take(&mut rest)?),
            length_bytes: u32::from_le_bytes(take(&mut rest)?),
            checksum: u32::from_le_bytes(take(&mut rest)?),
        };
        let in_place = written_at == position && group.positions().contains(&position);
        (in_place && (1..=start).contains(&group.origin))
            .then_some(Self::Written { group, payload: rest })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SALT: u32 = 9;

    fn encoded(records: &[u8]) -> (Group, Vec<u8>) {
        encoded_from([records].into_iter())
    }

    fn encoded_from<'a>(records: impl Iterator<Item = &'a [u8]> + Clone) -> (Group, Vec<u8>) {
        let group = Group::new(10, 8, records.clone()).unwrap();
        let mut sectors = vec![[0xff; SECTOR_BYTES]; group.positions().count()];
        let half = sectors.len() / 2;
        group.encode(SALT, records.clone(), group.start, &mut sectors[..half]);
        group.encode(SALT, records, group.start + half as u64, &mut sectors[half..]);
        (group, sectors.concat())
    }

    #[test]
    fn groups_of_every_length_come_back() {
        let long = [2, 5].map(|times| times * FILLED_TOGETHER * PAYLOAD_BYTES);
        for length in (0..=3 * PAYLOAD_BYTES + 1).chain(long) {
            let records: Vec<u8> = (0..length).map(|index| index as u8).collect();
            let (group, sectors) = encoded(&records);
            assert_eq!(sectors.len(), group.positions().count() * SECTOR_BYTES);
            let mut payloads = Vec::new();
            for (position, bytes) in group.positions().zip(sectors.chunks(SECTOR_BYTES)) {
                let Sector::Written { group: found, payload } =
                    Sector::decode(SALT, position, bytes)
                else {
                    panic!("sector {position} of {length} bytes is not written");
                };
                assert_eq!(found, group);
                payloads.extend(payload);
            }
            assert_eq!(group.records(&payloads), Some(&records[..]));
            assert!(payloads[length..].iter().all(|byte| *byte == 0), "{length}");
        }
    }

    #[test]
    fn the_pieces_that_records_come_in_leave_no_trace() {
        let records: Vec<u8> = (0..4 * PAYLOAD_BYTES + 9).map(|index| index as u8).collect();
        for piece_bytes in 1..=2 * PAYLOAD_BYTES + 1 {
            let pieces = records.chunks(piece_bytes).flat_map(|piece| [piece, &[]]);
            assert_eq!(encoded_from(pieces), encoded(&records), "{piece_bytes}");
        }
    }

    #[test]
    fn only_filler_and_older_sectors_are_unwritten() {
        let (_, sector) = encoded(b"records");
        assert_eq!(Sector::decode(SALT, 10, &blank_sectors(SALT, 1)), Sector::Unwritten);
        assert_eq!(Sector::decode(SALT, 18, &sector), Sector::Unwritten);
        assert_eq!(Sector::decode(SALT, 9, &sector), Sector::Invalid);
        assert_eq!(Sector::decode(SALT + 1, 10, &sector), Sector::Invalid);
        assert_eq!(Sector::decode(SALT, 10, &[0; SECTOR_BYTES]), Sector::Invalid);
        for bit in 0..SECTOR_BYTES * 8 {
            let mut flipped = sector.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Sector::decode(SALT, 10, &flipped), Sector::Invalid);
            assert_eq!(Sector::decode(SALT, 10, &sector[..bit / 8]), Sector::Invalid);
        }
    }
}
