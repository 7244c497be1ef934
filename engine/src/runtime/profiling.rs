//! The instruments that a config's `profile` turns on. Without it none of them runs.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

static IS_COUNTING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

/// The system's allocator, with a count per thread once [`count_allocations`] has asked for one.
pub struct CountingAllocator;

// SAFETY: every call goes to `System` unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count();
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is `System`'s.
        unsafe { System.dealloc(block, layout) }
    }
}

#[inline]
fn count() {
    if IS_COUNTING.load(Ordering::Relaxed) {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
    }
}

pub fn count_allocations() {
    IS_COUNTING.store(true, Ordering::Relaxed);
}

/// This thread's count; zero unless [`CountingAllocator`] is the global allocator.
pub fn allocations() -> u64 {
    ALLOCATIONS.get()
}

/// Splits the loop's time among its stages, if it is on.
pub struct Stopwatch(Option<(quanta::Clock, u64)>);

impl Stopwatch {
    pub fn new(on: bool) -> Self {
        Self(on.then(quanta::Clock::new).map(|clock| (clock.clone(), clock.raw())))
    }

    /// Adds the time since the last lap to `stage_ns`.
    pub fn lap(&mut self, stage_ns: &mut u64) {
        if let Some((clock, last)) = &mut self.0 {
            let now = clock.raw();
            *stage_ns += clock.delta_as_nanos(std::mem::replace(last, now), now);
        }
    }
}
