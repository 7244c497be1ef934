//! CRC-32C, the checksum of everything that is stored.

use crc_fast::{CrcAlgorithm, Digest};

/// How far ahead of the blocks being sealed their memory is loaded, for the caller to fill next.
#[cfg(target_arch = "x86_64")]
const AHEAD_BYTES: usize = 8 << 10;

pub fn of(bytes: &[u8]) -> u32 {
    extend(0, bytes)
}

/// The checksum of the bytes that gave `checksum`, followed by `bytes`.
pub fn extend(checksum: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!checksum).into());
    digest.update(bytes);
    digest.finalize() as u32
}

/// Starts each block with the checksum of its other bytes, extended from `salt`.
pub fn seal<const BYTES: usize>(salt: u32, blocks: &mut [[u8; BYTES]]) {
    #[cfg(target_arch = "x86_64")]
    let blocks = if is_x86_feature_detected!("sse4.2") {
        let (abreast, rest) = blocks.as_chunks_mut();
        // SAFETY: the processor has SSE 4.2.
        abreast.iter_mut().for_each(|blocks| unsafe { seal_abreast(salt, blocks) });
        rest
    } else {
        blocks
    };
    for block in blocks {
        let (checksum, rest) = block.split_at_mut(size_of::<u32>());
        checksum.copy_from_slice(&extend(salt, rest).to_le_bytes());
    }
}

/// The instruction is busy only if it has several sums to work on. The crate cuts one input into
/// several, but a block is too short to repay joining them again.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn seal_abreast<const BYTES: usize>(salt: u32, blocks: &mut [[u8; BYTES]; 4]) {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_crc32_u32, _mm_crc32_u64, _mm_prefetch};
    const { assert!(BYTES > 0 && BYTES.is_multiple_of(8)) };

    let word = |block: usize, index: usize| u64::from_le_bytes(blocks[block].as_chunks().0[index]);
    let mut sums: [u64; 4] =
        std::array::from_fn(|block| _mm_crc32_u32(!salt, (word(block, 0) >> 32) as u32).into());
    let later = blocks.as_ptr().cast::<i8>().wrapping_add(AHEAD_BYTES);
    for index in 1..BYTES / 8 {
        // Two steps sum a cache line's worth. The bus would be idle meanwhile.
        if index % 2 == 1 {
            _mm_prefetch(later.wrapping_add(index / 2 * 64), _MM_HINT_T1);
        }
        for (block, sum) in sums.iter_mut().enumerate() {
            *sum = _mm_crc32_u64(*sum, word(block, index));
        }
    }
    for (block, sum) in blocks.iter_mut().zip(sums) {
        block[..size_of::<u32>()].copy_from_slice(&(!sum as u32).to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_blocks_are_each_sealed_as_if_alone() {
        let block = |number: usize| std::array::from_fn(|at| (at * at / 3 + at * number) as u8);
        for (count, salt) in (0..14).zip([0, 9, u32::MAX].into_iter().cycle()) {
            let mut blocks: Vec<[u8; 512]> = (0..count).map(block).collect();
            seal(salt, &mut blocks);
            for (number, sealed) in blocks.iter().enumerate() {
                let rest = &block(number)[4..];
                assert_eq!(sealed[..], [&extend(salt, rest).to_le_bytes(), rest].concat());
            }
        }
    }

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
