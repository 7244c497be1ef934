//! A map in order of a hash of its names, so that a place in it is a number that a client can hold.
//! Its clones share their nodes, so one costs nothing until either is changed.

use std::cmp::Ordering;
use std::sync::Arc;

use equivalent::{Comparable, Equivalent};
use imbl::OrdMap;
use xxhash_rust::xxh3::xxh3_64;

use super::disposal::dispose;

/// With a shard's 24 bits that makes 53, so a cursor survives being a JavaScript number.
pub(super) const CURSOR_RANK_BITS: u32 = 29;
/// Freeing a map of more items than this would hold up the event loop for over a millisecond.
const FREED_AT_ONCE: usize = 4096;

pub(super) fn rank(name: &[u8]) -> u64 {
    xxh3_64(name) >> (u64::BITS - CURSOR_RANK_BITS)
}

/// A name after its rank.
type Place = (u64, Arc<[u8]>);

/// A [`Place`] to look up.
struct Sought<'a>(u64, &'a [u8]);

impl<'a> Sought<'a> {
    fn new(name: &'a [u8]) -> Self {
        Self(rank(name), name)
    }
}

impl Equivalent<Place> for Sought<'_> {
    fn equivalent(&self, place: &Place) -> bool {
        self.compare(place).is_eq()
    }
}

impl Comparable<Place> for Sought<'_> {
    #[inline]
    fn compare(&self, place: &Place) -> Ordering {
        self.0.cmp(&place.0).then_with(|| self.1.cmp(&place.1))
    }
}

#[derive(Debug)]
pub(crate) struct Ranked<V: ?Sized + Send + Sync + 'static>(OrdMap<Place, Arc<V>>);

impl<V: ?Sized + Send + Sync> Ranked<V> {
    pub fn new() -> Self {
        Self(OrdMap::new())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<&V> {
        self.get_named(name).map(|(_, value)| value)
    }

    pub fn get_named(&self, name: &[u8]) -> Option<(&[u8], &V)> {
        self.0.get_key_value(&Sought::new(name)).map(unwrapped)
    }

    /// A value that a clone shares is copied first.
    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut V>
    where
        V: Clone,
    {
        self.0.get_mut(&Sought::new(name)).map(Arc::make_mut)
    }

    pub fn insert(&mut self, name: &[u8], value: Arc<V>) -> Option<Arc<V>> {
        self.0.insert((rank(name), name.into()), value)
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Arc<V>> {
        self.0.remove(&Sought::new(name))
    }

    /// The items from the one with this name on, or all.
    pub fn iter_from<'a>(
        &'a self,
        name: Option<&[u8]>,
    ) -> impl Iterator<Item = (&'a [u8], &'a V)> + use<'a, V> {
        self.0.range(name.map_or(Sought(0, b""), Sought::new)..).map(unwrapped)
    }

    /// Visits the items from rank `from` on, while `visit` asks for more, and then the others of the
    /// last rank. Returns the rank to go on from, which is never zero, unless none is left.
    pub fn scan<'a>(
        &'a self,
        from: u64,
        mut visit: impl FnMut(&'a [u8], &'a V) -> bool,
    ) -> Option<u64> {
        let mut last_rank = u64::MAX;
        for ((rank, name), value) in self.0.range(Sought(from, b"")..) {
            if *rank > last_rank {
                return Some(*rank);
            }
            if !visit(name, value) {
                last_rank = *rank;
            }
        }
        None
    }
}

fn unwrapped<'a, V: ?Sized>((place, value): (&'a Place, &'a Arc<V>)) -> (&'a [u8], &'a V) {
    (&place.1, value)
}

impl<V: ?Sized + Send + Sync> Clone for Ranked<V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<V: ?Sized + Send + Sync> Drop for Ranked<V> {
    fn drop(&mut self) {
        if self.len() > FREED_AT_ONCE {
            dispose(std::mem::take(&mut self.0));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::thread::{self, ThreadId};

    use crossbeam_channel::{Sender, unbounded};

    use super::*;

    #[test]
    fn a_page_holds_all_the_names_of_its_last_rank() {
        let mut seen = BTreeMap::new();
        let mut names = (0..u32::MAX).map(u32::to_le_bytes);
        let twins = names.find_map(|name| Some([seen.insert(rank(&name), name)?, name])).unwrap();
        let mut map = Ranked::new();
        for name in seen.values().take(9).chain(&twins).chain(seen.values().next_back()) {
            map.insert(name, Arc::new(()));
        }
        let mut visited = 0;
        let next = map.scan(rank(&twins[0]), |_, ()| {
            visited += 1;
            false
        });
        assert_eq!((visited, next), (2, seen.keys().next_back().copied()));
    }

    struct Witness(Sender<ThreadId>);

    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.send(thread::current().id()).unwrap();
        }
    }

    #[test]
    fn only_a_large_map_is_freed_on_another_thread() {
        for (items, is_here) in [(FREED_AT_ONCE, true), (FREED_AT_ONCE + 1, false)] {
            let ((sender, freed_on), mut map) = (unbounded(), Ranked::new());
            let witness = Arc::new(Witness(sender));
            (0..items).for_each(|item| _ = map.insert(&item.to_le_bytes(), witness.clone()));
            drop((witness, map));
            assert_eq!(freed_on.recv().unwrap() == thread::current().id(), is_here);
        }
    }
}
