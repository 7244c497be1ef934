//! What opens a connection between nodes and keeps it up. Each side sends [`PREAMBLE`], then a
//! [`Hello`] or a [`Refusal`]; the dialler speaks first.

use rkyv::{Archive, Serialize};

use crate::frame::{Body, Frame, FrameError};
use crate::ids::Lineage;

/// The version of everything that nodes send each other.
pub const VERSION: u8 = 2;
/// Stays outside any frame, so that every release can read every other's version.
pub const PREAMBLE: [u8; 8] = [b'K', b'C', b'E', b'N', b'S', b'U', b'S', VERSION];
/// The most that a stranger may send before it is known.
pub const MAX_GREETING_BYTES: usize = 2048;
/// Frames of this kind and above belong to the link, not to the protocol that it carries.
pub const FIRST_KIND: u8 = 192;

/// A node's account of itself.
#[derive(Archive, Serialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub cluster: String,
    pub shard_seed: u64,
    pub node: u8,
    pub name: String,
    /// Where it can be dialled; empty for a gateway.
    pub address: String,
    /// How often the replicas' numbers had run out before it was given its own.
    pub round: u32,
    pub lineage: Lineage,
}

#[derive(Archive, Serialize)]
pub struct Refusal {
    pub reason: String,
}

/// Sent on a link, even if that has nothing else to carry.
#[derive(Archive, Serialize)]
pub struct KeepAlive {
    /// Whether the receiver's datagrams arrive.
    pub hears_datagrams: bool,
}

/// Emulates delay: the frames that follow arrive at this time on the machine's monotonic clock.
#[derive(Archive, Serialize)]
pub struct Hold {
    pub until_ns: u64,
}

/// What the receiver is to seal its datagrams to the sender with, while this connection lasts.
#[derive(Archive, Serialize)]
pub struct DatagramKey {
    pub secret: [u8; 32],
}

impl Body for Hello {
    const KIND: u8 = FIRST_KIND;
}

impl Body for Refusal {
    const KIND: u8 = FIRST_KIND + 1;
}

impl Body for KeepAlive {
    const KIND: u8 = FIRST_KIND + 2;
}

impl Body for Hold {
    const KIND: u8 = FIRST_KIND + 3;
}

impl Body for DatagramKey {
    const KIND: u8 = FIRST_KIND + 4;
}

/// The body of such a frame is the next piece of a second stream of frames, which is cut anywhere.
pub const PIECE_KIND: u8 = FIRST_KIND + 5;

pub fn put_piece(piece: &[u8], out: &mut Vec<u8>) {
    out.extend(((size_of_val(&PIECE_KIND) + piece.len()) as u32).to_le_bytes());
    out.push(PIECE_KIND);
    out.extend_from_slice(piece);
}

/// Why the start of a connection is not a [`Hello`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GreetingError {
    #[error("it speaks TLS, and this node has no [tls]")]
    Tls,
    #[error("it does not speak the kcensus peer protocol")]
    Foreign,
    #[error("it speaks version {0} of the peer protocol, and this node version {VERSION}")]
    Version(u8),
    #[error("it refused this node: {0:?}")]
    Refused(String),
    #[error(transparent)]
    Frame(#[from] FrameError),
}

/// The hello that opens `stream` and its size, or `None` if it has not all arrived.
pub fn read_greeting(stream: &[u8]) -> Result<Option<(Hello, usize)>, GreetingError> {
    let magic = &PREAMBLE[..stream.len().min(PREAMBLE.len() - 1)];
    if !stream.starts_with(magic) {
        let is_tls_record = matches!(stream, [0x15 | 0x16, 0x03, ..]);
        return Err(if is_tls_record { GreetingError::Tls } else { GreetingError::Foreign });
    }
    let Some((&[.., version], frames)) = stream.split_first_chunk::<8>() else { return Ok(None) };
    if version != VERSION {
        return Err(GreetingError::Version(version));
    }
    let announced = frames.first_chunk().map_or(0, |prefix| u32::from_le_bytes(*prefix));
    if announced as usize > MAX_GREETING_BYTES {
        return Err(FrameError::Malformed("an oversized greeting").into());
    }
    let Some((frame, rest)) = Frame::split(frames)? else { return Ok(None) };
    match frame.kind {
        Hello::KIND => Ok(Some((frame.read::<ArchivedHello>()?.into(), stream.len() - rest.len()))),
        Refusal::KIND => {
            Err(GreetingError::Refused(frame.read::<ArchivedRefusal>()?.reason.to_string()))
        }
        kind => Err(FrameError::Kind(kind).into()),
    }
}

impl From<&ArchivedHello> for Hello {
    fn from(hello: &ArchivedHello) -> Self {
        Self {
            cluster: hello.cluster.to_string(),
            shard_seed: hello.shard_seed.to_native(),
            node: hello.node,
            name: hello.name.to_string(),
            address: hello.address.to_string(),
            round: hello.round.to_native(),
            lineage: Lineage(hello.lineage.0.to_native()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::encode;

    const GOLDEN: &[u8] = b"KCENSUS\x02\x2e\0\0\0\xc0prod\xff\xff\xff\xff\x07\0\0\0\0\0\0\0\x02\
                            tokyo\xff\xff\xffh:1\xff\xff\xff\xff\xff\x03\0\0\0\x09\0\0\0\0\0\0\0";

    fn hello() -> Hello {
        let [cluster, name, address] = ["prod", "tokyo", "h:1"].map(String::from);
        Hello { cluster, shard_seed: 7, node: 2, name, address, round: 3, lineage: Lineage(9) }
    }

    #[test]
    fn a_greeting_keeps_its_bytes_and_may_arrive_in_pieces() {
        let mut bytes = PREAMBLE.to_vec();
        encode(&hello(), &mut bytes);
        assert_eq!(bytes, GOLDEN);
        assert!((0..bytes.len()).all(|cut| read_greeting(&bytes[..cut]) == Ok(None)));
        encode(&KeepAlive { hears_datagrams: true }, &mut bytes);
        assert_eq!(read_greeting(&bytes), Ok(Some((hello(), GOLDEN.len()))));
    }

    #[test]
    fn strangers_are_told_apart_at_once() {
        assert_eq!(read_greeting(b"PING"), Err(GreetingError::Foreign));
        assert_eq!(read_greeting(b"\x16\x03\x01"), Err(GreetingError::Tls));
        assert_eq!(read_greeting(b"KCENSUS\x09"), Err(GreetingError::Version(9)));
        let oversized = FrameError::Malformed("an oversized greeting");
        assert_eq!(read_greeting(b"KCENSUS\x02\0\0\x01\0"), Err(oversized.into()));
    }
}
