//! The process's heap. It asks for huge pages, since a node touches its keys at random, and with small pages
//! nearly every touch misses the page table's cache. And it gives back what a sweep has freed.

use std::ops::Range;

use rustix::mm::{Advice, madvise};

use super::usage;
use crate::huge_pages::{self, HUGE_PAGE_BYTES};
use crate::store::is_disposing;

/// The main thread's heap. By default it is left alone, as it must be in another's program.
#[derive(Debug, Default)]
pub struct Heap {
    is_claimed: bool,
    /// The addresses that huge pages were asked for.
    advised: Option<Range<usize>>,
    /// Whether most of those were given back. The kernel would fill them again to make huge pages.
    is_sparse: bool,
    sweeps: u64,
    /// A trim waits for the side thread that frees large values.
    is_trim_due: bool,
}

impl Heap {
    pub fn claim() -> Self {
        let start = end() + HUGE_PAGE_BYTES;
        let advised = huge_pages::are_wanted().then_some(start..start);
        Self { is_claimed: true, advised, ..Self::default() }
    }

    /// Asks for huge pages in what the heap has grown by, which the kernel then gathers in the
    /// background. Makes no system call if it has not grown by a whole one.
    pub fn advise(&mut self) {
        let Some(advised) = &mut self.advised else { return };
        let end = end().max(advised.start);
        if std::mem::replace(&mut advised.end, end) < end {
            self.tell_kernel();
        }
    }

    /// `sweeps` is how often the node has forgotten shards.
    pub fn tick(&mut self, sweeps: u64) {
        self.is_trim_due |=
            std::mem::replace(&mut self.sweeps, sweeps) != sweeps && self.is_claimed;
        let trims = self.is_trim_due && !is_disposing();
        if trims {
            self.is_trim_due = false;
            trim();
        }
        if let Some(advised) = self.advised.as_ref().filter(|_| trims || self.is_sparse) {
            let is_sparse = usage::size().resident < advised.len() as u64 / 2;
            if std::mem::replace(&mut self.is_sparse, is_sparse) != is_sparse {
                self.tell_kernel();
            }
        }
    }

    fn tell_kernel(&self) {
        let Some(advised) = &self.advised else { return };
        let advice = if self.is_sparse { Advice::LinuxNoHugepage } else { Advice::LinuxHugepage };
        // SAFETY: the advice changes no byte. A kernel that refuses it keeps to small pages.
        let _ = unsafe { madvise(advised.start as _, advised.len(), advice) };
    }
}

/// By itself glibc gives back only the heap's end.
fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it works under the allocator's lock, and changes no block in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Where the heap's last whole huge page ends.
fn end() -> usize {
    // SAFETY: this only reads where the heap ends.
    let end = unsafe { libc::sbrk(0) as usize };
    end - end % HUGE_PAGE_BYTES
}
