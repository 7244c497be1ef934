//! CRC-32C, the checksum of everything that is stored.

use crc_fast::{CrcAlgorithm, Digest};

pub fn of(bytes: &[u8]) -> u32 {
    extend(0, bytes)
}

/// The checksum of the bytes that gave `checksum`, followed by `bytes`.
pub fn extend(checksum: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!checksum).into());
    digest.update(bytes);
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The crate picks its code by the processor, the length and the alignment.
    #[test]
    fn agrees_with_the_definition_at_every_length_and_alignment() {
        assert_eq!(of(b"123456789"), 0xe306_9283);
        let bytes: Vec<_> = (0..5000_u32).map(|index| (index.pow(2) >> 3) as u8).collect();
        for start in 0..64 {
            let (earlier, mut state) = (0xdead_beef, !0xdead_beef_u32);
            for end in start..bytes.len() {
                assert_eq!(extend(earlier, &bytes[start..end]), !state, "{start}..{end}");
                state ^= u32::from(bytes[end]);
                (0..8).for_each(|_| state = (state >> 1) ^ ((state & 1) * 0x82f6_3b78));
            }
        }
    }
}
