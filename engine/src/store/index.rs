//! Finds things by name, in any case.

use hashbrown::HashTable;

pub(crate) struct Index<T> {
    /// In the order that they were given.
    items: Vec<(&'static str, T)>,
    places: HashTable<usize>,
}

impl<T> Index<T> {
    /// Panics if two have the same name.
    pub fn new(items: impl Iterator<Item = (&'static str, T)>) -> Self {
        let mut index = Self { items: Vec::new(), places: HashTable::new() };
        for (name, item) in items {
            assert!(index.find(name.as_bytes()).is_none(), "{name} is declared twice");
            let Self { items, places } = &mut index;
            items.push((name, item));
            let rehash = |place: &usize| hash(items[*place].0.as_bytes());
            places.insert_unique(hash(name.as_bytes()), items.len() - 1, rehash);
        }
        index
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&T> {
        let is_named = |place: &usize| name.eq_ignore_ascii_case(self.items[*place].0.as_bytes());
        self.places.find(hash(name), is_named).map(|place| &self.items[*place].1)
    }

    /// Of the item that was given in this place.
    pub fn name(&self, place: usize) -> &'static str {
        self.items[place].0
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &T> {
        self.items.iter().map(|(_, item)| item)
    }
}

/// FNV-1a, blind to case. Clients add no names, so they cannot choose ones that collide.
#[inline]
fn hash(name: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(byte | 0x20)).wrapping_mul(0x100_0000_01b3);
    name.iter().fold(0xcbf2_9ce4_8422_2325, step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_any_number_of_names() {
        let names = (0..2000).map(|number| (&*format!("name{number}").leak(), number));
        let index = Index::new(names);
        for number in 0..4000 {
            let found = index.find(format!("NaMe{number}").as_bytes());
            assert_eq!(found, (number < 2000).then_some(&number));
        }
    }
}
