//! Backups, taken and restored through a node's client port. A file's blocks hold the store's saved
//! entries, and a restore replays them as ordinary commands, so the new cluster may differ in any way.
//! A large value is several entries in a row, with the same key. Redis's RDB files go both ways too.

mod importer;
pub mod rdb;
mod restore;
mod spill;
mod view;

use std::fmt;
use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub(crate) use importer::Importer;
use kcensus_codec::backup::{BackupError, BlockWriter};
use kcensus_codec::rdb::FileWriter;
use kcensus_codec::resp::Value;
pub use restore::{Backup, abort};
use rustix::fs::{AtFlags, CWD, linkat};

use crate::client::Client;
use crate::front::was_not_applied;
use crate::store::{Database, Entry, LOADING_MARK, Operand, Shard};

/// About how large a block of a file is, and so an entry.
const BLOCK_BYTES: usize = 256 << 10;
/// How often the cluster may say "try again" in a row.
const RETRIES: usize = 3;

/// Whoever runs a long job.
pub trait Operator {
    /// Connects to the cluster and logs in.
    fn connect(&self) -> io::Result<Client>;

    /// How far the job is. It comes far more often than is worth showing.
    fn progress(&self, state: fmt::Arguments<'_>);

    fn note(&self, text: fmt::Arguments<'_>);
}

/// The file that a backup makes.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub path: &'a Path,
    pub replace: bool,
    pub is_rdb: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Read(BackupError),
    #[error("nothing was written, because of these:{0}")]
    Unfit(rdb::Problems),
    #[error("cannot write {}: {}", .0.display(), .1)]
    Write(PathBuf, io::Error),
    #[error("{} exists already; choose another name, or pass --force", .0.display())]
    Exists(PathBuf),
    #[error("the connection failed: {0}")]
    Connection(#[from] io::Error),
    #[error("the node answered: {0}")]
    Refused(String),
    #[error("page {0} of the backup was lost on its way; take the backup again")]
    LostPage(u64),
    #[error("the node sent a page that this release cannot read")]
    Garbled,
    #[error("a restore is under way, so the cluster holds only part of its data")]
    Loading,
    #[error("the cluster holds {0} keys already; use a new one, or FLUSHALL")]
    NotEmpty(i64),
    #[error("the cluster refused {0}: {1}")]
    Command(String, String),
    #[error("another restore or follow has taken over, or this one was aborted")]
    TakenOver,
    #[error("{0}; the cluster is left with no keys")]
    Undone(Box<Error>),
    #[error("{0}; the cluster serves no part of it. Run this again, or `kcensus restore --abort`")]
    Unfinished(Box<Error>),
    #[error("cannot use a temporary file in {}: {}", std::env::temp_dir().display(), .0)]
    Temporary(io::Error),
    #[error("the connection to the source failed: {0}")]
    Source(io::Error),
    #[error("the source answered: {0}")]
    SourceRefused(String),
    #[error("the source's write at offset {0} cannot be applied: {1}")]
    Stream(u64, String),
    #[error("{0}")]
    Io(io::Error),
}

/// The start of a name, safe to print.
fn quoted(name: &[u8]) -> String {
    let shown = &name[..name.len().min(80)];
    format!("\"{}{}\"", shown.escape_ascii(), if shown.len() < name.len() { "..." } else { "" })
}

fn refused(reply: Value) -> Error {
    Error::Refused(if let Value::Error(text) = reply { text } else { "an unexpected reply".into() })
}

fn is_try_again(reply: &Value) -> bool {
    matches!(reply, Value::Error(text) if was_not_applied(text))
}

/// Writes every key, as of one instant, to a file that appears whole or not at all. Returns how
/// many there were. `progress` is told the size of each page.
pub fn take(
    client: &mut Client,
    target: Target<'_>,
    progress: impl FnMut(usize),
) -> Result<u64, Error> {
    write(|visit| view::read(client, progress, visit), target)
}

/// The same from the pages of a view that is at hand.
pub(crate) fn take_pages(
    pages: impl Iterator<Item = Vec<u8>>,
    target: Target<'_>,
) -> Result<u64, Error> {
    write(|visit| view::join(pages, visit), target)
}

/// Is called with the saved form of each shard.
type Visit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;

fn write(
    source: impl FnOnce(Visit<'_>) -> Result<(), Error>,
    Target { path, replace, is_rdb }: Target<'_>,
) -> Result<u64, Error> {
    let unwritable = |error| Error::Write(path.to_owned(), error);
    match path.metadata() {
        Ok(old) if !old.is_file() => {
            return Err(unwritable(io::Error::other("it is not a regular file")));
        }
        Ok(_) if !replace => return Err(Error::Exists(path.to_owned())),
        _ => {}
    }
    let directory =
        path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let directory_file = File::open(directory).map_err(unwritable)?;
    // It has no name until it is whole, so not even SIGKILL leaves anything behind.
    let draft = tempfile::tempfile_in(directory).map_err(unwritable)?;
    draft.set_permissions(Permissions::from_mode(0o600)).map_err(unwritable)?;
    let keys = if is_rdb {
        let mut file = FileWriter::new(&draft);
        let keys = for_each_entry(source, |entry| entry.export(&mut file).map_err(unwritable))?;
        file.finish().map(|()| keys)
    } else {
        let mut blocks = BlockWriter::new(BufWriter::new(&draft)).map_err(unwritable)?;
        let mut block = Vec::new();
        let keys =
            for_each_entry(source, |it| add(it, &mut block, &mut blocks).map_err(unwritable))?;
        blocks.write(&block).and_then(|()| blocks.finish()?.flush()).map(|()| keys)
    };
    let keys = keys.map_err(unwritable)?;
    let publish = || {
        draft.sync_all()?;
        give_name(&draft, directory, path, replace)?;
        directory_file.sync_all()
    };
    publish().map(|()| keys).map_err(unwritable)
}

fn give_name(mut draft: &File, directory: &Path, path: &Path, replace: bool) -> io::Result<()> {
    let source = format!("/proc/self/fd/{}", draft.as_raw_fd());
    let link = |name: &Path| linkat(CWD, &source, CWD, name, AtFlags::SYMLINK_FOLLOW);
    if link(path).is_ok() {
        return Ok(());
    }
    // Only a rename replaces a file in one step, and some file systems, such as NFS, cannot name
    // a file that has no name.
    let named = tempfile::Builder::new().prefix(".kcensus-backup-").make_in(directory, |name| {
        link(name).or_else(|_| {
            let mut copy = File::options().write(true).create_new(true).mode(0o600).open(name)?;
            draft.rewind()?;
            let copied = io::copy(&mut draft, &mut copy).and_then(|_| copy.sync_all());
            copied.inspect_err(|_| drop(fs::remove_file(name)))
        })
    })?;
    Ok(if replace { named.persist(path) } else { named.persist_noclobber(path) }?)
}

/// Returns how many keys there were.
fn for_each_entry(
    source: impl FnOnce(Visit<'_>) -> Result<(), Error>,
    mut visit: impl FnMut(Entry<'_>) -> Result<(), Error>,
) -> Result<u64, Error> {
    let mut keys = 0;
    source(&mut |saved| {
        let mut rest = Shard::saved_entries(saved).ok_or(Error::Garbled)?;
        while !rest.is_empty() {
            let entry = Entry::read(&mut rest).ok_or(Error::Garbled)?;
            if entry.name() == Database::HIDDEN.name(LOADING_MARK) {
                return Err(Error::Loading);
            }
            keys += u64::from(entry.database != Database::HIDDEN);
            visit(entry)?;
        }
        Ok(())
    })?;
    Ok(keys)
}

fn add(
    entry: Entry<'_>,
    block: &mut Vec<u8>,
    blocks: &mut BlockWriter<impl Write>,
) -> io::Result<()> {
    for part in entry.divided(BLOCK_BYTES) {
        part.write(block);
        if block.len() >= BLOCK_BYTES {
            blocks.write(block)?;
            block.clear();
        }
    }
    Ok(())
}
