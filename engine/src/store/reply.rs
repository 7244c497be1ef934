//! A command's reply, which holds a limited amount of stored data.

use std::ops::{Deref, DerefMut};

use kcensus_codec::resp::{Version, Writer};

use super::MAX_REPLY_BYTES;
use super::error::{REPLY_TOO_LARGE, Refusal};

/// More than any error, status or number takes, and than what frames a page of a scan.
pub(super) const SHORT_BYTES: usize = 128;
/// More than what frames one string in a reply.
pub(super) const FRAME_BYTES: usize = 16;

pub(super) struct Reply<'a> {
    writer: Writer<'a>,
    /// A transaction's commands share this, and a write that cannot reply is not made. So how it is
    /// spent is part of what a logged command means.
    bytes_left: usize,
    has_overflowed: bool,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, version: Version) -> Self {
        Self {
            writer: Writer::new(out, version),
            bytes_left: MAX_REPLY_BYTES,
            has_overflowed: false,
        }
    }

    /// Makes room for stored data that is about to be written.
    #[inline]
    pub fn spend(&mut self, bytes: usize) -> Result<(), Refusal> {
        let Some(bytes_left) = self.bytes_left.checked_sub(bytes) else {
            self.has_overflowed = true;
            return Err(REPLY_TOO_LARGE);
        };
        self.bytes_left = bytes_left;
        Ok(())
    }

    pub fn bytes_left(&self) -> usize {
        self.bytes_left
    }

    /// How much may have been made for it, with what was taken back or turned out not to fit.
    pub fn made_bytes(&self) -> usize {
        MAX_REPLY_BYTES - if self.has_overflowed { 0 } else { self.bytes_left }
    }

    /// A stored string, or null.
    #[inline]
    pub fn value(&mut self, value: Option<&[u8]>) -> Result<(), Refusal> {
        self.spend(value.map_or(0, <[u8]>::len))?;
        match value {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
        Ok(())
    }

    /// An array of them: whole, or not at all. Those that fit are paid for either way.
    pub fn values<'v>(
        &mut self,
        count: usize,
        values: impl Iterator<Item = Option<&'v [u8]>>,
    ) -> Result<(), Refusal> {
        self.whole(|reply| {
            reply.array(count);
            values.map(|value| reply.value(value)).fold(Ok(()), Result::and)
        })
    }

    /// Takes back what `write` wrote if it fails. What it spent stays spent.
    #[inline]
    pub fn whole(
        &mut self,
        write: impl FnOnce(&mut Self) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let start = self.written_bytes();
        write(self).inspect_err(|_| self.truncate(start))
    }

    /// An item of a collection. Its frame is paid for too, since a short command can ask for many.
    #[inline]
    pub fn item(&mut self, item: &[u8]) -> Result<(), Refusal> {
        self.spend(FRAME_BYTES + item.len())?;
        self.bulk(item);
        Ok(())
    }

    /// Several, after a header such as [`Writer::array`]: whole, or not at all.
    pub fn items<'i>(
        &mut self,
        header: fn(&mut Writer<'a>, usize),
        mut items: impl ExactSizeIterator<Item = &'i [u8]>,
    ) -> Result<(), Refusal> {
        self.whole(|reply| {
            header(reply, items.len());
            items.try_for_each(|item| reply.item(item))
        })
    }

    /// The same for pairs, whose two halves `write` writes. In RESP3 each pair is an array of its own.
    pub fn pairs<P>(
        &mut self,
        mut pairs: impl ExactSizeIterator<Item = P>,
        mut write: impl FnMut(&mut Self, P) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let are_nested = self.version() == Version::Resp3;
        self.whole(|reply| {
            reply.array(pairs.len() * if are_nested { 1 } else { 2 });
            pairs.try_for_each(|pair| {
                if are_nested {
                    reply.array(2);
                }
                write(reply, pair)
            })
        })
    }

    pub fn flag(&mut self, flag: bool) {
        self.integer(flag.into());
    }
}

impl<'a> Deref for Reply<'a> {
    type Target = Writer<'a>;
    fn deref(&self) -> &Writer<'a> {
        &self.writer
    }
}

impl DerefMut for Reply<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.writer
    }
}

/// The most that [`Reply::values`] writes for values of these lengths.
pub(super) fn values_bound(lengths: impl Iterator<Item = usize>) -> usize {
    let (count, bytes) = lengths.fold((0, 0), |(count, sum), bytes| (count + 1, sum + bytes));
    count * FRAME_BYTES + MAX_REPLY_BYTES.min(bytes)
}

/// The reply to `TIME`.
pub(crate) fn write_time(now_ms: u64, reply: &mut Writer<'_>) {
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(now_ms / 1000));
    reply.bulk(itoa::Buffer::new().format(now_ms % 1000 * 1000));
}
