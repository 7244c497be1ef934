//! The real [`Disk`]: a locked directory of the local file system.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::disk::{BUFFER_ALIGNMENT_BYTES, padding_to_align};
use super::{Disk, StorageError};

/// A process that was just killed holds its lock until its last write returns.
const LOCK_ATTEMPTS: u32 = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// Holds the directory's lock until the last clone is dropped.
#[derive(Debug)]
pub struct Files {
    path: PathBuf,
    directory: Arc<File>,
    /// The file that was last overwritten.
    open: Option<(String, File)>,
    /// Whether writes bypass the page cache, which makes a sync cheaper. Not every disk can.
    direct: bool,
    buffer: Vec<u8>,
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
        Self { path, directory, open: None, direct: true, buffer: Vec::new() }
    }

    fn write_synced(&mut self, name: &str, offset: u64, sectors: &[u8]) -> io::Result<()> {
        let (_, file) = match &mut self.open {
            Some(open) if open.0 == name => open,
            other => {
                let flags = libc::O_DSYNC | if self.direct { libc::O_DIRECT } else { 0 };
                let path = self.path.join(name);
                let file = OpenOptions::new().write(true).custom_flags(flags).open(path)?;
                other.insert((name.into(), file))
            }
        };
        if !self.direct || padding_to_align(sectors) == 0 {
            return file.write_all_at(sectors, offset);
        }
        if self.buffer.len() < sectors.len() + BUFFER_ALIGNMENT_BYTES {
            self.buffer = vec![0; sectors.len() + BUFFER_ALIGNMENT_BYTES];
        }
        let padding = padding_to_align(&self.buffer);
        let aligned = &mut self.buffer[padding..][..sectors.len()];
        aligned.copy_from_slice(sectors);
        file.write_all_at(aligned, offset)
    }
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
        match self.remove(name) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let path = self.path.join(name);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(contents)?;
        file.sync_all()?;
        evict(&file);
        Ok(())
    }

    fn overwrite(&mut self, name: &str, offset: u64, sectors: &[u8]) -> io::Result<()> {
        match self.write_synced(name, offset, sectors) {
            // Not a failed sync: the file system refuses direct I/O of this size outright.
            Err(error) if self.direct && error.raw_os_error() == Some(libc::EINVAL) => {
                (self.direct, self.open) = (false, None);
                self.write_synced(name, offset, sectors)
            }
            result => result,
        }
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
    // SAFETY: the descriptor is open for the whole call, which touches no memory of ours.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
}
