//! Huge pages for the heap. A node touches its keys at random, and with small pages nearly every
//! touch misses the page table's cache.

use std::ops::Range;

use crate::huge_pages::{self, HUGE_PAGE_BYTES};

/// The main thread's heap. By default it is left alone, as it must be in another's program.
#[derive(Debug, Default)]
pub struct Heap {
    /// The addresses that huge pages were asked for, if it is claimed.
    advised: Option<Range<usize>>,
}

impl Heap {
    /// Comes before any thread starts. Claims nothing if the allocator is not glibc's, or the
    /// operator has tuned it.
    pub fn claim() -> Self {
        let start = end().next_multiple_of(HUGE_PAGE_BYTES);
        Self {
            advised: (huge_pages::are_wanted() && grow_in_large_steps()).then_some(start..start),
        }
    }

    /// Asks for huge pages in what the heap has grown by. Makes no system call if it has not.
    pub fn advise(&mut self) {
        let Some(advised) = &mut self.advised else { return };
        let end = end().max(advised.start);
        if std::mem::replace(&mut advised.end, end) < end {
            // SAFETY: the advice changes no byte. A kernel that refuses it keeps to small pages.
            unsafe { libc::madvise(advised.start as _, advised.len(), libc::MADV_HUGEPAGE) };
        }
    }
}

fn end() -> usize {
    // SAFETY: this only reads where the heap ends.
    unsafe { libc::sbrk(0) as usize }
}

/// A page that is touched before the advice stays small, so the heap must grow well ahead of its use.
/// Setting that stops glibc from raising its two thresholds, which therefore start at their highest.
#[cfg(target_env = "gnu")]
fn grow_in_large_steps() -> bool {
    [(libc::M_MMAP_THRESHOLD, 32), (libc::M_TRIM_THRESHOLD, 64), (libc::M_TOP_PAD, 32)]
        .into_iter()
        // SAFETY: the allocator takes these under its lock, and they change no block in use.
        .all(|(setting, mib)| unsafe { libc::mallopt(setting, mib << 20) } == 1)
}

#[cfg(not(target_env = "gnu"))]
fn grow_in_large_steps() -> bool {
    false
}
