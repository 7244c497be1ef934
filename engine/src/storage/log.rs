//! The log, driven from one thread.

use super::appender::Appender;
use super::keeper::Keeper;
use super::{Disk, StorageError};
use crate::protocol::{Checkpoint, DiskWrite, Synced};

/// A recovered log, ready for more groups.
#[derive(Debug)]
pub struct Log<D> {
    pub(super) appender: Appender<D>,
    pub(super) keeper: Keeper<D>,
    /// A sync that is tried again may report success for data that is gone.
    failed: bool,
}

impl<D: Disk> Log<D> {
    pub(super) fn new(appender: Appender<D>, mut keeper: Keeper<D>) -> Result<Self, StorageError> {
        // A disk with no room for a log is refused before the node says anything.
        while keeper.unready() <= keeper.needs.newest {
            keeper.step()?;
        }
        Ok(Self { appender, keeper, failed: false })
    }

    /// Appends a group and syncs it. After one error every call fails.
    pub fn write(&mut self, write: DiskWrite) -> Result<Synced, StorageError> {
        self.append_pieces(write.records().pieces(), write.checkpoint())?;
        Ok(write.into_synced())
    }

    /// [`Self::write`], for records that come from no protocol.
    pub fn append(
        &mut self,
        records: &[u8],
        checkpoint: Option<Checkpoint>,
    ) -> Result<(), StorageError> {
        self.append_pieces([records].into_iter(), checkpoint)
    }

    fn append_pieces<'a>(
        &mut self,
        records: impl Iterator<Item = &'a [u8]> + Clone,
        checkpoint: Option<Checkpoint>,
    ) -> Result<(), StorageError> {
        if std::mem::replace(&mut self.failed, true) {
            return Err(StorageError::Stopped);
        }
        self.keeper.needs = self.appender.needs(records.clone().map(<[u8]>::len).sum());
        while self.keeper.step()? {}
        self.appender.append(records, checkpoint)?;
        self.failed = false;
        Ok(())
    }
}
