//! A set of a bundle's entries, which can be walked without loading the entries themselves.

#[derive(Clone, Debug, Default)]
pub struct Indices(Vec<u64>);

impl Indices {
    /// Makes it the first `count`.
    pub fn fill(&mut self, count: usize) {
        self.0.clear();
        self.0.resize(count / 64, u64::MAX);
        self.0.push((1 << (count % 64)) - 1);
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn contains(&self, index: u16) -> bool {
        self.0.get(usize::from(index / 64)).is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        self.0.iter().zip(0..).flat_map(|(word, number)| members(*word, number))
    }

    #[inline]
    pub fn retain(&mut self, mut keeps: impl FnMut(u16) -> bool) {
        for (word, number) in self.0.iter_mut().zip(0..) {
            let kept = members(*word, number).filter(|index| keeps(*index));
            *word = kept.fold(0, |word, index| word | 1 << (index % 64));
        }
    }
}

#[inline]
fn members(mut word: u64, number: u16) -> impl Iterator<Item = u16> {
    std::iter::from_fn(move || {
        let bit = (word != 0).then(|| word.trailing_zeros() as u16)?;
        word &= word - 1;
        Some(64 * number + bit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_list() {
        let mut set = Indices::default();
        for count in [4096, 0, 1, 63, 64, 65, 200] {
            set.fill(count.into());
            let mut list = Vec::from_iter(0..count);
            for divisor in [5000, 3, 2, 1] {
                set.retain(|index| (index + 1) % divisor != 0);
                list.retain(|index| (index + 1) % divisor != 0);
                assert_eq!((set.len(), Vec::from_iter(set.iter())), (list.len(), list.clone()));
                assert_eq!(Vec::from_iter((0..5000).filter(|index| set.contains(*index))), list);
            }
        }
    }
}
