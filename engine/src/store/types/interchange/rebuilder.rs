//! The commands that make a value of any size, from its elements as they are read.

use kcensus_codec::rdb::{Element, Error, Kind};

use super::{streams, weigh};
use crate::store::double;
use crate::store::encoding::{List, Operand};

/// About how much of a value is in one command.
const COMMAND_BYTES: usize = 64 << 10;
/// An entry of a stream must fit in a request, beside others that share its step.
const MAX_ENTRY_BYTES: usize = 7 << 20;

type Send<'s> = dyn FnMut(&[&[u8]]) + 's;

/// The key must not exist, and each command must be applied once.
pub(crate) struct Rebuilder<'k> {
    key: &'k [u8],
    kind: Kind,
    /// A list of the words that are in no command yet.
    words: Vec<u8>,
    stream: streams::Builder,
    unsent_bytes: usize,
    is_empty: bool,
}

impl<'k> Rebuilder<'k> {
    pub fn new(key: &'k [u8], kind: Kind) -> Self {
        let (words, stream) = Default::default();
        Self { key, kind, words, stream, unsent_bytes: 0, is_empty: true }
    }

    pub fn add(&mut self, element: Element<'_>, send: &mut Send<'_>) -> Result<(), Error> {
        let bytes = Some(weigh(element)?).filter(|it| *it <= MAX_ENTRY_BYTES);
        self.unsent_bytes += bytes.ok_or(Error::TooLarge)? + size_of::<u64>();
        self.is_empty = false;
        match element {
            Element::Item(item) => item.write(&mut self.words),
            Element::Scored { member, score } => {
                (&double::format(score)[..], member).write(&mut self.words)
            }
            Element::Field { deadline_ms: Some(_), .. } => {
                return Err(Error::Unsupported("fields that expire"));
            }
            Element::Field { name, value, .. } => (name, value).write(&mut self.words),
            _ => self.stream.add(element)?,
        }
        if self.unsent_bytes >= COMMAND_BYTES {
            self.flush(send);
        }
        Ok(())
    }

    /// Returns whether there is a key. Old releases of Redis could save an empty collection.
    pub fn finish(mut self, send: &mut Send<'_>) -> Result<bool, Error> {
        match self.kind {
            Kind::Stream => self.stream.rebuild_rest(self.key, send)?,
            _ if self.words.is_empty() => {}
            _ => self.flush(send),
        }
        Ok(!self.is_empty)
    }

    fn flush(&mut self, send: &mut Send<'_>) {
        self.unsent_bytes = 0;
        let name = match self.kind {
            Kind::String => "SET",
            Kind::List => "RPUSH",
            Kind::Set => "SADD",
            Kind::SortedSet => "ZADD",
            Kind::Hash => "HSET",
            Kind::Stream => return self.stream.rebuild_early(self.key, send),
        };
        let words = [name.as_bytes(), self.key].into_iter().chain(List(&self.words).iter());
        send(&Vec::from_iter(words));
        self.words.clear();
    }
}
