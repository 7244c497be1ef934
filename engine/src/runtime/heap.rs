//! Huge pages for the heap. A node touches its keys at random, and with small pages nearly every
//! touch misses the page table's cache.

use std::ops::Range;

use rustix::mm::{Advice, madvise};

use crate::huge_pages::{self, HUGE_PAGE_BYTES};

/// The main thread's heap. By default it is left alone, as it must be in another's program.
#[derive(Debug, Default)]
pub struct Heap {
    /// The addresses that huge pages were asked for, if it is claimed.
    advised: Option<Range<usize>>,
}

impl Heap {
    pub fn claim() -> Self {
        let start = end() + HUGE_PAGE_BYTES;
        Self { advised: huge_pages::are_wanted().then_some(start..start) }
    }

    /// Asks for huge pages in what the heap has grown by, which the kernel then gathers in the
    /// background. Makes no system call if it has not grown by a whole one.
    pub fn advise(&mut self) {
        let Some(advised) = &mut self.advised else { return };
        let end = end().max(advised.start);
        if std::mem::replace(&mut advised.end, end) < end {
            // SAFETY: the advice changes no byte. A kernel that refuses it keeps to small pages.
            let _ = unsafe { madvise(advised.start as _, advised.len(), Advice::LinuxHugepage) };
        }
    }
}

/// Where the heap's last whole huge page ends.
fn end() -> usize {
    // SAFETY: this only reads where the heap ends.
    let end = unsafe { libc::sbrk(0) as usize };
    end - end % HUGE_PAGE_BYTES
}
