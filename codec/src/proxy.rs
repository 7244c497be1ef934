//! The PROXY protocol's header, in versions 1 (text) and 2 (binary).

use std::net::SocketAddr;

use ppp::{PartialResult, v1, v2};

/// The longest header of version 1.
const MAX_TEXT_BYTES: usize = 107;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The real client. Health checks and unknown address families name none.
    pub source: Option<SocketAddr>,
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this port expects a PROXY protocol header")]
pub struct BadHeader;

/// The header that opens `stream`, or `None` if it has not all arrived.
pub fn parse(stream: &[u8]) -> Result<Option<Header>, BadHeader> {
    match v2::Header::try_from(stream) {
        Ok(header) => return Ok(Some(binary(&header))),
        Err(error) if error.is_incomplete() => return Ok(None),
        Err(_) => {}
    }
    // The crate takes a line that is cut within an address for a bad one, so it sees only whole ones.
    let may_be_text = stream.iter().zip(v1::PROTOCOL_PREFIX.as_bytes()).all(|(a, b)| a == b);
    if may_be_text && stream.len() < MAX_TEXT_BYTES && !stream.contains(&b'\n') {
        return Ok(None);
    }
    v1::Header::try_from(stream).map(|header| Some(text(&header))).map_err(|_| BadHeader)
}

fn text(header: &v1::Header<'_>) -> Header {
    let source = match header.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Unknown => None,
    };
    Header { source, bytes: header.header.len() }
}

fn binary(header: &v2::Header<'_>) -> Header {
    let source = match header.addresses {
        _ if header.command == v2::Command::Local => None,
        v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
        v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
    };
    Header { source, bytes: header.len() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_name_the_client_and_may_arrive_in_pieces() {
        let binary = |rest: &[u8]| [v2::PROTOCOL_PREFIX, rest].concat();
        for (header, source) in [
            (b"PROXY TCP4 127.0.0.9 127.0.0.1 513 6400\r\n".to_vec(), Some("127.0.0.9:513")),
            (b"PROXY TCP6 ::1 ::1 513 6400\r\n".to_vec(), Some("[::1]:513")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (
                binary(b"\x21\x11\0\x0f\x7f\0\0\x09\x7f\0\0\x01\x02\x01\0\x01\x04\0\0"),
                Some("127.0.0.9:513"),
            ),
            (binary(b"\x20\0\0\0"), None),
        ] {
            assert!((0..header.len()).all(|cut| parse(&header[..cut]) == Ok(None)));
            let source = source.map(|source| source.parse().unwrap());
            let stream = [&header[..], b"PING\r\n"].concat();
            assert_eq!(parse(&stream), Ok(Some(Header { source, bytes: header.len() })));
        }
    }

    #[test]
    fn anything_else_is_refused() {
        let endless = [&b"PROXY "[..], &[b'x'; 200]].concat();
        let short = [v2::PROTOCOL_PREFIX, b"\x21\x11\0\x02ab"].concat();
        for stream in [b"PING\r\n", &b"PROXY TCP4 a b c d\r\n"[..], &endless, &short] {
            assert_eq!(parse(stream), Err(BadHeader));
        }
    }
}
