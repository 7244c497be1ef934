//! The file that says whose a data directory is, and in which format.
//!
//! Every format starts with the magic and the format number and ends with a CRC-32C of all before
//! it, so that any release can tell a newer file from a damaged one.

use crate::checksum;

/// The format of a data directory that this release writes, and the newest that it reads.
pub const FORMAT: u8 = 1;

const MAGIC: &[u8; 8] = b"kcensus\0";

/// The node that a data directory belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cluster: String,
    pub node: String,
    /// Seeds the hash from keys to shards.
    pub shard_seed: u64,
}

impl Identity {
    /// Starts every sector's checksum, so that another node's segments never pass for this one's.
    pub fn salt(&self) -> u32 {
        let mut bytes = Vec::new();
        self.encode(&mut bytes);
        checksum::of(&bytes)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.shard_seed.to_le_bytes());
        for name in [&self.cluster, &self.node] {
            out.extend((name.len() as u32).to_le_bytes());
            out.extend(name.as_bytes());
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdentityFile {
    pub identity: Identity,
    /// The length of every segment of the log. Never zero.
    pub segment_sectors: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdentityError {
    Damaged,
    Newer { format: u8 },
}

impl IdentityFile {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.push(FORMAT);
        bytes.extend(self.segment_sectors.to_le_bytes());
        self.identity.encode(&mut bytes);
        bytes.extend(checksum::of(&bytes).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, IdentityError> {
        let checked = bytes
            .split_last_chunk()
            .filter(|(body, checksum)| checksum::of(body) == u32::from_le_bytes(**checksum))
            .and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first());
        match checked {
            Some((&FORMAT, fields)) => Self::decode_fields(fields).ok_or(IdentityError::Damaged),
            Some((&format, _)) if format > FORMAT => Err(IdentityError::Newer { format }),
            _ => Err(IdentityError::Damaged),
        }
    }

    fn decode_fields(mut bytes: &[u8]) -> Option<Self> {
        let segment_sectors = u32::from_le_bytes(take(&mut bytes)?);
        let shard_seed = u64::from_le_bytes(take(&mut bytes)?);
        let (cluster, node) = (take_name(&mut bytes)?, take_name(&mut bytes)?);
        let identity = Identity { cluster, node, shard_seed };
        (bytes.is_empty() && segment_sectors > 0).then_some(Self { identity, segment_sectors })
    }
}

pub(crate) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_name(bytes: &mut &[u8]) -> Option<String> {
    let length = u32::from_le_bytes(take(bytes)?) as usize;
    String::from_utf8(bytes.split_off(..length)?.to_vec()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file() -> IdentityFile {
        let identity = Identity { cluster: "c".into(), node: "tokyo".into(), shard_seed: 7 };
        IdentityFile { identity, segment_sectors: 8 }
    }

    #[test]
    fn every_flip_and_truncation_is_damage() {
        let bytes = file().encode();
        assert_eq!(IdentityFile::decode(&bytes), Ok(file()));
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(IdentityFile::decode(&flipped), Err(IdentityError::Damaged));
            assert_eq!(IdentityFile::decode(&bytes[..bit / 8]), Err(IdentityError::Damaged));
        }
    }

    #[test]
    fn a_newer_format_is_named_whatever_its_fields() {
        let mut bytes = b"kcensus\0\x02anything".to_vec();
        bytes.extend(checksum::of(&bytes).to_le_bytes());
        assert_eq!(IdentityFile::decode(&bytes), Err(IdentityError::Newer { format: 2 }));
    }
}
