//! Counts the replies in a stream, without keeping their values.

use std::io;

const LINE_BYTES_MAX: usize = 64 << 10;

/// `Err` holds the server's error message.
pub(crate) type Outcome<'a> = Result<(), &'a [u8]>;

/// Knows RESP2. An array is one reply, and has the first error among its elements.
#[derive(Default)]
pub(crate) struct Replies {
    /// The start of a line that the last chunk cut.
    line: Vec<u8>,
    /// What is left of a bulk string and its line end.
    bulk_bytes: usize,
    /// How many elements of arrays are still to come, but for the one that is being read.
    elements: usize,
    error: Option<Vec<u8>>,
}

impl Replies {
    /// Calls `on_reply` for each reply that ends in `chunk`.
    pub fn feed(
        &mut self,
        mut chunk: &[u8],
        mut on_reply: impl FnMut(Outcome<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        while !chunk.is_empty() {
            if self.bulk_bytes > 0 {
                let skipped = self.bulk_bytes.min(chunk.len());
                chunk = &chunk[skipped..];
                self.bulk_bytes -= skipped;
                if self.bulk_bytes == 0 {
                    self.end_element(&mut on_reply)?;
                }
                continue;
            }
            let Some(end) = memchr::memchr(b'\n', chunk) else {
                self.line.extend_from_slice(chunk);
                return if self.line.len() > LINE_BYTES_MAX { Err(foreign()) } else { Ok(()) };
            };
            let mut line = &chunk[..end];
            chunk = &chunk[end + 1..];
            if !self.line.is_empty() {
                self.line.extend_from_slice(line);
                line = &self.line;
            }
            let is_whole = match line {
                [b'+' | b':', .., b'\r'] | b"$-1\r" | b"*0\r" => true,
                [b'-', message @ .., b'\r'] => {
                    self.error.get_or_insert_with(|| message.to_vec());
                    true
                }
                [b'$', digits @ .., b'\r'] => {
                    self.bulk_bytes = length(digits)? + 2;
                    false
                }
                [b'*', digits @ .., b'\r'] => {
                    self.elements += length(digits)?.checked_sub(1).ok_or_else(foreign)?;
                    false
                }
                _ => return Err(foreign()),
            };
            self.line.clear();
            if is_whole {
                self.end_element(&mut on_reply)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn end_element(
        &mut self,
        on_reply: impl FnOnce(Outcome<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        if self.elements > 0 {
            self.elements -= 1;
            return Ok(());
        }
        on_reply(self.error.take().as_deref().map_or(Ok(()), Err))
    }
}

fn length(digits: &[u8]) -> io::Result<usize> {
    let length = str::from_utf8(digits).ok().and_then(|text| text.parse::<u32>().ok());
    length.map(|length| length as usize).ok_or_else(foreign)
}

fn foreign() -> io::Error {
    io::Error::other("the server does not answer in the Redis protocol")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcomes(stream: &[u8], chunk_bytes: usize) -> io::Result<Vec<Option<Vec<u8>>>> {
        let (mut replies, mut errors) = (Replies::default(), Vec::new());
        for chunk in stream.chunks(chunk_bytes) {
            replies.feed(chunk, |outcome| {
                errors.push(outcome.err().map(<[u8]>::to_vec));
                Ok(())
            })?;
        }
        Ok(errors)
    }

    #[test]
    fn replies_are_the_same_wherever_the_stream_is_cut() {
        let stream = b"+OK\r\n$6\r\n-a\r\n+b\r\n-ERR no\r\n$-1\r\n$0\r\n\r\n\
            *3\r\n:1\r\n*2\r\n-in\r\n$1\r\na\r\n*0\r\n:2\r\n";
        for chunk_bytes in 1..=stream.len() {
            let expected =
                [None, None, Some(b"ERR no".to_vec()), None, None, Some(b"in".to_vec()), None];
            assert_eq!(outcomes(stream, chunk_bytes).unwrap(), expected);
        }
    }

    #[test]
    fn other_protocols_are_refused() {
        for stream in [&b"HTTP/1.1 400\r\n"[..], b"$x\r\n", b"\n", &[b'+'; LINE_BYTES_MAX + 1]] {
            assert!(outcomes(stream, 4096).is_err());
        }
    }
}
