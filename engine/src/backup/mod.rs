//! Backups, taken and restored through a node's client port. A file's blocks hold the store's saved
//! entries, and a restore replays them as ordinary commands, so the new cluster may differ in any way.
//! A large value is several entries in a row, with the same key.

mod view;

use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, BufWriter, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use kcensus_codec::backup::{BackupError, BlockReader, BlockWriter};
use kcensus_codec::resp::Value;
use rustix::fs::{AtFlags, CWD, linkat};

use crate::client::Client;
use crate::front::was_not_applied;
use crate::store::{Database, Entry, Operand, Shard};

/// About how large a block of a file is, and so an entry.
const BLOCK_BYTES: usize = 256 << 10;
/// How much of a file is restored in one round trip.
const BATCH_BYTES: usize = 512 << 10;
/// How often the cluster may say "try again" in a row.
const RETRIES: usize = 3;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {}", .0.display(), .1)]
    Read(PathBuf, BackupError),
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
    #[error("the cluster holds {0} keys already; restore into a new one")]
    NotEmpty(i64),
    #[error("{0}; the cluster may hold part of the backup, so restore into a new one")]
    Partial(Box<Error>),
}

fn refused(reply: Value) -> Error {
    Error::Refused(if let Value::Error(text) = reply { text } else { "an unexpected reply".into() })
}

fn is_try_again(reply: &Value) -> bool {
    matches!(reply, Value::Error(text) if was_not_applied(text))
}

fn entries(mut block: &[u8]) -> Option<Vec<Entry<'_>>> {
    std::iter::from_fn(|| (!block.is_empty()).then(|| Entry::read(&mut block))).collect()
}

/// Writes every key, as of one instant, to a file that appears whole or not at all. Returns how
/// many there were.
pub fn take(client: &mut Client, path: &Path, replace: bool) -> Result<u64, Error> {
    write(|visit| view::read(client, visit), path, replace)
}

/// The same from the pages of a view that is at hand.
pub(crate) fn take_pages(
    pages: impl Iterator<Item = Vec<u8>>,
    path: &Path,
    replace: bool,
) -> Result<u64, Error> {
    write(|visit| view::join(pages, visit), path, replace)
}

/// Is called with the saved form of each shard.
type Visit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Error>;

fn write(
    source: impl FnOnce(Visit<'_>) -> Result<(), Error>,
    path: &Path,
    replace: bool,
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
    let mut blocks = BlockWriter::new(BufWriter::new(draft)).map_err(unwritable)?;
    let keys = dump(source, |block| blocks.write(block).map_err(unwritable))?;
    let publish = || {
        let draft = blocks.finish()?.into_inner()?;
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

fn dump(
    source: impl FnOnce(Visit<'_>) -> Result<(), Error>,
    mut keep: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<u64, Error> {
    let (mut keys, mut block) = (0, Vec::new());
    source(&mut |saved| {
        for entry in Shard::saved_entries(saved).and_then(entries).ok_or(Error::Garbled)? {
            keys += u64::from(entry.database != Database::HIDDEN);
            for part in entry.divided(BLOCK_BYTES) {
                part.write(&mut block);
                if block.len() >= BLOCK_BYTES {
                    keep(&block)?;
                    block.clear();
                }
            }
        }
        Ok(())
    })?;
    keep(&block).map(|()| keys)
}

/// A backup file, all of which has been checked.
pub struct Backup {
    path: PathBuf,
    file: File,
    pub keys: u64,
}

impl Backup {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = File::open(path).map_err(|error| Error::Read(path.to_owned(), error.into()))?;
        let backup = Self { path: path.to_owned(), file, keys: 0 };
        let (mut keys, mut last) = (0, None::<(Database, Vec<u8>)>);
        backup.for_each_batch(|entries| {
            for run in entries.chunk_by(|one, other| one.name() == other.name()) {
                let name = Some((run[0].database, run[0].key.to_vec()));
                keys += u64::from(last != name && run[0].database != Database::HIDDEN);
                last = name;
            }
            Ok(())
        })?;
        Ok(Self { keys, ..backup })
    }

    /// Loads the keys into a cluster that has none.
    pub fn restore(&self, client: &mut Client) -> Result<(), Error> {
        match count_keys(client)? {
            0 => {}
            keys => return Err(Error::NotEmpty(keys)),
        }
        self.for_each_batch(|entries| load(client, entries))
            .map_err(|error| Error::Partial(error.into()))
    }

    fn for_each_batch(
        &self,
        mut visit: impl FnMut(&[Entry<'_>]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let unreadable = |error| Error::Read(self.path.clone(), error);
        (&self.file).rewind().map_err(|error| unreadable(error.into()))?;
        let mut blocks = BlockReader::new(BufReader::new(&self.file)).map_err(unreadable)?;
        let mut batch = Vec::new();
        loop {
            let block = blocks.read().map_err(unreadable)?;
            batch.extend_from_slice(block.as_deref().unwrap_or_default());
            if block.is_none() || batch.len() >= BATCH_BYTES {
                visit(&entries(&batch).ok_or_else(|| unreadable(blocks.damaged()))?)?;
                batch.clear();
            }
            if block.is_none() {
                return Ok(());
            }
        }
    }
}

/// Of all databases. It leaves the first selected.
fn count_keys(client: &mut Client) -> Result<i64, Error> {
    for database in Database::all() {
        select(client, database);
        client.send(&["DBSIZE"]);
    }
    select(client, Database::FIRST);
    (0..=2 * Database::COUNT).try_fold(0, |sum, _| match client.receive()? {
        Value::Integer(keys) => Ok(sum + keys),
        Value::Simple(_) => Ok(sum),
        reply => Err(refused(reply)),
    })
}

fn select(client: &mut Client, database: Database) {
    client.send(&["SELECT", &database.number().to_string()]);
}

/// The commands can be repeated, but one of unknown outcome could land after its key is in use.
fn load(client: &mut Client, entries: &[Entry<'_>]) -> Result<(), Error> {
    let mut retries_left = RETRIES;
    loop {
        let mut repeat = false;
        for _ in 0..entries.iter().map(|entry| send(client, entry)).sum() {
            match client.receive()? {
                reply if is_try_again(&reply) && retries_left > 0 => repeat = true,
                reply @ Value::Error(_) => return Err(refused(reply)),
                _ => {}
            }
        }
        if !repeat {
            return Ok(());
        }
        retries_left -= 1;
    }
}

/// Sends the commands that make a key, and returns how many they are.
fn send(client: &mut Client, entry: &Entry<'_>) -> usize {
    let is_elsewhere = ![Database::FIRST, Database::HIDDEN].contains(&entry.database);
    let mut commands = 0;
    if is_elsewhere {
        select(client, entry.database);
    }
    entry.rebuild(&mut |words| {
        client.send(words);
        commands += 1;
    });
    if is_elsewhere {
        select(client, Database::FIRST);
    }
    commands + 2 * usize::from(is_elsewhere)
}
