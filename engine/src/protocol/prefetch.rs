//! Hiding cache misses. With many keys they would be most of a command's cost, but a bundle names
//! all its shards up front.

const STRIDE: usize = 16;
/// How many items are loaded together where each takes a chain of several loads.
pub const BLOCK: usize = 64;
const LINE_BYTES: usize = 64;
/// What is loaded of a long value. The hardware follows the rest by itself.
const RUN_BYTES: usize = 4 << 10;

/// One step of a pass over some items. Every `STRIDE` steps it starts the loads of a later stride,
/// so that they take place behind the work between. Fewer at a time would wait for their page table
/// walks one by one, and more would stall until most had come.
pub struct Ahead<'a, T> {
    items: &'a [T],
    position: usize,
}

impl<'a, T> Ahead<'a, T> {
    #[inline(always)]
    pub fn new(items: &'a [T], position: usize) -> Self {
        Self { items, position }
    }

    /// Whether this step loads anything.
    #[inline(always)]
    pub fn is_due(&self) -> bool {
        self.position.is_multiple_of(STRIDE)
    }

    /// The items that lie `strides` ahead, if they are due. At the first step, those before them too.
    #[inline(always)]
    pub fn by(&self, strides: usize) -> std::slice::Iter<'a, T> {
        let start = if self.position == 0 { 0 } else { self.position + strides * STRIDE };
        let end = self.items.len().min(self.position + (strides + 1) * STRIDE);
        self.items.get(start..end).filter(|_| self.is_due()).unwrap_or_default().iter()
    }
}

/// Starts loading `item` into the cache, without waiting for it.
#[inline(always)]
pub fn prefetch<T>(item: &T) {
    let (start, last) = (std::ptr::from_ref(item).cast(), size_of::<T>() - align_of::<T>());
    prefetch_run(start, last, Level::First);
    prefetch_line(start, last, Level::First);
}

/// The same for each of `items`, which take some work to find.
#[inline(always)]
pub fn prefetch_each<'a, T: 'a>(items: impl Iterator<Item = &'a T>) {
    in_bursts(items, prefetch);
}

/// Finds a stride of items before it starts the loads of any. A load that misses the page table
/// holds up what follows it, so only those that start close together overlap.
#[inline(always)]
pub fn in_bursts<T: Copy>(mut items: impl Iterator<Item = T>, load: impl Fn(T)) {
    while let Some(first) = items.next() {
        let mut found = [first; STRIDE];
        found[1..].iter_mut().zip(&mut items).for_each(|(place, item)| *place = item);
        found.into_iter().for_each(&load);
    }
}

#[inline]
pub fn prefetch_all<T>(items: &[T]) {
    prefetch_run(items.as_ptr().cast(), size_of_val(items), Level::First);
}

/// Loads a long value, but only into the second-level cache. The first can wait for so few lines at
/// once that one value would hold up the work that is to hide it.
#[inline]
pub fn prefetch_long(bytes: &[u8]) {
    prefetch_run(bytes.as_ptr().cast(), bytes.len().min(RUN_BYTES), Level::Second);
}

/// The level of the cache that a load stops at.
#[derive(Clone, Copy)]
enum Level {
    First,
    Second,
}

#[inline(always)]
fn prefetch_run(start: *const i8, count: usize, level: Level) {
    (0..count.div_ceil(LINE_BYTES)).for_each(|line| prefetch_line(start, line * LINE_BYTES, level));
}

#[inline(always)]
fn prefetch_line(start: *const i8, offset: usize, _level: Level) {
    let _address = start.wrapping_add(offset);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, and every x86-64 has SSE.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        match _level {
            Level::First => _mm_prefetch(_address, _MM_HINT_T0),
            Level::Second => _mm_prefetch(_address, _MM_HINT_T1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_loads_each_item_once_and_in_time() {
        for (count, strides) in (0..5 * STRIDE).flat_map(|count| [(count, 0), (count, 2)]) {
            let (items, mut loaded): (Vec<_>, Vec<usize>) = ((0..count).collect(), Vec::new());
            for position in 0..count {
                loaded.extend(Ahead::new(&items, position).by(strides));
                assert!(loaded.len() >= count.min(position + strides * STRIDE + 1));
            }
            assert_eq!(loaded, items);
        }
    }
}
