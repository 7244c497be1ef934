//! Sending commands to the protocol.

use kcensus_codec::resp::Arguments;

use super::call::{Call, Room};
use super::replies::Kind;
use super::route::{CROSS_SHARD, route};
use crate::ShardId;
use crate::protocol::{Access, Request};
use crate::store::error::Error;
use crate::store::syntax::Syntax;
use crate::store::{Class, Command, Merge, Operand, Scan, Stamp, shard_of};

impl Call<'_> {
    #[inline]
    pub fn stamp(&self) -> Stamp {
        Stamp { now_ms: self.shared.time_ms.unwrap_or(0), version: self.session.identity.version }
    }

    /// Refuses a command that would add to a full store.
    #[inline]
    pub fn check_memory(&mut self, class: Class) -> Result<(), Error> {
        let is_over = |limit| self.shared.weight_bytes(self.node) > limit;
        if class == Class::Grow && self.shared.memory_bytes.is_some_and(is_over) {
            self.shared.counters.refused_for_memory += 1;
            return Err(Error::Refused("OOM command not allowed when used memory > 'maxmemory'."));
        }
        Ok(())
    }

    /// Leaves a command in `bytes` as the log holds it, and returns its shard.
    #[inline]
    pub fn encode(
        &self,
        command: &Command,
        arguments: Arguments<'_>,
        list: &mut Vec<u8>,
        bytes: &mut Vec<u8>,
    ) -> Result<ShardId, Error> {
        let (stamp, in_transaction) = (self.stamp(), self.session.transaction.is_open);
        let syntax = Syntax { arguments, now_ms: stamp.now_ms, in_transaction, room: list };
        bytes.clear();
        command.log(syntax, stamp, bytes)?;
        route(&command.spec, arguments, self.shared.settings.shard_seed)
    }

    #[inline]
    pub fn submit_command(
        &mut self,
        command: &Command,
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        match self.encode(command, arguments, &mut room.list, &mut room.bytes) {
            Ok(shard) => self.submit(Kind::Plain, command.spec.class.writes(), shard, &room.bytes),
            Err(error) => match command.spec.keys.merge {
                Some(merge) if error == CROSS_SHARD && self.shared.settings.split_across_shards => {
                    self.submit_parts(command, merge, arguments, room)
                }
                _ => return Err(error),
            },
        }
        Ok(())
    }

    /// Sends one part to each shard, so keys that share a tag are still atomic together.
    fn submit_parts(
        &mut self,
        command: &Command,
        merge: Merge,
        arguments: Arguments<'_>,
        Room { list, bytes, part: words, keys }: &mut Room,
    ) {
        let (spec, seed) = (&command.spec, self.shared.settings.shard_seed);
        let places = spec.keys.places(arguments.len());
        keys.clear();
        keys.extend(places.map(|place| (shard_of(seed, &arguments[place]), place as u32)));
        keys.sort_unstable();
        let mut parts = keys.chunk_by(|one, other| one.0 == other.0).peekable();
        while let Some(part) = parts.next() {
            if merge == Merge::Values {
                let merger = self.session.replies.merger();
                for (count, key) in (1..).zip(part) {
                    merger.expect_value(key.1, count == part.len());
                }
            }
            let places = part.iter().flat_map(|key| (key.1 as usize..).take(spec.keys.step.into()));
            let part = words.select(arguments, (0..spec.keys.first.into()).chain(places));
            let shard = self.encode(command, part, list, bytes).expect("the whole was well formed");
            let kind = Kind::Part { merge, last: parts.peek().is_none() };
            self.submit(kind, spec.class.writes(), shard, bytes);
        }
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
        let shard = self.encode(command, arguments, &mut room.list, &mut room.bytes);
        let transaction = &mut self.session.transaction;
        let shard = shard.and_then(|shard| {
            transaction.bind(shard)?;
            transaction.watch(arguments, &self.shared.settings.limits).map(|()| shard)
        });
        // A client that misses the error must not go on to commit without its protection.
        transaction.is_spoiled |= shard.is_err();
        self.submit(Kind::Watch, false, shard?, &room.bytes);
        Ok(())
    }

    pub fn submit_scan(&mut self, scan: &Scan<'_>, kind: Kind, access: Access, first: ShardId) {
        let mut bytes = Vec::new();
        scan.write(&mut bytes);
        self.send(kind, access, first, &bytes);
    }

    #[inline]
    pub fn submit(&mut self, kind: Kind, writes: bool, shard: ShardId, bytes: &[u8]) {
        let access = match writes {
            true => Access::Write,
            false if self.reads_locally() => Access::LocalRead,
            false => Access::Read,
        };
        self.send(kind, access, shard, bytes);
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
    fn send(&mut self, kind: Kind, access: Access, shard: ShardId, bytes: &[u8]) {
        let ticket = self.session.launch(kind, access == Access::Write, bytes.len(), self.shared);
        self.node.submit(self.shared.now, Request { ticket, access, order: crate::protocol::Order::Shard, shards: &[shard], bytes });
    }
}
