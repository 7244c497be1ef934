//! A queue that seldom has more than one item. The first is inline, and costs no cache miss of its own.

use std::collections::VecDeque;

#[derive(Clone, Debug)]
#[expect(clippy::box_collection, reason = "the rare part takes one word")]
pub struct SmallDeque<T> {
    first: Option<T>,
    rest: Option<Box<VecDeque<T>>>,
}

impl<T> Default for SmallDeque<T> {
    fn default() -> Self {
        Self { first: None, rest: None }
    }
}

impl<T> SmallDeque<T> {
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.len())
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<&T> {
        match position {
            0 => self.first.as_ref(),
            _ => self.rest.as_ref()?.get(position - 1),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, position: usize) -> Option<&mut T> {
        match position {
            0 => self.first.as_mut(),
            _ => self.rest.as_mut()?.get_mut(position - 1),
        }
    }

    #[inline]
    pub fn back(&self) -> Option<&T> {
        self.get(self.len().checked_sub(1)?)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.first.iter().chain(self.rest.iter().flat_map(|rest| rest.iter()))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.first.iter_mut().chain(self.rest.iter_mut().flat_map(|rest| rest.iter_mut()))
    }

    /// In a queue that is sorted by `key_of`, where `key` is or would go.
    #[inline]
    pub fn search<K: Ord>(&self, key: K, key_of: impl Fn(&T) -> K) -> Result<usize, usize> {
        match (&self.first, &self.rest) {
            (Some(first), _) if key_of(first) == key => Ok(0),
            (Some(first), None) if key_of(first) < key => Err(1),
            (Some(first), Some(rest)) if key_of(first) < key => {
                rest.binary_search_by_key(&key, key_of).map(|at| at + 1).map_err(|at| at + 1)
            }
            _ => Err(0),
        }
    }

    #[inline]
    pub fn insert(&mut self, position: usize, item: T) {
        let later = if position == 0 { self.first.replace(item) } else { Some(item) };
        if let Some(later) = later {
            self.rest.get_or_insert_default().insert(position.saturating_sub(1), later);
        }
    }

    #[inline]
    pub fn push_back(&mut self, item: T) {
        match self.first {
            None => self.first = Some(item),
            Some(_) => self.rest.get_or_insert_default().push_back(item),
        }
    }

    #[inline]
    pub fn pop_front_if(&mut self, is_due: impl FnOnce(&T) -> bool) -> Option<T> {
        let first = self.first.take_if(|first| is_due(first))?;
        if let Some(rest) = &mut self.rest {
            self.first = rest.pop_front();
        }
        Some(first)
    }

    /// Removes the items that `goes` picks, given their positions too, and returns them in order.
    pub fn extract(&mut self, mut goes: impl FnMut(usize, &T) -> bool) -> Vec<T> {
        let (Self { first, rest }, mut gone) = (std::mem::take(self), Vec::new());
        for (position, item) in
            first.into_iter().chain(rest.into_iter().flat_map(|it| *it)).enumerate()
        {
            if goes(position, &item) { gone.push(item) } else { self.push_back(item) }
        }
        gone
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn behaves_as_a_sorted_list() {
        let mut random = StdRng::seed_from_u64(3);
        let (mut deque, mut model) = (SmallDeque::default(), Vec::new());
        for _ in 0..5_000 {
            let key = random.random_range(0..9_u8);
            assert_eq!(deque.search(key, |it| *it), model.binary_search(&key));
            match (random.random_range(0..9), model.binary_search(&key)) {
                (0, _) => {
                    let gone = Vec::from_iter(model.extract_if(.., |it| *it % 2 == key % 2));
                    assert_eq!(deque.extract(|_, it| it % 2 == key % 2), gone);
                }
                (1..5, Err(position)) => {
                    model.insert(position, key);
                    deque.insert(position, key);
                }
                _ => assert_eq!(
                    deque.pop_front_if(|_| true),
                    (!model.is_empty()).then(|| model.remove(0))
                ),
            }
            assert!(deque.iter().eq(&model) && deque.back() == model.last());
        }
    }
}
