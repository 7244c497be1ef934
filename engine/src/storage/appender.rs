//! The sync path: writes groups into segments that already exist.

use std::io::{self, ErrorKind};
use std::ops::Range;

use kcensus_codec::sector::{self, Group, SECTOR_BYTES};

use super::disk::{BUFFER_ALIGNMENT_BYTES, Folder, padding_to_align};
use super::keeper::Needs;
use super::layout::Layout;
use super::{Disk, StorageError, directory};
use crate::protocol::Checkpoint;

#[derive(Debug)]
pub(super) struct Appender<D> {
    folder: Folder<D>,
    layout: Layout,
    /// The positions that a restart would replay.
    live: Range<u64>,
    /// Where the checkpoint that is under way began.
    begun: Option<u64>,
    holds_marker: bool,
    /// Holds a group's part in one segment at a time, so a burst does not grow it.
    sectors: Vec<u8>,
}

impl<D: Disk> Appender<D> {
    pub(super) fn new(
        folder: Folder<D>,
        layout: Layout,
        live: Range<u64>,
        holds_marker: bool,
    ) -> Self {
        Self { folder, layout, live, begun: None, holds_marker, sectors: Vec::new() }
    }

    /// The segments that must exist before a group of this size is written. They include the sector
    /// after it, which is recovery's proof that the log ends there.
    pub(super) fn needs(&self, length_bytes: usize) -> Needs {
        let end = self.live.end + sector::sectors_for(length_bytes);
        Needs { oldest: self.layout.segment(self.live.start), newest: self.layout.segment(end) }
    }

    pub(super) fn append<'a>(
        &mut self,
        records: impl Iterator<Item = &'a [u8]> + Clone,
        checkpoint: Option<Checkpoint>,
    ) -> Result<(), StorageError> {
        let Range { start: mut origin, end: start } = self.live;
        match checkpoint {
            Some(Checkpoint::Begin) => self.begun = Some(start),
            Some(Checkpoint::End) => origin = self.begun.take().unwrap_or(origin),
            None => {}
        }
        let group = Group::new(start, origin, records.clone()).ok_or_else(|| {
            let cause = io::Error::new(ErrorKind::FileTooLarge, "a group of over 4 GiB");
            StorageError::io("append to", self.folder.path(), cause)
        })?;
        self.write_sectors(group, records)?;
        self.live = origin..group.positions().end;
        if std::mem::take(&mut self.holds_marker) {
            directory::remove_marker(&mut self.folder)?;
        }
        Ok(())
    }

    fn write_sectors<'a>(
        &mut self,
        group: Group,
        records: impl Iterator<Item = &'a [u8]> + Clone,
    ) -> Result<(), StorageError> {
        let Range { mut start, end } = group.positions();
        while start < end {
            let segment = self.layout.segment(start);
            let next = end.min(self.layout.positions(segment).end);
            self.sectors.clear();
            self.sectors.reserve((next - start) as usize * SECTOR_BYTES + BUFFER_ALIGNMENT_BYTES);
            let padding = padding_to_align(&self.sectors);
            self.sectors.resize(padding, 0);
            group.encode(self.layout.salt, records.clone(), start..next, &mut self.sectors);
            let (offset, sectors) = (self.layout.offset(start), &self.sectors[padding..]);
            self.folder.overwrite(&segment.name(), offset, sectors)?;
            start = next;
        }
        Ok(())
    }
}
