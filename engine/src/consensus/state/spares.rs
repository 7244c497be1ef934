//! Spare vectors by size. Bundles differ widely in size, and growing a vector or touching fresh
//! pages costs more than filling it.

use std::fmt;

/// The smallest and the largest that are kept hold two to these powers of bytes.
const SMALLEST: u32 = 7;
const LARGEST: u32 = 21;
const ALL_BYTES: usize = 32 << 20;

pub struct Spares<T> {
    by_power: [Vec<Vec<T>>; LARGEST as usize + 1],
    bytes: usize,
}

impl<T: Clone> Spares<T> {
    pub fn copy(&mut self, items: &[T]) -> Vec<T> {
        let mut copy = self.take(items.len());
        copy.extend_from_slice(items);
        copy
    }

    /// Gives `vector` room for `count` items in all.
    pub fn grow(&mut self, vector: &mut Vec<T>, count: usize) {
        if vector.capacity() < count {
            let smaller = std::mem::replace(vector, self.take(count));
            vector.extend_from_slice(&smaller);
            self.give_back(smaller);
        }
    }

    fn take(&mut self, count: usize) -> Vec<T> {
        let power = (count * size_of::<T>()).next_power_of_two().ilog2().max(SMALLEST);
        let Some(spares) = self.by_power.get_mut(power as usize) else {
            return Vec::with_capacity(count);
        };
        let spare = spares.pop().inspect(|_| self.bytes -= 1 << power);
        spare.unwrap_or_else(|| Vec::with_capacity((1 << power) / size_of::<T>()))
    }

    pub fn give_back(&mut self, mut spare: Vec<T>) {
        let power = (spare.capacity() * size_of::<T>()).checked_ilog2().unwrap_or(0);
        if (SMALLEST..=LARGEST).contains(&power) && self.bytes < ALL_BYTES {
            spare.clear();
            self.bytes += 1 << power;
            self.by_power[power as usize].push(spare);
        }
    }

    /// Lets go of a few, so that a burst is not paid for for ever.
    pub fn tidy(&mut self) {
        for (power, spares) in self.by_power.iter_mut().enumerate() {
            let count = spares.len() / 64 + usize::from(!spares.is_empty() && power > 16);
            spares.drain(..count);
            self.bytes -= count << power;
        }
    }
}

impl<T> Default for Spares<T> {
    fn default() -> Self {
        Self { by_power: Default::default(), bytes: 0 }
    }
}

/// Spare memory is no part of a replica's state.
impl<T> Clone for Spares<T> {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl<T> fmt::Debug for Spares<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Spares")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vector_serves_again_for_its_own_size_only() {
        let mut spares = Spares::default();
        let first = spares.copy(&[1_u32; 300]);
        let address = first.as_ptr();
        spares.give_back(first);
        let (small, alike) = (spares.copy(&[2; 10]), spares.copy(&[3; 500]));
        assert_eq!((small.capacity(), alike.as_ptr(), spares.bytes), (32, address, 0));
        assert_eq!(alike, [3; 500]);
    }

    #[test]
    fn keeps_a_bounded_amount_and_lets_go_of_a_burst() {
        let mut spares = Spares::<u8>::default();
        (0..100).for_each(|_| spares.give_back(Vec::with_capacity(1 << 20)));
        spares.give_back(Vec::with_capacity(8 << 20));
        assert_eq!(spares.bytes, ALL_BYTES);
        (0..32).for_each(|_| spares.tidy());
        assert_eq!(spares.bytes, 0);
    }
}
