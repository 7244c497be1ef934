//! The longest common subsequence of two strings, with one bit for each pair of their bytes.

use super::error::Refusal;

/// About what Redis allows. The table then takes 16 MiB, or up to three times that if it is narrow.
const MAX_PAIRS: usize = 1 << 27;
/// No subsequence that is found is longer.
pub(super) const MAX_BYTES: usize = MAX_PAIRS.isqrt();

/// Bytes of the subsequence that are next to each other in both strings.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub starts: [usize; 2],
    pub length: usize,
}

/// Its runs, from last to first. Of several that are longest, it is the one that Redis picks.
pub(super) fn longest_common(one: &[u8], other: &[u8]) -> Result<Vec<Run>, Refusal> {
    if one.len() * other.len() > MAX_PAIRS {
        return Err("ERR LCS is limited to strings whose lengths multiply to 134217728");
    }
    let (table, width) = (table(one, other), other.len().div_ceil(64));
    let (mut runs, mut ends) = (Vec::<Run>::new(), [one.len(), other.len()]);
    while let [Some(row), Some(column)] = ends.map(|end| end.checked_sub(1)) {
        if one[row] == other[column] {
            let run = runs.pop_if(|run| run.starts == ends);
            ends = [row, column];
            runs.push(Run { starts: ends, length: run.map_or(1, |run| run.length + 1) });
        } else if table[(row + 1) * width + column / 64] >> (column % 64) & 1 == 0 {
            ends[0] = row;
        } else {
            ends[1] = column;
        }
    }
    Ok(runs)
}

/// A row for each prefix of `one`. A bit is zero if that byte of `other` makes the subsequence longer.
fn table(one: &[u8], other: &[u8]) -> Vec<u64> {
    let width = other.len().div_ceil(64);
    let mut places = [const { Vec::new() }; 256];
    one.iter().for_each(|byte| places[usize::from(*byte)].resize(width, 0u64));
    for (column, byte) in other.iter().enumerate() {
        if let Some(word) = places[usize::from(*byte)].get_mut(column / 64) {
            *word |= 1 << (column % 64);
        }
    }
    let mut table = Vec::with_capacity((one.len() + 1) * width);
    table.resize(width, u64::MAX);
    for byte in one {
        let mut carry = false;
        for places in &places[usize::from(*byte)] {
            let above = table[table.len() - width];
            let sum;
            (sum, carry) = above.carrying_add(above & places, carry);
            table.push(sum | above & !places);
        }
    }
    table
}
