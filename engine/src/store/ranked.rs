//! A map in order of a hash of its names, so that a place in it is a number that a client can hold.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;

/// With a shard's 24 bits that makes 53, so a cursor survives being a JavaScript number.
pub(super) const CURSOR_RANK_BITS: u32 = 29;

pub(super) fn rank(name: &[u8]) -> u64 {
    xxh3_64(name) >> (u64::BITS - CURSOR_RANK_BITS)
}

/// The items of one rank, by name. There is nearly always one.
type Bucket<V> = Vec<(Box<[u8]>, V)>;

#[derive(Clone, Debug)]
pub(crate) struct Ranked<V> {
    buckets: BTreeMap<u64, Bucket<V>>,
    len: usize,
}

fn find<V>(bucket: &Bucket<V>, name: &[u8]) -> Result<usize, usize> {
    bucket.binary_search_by(|item| (*item.0).cmp(name))
}

impl<V> Ranked<V> {
    pub fn new() -> Self {
        Self { buckets: BTreeMap::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, name: &[u8]) -> Option<&V> {
        self.get_named(name).map(|(_, value)| value)
    }

    pub fn get_named(&self, name: &[u8]) -> Option<(&[u8], &V)> {
        let bucket = self.buckets.get(&rank(name))?;
        find(bucket, name).ok().map(|index| (&*bucket[index].0, &bucket[index].1))
    }

    pub fn insert(&mut self, name: &[u8], value: V) -> Option<V> {
        let bucket = self.buckets.entry(rank(name)).or_insert_with(|| Vec::with_capacity(1));
        match find(bucket, name) {
            Ok(index) => return Some(std::mem::replace(&mut bucket[index].1, value)),
            Err(index) => bucket.insert(index, (name.into(), value)),
        }
        self.len += 1;
        None
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<V> {
        let rank = rank(name);
        let bucket = self.buckets.get_mut(&rank)?;
        let (_, value) = bucket.remove(find(bucket, name).ok()?);
        if bucket.is_empty() {
            self.buckets.remove(&rank);
        }
        self.len -= 1;
        Some(value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &V)> + Clone {
        self.buckets.values().flatten().map(|(name, value)| (&**name, value))
    }

    /// Visits the items from rank `from` on, while `visit` asks for more. Returns the rank to go on
    /// from, which is never zero, unless none is left.
    pub fn scan<'a>(
        &'a self,
        from: u64,
        mut visit: impl FnMut(&'a [u8], &'a V) -> bool,
    ) -> Option<u64> {
        let mut more = true;
        for (&rank, bucket) in self.buckets.range(from..) {
            if !more {
                return Some(rank);
            }
            bucket.iter().for_each(|(name, value)| more &= visit(name, value));
        }
        None
    }
}
