//! What ties a request, and a read's reply, to the record of how it ran.

use kcensus_engine::ShardId;
use kcensus_engine::protocol::{Access, Request};

/// How every reply ends. A read's tag takes its place, so that the reply is as long as it would be.
pub const REPLY_END: [u8; 2] = *b"\r\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Write,
    Read,
    /// A read that goes through the log, as one does that meets an overdue key.
    LoggedRead,
    /// A read that is no part of the history.
    Browse,
}

/// Goes before each request, so that no two are equal.
#[derive(Clone, Copy)]
pub struct Label {
    pub request: u32,
    /// The first that it names.
    pub shard: ShardId,
    pub purpose: Purpose,
    /// A shard that it needs and does not name, as a script may.
    pub unnamed: Option<ShardId>,
}

impl Purpose {
    const ALL: [Self; 4] = [Self::Write, Self::Read, Self::LoggedRead, Self::Browse];

    /// Whether the reply is tagged. A read may run many times, and the tag says which one counted.
    pub fn is_sighted(self) -> bool {
        matches!(self, Self::Read | Self::LoggedRead)
    }
}

impl Label {
    pub fn new(request: u32, shards: &[ShardId], purpose: Purpose) -> Self {
        Self { request, shard: shards.first().copied().unwrap_or_default(), purpose, unnamed: None }
    }

    /// Hands `submit` the request with this before its bytes. If it `strays`, a write leaves out the last of
    /// several shards.
    pub fn submit(
        mut self,
        mut request: Request<'_>,
        strays: bool,
        submit: impl FnOnce(Request<'_>),
    ) {
        if strays && request.access == Access::Write && request.shards.len() > 1 {
            self.unnamed = request.shards.split_off_last().copied();
        }
        submit(Request { bytes: &self.put_before(request.bytes), ..request });
    }

    pub fn put_before(self, bytes: &[u8]) -> Vec<u8> {
        let unnamed = self.unnamed.map_or(ShardId::COUNT, ShardId::number);
        let words = [self.request, self.shard.number(), unnamed].map(u32::to_le_bytes);
        [words.as_flattened(), &[self.purpose as u8], bytes].concat()
    }

    pub(super) fn split(mut bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (request, shard) =
            (take_word(&mut bytes)?, ShardId::new(take_word(&mut bytes)?.into()));
        let unnamed = Some(take_word(&mut bytes)?).filter(|it| *it < ShardId::COUNT);
        let unnamed = unnamed.map(|it| ShardId::new(it.into()));
        let purpose = *Purpose::ALL.get(usize::from(*bytes.split_off_first()?))?;
        Some((Self { request, shard, purpose, unnamed }, bytes))
    }
}

pub(super) fn put_tag(reply: &mut [u8], tag: u16) {
    reply.last_chunk_mut().into_iter().for_each(|end| *end = tag.to_le_bytes());
}

/// A reply without its last bytes, and the tag that they are if it is a read's.
pub fn split_tag(reply: &[u8]) -> Option<(&[u8], u16)> {
    reply.split_last_chunk().map(|(rest, tag)| (rest, u16::from_le_bytes(*tag)))
}

pub(super) fn take_word(bytes: &mut &[u8]) -> Option<u32> {
    bytes.split_off(..4)?.try_into().ok().map(u32::from_le_bytes)
}
