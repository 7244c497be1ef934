//! Overlapping cache misses. With many keys they are most of a command's cost, and a bundle names
//! all its shards up front.

/// How many shards are loaded together: enough to keep the memory busy, and few enough to stay in
/// the nearest cache until they are used.
pub const GROUP: usize = 64;
const LINE_BYTES: usize = 64;

/// Starts loading `item` into the cache, without waiting for it.
#[inline(always)]
pub fn prefetch<T>(item: &T) {
    let (start, last) = (std::ptr::from_ref(item).cast(), size_of::<T>() - align_of::<T>());
    (0..last.div_ceil(LINE_BYTES)).for_each(|line| prefetch_line(start, line * LINE_BYTES));
    prefetch_line(start, last);
}

#[inline]
pub fn prefetch_all<T>(items: &[T]) {
    let lines = 0..size_of_val(items).div_ceil(LINE_BYTES);
    lines.for_each(|line| prefetch_line(items.as_ptr().cast(), line * LINE_BYTES));
}

#[inline(always)]
fn prefetch_line(start: *const i8, offset: usize) {
    let _address = start.wrapping_add(offset);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and cannot fault, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch(_address, std::arch::x86_64::_MM_HINT_T0);
    }
}
