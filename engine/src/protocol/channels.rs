//! What a protocol may assume of a link: the order of its frames, and word of its progress.

use std::time::Duration;

use kcensus_codec::frame::Body;
use kcensus_codec::peer::{Accept, Chunk, Fetched, Forgotten, Learn, Promises, Spread};

use super::Time;

/// Each channel of a link delivers its frames once and in order. An urgent frame may overtake bulk
/// ones, and never the reverse, so a disk's mark stays ahead of all that depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Urgent,
    Bulk,
}

impl Channel {
    /// The channel of a frame of this kind, which `is_long` if it would hold up its link.
    ///
    /// Kinds that count on each other's order, such as forwards or a gateway's feed, must share a
    /// channel whatever their size. All that are not named here do.
    #[inline]
    pub fn of(kind: u8, is_long: bool) -> Self {
        match kind {
            // Each stands alone: what is said of it early is held until it arrives.
            Spread::KIND | Accept::KIND | Promises::KIND if is_long => Self::Bulk,
            // Catching up is one stream, and nobody's write should wait behind it.
            Learn::KIND | Fetched::KIND | Forgotten::KIND | Chunk::KIND => Self::Bulk,
            _ => Self::Urgent,
        }
    }
}

/// How a link's bytes are moving, whether or not they have made whole frames yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// Since this time some of the peer's frames have come in, and the peer has taken some of ours.
    pub exchanged_at: Time,
    /// For how long the oldest bytes to the peer have been on their way, beyond a round trip. Time
    /// in which the link stood still does not count.
    pub lag: Duration,
}
