//! Reading replies, for kcensus's own clients.

use super::{ProtocolError, parse_integer};

const MAX_DEPTH: usize = 32;

/// A reply. A set or a push reads as an array, and verbatim text or a double as a bulk string.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Null,
    Array(Vec<Value>),
    Map(Vec<(Value, Value)>),
}

impl Value {
    /// The first reply of `stream` and its length, or `None` if it has not all arrived.
    pub fn parse(stream: &[u8]) -> Result<Option<(Self, usize)>, ProtocolError> {
        let Some(length) = reply_length(stream)? else { return Ok(None) };
        Ok(Some((Self::read(&mut &stream[..length], 0)?, length)))
    }

    /// The bytes of a simple or bulk string.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) => Some(bytes),
            _ => None,
        }
    }

    fn read(stream: &mut &[u8], depth: usize) -> Result<Self, ProtocolError> {
        let token = token(stream)?.filter(|_| depth < MAX_DEPTH).ok_or(ProtocolError::Reply)?;
        let mut next = || Self::read(stream, depth + 1);
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Ok(match token {
            Token::Simple(bytes) => Self::Simple(text(bytes)),
            Token::Error(bytes) => Self::Error(text(bytes)),
            Token::Integer(number) => Self::Integer(number),
            Token::Bulk(bytes) => Self::Bulk(bytes.to_vec()),
            Token::Null => Self::Null,
            Token::Array(count) => {
                Self::Array((0..count).map(|_| next()).collect::<Result<_, _>>()?)
            }
            Token::Map(count) => {
                Self::Map((0..count).map(|_| Ok((next()?, next()?))).collect::<Result<_, _>>()?)
            }
        })
    }
}

/// The length of the first reply of `stream`, or `None` if it has not all arrived.
#[inline]
pub fn reply_length(stream: &[u8]) -> Result<Option<usize>, ProtocolError> {
    let (mut rest, mut tokens_left) = (stream, 1u64);
    while tokens_left > 0 {
        let elements = match token(&mut rest)? {
            None => return Ok(None),
            Some(Token::Array(count)) => u64::from(count),
            Some(Token::Map(count)) => 2 * u64::from(count),
            Some(_) => 0,
        };
        tokens_left = (tokens_left - 1).saturating_add(elements);
    }
    Ok(Some(stream.len() - rest.len()))
}

/// A scalar, or an aggregate's header.
enum Token<'a> {
    Simple(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    Null,
    Array(u32),
    Map(u32),
}

#[inline]
fn token<'a>(stream: &mut &'a [u8]) -> Result<Option<Token<'a>>, ProtocolError> {
    use ProtocolError::Reply;
    if stream.first().is_some_and(|kind| !b"+-:,#($=_*~>%".contains(kind)) {
        return Err(Reply);
    }
    let Some(end) = stream.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
    let [kind, line @ .., b'\r'] = &stream[..end] else { return Err(Reply) };
    *stream = &stream[end + 1..];
    let count = || parse_integer(line).and_then(|count| u32::try_from(count).ok()).ok_or(Reply);
    Ok(Some(match (kind, line) {
        (b'+', _) => Token::Simple(line),
        (b'-', _) => Token::Error(line),
        (b':', _) => Token::Integer(parse_integer(line).ok_or(Reply)?),
        (b',', _) => Token::Bulk(line),
        (b'#', b"t" | b"f") => Token::Integer((line == b"t").into()),
        (b'(', _) => Token::Bulk(line),
        (b'_', b"") | (b'$' | b'*', b"-1") => Token::Null,
        (b'*' | b'~' | b'>', _) => Token::Array(count()?),
        (b'%', _) => Token::Map(count()?),
        (b'$' | b'=', _) => {
            let Some((body, rest)) = stream.split_at_checked(count()? as usize + 2) else {
                return Ok(None);
            };
            *stream = rest;
            let format_bytes = if *kind == b'=' { "txt:".len() } else { 0 };
            Token::Bulk(
                body.strip_suffix(b"\r\n").and_then(|b| b.get(format_bytes..)).ok_or(Reply)?,
            )
        }
        _ => return Err(Reply),
    }))
}
