//! The file operations that storage is built on.

use std::io;
use std::path::Path;

use super::StorageError;

/// One directory of files. A clone is another handle on the same directory.
///
/// A file's contents are durable when the call that wrote them returns. Its name is not until
/// [`Self::sync_directory`]: a power cut may undo any of the changes of names since then.
pub trait Disk: Clone {
    /// The directory, for messages.
    fn path(&self) -> &Path;

    fn list(&mut self) -> io::Result<Vec<String>>;

    /// A whole file as it would survive a power cut, whatever an earlier process left in a cache.
    fn read(&mut self, name: &str) -> io::Result<Vec<u8>>;

    /// Makes a new file, in place of any of that name.
    fn create(&mut self, name: &str, contents: &[u8]) -> io::Result<()>;

    /// Writes whole sectors into a file. If it fails, any of them may have been written.
    fn overwrite(&mut self, name: &str, offset: u64, sectors: &[u8]) -> io::Result<()>;

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&mut self, name: &str) -> io::Result<()>;

    fn sync_directory(&mut self) -> io::Result<()>;
}

/// Where a file is written before it gets its name.
const DRAFT: &str = "draft.tmp";

/// A [`Disk`] whose errors name the file and the action.
#[derive(Clone, Debug)]
pub(super) struct Folder<D>(pub(super) D);

impl<D: Disk> Folder<D> {
    pub(super) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(super) fn list(&mut self) -> Result<Vec<String>, StorageError> {
        self.0.list().map_err(|cause| StorageError::io("list", self.path(), cause))
    }

    pub(super) fn read(&mut self, name: &str) -> Result<Vec<u8>, StorageError> {
        self.attempt("read", name, |disk| disk.read(name))
    }

    /// Makes a file that is never seen half-written.
    pub(super) fn install(&mut self, name: &str, contents: &[u8]) -> Result<(), StorageError> {
        self.attempt("create", name, |disk| disk.create(DRAFT, contents))?;
        self.rename(DRAFT, name)
    }

    pub(super) fn overwrite(
        &mut self,
        name: &str,
        offset: u64,
        sectors: &[u8],
    ) -> Result<(), StorageError> {
        self.attempt("write and sync", name, |disk| disk.overwrite(name, offset, sectors))
    }

    pub(super) fn rename(&mut self, from: &str, to: &str) -> Result<(), StorageError> {
        self.attempt("rename", from, |disk| disk.rename(from, to))
    }

    pub(super) fn remove(&mut self, name: &str) -> Result<(), StorageError> {
        self.attempt("remove", name, |disk| disk.remove(name))
    }

    pub(super) fn sync(&mut self) -> Result<(), StorageError> {
        self.0.sync_directory().map_err(|cause| StorageError::io("sync", self.path(), cause))
    }

    fn attempt<T>(
        &mut self,
        action: &'static str,
        name: &str,
        operation: impl FnOnce(&mut D) -> io::Result<T>,
    ) -> Result<T, StorageError> {
        operation(&mut self.0)
            .map_err(|cause| StorageError::io(action, &self.path().join(name), cause))
    }
}
