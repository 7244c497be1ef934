//! What a turn gathers in packed lists, to send as few frames when it ends.

use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::MAX_BUNDLE_ENTRIES;

use crate::protocol::recycle;

/// A packed list for each of a few keys.
#[derive(Clone, Debug, Default)]
pub struct Lists<K>(Vec<(K, Vec<u8>)>);

impl<K: Copy + PartialEq> Lists<K> {
    #[inline]
    pub fn of(&mut self, key: K) -> &mut Vec<u8> {
        let position = self.0.iter().position(|(held, _)| *held == key).unwrap_or_else(|| {
            self.0.push((key, Vec::new()));
            self.0.len() - 1
        });
        &mut self.0[position].1
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, list)| list.len()).sum()
    }

    pub fn drain(&mut self, mut send: impl FnMut(K, &[u8])) {
        for (key, list) in self.0.iter_mut().filter(|(_, list)| !list.is_empty()) {
            send(*key, list);
            recycle(list);
        }
    }
}

/// Cuts a packed list into lists that each fit a bundle, and take no more once they have `bytes`.
pub fn frames_of<'a, T: Item<'a>>(
    mut rest: &'a [u8],
    bytes: usize,
) -> impl Iterator<Item = List<'a, T>> {
    std::iter::from_fn(move || {
        let start = rest;
        // No item is smaller than two bytes.
        if rest.len() <= bytes.min(2 * MAX_BUNDLE_ENTRIES) {
            rest = &[];
        }
        for _ in 0..MAX_BUNDLE_ENTRIES {
            if start.len() - rest.len() >= bytes || T::take(&mut rest).is_none() {
                break;
            }
        }
        let list = &start[..start.len() - rest.len()];
        (!list.is_empty()).then_some(List::new(list))
    })
}
