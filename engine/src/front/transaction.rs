//! What a connection has watched and queued.

use kcensus_codec::resp::{Arguments, MAX_ARGUMENTS, Value};

use super::settings::Limits;
use crate::store::error::Error;
use crate::store::{List, Operand, WATCH_BYTES};

pub(super) const TOO_LARGE: Error =
    Error::Refused("ERR a transaction is limited to 8 MiB and 262144 arguments");

#[derive(Default)]
pub(super) struct Transaction {
    /// Whether `MULTI` has come.
    pub is_open: bool,
    /// Whether a command or a `WATCH` failed, so that `EXEC` must.
    pub is_spoiled: bool,
    /// Whether a command on all keys is queued.
    pub clears: bool,
    /// A list of the commands, each a list of its words. They become ops only at `EXEC`, which is
    /// when their relative times count from.
    queued: Vec<u8>,
    arguments: usize,
    watches: Vec<u8>,
    /// The bytes that `WATCH`es may add, counted when they are sent.
    watch_bytes: usize,
    watches_in_flight: u32,
}

impl Transaction {
    pub fn is_watching(&self) -> bool {
        self.watch_bytes > 0
    }

    pub fn awaits_watches(&self) -> bool {
        self.watches_in_flight > 0
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.queued.len() + self.watch_bytes
    }

    pub fn watches(&self) -> &[u8] {
        &self.watches
    }

    pub fn commands(&self) -> impl Iterator<Item = List<'_>> {
        List(&self.queued).iter().map(List)
    }

    pub fn reset(&mut self) {
        *self = Self { watches_in_flight: self.watches_in_flight, ..Self::default() };
    }

    pub fn queue(
        &mut self,
        arguments: Arguments<'_>,
        room: &mut Vec<u8>,
        limits: &Limits,
    ) -> Result<(), Error> {
        let words = List::pack(arguments.iter(), room);
        self.make_room(words.0.len(), arguments.len(), limits)?;
        words.write(&mut self.queued);
        Ok(())
    }

    /// Notes a `WATCH` that is about to be sent. [`Self::watched`] must follow.
    pub fn watch(&mut self, arguments: Arguments<'_>, limits: &Limits) -> Result<(), Error> {
        let bytes = arguments.skip(1).iter().map(|key| key.len() + WATCH_BYTES).sum();
        self.make_room(bytes, arguments.len(), limits)?;
        self.watch_bytes += bytes;
        self.watches_in_flight += 1;
        Ok(())
    }

    /// Takes the store's reply to a `WATCH`, if there is one. Returns whether it succeeded.
    pub fn watched(&mut self, reply: Option<&[u8]>) -> bool {
        self.watches_in_flight -= 1;
        let Some(Ok(Some((Value::Bulk(watches), _)))) = reply.map(Value::parse) else {
            self.is_spoiled |= self.is_watching();
            return false;
        };
        if self.is_watching() {
            self.watches.extend(watches);
        }
        true
    }

    fn make_room(&mut self, bytes: usize, arguments: usize, limits: &Limits) -> Result<(), Error> {
        self.arguments += arguments;
        let fits = self.bytes() + bytes <= limits.request_bytes && self.arguments <= MAX_ARGUMENTS;
        if fits { Ok(()) } else { Err(TOO_LARGE) }
    }
}
