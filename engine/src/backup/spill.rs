//! Room for a saved shard of any size. A large one waits in a temporary file.

use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use memmap2::{Mmap, UncheckedAdvice};

const MEMORY_BYTES: usize = 4 << 20;
/// How often the pages of the file that have been read are given back.
const RELEASE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Spill {
    file: Option<File>,
    /// What follows the file's bytes.
    tail: Vec<u8>,
}

impl Spill {
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.tail.extend_from_slice(bytes);
        if self.tail.len() > MEMORY_BYTES {
            let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
            self.file.insert(file).write_all(&self.tail)?;
            self.tail.clear();
        }
        Ok(())
    }

    /// Shows all the bytes, and forgets them.
    pub fn drain<T>(&mut self, read: impl FnOnce(&[u8]) -> T) -> io::Result<T> {
        let result = match self.file.take() {
            None => read(&self.tail),
            Some(mut file) => {
                file.write_all(&self.tail)?;
                read_mapped(&file, read)?
            }
        };
        self.tail.clear();
        Ok(result)
    }
}

/// A value is read in place, by code that knows nothing of pages, so another thread keeps few of them resident.
fn read_mapped<T>(file: &File, read: impl FnOnce(&[u8]) -> T) -> io::Result<T> {
    // SAFETY: the file has no name, and is not written again.
    let map = &unsafe { Mmap::map(file) }?;
    Ok(thread::scope(|scope| {
        let (_reading, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(RELEASE) == Err(RecvTimeoutError::Timeout) {
                // SAFETY: a page of a shared map comes back from the file with the same bytes.
                _ = unsafe { map.unchecked_advise(UncheckedAdvice::DontNeed) };
            }
        });
        read(map)
    }))
}
