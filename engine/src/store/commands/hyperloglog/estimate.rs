//! From elements to registers, and from registers to a count, exactly as in Redis. The count is by
//! Ertl's improved raw estimator, which needs only arithmetic that IEEE 754 fixes to the bit.

const INDEX_BITS: u32 = 14;
pub(super) const REGISTERS: usize = 1 << INDEX_BITS;
/// The bits of a hash that are left for a register's value.
const VALUE_BITS: usize = 64 - INDEX_BITS as usize;

pub(super) type Registers = [u8; REGISTERS];

/// The register that an element falls in, and the least that it makes it.
pub(super) fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur_64a(element, 0xadc8_3b19);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << VALUE_BITS).trailing_zeros() as u8 + 1)
}

fn murmur_64a(bytes: &[u8], seed: u64) -> u64 {
    let times = |number: u64| number.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks();
    let words = words.iter().map(|word| times(fold(times(u64::from_le_bytes(*word)))));
    let tail = tail.iter().rev().map(|byte| u64::from(*byte)).reduce(|word, byte| word << 8 | byte);
    let hash =
        words.chain(tail).fold(seed ^ times(bytes.len() as u64), |hash, word| times(hash ^ word));
    fold(times(fold(hash)))
}

pub(super) fn estimate(registers: &Registers) -> u64 {
    let mut counts = [0u32; 64];
    registers.iter().for_each(|value| counts[usize::from(value % 64)] += 1);
    let (all, counts) = (REGISTERS as f64, counts.map(f64::from));
    let saturated = all * tau((all - counts[VALUE_BITS + 1]) / all);
    let sum = counts[1..=VALUE_BITS].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
    let alpha = std::f64::consts::LOG2_E / 2.0;
    (alpha * all * all / (sum + all * sigma(counts[0] / all))).round() as i64 as u64
}

/// Corrects for the share of registers that are zero.
fn sigma(mut share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut scale) = (share, 1.0);
    loop {
        share *= share;
        let next = sum + share * scale;
        if next == sum {
            return sum;
        }
        (sum, scale) = (next, 2.0 * scale);
    }
}

/// Corrects for those at their highest, given the share that are not.
fn tau(mut share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut sum, mut scale) = (1.0 - share, 1.0);
    loop {
        (share, scale) = (share.sqrt(), 0.5 * scale);
        let next = sum - (1.0 - share) * (1.0 - share) * scale;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
}
