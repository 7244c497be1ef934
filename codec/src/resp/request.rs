//! Requests, read in place from a stream that arrives in pieces.

use std::ops::{Index, Range};

use super::{ProtocolError, inline, parse_integer};

/// The most arguments that a request may have, counting the command's name.
pub const MAX_ARGUMENTS: usize = 1 << 18;
/// A longer string is taken for garbage, as Redis takes it.
const MAX_BULK_BYTES: i64 = 512 << 20;
const MAX_INLINE_BYTES: usize = 64 << 10;
/// A type byte, a 64-bit number and CRLF.
const MAX_HEADER_BYTES: usize = 23;

/// Room for one request's arguments, which any number of parsers can share.
#[derive(Debug, Default)]
pub struct Words {
    pub(super) spans: Vec<Range<usize>>,
    /// An inline request's words, without their quotes and escapes.
    pub(super) unquoted: Vec<u8>,
}

impl Words {
    /// Makes a request of copies of these words.
    pub fn collect<'w>(&mut self, words: impl IntoIterator<Item = &'w [u8]>) -> Arguments<'_> {
        self.spans.clear();
        self.unquoted.clear();
        for word in words {
            self.spans.push(self.unquoted.len()..self.unquoted.len() + word.len());
            self.unquoted.extend_from_slice(word);
        }
        Arguments { bytes: &self.unquoted, spans: &self.spans }
    }
}

/// A request's words, or some of them.
#[derive(Clone, Copy, Debug)]
pub struct Arguments<'a> {
    bytes: &'a [u8],
    spans: &'a [Range<usize>],
}

impl<'a> Arguments<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.clone()])
    }

    /// Like indexing, but the word outlives `self`.
    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        &self.bytes[self.spans[index].clone()]
    }

    /// The length of the longest word.
    #[inline]
    pub fn longest_bytes(self) -> usize {
        self.spans.iter().map(|span| span.end - span.start).max().unwrap_or(0)
    }

    /// All but the first `count`.
    #[inline]
    pub fn skip(self, count: usize) -> Self {
        Self { spans: self.spans.get(count..).unwrap_or_default(), ..self }
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans.iter().map(move |span| &self.bytes[span.clone()])
    }
}

impl Index<usize> for Arguments<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}

/// What the start of a stream holds.
#[derive(Clone, Copy, Debug)]
pub enum Parsed<'a> {
    /// A request of at least one word.
    Request(Arguments<'a>),
    /// A request over the limits, reported as soon as that shows. Its rest will be `Skipped`.
    TooLarge,
    /// Bytes that get no reply.
    Skipped,
    /// Call again with the same bytes and more.
    Incomplete,
}

/// Remembers how far it has checked, so that a request costs the same however it is cut up.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestParser {
    checked_bytes: usize,
    /// The strings of the current request that start after `checked_bytes`.
    strings_left: usize,
    /// While a request is being skipped, what is left of its current string.
    skip_bytes: Option<usize>,
}

type Step<'a> = Result<(Parsed<'a>, usize), ProtocolError>;

impl RequestParser {
    /// Returns what `input` starts with, and how many bytes to drop from it before the next call.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        max_bytes: usize,
        words: &'a mut Words,
    ) -> Step<'a> {
        match (self.skip_bytes, input.first()) {
            (_, None) => Ok((Parsed::Incomplete, 0)),
            (Some(bytes), _) => self.skip(input, bytes),
            (None, Some(b'*')) => self.array(input, max_bytes, words),
            (None, Some(_)) => self.line(input, words),
        }
    }

    fn array<'a>(&mut self, input: &'a [u8], max_bytes: usize, words: &'a mut Words) -> Step<'a> {
        let resumed = self.checked_bytes > 0;
        if !resumed {
            let Some((count, length)) = header(input, ProtocolError::ArrayLength)? else {
                return Ok((Parsed::Incomplete, 0));
            };
            if count <= 0 {
                return Ok((Parsed::Skipped, length));
            }
            let count = i32::try_from(count).map_err(|_| ProtocolError::ArrayLength)?;
            (self.checked_bytes, self.strings_left) = (length, count as usize);
        }
        words.spans.clear();
        while self.strings_left > 0 {
            let Some(span) = bulk_span(input, self.checked_bytes)? else {
                return Ok((Parsed::Incomplete, 0));
            };
            if span.end > max_bytes || self.strings_left > MAX_ARGUMENTS {
                self.skip_bytes = Some(0);
                return Ok((Parsed::TooLarge, std::mem::take(&mut self.checked_bytes)));
            }
            match input.get(span.end..span.end + 2) {
                None => return Ok((Parsed::Incomplete, 0)),
                Some(b"\r\n") => {}
                Some(_) => return Err(ProtocolError::BulkEnd),
            }
            (self.checked_bytes, self.strings_left) = (span.end + 2, self.strings_left - 1);
            words.spans.push(span);
        }
        let length = std::mem::take(&mut self.checked_bytes);
        if resumed {
            // `words` has served other streams since the first strings were checked.
            return self.array(input, max_bytes, words);
        }
        Ok((Parsed::Request(Arguments { bytes: input, spans: &words.spans }), length))
    }

    fn skip(&mut self, input: &[u8], mut bytes: usize) -> Step<'static> {
        if bytes == 0 {
            let Some(span) = bulk_span(input, 0)? else { return Ok((Parsed::Incomplete, 0)) };
            self.strings_left -= 1;
            bytes = span.end + 2;
        }
        let skipped = bytes.min(input.len());
        self.skip_bytes = (skipped < bytes || self.strings_left > 0).then_some(bytes - skipped);
        Ok((Parsed::Skipped, skipped))
    }

    fn line<'a>(&mut self, input: &[u8], words: &'a mut Words) -> Step<'a> {
        let window = &input[..input.len().min(MAX_INLINE_BYTES)];
        let Some(offset) = memchr::memchr(b'\n', &window[self.checked_bytes..]) else {
            self.checked_bytes = window.len();
            let full = window.len() == MAX_INLINE_BYTES;
            return if full {
                Err(ProtocolError::InlineLength)
            } else {
                Ok((Parsed::Incomplete, 0))
            };
        };
        let end = std::mem::take(&mut self.checked_bytes) + offset;
        inline::split(&input[..end], words)?;
        let arguments = Arguments { bytes: &words.unquoted, spans: &words.spans };
        Ok((
            if arguments.is_empty() { Parsed::Skipped } else { Parsed::Request(arguments) },
            end + 1,
        ))
    }
}

/// Where the bytes of the bulk string at `start` lie, once its header is here.
#[inline]
fn bulk_span(input: &[u8], start: usize) -> Result<Option<Range<usize>>, ProtocolError> {
    let rest = &input[start..];
    match rest.first() {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::NotBulk(other)),
    }
    match header(rest, ProtocolError::BulkLength)? {
        None => Ok(None),
        Some((bytes @ 0..=MAX_BULK_BYTES, length)) => {
            Ok(Some(start + length..start + length + bytes as usize))
        }
        Some(_) => Err(ProtocolError::BulkLength),
    }
}

/// The number in a line such as `$12`, and the line's length.
#[inline(always)]
fn header(input: &[u8], error: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    match *input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((i64::from(ones - b'0'), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((i64::from((tens - b'0') * 10 + (ones - b'0')), 5)))
        }
        _ => long_header(input, error),
    }
}

fn long_header(input: &[u8], error: ProtocolError) -> Result<Option<(i64, usize)>, ProtocolError> {
    let Some(end) = input.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') else {
        return if input.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(error) };
    };
    let number = input[1..end].strip_suffix(b"\r").and_then(parse_integer).ok_or(error)?;
    Ok(Some((number, end + 1)))
}
