//! Creates, reuses and deletes segments, so that the sync path only ever overwrites.
//!
//! The last group names the oldest position that matters. So older segments may vanish in any order,
//! and a crash here needs no repair.

use std::collections::BTreeSet;

use super::disk::Folder;
use super::layout::{Layout, Segment};
use super::{Disk, StorageError};

/// How many segments are made ready before they are needed.
const SEGMENTS_AHEAD: u64 = 2;
/// Up to this many are renamed for reuse under one sync of the directory, which flushes the disk.
const REUSED_TOGETHER: usize = 8;
/// Obsolete segments are kept for reuse, which saves filling new ones: this many, or as many as the
/// log may take again before its next checkpoint.
const SEGMENTS_KEPT: usize = 16;
const KEPT_PER_NEEDED: usize = 5;

/// The run of segments that the log is using.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Needs {
    pub(super) oldest: Segment,
    pub(super) newest: Segment,
}

#[derive(Debug)]
pub(super) struct Keeper<D> {
    folder: Folder<D>,
    layout: Layout,
    segments: BTreeSet<Segment>,
    pub(super) needs: Needs,
    /// The needed segments before this one exist durably.
    unready: Segment,
}

impl<D: Disk> Keeper<D> {
    pub(super) fn new(
        folder: Folder<D>,
        layout: Layout,
        segments: BTreeSet<Segment>,
        needs: Needs,
    ) -> Self {
        let mut keeper = Self { folder, layout, segments, needs, unready: needs.oldest };
        keeper.skip_ready();
        keeper
    }

    /// The first segment that may not be written yet.
    pub(super) fn unready(&self) -> Segment {
        self.unready
    }

    /// Does the most urgent chore, and says whether there was one.
    pub(super) fn step(&mut self) -> Result<bool, StorageError> {
        let Needs { oldest, newest } = self.needs;
        let last_ahead = newest.plus(SEGMENTS_AHEAD);
        let needed = self.segments.range(oldest..=newest).count();
        let spare = self.segments.len() - self.segments.range(oldest..=last_ahead).count();
        if self.unready <= last_ahead {
            self.prepare()?;
        } else if let Some(&obsolete) = self.segments.range(..oldest).next()
            && spare > SEGMENTS_KEPT.max(KEPT_PER_NEEDED * needed)
        {
            self.folder.remove(&obsolete.name())?;
            self.segments.remove(&obsolete);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn prepare(&mut self) -> Result<(), StorageError> {
        let obsolete = self.segments.range(..self.needs.oldest).copied();
        let later = (0..).map(|count| self.unready.plus(count));
        let missing = later.filter(|segment| !self.segments.contains(segment));
        let reused: Vec<_> = obsolete.zip(missing).take(REUSED_TOGETHER).collect();
        for (old, new) in &reused {
            self.folder.rename(&old.name(), &new.name())?;
            self.segments.remove(old);
        }
        if reused.is_empty() {
            self.folder.install(&self.unready.name(), &self.layout.blank_segment())?;
        }
        self.folder.sync()?;
        self.segments.extend(reused.iter().map(|(_, new)| *new).chain([self.unready]));
        self.skip_ready();
        Ok(())
    }

    fn skip_ready(&mut self) {
        while self.segments.contains(&self.unready) {
            self.unready = self.unready.plus(1);
        }
    }
}
