//! The sync path: writes groups into segments that already exist.

use std::io::{self, ErrorKind};
use std::ops::Range;

use kcensus_codec::sector::{self, Group, SECTOR_BYTES};

use super::aligned::Aligned;
use super::disk::Folder;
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
    sectors: Aligned,
}

impl<D: Disk> Appender<D> {
    pub(super) fn new(
        folder: Folder<D>,
        layout: Layout,
        live: Range<u64>,
        holds_marker: bool,
    ) -> Self {
        Self { folder, layout, live, begun: None, holds_marker, sectors: Aligned::default() }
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
            let room = self.sectors.room((next - start) as usize * SECTOR_BYTES);
            let sectors =
                room.map_err(|cause| StorageError::io("append to", self.folder.path(), cause))?;
            group.encode(self.layout.salt, records.clone(), start, sectors.as_chunks_mut().0);
            self.folder.overwrite(&segment.name(), self.layout.offset(start), sectors)?;
            start = next;
        }
        Ok(())
    }
}
