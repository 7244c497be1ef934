//! Bytes that wait to be parsed or written.

/// Appended at the back and consumed from the front, in amortised constant time.
#[derive(Debug, Default)]
pub struct ByteQueue {
    bytes: Vec<u8>,
    start: usize,
}

impl ByteQueue {
    pub fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// For appending only.
    pub fn back(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
    }

    /// Appends `pieces` and then consumes `count` bytes, without copying those.
    pub fn append_and_consume(&mut self, pieces: &[&[u8]], mut count: usize) {
        let waiting = count.min(self.len());
        self.consume(waiting);
        count -= waiting;
        for piece in pieces {
            let (consumed, rest) = piece.split_at(count.min(piece.len()));
            count -= consumed.len();
            self.bytes.extend_from_slice(rest);
        }
    }

    /// Offers `parse` all that waits and then `fresh`, and keeps what it does not consume. When
    /// nothing waits, `fresh` is parsed where it lies.
    pub fn parse<E>(
        &mut self,
        fresh: &[u8],
        parse: impl FnOnce(&[u8]) -> Result<usize, E>,
    ) -> Result<(), E> {
        if self.is_empty() {
            self.bytes.extend_from_slice(&fresh[parse(fresh)?..]);
        } else {
            self.bytes.extend_from_slice(fresh);
            self.consume(parse(self.as_slice())?);
        }
        Ok(())
    }

    /// Gives back the memory of a past burst, down to `kept_bytes`.
    pub fn trim(&mut self, kept_bytes: usize) {
        self.bytes.shrink_to(kept_bytes.max(4 * self.bytes.len()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_just_what_a_write_left() {
        for count in 0..=9 {
            let mut queue = ByteQueue::default();
            queue.back().extend(b"-abc");
            queue.consume(1);
            queue.append_and_consume(&[b"de", b"", b"fgh", b"i"], count);
            assert_eq!(queue.as_slice(), &b"abcdefghi"[count..]);
            assert_eq!(queue.is_empty(), count == 9);
        }
    }
}
