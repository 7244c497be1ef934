//! Sending commands to the protocol.

use kcensus_codec::resp::Arguments;

use super::call::{Call, Room};
use super::identity::Identity;
use super::replies::Kind;
use crate::ShardId;
use crate::protocol::{Access, Order, Request};
use crate::store::error::{Error, OUT_OF_MEMORY};
use crate::store::syntax::Syntax;
use crate::store::{Class, Command, Keys, Space, Stamp, roams};

impl Call<'_> {
    #[inline]
    pub fn stamp(&self) -> Stamp {
        let Identity { version, database, .. } = self.session.identity;
        Stamp { now_ms: self.shared.time_ms.unwrap_or(0), version, database }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.shared.memory_bytes.is_some_and(|limit| self.shared.weight_bytes(self.node) > limit)
    }

    /// Refuses a command that would add to a full store.
    #[inline]
    pub fn check_memory(&mut self, class: Class) -> Result<(), Error> {
        if class == Class::Grow && self.is_full() {
            self.shared.counters.refused_for_memory += 1;
            return Err(Error::Refused(OUT_OF_MEMORY));
        }
        Ok(())
    }

    /// `place` tells the commands of a transaction apart.
    #[inline]
    pub fn syntax<'a>(
        &self,
        (command, arguments): (&Command, Arguments<'a>),
        place: u64,
        room: &'a mut Vec<u8>,
    ) -> Syntax<'a> {
        let receivers = match command.spec.name {
            "publish" => self.shared.channels.receivers(Space::Channel, &arguments[1]) as u64,
            "spublish" => self.shared.channels.receivers(Space::Sharded, &arguments[1]) as u64,
            _ => 0,
        };
        let (now_ms, seed) = (self.stamp().now_ms, self.shared.draw(place));
        let is_full = command.spec.keys == Keys::ROAMING && self.is_full();
        Syntax { arguments, now_ms, seed, receivers, is_full, room }
    }

    /// Leaves a command's logged form and its shards in `room`.
    #[inline]
    pub fn encode(
        &self,
        command: &Command,
        arguments: Arguments<'_>,
        Room { list, bytes, route }: &mut Room,
    ) -> Result<(), Error> {
        bytes.clear();
        route.clear();
        command.log(self.syntax((command, arguments), 0, list), self.stamp(), bytes)?;
        route.add(command.spec.keys, (arguments, bytes), self.shared.settings.shard_seed)
    }

    #[inline]
    pub fn submit_command(
        &mut self,
        command: &Command,
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        self.encode(command, arguments, room)?;
        let shards = room.route.finish(self.shared.settings.shard_seed, &mut room.bytes);
        self.submit(command.spec.class.access(), shards, &room.bytes);
        Ok(())
    }

    pub fn submit_watch(
        &mut self,
        command: &Command,
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        if self.session.transaction.is_open {
            return Err(Error::Invalid("ERR WATCH inside MULTI is not allowed"));
        }
        let encoded = self.encode(command, arguments, room);
        let (transaction, settings) = (&mut self.session.transaction, &self.shared.settings);
        // A client that misses the error must not go on to commit without its protection.
        (encoded.and_then(|()| transaction.watch(arguments, &settings.limits)))
            .inspect_err(|_| transaction.is_spoiled = true)?;
        let shards = room.route.finish(settings.shard_seed, &mut room.bytes);
        self.send(Kind::Watch, Access::Read, shards, &room.bytes);
        Ok(())
    }

    #[inline]
    pub fn submit(&mut self, access: Access, shards: &[ShardId], bytes: &[u8]) {
        let (kind, access) = match access {
            Access::Read if self.reads_locally() && !roams(bytes) => {
                (Kind::Plain, Access::LocalRead)
            }
            Access::Read | Access::Write => (Kind::Plain, access),
            Access::Clear | Access::ScanAtOnce if self.is_ordered() => (Kind::Plain, access),
            _ => (Kind::Barrier, access),
        };
        self.send(kind, access, shards, bytes);
    }

    /// Whether the protocol keeps a command on all keys in its place among the connection's others.
    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.session.order == Order::Session && !self.session.identity.read_only
    }

    /// A local read would overtake the connection's own writes, and could predate its `WATCH`.
    #[inline]
    fn reads_locally(&self) -> bool {
        let session = &*self.session;
        session.identity.read_only
            && session.writes_in_flight == 0
            && !session.transaction.is_watching()
    }

    #[inline]
    pub fn send(&mut self, kind: Kind, access: Access, shards: &[ShardId], bytes: &[u8]) {
        let ticket = self.session.launch(kind, access.writes(), bytes.len(), self.shared);
        let order = self.session.order;
        self.node.submit(self.shared.now, Request { ticket, access, order, shards, bytes });
    }
}
