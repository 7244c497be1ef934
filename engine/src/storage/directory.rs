//! The data directory: whose it is, and whether its node may still found a cluster.

use std::collections::BTreeSet;

use kcensus_codec::identity::{Identity, IdentityError, IdentityFile};
use kcensus_codec::sector::SECTOR_BYTES;

use super::appender::Appender;
use super::disk::Folder;
use super::keeper::Keeper;
use super::layout::{Layout, Segment};
use super::reader::Reader;
use super::{Damage, Disk, Log, StorageError, recovery};
use crate::protocol::FrameError;

const IDENTITY: &str = "identity";
/// The one-time founding marker.
const FOUNDER: &str = "founder";

/// A directory that is known to be this node's.
#[derive(Debug)]
pub struct DataDirectory<D> {
    folder: Folder<D>,
    layout: Layout,
    segments: BTreeSet<Segment>,
    founder: bool,
}

impl<D: Disk> DataDirectory<D> {
    /// Makes a directory that holds no log into a founder's of the cluster in `identity`.
    pub fn found(disk: D, identity: &Identity, segment_bytes: usize) -> Result<(), StorageError> {
        let mut folder = Folder(disk);
        if !segments(&folder.list()?).is_empty() {
            return Err(StorageError::FoundingOverLog(folder.path().into()));
        }
        let file = write_identity(&mut folder, identity, segment_bytes)?;
        folder.install(FOUNDER, &file.encode())?;
        folder.sync()
    }

    /// Opens this node's directory. An empty one becomes this node's, with segments of
    /// `segment_bytes` and no right to found.
    pub fn open(disk: D, identity: &Identity, segment_bytes: usize) -> Result<Self, StorageError> {
        let mut folder = Folder(disk);
        // A killed process may have left changes of names that a power cut would still undo.
        folder.sync()?;
        let names = folder.list()?;
        let holds = |wanted| names.iter().any(|name| name == wanted);
        let (segments, founder) = (segments(&names), holds(FOUNDER));
        let file = if holds(IDENTITY) {
            read_identity(&mut folder, IDENTITY, identity)?
        } else if segments.is_empty() && !founder {
            write_identity(&mut folder, identity, segment_bytes)?
        } else {
            return Err(StorageError::damaged(folder.path(), IDENTITY, 0, Damage::Missing));
        };
        if founder {
            read_identity(&mut folder, FOUNDER, identity)?;
        }
        Ok(Self { folder, layout: Layout::of(&file), segments, founder })
    }

    /// Opens a directory that holds a log of this node's, and writes nothing to it.
    pub fn open_log(disk: D, identity: &Identity) -> Result<Self, StorageError> {
        let mut folder = Folder(disk);
        if segments(&folder.list()?).is_empty() {
            return Err(StorageError::NoLog(folder.path().into()));
        }
        // The size of a segment matters only to an empty directory.
        Self::open(folder.0, identity, 0)
    }

    /// Hands `replay` what [`Self::recover`] would, and changes nothing.
    pub fn read(
        self,
        replay: impl FnMut(&[u8]) -> Result<(), FrameError>,
    ) -> Result<(), StorageError> {
        recovery::read(&mut Reader::new(self.folder, self.layout, &self.segments), replay).map(drop)
    }

    /// Whether the founding marker was there when the directory was opened.
    pub fn is_founder(&self) -> bool {
        self.founder
    }

    /// Starts in memory mode, which uses up the founding marker at once. Gives back the disk, whose
    /// lock the node holds while it runs.
    pub fn without_log(mut self) -> Result<D, StorageError> {
        if !self.segments.is_empty() {
            return Err(StorageError::MemoryOverLog(self.folder.path().into()));
        }
        if self.founder {
            remove_marker(&mut self.folder)?;
        }
        Ok(self.folder.0)
    }

    /// Hands `replay` each group since the last finished checkpoint began, and cuts a torn tail. The
    /// founding marker stays until the log holds a group.
    pub fn recover(
        mut self,
        replay: impl FnMut(&[u8]) -> Result<(), FrameError>,
    ) -> Result<Log<D>, StorageError> {
        let mut reader = Reader::new(self.folder.clone(), self.layout, &self.segments);
        let live = recovery::recover(&mut reader, replay)?;
        if self.founder && !live.is_empty() {
            remove_marker(&mut self.folder)?;
        }
        let founder = self.founder && live.is_empty();
        let appender = Appender::new(self.folder.clone(), self.layout, live, founder);
        let keeper = Keeper::new(self.folder, self.layout, self.segments, appender.needs(0));
        Log::new(appender, keeper)
    }
}

pub(super) fn remove_marker<D: Disk>(folder: &mut Folder<D>) -> Result<(), StorageError> {
    folder.remove(FOUNDER)?;
    folder.sync()
}

fn segments(names: &[String]) -> BTreeSet<Segment> {
    names.iter().filter_map(|name| Segment::from_name(name)).collect()
}

fn write_identity<D: Disk>(
    folder: &mut Folder<D>,
    identity: &Identity,
    segment_bytes: usize,
) -> Result<IdentityFile, StorageError> {
    let segment_sectors = (segment_bytes / SECTOR_BYTES).max(1) as u32;
    let file = IdentityFile { identity: identity.clone(), segment_sectors };
    folder.install(IDENTITY, &file.encode())?;
    folder.sync()?;
    Ok(file)
}

fn read_identity<D: Disk>(
    folder: &mut Folder<D>,
    name: &str,
    expected: &Identity,
) -> Result<IdentityFile, StorageError> {
    let decoded = IdentityFile::decode(&folder.read(name)?);
    let directory = folder.path();
    let file = decoded.map_err(|error| match error {
        IdentityError::Damaged => StorageError::damaged(directory, name, 0, Damage::Checksum),
        IdentityError::Newer { format } => {
            StorageError::Newer { directory: directory.into(), format }
        }
    })?;
    let mut pairs = fields(&file.identity).into_iter().zip(fields(expected));
    match pairs.find(|(found, expected)| found != expected) {
        Some(((what, found), (_, expected))) => {
            Err(StorageError::Foreign { directory: directory.into(), what, found, expected })
        }
        None => Ok(file),
    }
}

fn fields(identity: &Identity) -> [(&'static str, String); 3] {
    [
        ("cluster", format!("{:?}", identity.cluster)),
        ("node", format!("{:?}", identity.node)),
        ("shard seed", identity.shard_seed.to_string()),
    ]
}
