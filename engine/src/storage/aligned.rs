//! Memory that direct I/O can write from.

use std::io;

use memmap2::{Advice, MmapMut};

use crate::huge_pages::{self, HUGE_PAGE_BYTES};

/// What direct I/O asks of a buffer's address.
pub(super) const ALIGNMENT_BYTES: usize = 4096;
/// From this size a buffer is in huge pages. The kernel pins each page of a write and lists it for
/// the device, which takes only so many in a request.
const LARGE_BYTES: usize = 64 << 10;

/// Takes no memory until it is used, and then keeps the most that it was asked for.
#[derive(Debug, Default)]
pub(super) struct Aligned {
    map: Option<MmapMut>,
    start: usize,
}

impl Aligned {
    /// Room for `count` bytes, which holds whatever it did.
    pub(super) fn room(&mut self, count: usize) -> io::Result<&mut [u8]> {
        let map = match self.map.take().filter(|map| self.start + count <= map.len()) {
            Some(map) => map,
            None if count < LARGE_BYTES => MmapMut::map_anon(LARGE_BYTES)?,
            None => {
                let map =
                    MmapMut::map_anon(count.next_multiple_of(HUGE_PAGE_BYTES) + HUGE_PAGE_BYTES)?;
                if huge_pages::are_wanted() {
                    // A kernel that refuses keeps to small pages.
                    let _ = map.advise(Advice::HugePage);
                }
                self.start = padding(&map, HUGE_PAGE_BYTES);
                map
            }
        };
        Ok(&mut self.map.insert(map)[self.start..][..count])
    }
}

pub(super) fn is_aligned(bytes: &[u8]) -> bool {
    padding(bytes, ALIGNMENT_BYTES) == 0
}

fn padding(bytes: &[u8], alignment: usize) -> usize {
    bytes.as_ptr().addr().wrapping_neg() % alignment
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_of_any_size_is_aligned_and_serves_again() {
        let mut buffer = Aligned::default();
        for count in [0, 512, LARGE_BYTES, LARGE_BYTES + 1, 512, 4 << 20, (6 << 20) + 1] {
            let room = buffer.room(count).unwrap();
            assert!(room.len() == count && is_aligned(room), "{count}");
            room.fill(7);
            assert!(buffer.room(count / 2).unwrap().iter().all(|byte| *byte == 7), "{count}");
        }
    }
}
