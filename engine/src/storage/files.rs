//! The real [`Disk`]: a locked directory of the local file system.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;

use super::aligned::{ALIGNMENT_BYTES, Aligned, is_aligned};
use super::{Disk, StorageError};

/// A process that was just killed holds its lock until its last write returns.
const LOCK_ATTEMPTS: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(20);
/// Bytes at an address that direct I/O does not take are copied and written this many at a time.
const COPIED_BYTES: usize = 2 << 20;

/// Holds the directory's lock until the last clone is dropped.
#[derive(Debug)]
pub struct Files {
    path: PathBuf,
    directory: Arc<File>,
    /// The file that was last overwritten.
    open: Option<(String, File)>,
    /// Whether writes bypass the page cache, which makes a sync cheaper. Not every disk can.
    direct: bool,
    buffer: Aligned,
}

impl Files {
    /// Creates the directory if need be, and locks it.
    pub fn lock(path: &Path) -> Result<Self, StorageError> {
        let failed = |action| move |cause| StorageError::io(action, path, cause);
        std::path::absolute(path)
            .and_then(|path| create_directory(&path))
            .map_err(failed("create the data directory"))?;
        let directory = File::open(path).map_err(failed("open"))?;
        for _ in 0..LOCK_ATTEMPTS {
            match directory.try_lock() {
                Ok(()) => return Ok(Self::new(path.into(), Arc::new(directory))),
                Err(TryLockError::WouldBlock) => thread::sleep(LOCK_PAUSE),
                Err(TryLockError::Error(cause)) => return Err(failed("lock")(cause)),
            }
        }
        Err(StorageError::InUse(path.into()))
    }

    fn new(path: PathBuf, directory: Arc<File>) -> Self {
        Self { path, directory, open: None, direct: true, buffer: Aligned::default() }
    }

    fn write_synced(&mut self, name: &str, offset: u64, sectors: &[u8]) -> io::Result<()> {
        let (_, file) = match &mut self.open {
            Some(open) if open.0 == name => open,
            other => {
                // Not rustix's `DSYNC`, which is `O_SYNC` and would sync the file's times too.
                let flags = libc::O_DSYNC | if self.direct { libc::O_DIRECT } else { 0 };
                let path = self.path.join(name);
                let file = OpenOptions::new().write(true).custom_flags(flags).open(path)?;
                other.insert((name.into(), file))
            }
        };
        if self.direct {
            write_aligned(file, offset, sectors, &mut self.buffer)
        } else {
            file.write_all_at(sectors, offset)
        }
    }

    fn write_new(&mut self, name: &str, contents: &[u8]) -> io::Result<()> {
        match self.remove(name) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let is_direct = self.direct && contents.len().is_multiple_of(ALIGNMENT_BYTES);
        let mut options = OpenOptions::new();
        options.write(true).create_new(true).mode(0o600);
        options.custom_flags(if is_direct { libc::O_DIRECT } else { 0 });
        let file = options.open(self.path.join(name))?;
        write_aligned(&file, 0, contents, &mut self.buffer)?;
        file.sync_all()?;
        evict(&file);
        Ok(())
    }

    fn direct_if_possible(
        &mut self,
        write: impl Fn(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        match write(self) {
            // Not a failed sync: the file system refuses direct I/O of this size outright.
            Err(error) if self.direct && Errno::from_io_error(&error) == Some(Errno::INVAL) => {
                (self.direct, self.open) = (false, None);
                write(self)
            }
            result => result,
        }
    }
}

/// Writes from an address that direct I/O takes, by way of `buffer` if need be.
fn write_aligned(file: &File, offset: u64, bytes: &[u8], buffer: &mut Aligned) -> io::Result<()> {
    if is_aligned(bytes) {
        return file.write_all_at(bytes, offset);
    }
    let offsets = (offset..).step_by(COPIED_BYTES);
    bytes.chunks(COPIED_BYTES).zip(offsets).try_for_each(|(piece, offset)| {
        let copy = buffer.room(piece.len())?;
        copy.copy_from_slice(piece);
        file.write_all_at(copy, offset)
    })
}

impl Clone for Files {
    fn clone(&self) -> Self {
        Self::new(self.path.clone(), Arc::clone(&self.directory))
    }
}

impl Disk for Files {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&mut self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.path.join(name))?;
        // After a failed sync the cache may show clean pages that never reached the disk.
        file.sync_data()?;
        evict(&file);
        let mut contents = Vec::new();
        file.read_to_end(&mut contents)?;
        evict(&file);
        Ok(contents)
    }

    fn create(&mut self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.direct_if_possible(|files| files.write_new(name, contents))
    }

    fn overwrite(&mut self, name: &str, offset: u64, sectors: &[u8]) -> io::Result<()> {
        self.direct_if_possible(|files| files.write_synced(name, offset, sectors))
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_directory(&mut self) -> io::Result<()> {
        self.directory.sync_all()
    }
}

/// Creates a directory and its missing ancestors, each durably.
fn create_directory(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_directory(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    File::open(parent)?.sync_all()
}

/// Drops a file's clean pages from the cache, where they would only slow direct writes.
fn evict(file: &File) {
    // It is only advice.
    let _ = fadvise(file, 0, None, Advice::DontNeed);
}
