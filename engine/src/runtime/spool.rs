//! A file without a name in the data directory, in which a copy of the state waits until it is whole.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use memmap2::MmapOptions;

use crate::consensus::Spool;

#[derive(Debug)]
pub struct SpoolFile(File);

impl SpoolFile {
    pub fn create(directory: &Path) -> io::Result<Self> {
        tempfile::tempfile_in(directory).map(Self)
    }
}

impl Spool for SpoolFile {
    fn write(&self, offset: usize, bytes: &[u8]) -> bool {
        self.0.write_all_at(bytes, offset as u64).is_ok()
    }

    /// Mapped, so that the kernel can drop what has been read of a large shard.
    fn read(&self, range: Range<usize>) -> Box<dyn AsRef<[u8]>> {
        // SAFETY: nothing else can open the file, and it is not written or cleared while it is read.
        let map =
            unsafe { MmapOptions::new().offset(range.start as u64).len(range.len()).map(&self.0) };
        Box::new(map.expect("a copy of the state cannot be read back from the data directory"))
    }

    fn clear(&self) {
        // At worst its room on the disk is used again by the next copy.
        _ = self.0.set_len(0);
    }
}
