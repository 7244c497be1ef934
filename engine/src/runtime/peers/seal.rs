//! A datagram: its sender's id, an offset in the urgent channel, and the channel's bytes from there on,
//! encrypted and authenticated.
//!
//! The receiver draws a key for each connection, and sends it over that. So a datagram is as secret
//! and as genuine as the connection, and is of no use on a later one.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, MAX_TAG_LEN, Nonce, UnboundKey};

use crate::protocol::NodeId;

const HEADER_BYTES: usize = 1 + size_of::<u64>();
pub const OVERHEAD_BYTES: usize = HEADER_BYTES + MAX_TAG_LEN;

pub struct Key(LessSafeKey);

impl Key {
    pub fn new(secret: &[u8; 32]) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, secret).expect("the cipher takes 32 bytes");
        Self(LessSafeKey::new(key))
    }

    /// Replaces the contents of `datagram`.
    pub fn seal(&self, from: NodeId, (offset, bytes): (u64, &[u8]), datagram: &mut Vec<u8>) {
        datagram.clear();
        datagram.push(from.0);
        datagram.extend(offset.to_le_bytes());
        datagram.extend(bytes);
        let (nonce, body) = (nonce(offset, bytes.len()), &mut datagram[HEADER_BYTES..]);
        let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from([from.0]), body);
        datagram.extend(tag.expect("a datagram is short").as_ref());
    }

    /// The offset and the bytes, unless it was not sealed with this key.
    pub fn open<'a>(&self, datagram: &'a mut [u8]) -> Option<(u64, &'a [u8])> {
        let (&mut [from, offset @ ..], body) = datagram.split_first_chunk_mut::<HEADER_BYTES>()?;
        let offset = u64::from_le_bytes(offset);
        let nonce = nonce(offset, body.len().checked_sub(MAX_TAG_LEN)?);
        Some((offset, self.0.open_in_place(nonce, Aad::from([from]), body).ok()?))
    }
}

/// Whom a datagram claims to be from.
pub fn sender(datagram: &[u8]) -> Option<NodeId> {
    datagram.first().copied().map(NodeId)
}

/// One stretch of the channel always holds the same bytes, so no nonce seals two different texts.
fn nonce(offset: u64, length: usize) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&offset.to_le_bytes());
    nonce[8..].copy_from_slice(&(length as u32).to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_is_secret_and_opens_only_whole_and_with_its_key() {
        let (key, mut sealed) = (Key::new(&[7; 32]), Vec::new());
        key.seal(NodeId(3), (900, b"a vote"), &mut sealed);
        assert!(!sealed.windows(4).any(|bytes| bytes == b"vote"));
        assert_eq!((sender(&sealed), sealed.len()), (Some(NodeId(3)), OVERHEAD_BYTES + 6));
        assert_eq!(key.open(&mut sealed.clone()), Some((900, &b"a vote"[..])));
        assert_eq!(Key::new(&[8; 32]).open(&mut sealed.clone()), None);
        for place in 0..sealed.len() {
            let mut flipped = sealed.clone();
            flipped[place] ^= 1;
            assert_eq!(key.open(&mut flipped), None);
            assert_eq!(key.open(&mut sealed[..place].to_vec()), None);
        }
    }
}
