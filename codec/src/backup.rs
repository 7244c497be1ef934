//! The frame of a backup file: `KCBACKUP`, a format version, and blocks, the last of which is empty.
//!
//! A block is its length, a CRC-32C, and its bytes. The checksum covers the lengths and bytes of all
//! blocks so far, so none can be lost, moved or repeated unseen. Numbers are little-endian `u32`s.

use std::io::{self, Read, Write};

use crate::checksum;

const MAGIC: &[u8; 8] = b"KCBACKUP";
const VERSION: u32 = 1;
const MAX_BLOCK_BYTES: u32 = 64 << 20;

/// Why a file cannot be read as a backup.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("it is not a kcensus backup, nor an RDB file")]
    Foreign,
    #[error("it is of format {0}, and this release reads format {VERSION}")]
    Version(u32),
    #[error("it is cut short after byte {0}")]
    CutShort(u64),
    #[error("it is damaged after byte {0}")]
    Damaged(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn chain(checksum: u32, block: &[u8]) -> u32 {
    let checksum = checksum::extend(checksum, &(block.len() as u32).to_le_bytes());
    checksum::extend(checksum, block)
}

pub struct BlockWriter<W> {
    out: W,
    checksum: u32,
}

impl<W: Write> BlockWriter<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        Ok(Self { out, checksum: 0 })
    }

    pub fn write(&mut self, block: &[u8]) -> io::Result<()> {
        if block.is_empty() { Ok(()) } else { self.append(block) }
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.append(&[])?;
        Ok(self.out)
    }

    fn append(&mut self, block: &[u8]) -> io::Result<()> {
        self.checksum = chain(self.checksum, block);
        self.out
            .write_all([block.len() as u32, self.checksum].map(u32::to_le_bytes).as_flattened())?;
        self.out.write_all(block)
    }
}

pub struct BlockReader<R> {
    input: R,
    checksum: u32,
    /// How much of the file is known to be good.
    checked_bytes: u64,
}

impl<R: Read> BlockReader<R> {
    pub fn new(input: R) -> Result<Self, BackupError> {
        let mut reader = Self { input, checksum: 0, checked_bytes: 0 };
        if reader.take(MAGIC.len() as u32)? != MAGIC {
            return Err(BackupError::Foreign);
        }
        match reader.number()? {
            VERSION => Ok(Self { checked_bytes: 12, ..reader }),
            version => Err(BackupError::Version(version)),
        }
    }

    /// The next block, or `None` at a proper end.
    pub fn read(&mut self) -> Result<Option<Vec<u8>>, BackupError> {
        let (length, checksum) = (self.number()?, self.number()?);
        if length > MAX_BLOCK_BYTES {
            return Err(self.damaged());
        }
        let block = self.take(length)?;
        if block.len() < length as usize {
            return Err(BackupError::CutShort(self.checked_bytes));
        }
        self.checksum = chain(self.checksum, &block);
        if self.checksum != checksum || block.is_empty() && !self.take(1)?.is_empty() {
            return Err(self.damaged());
        }
        self.checked_bytes += 8 + u64::from(length);
        Ok(Some(block).filter(|block| !block.is_empty()))
    }

    /// The error for damage at the reader's place.
    pub fn damaged(&self) -> BackupError {
        BackupError::Damaged(self.checked_bytes)
    }

    fn number(&mut self) -> Result<u32, BackupError> {
        let bytes =
            self.take(4)?.try_into().map_err(|_| BackupError::CutShort(self.checked_bytes))?;
        Ok(u32::from_le_bytes(bytes))
    }

    /// Returns fewer bytes only at the end of the file.
    fn take(&mut self, length: u32) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.input.by_ref().take(length.into()).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &[u8] = b"KCBACKUP\x01\0\0\0\x02\0\0\0\xad\x82\x65\x9fab\x02\0\0\0\xc7\x3a\xfe\x49cd\0\0\0\0\x07\xf5\x31\xc7";

    fn read(file: &[u8]) -> Result<Vec<Vec<u8>>, BackupError> {
        let mut reader = BlockReader::new(file)?;
        std::iter::from_fn(|| reader.read().transpose()).collect()
    }

    #[test]
    fn format_one_is_fixed() {
        let mut writer = BlockWriter::new(Vec::new()).unwrap();
        ["ab", "", "cd"].iter().for_each(|block| writer.write(block.as_bytes()).unwrap());
        assert_eq!(
            writer.finish().unwrap().escape_ascii().to_string(),
            FILE.escape_ascii().to_string()
        );
        assert_eq!(read(FILE).unwrap(), [b"ab", b"cd"]);
    }

    #[test]
    fn any_cut_flip_or_lost_block_is_refused() {
        for place in 0..FILE.len() {
            assert!(read(&FILE[..place]).is_err(), "cut at {place}");
            for bit in 0..8 {
                let mut file = FILE.to_vec();
                file[place] ^= 1 << bit;
                assert!(read(&file).is_err(), "bit {bit} of byte {place}");
            }
        }
        assert!(matches!(
            read(&[&FILE[..22], &FILE[32..]].concat()),
            Err(BackupError::Damaged(22))
        ));
        assert!(matches!(read(&[FILE, b"\n"].concat()), Err(BackupError::Damaged(32))));
        assert!(matches!(read(b"KCBACKUP\x02\0\0\0"), Err(BackupError::Version(2))));
    }
}
