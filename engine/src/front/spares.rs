//! Emptied buffers, so that a reply that waits for an earlier one costs no allocation.

/// A buffer that is any larger is given back to the allocator.
const SPARE_BYTES: usize = 4 << 10;
const ALL_SPARES_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(super) struct Spares {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl Spares {
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.bytes -= buffer.capacity();
        buffer
    }

    #[inline]
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        if (1..=SPARE_BYTES).contains(&buffer.capacity()) && self.bytes < ALL_SPARES_BYTES {
            self.bytes += buffer.capacity();
            buffer.clear();
            self.buffers.push(buffer);
        }
    }

    /// Frees a few, so that the memory of a burst is given back in time.
    pub fn tidy(&mut self) {
        (0..(self.buffers.len() / 16).min(4096)).for_each(|_| drop(self.take()));
    }
}
