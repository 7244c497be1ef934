//! Finds where the log ends, and tells a torn tail from damage.
//!
//! Groups are written one at a time, so only the last can be torn. An *unwritten* sector proves that
//! the write of its group never finished, so that nothing which depends on it was acknowledged.
//! Without that proof nothing is cut:
//!
//! | the last group with a written sector | the sector after it | verdict |
//! |---|---|---|
//! | has an unwritten sector | any | torn: cut it |
//! | is whole | unwritten | the log ends here |
//! | is whole | invalid or missing | damage: a later group may be lost |
//! | has an invalid or missing sector, and no unwritten one | any | damage |
//!
//! Every group before it, back to the origin that the last whole group names, must be whole.

use std::ops::Range;

use kcensus_codec::sector::{Group, Sector};

use super::reader::Reader;
use super::{Damage, Disk, StorageError};
use crate::protocol::FrameError;

/// Replays the log and returns the positions that it took up. Changes nothing if it is damaged.
pub(super) fn recover<D: Disk>(
    reader: &mut Reader<'_, D>,
    replay: impl FnMut(&[u8]) -> Result<(), FrameError>,
) -> Result<Range<u64>, StorageError> {
    let live = read(reader, replay)?;
    erase_from(reader, live.end)?;
    Ok(live)
}

/// The same, but it leaves a torn tail in place.
pub(super) fn read<D: Disk>(
    reader: &mut Reader<'_, D>,
    replay: impl FnMut(&[u8]) -> Result<(), FrameError>,
) -> Result<Range<u64>, StorageError> {
    let first = reader.layout.first_position();
    if reader.segments.is_empty() {
        return Ok(first..first);
    }
    let end = find_end(reader)?;
    let origin = if end == first { first } else { group_at(reader, end - 1)?.origin };
    replay_groups(reader, origin..end, replay)?;
    Ok(origin..end)
}

fn find_end<D: Disk>(reader: &mut Reader<'_, D>) -> Result<u64, StorageError> {
    let end = match last_group(reader)? {
        Some(group) if is_torn(reader, group)? => return Ok(group.start),
        Some(group) => group.positions().end,
        None => reader.layout.first_position(),
    };
    match reader.sector(end)? {
        Sector::Unwritten => Ok(end),
        _ => Err(reader.refuse(end)),
    }
}

fn last_group<D: Disk>(reader: &mut Reader<'_, D>) -> Result<Option<Group>, StorageError> {
    let (layout, segments) = (reader.layout, reader.segments);
    for position in segments.iter().flat_map(|&segment| layout.positions(segment)).rev() {
        if let Sector::Written { group, .. } = reader.sector(position)? {
            return Ok(Some(group));
        }
    }
    Ok(None)
}

fn is_torn<D: Disk>(reader: &mut Reader<'_, D>, last: Group) -> Result<bool, StorageError> {
    let (mut torn, mut invalid) = (false, None);
    for position in last.positions() {
        match reader.sector(position)? {
            Sector::Written { group, .. } if group == last => {}
            // Two groups claim this place, and either may have been acknowledged.
            Sector::Written { .. } => return Err(reader.refuse(position)),
            Sector::Unwritten => torn = true,
            Sector::Invalid => invalid = invalid.or(Some(position)),
        }
    }
    match invalid {
        Some(position) if !torn => Err(reader.refuse(position)),
        _ => Ok(torn),
    }
}

fn group_at<D: Disk>(reader: &mut Reader<'_, D>, position: u64) -> Result<Group, StorageError> {
    match reader.sector(position)? {
        Sector::Written { group, .. } => Ok(group),
        _ => Err(reader.refuse(position)),
    }
}

fn replay_groups<D: Disk>(
    reader: &mut Reader<'_, D>,
    live: Range<u64>,
    mut replay: impl FnMut(&[u8]) -> Result<(), FrameError>,
) -> Result<(), StorageError> {
    let (mut start, mut payloads) = (live.start, Vec::new());
    for position in live {
        let group = match reader.sector(position)? {
            Sector::Written { group, payload } if group.start == start => {
                payloads.extend_from_slice(payload);
                group
            }
            _ => return Err(reader.refuse(position)),
        };
        if position + 1 == group.positions().end {
            let records = group.records(&payloads).ok_or(Damage::Checksum);
            let replayed = records.and_then(|records| replay(records).map_err(Damage::Record));
            replayed.map_err(|damage| reader.damaged(start, damage))?;
            payloads.clear();
            start = position + 1;
        }
    }
    Ok(())
}

/// Leaves only unwritten sectors after the end, so that nothing there is taken for a later write.
fn erase_from<D: Disk>(reader: &mut Reader<'_, D>, end: u64) -> Result<(), StorageError> {
    let (layout, segments) = (reader.layout, reader.segments);
    for &segment in segments.range(layout.segment(end)..) {
        let mut dirty: Option<Range<u64>> = None;
        for position in layout.positions(segment).filter(|&position| position >= end) {
            if reader.sector(position)? != Sector::Unwritten {
                dirty = Some(dirty.map_or(position, |dirty| dirty.start)..position + 1);
            }
        }
        if let Some(dirty) = dirty {
            let (file, offset) = (segment.name(), layout.offset(dirty.start));
            tracing::warn!(file, offset, "cut a torn tail, which was never acknowledged");
            reader.erase(dirty)?;
        }
    }
    Ok(())
}
