//! Why a node cannot use its data directory, in words for an operator.

use std::io;
use std::path::{Path, PathBuf};

use kcensus_codec::identity::FORMAT;

use crate::protocol::FrameError;

/// Each of these stops the node.
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    #[error(
        "cannot {action} {path}: {cause}. Nothing that depends on it was acknowledged; \
         mend the cause and start the node again"
    )]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "{file} is damaged at offset {offset}: {damage}. This replica may have lost votes, so it \
         will not start. To rebuild it from its peers, check that a quorum of them is serving, \
         move {directory} away and start it again"
    )]
    Damaged { directory: PathBuf, file: PathBuf, offset: u64, damage: Damage },
    #[error("the data directory {0} is in use by another process")]
    InUse(PathBuf),
    #[error(
        "the data directory {directory} belongs to another {what}: it has {found}, and the \
         configuration has {expected}"
    )]
    Foreign { directory: PathBuf, what: &'static str, found: String, expected: String },
    #[error(
        "the data directory {directory} has format {format}, and this release reads up to format \
         {FORMAT}: run a newer kcensus"
    )]
    Newer { directory: PathBuf, format: u8 },
    #[error(
        "the data directory {0} holds a log, so it cannot found a new cluster: move it away or \
         choose another"
    )]
    FoundingOverLog(PathBuf),
    #[error(
        "the data directory {0} holds a log, which memory mode would ignore: run the node \
         durably, or move the directory away"
    )]
    MemoryOverLog(PathBuf),
    #[error("the data directory {0} holds no log")]
    NoLog(PathBuf),
    #[error("the log takes no more writes, because an earlier one failed")]
    Stopped,
}

/// What is wrong at a place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("the file is missing")]
    Missing,
    #[error("the file is cut short")]
    Truncated,
    #[error("the checksum does not match")]
    Checksum,
    #[error("a write that was synced is not there")]
    LostWrite,
    #[error("a record cannot be replayed ({0})")]
    Record(FrameError),
}

impl StorageError {
    pub(super) fn io(action: &'static str, path: &Path, cause: io::Error) -> Self {
        Self::Io { action, path: path.into(), cause }
    }

    pub(super) fn damaged(directory: &Path, name: &str, offset: u64, damage: Damage) -> Self {
        Self::Damaged { directory: directory.into(), file: directory.join(name), offset, damage }
    }
}
