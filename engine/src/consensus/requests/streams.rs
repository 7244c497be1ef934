//! Which stream a request joins. A session that keeps its whole order has one. One that keeps it only by shard
//! has a stream for each shard, but a request on several draws them into one, and a request on all waits until they
//! have drained.
//!
//! While everything is lent, all commands go one way, and one stream costs far less than many. So such a session's
//! requests are then *merged* into one, which takes every shard that has no stream of its own. No shard gets one until
//! the merged stream has drained, so a session's requests on a shard are always in one stream.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};

use smallvec::SmallVec;

use super::reply_room::Session;
use super::request::Request;
use super::stream::Stream;
use crate::ShardId;
use crate::consensus::policy;
use crate::consensus::shard_table::{ByHandle, Handle, Pool, QuickMap};
use crate::protocol::{Order, Time, is_before};

/// What a stream is for. Operators have no session, and a whole session's stream has no shards.
#[derive(Clone, Debug, Default)]
struct Scope {
    session: Option<Session>,
    shards: SmallVec<[ShardId; 4]>,
}

/// The streams of one session.
#[derive(Clone, Copy, Debug, Default)]
struct Family {
    whole: Option<Handle>,
    /// Whether that one has requests which keep their order only by shard.
    is_merged: bool,
    by_shard: u32,
}

/// Where a request goes.
enum Place {
    Whole,
    /// To the stream that has some of its shards, or else a new one. Whether it brings others.
    ByShard(Option<Handle>, bool),
}

#[derive(Clone, Debug, Default)]
pub struct Streams {
    pool: Pool<Stream>,
    scopes: ByHandle<Scope>,
    families: QuickMap<Option<Session>, Family>,
    by_shard: QuickMap<(Option<Session>, ShardId), Handle>,
    /// A request whose shards may be in several streams waits here until they are not, with its session's later ones.
    held: BTreeMap<Option<Session>, VecDeque<Request>>,
    /// Whether a stream has gone since those were last offered.
    has_drained: bool,
    pub merges: bool,
    /// The planted bug in which a shard gets a stream of its own beside a merged one.
    pub splits_early: bool,
}

impl Streams {
    /// Returns the stream that it has joined, unless it is held.
    #[inline]
    pub fn add(&mut self, now: Time, request: Request) -> Option<Handle> {
        let is_behind = !self.held.is_empty() && self.held.contains_key(&request.session());
        let Some(handle) = (!is_behind).then(|| self.stream_for(now, &request)).flatten() else {
            // A read that was parked comes back after later ones.
            let (queue, own) = (self.held.entry(request.session()).or_default(), request.turn());
            let is_later = |it: &&Request| {
                own.zip(it.turn()).is_some_and(|(own, it)| is_before(own.sequence, it.sequence))
            };
            queue.insert(queue.len() - queue.iter().rev().take_while(is_later).count(), request);
            return None;
        };
        self.pool[handle].push(request);
        Some(handle)
    }

    /// The held requests that may be able to join a stream now, to be added again in this order.
    pub fn take_held(&mut self) -> Vec<Request> {
        if !std::mem::take(&mut self.has_drained) {
            return Vec::new();
        }
        let mut held = std::mem::take(&mut self.held);
        let free =
            held.extract_if(.., |_, queue| queue.front().is_none_or(|it| self.find(it).is_some()));
        let free = free.flat_map(|(_, queue)| queue).collect();
        self.held = held;
        free
    }

    pub fn give_up_held(&mut self, is_due: impl Fn(&Request) -> bool) -> Vec<Request> {
        let mut gone = Vec::new();
        for queue in self.held.values_mut().filter(|queue| queue.iter().any(&is_due)) {
            let (due, rest): (VecDeque<_>, _) =
                std::mem::take(queue).into_iter().partition(&is_due);
            (*queue, self.has_drained) = (rest, true);
            gone.extend(due);
        }
        gone
    }

    pub fn may_release_held(&self) -> bool {
        self.has_drained
    }

    #[inline]
    pub fn remove(&mut self, handle: Handle) {
        let Scope { session, shards } = std::mem::take(&mut self.scopes[handle]);
        let family = self.families.get_mut(&session).expect("it has this stream");
        match shards.is_empty() {
            true => (family.whole, family.is_merged) = (None, false),
            false => family.by_shard -= 1,
        }
        if family.whole.is_none() && family.by_shard == 0 {
            self.families.remove(&session);
        }
        shards.into_iter().for_each(|shard| _ = self.by_shard.remove(&(session, shard)));
        self.pool.remove(handle);
        self.has_drained |= !self.held.is_empty();
    }

    /// A handle that was put aside may have outlived its stream.
    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut Stream> {
        self.pool.get_mut(handle)
    }

    pub fn of_session(&self, session: Option<Session>) -> Option<&Stream> {
        Some(&self.pool[self.families.get(&session)?.whole?])
    }

    #[inline]
    pub fn session_of(&self, handle: Handle) -> Option<Session> {
        self.scopes[handle].session
    }

    /// How many other streams its session has.
    #[inline]
    pub fn siblings(&self, handle: Handle) -> u32 {
        let family = self.families[&self.session_of(handle)];
        family.by_shard + u32::from(family.whole.is_some()) - 1
    }

    pub fn begun_before(&self, time: Time) -> Vec<Handle> {
        self.pool.since_before(time).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.pool.len() == 0 && self.held.is_empty()
    }

    #[inline]
    fn stream_for(&mut self, now: Time, request: &Request) -> Option<Handle> {
        let (place, session) = (self.find(request)?, request.session());
        let Self { pool, scopes, families, by_shard, .. } = self;
        let mut begin = || {
            let handle = pool.insert(now);
            scopes.entry(handle).session = session;
            handle
        };
        let family = families.entry(session).or_default();
        let Place::ByShard(found, brings_shards) = place else {
            family.is_merged |= request.order == Order::Shard;
            return Some(*family.whole.get_or_insert_with(begin));
        };
        family.by_shard += u32::from(found.is_none());
        let handle = found.unwrap_or_else(&mut begin);
        if brings_shards {
            let is_new = |shard: &&ShardId| by_shard.insert((session, **shard), handle).is_none();
            scopes[handle].shards.extend(request.shards.iter().filter(is_new).copied());
        }
        Some(handle)
    }

    /// `None` if the request must be held.
    #[inline]
    fn find(&self, request: &Request) -> Option<Place> {
        if request.order == Order::Session {
            return Some(Place::Whole);
        }
        let family = self.families.get(&request.session());
        // A write that has timed out is still in its stream, and may yet run.
        if request.needs_everything() && family.is_some() {
            return None;
        }
        let family = family.copied().unwrap_or_default();
        let (mut found, mut brings_shards) = (None, family.by_shard == 0);
        for &shard in request.shards.iter().filter(|_| family.by_shard > 0) {
            match self.by_shard.get(&(request.session(), shard)) {
                Some(handle) if *found.get_or_insert(*handle) != *handle => return None,
                known => brings_shards |= known.is_none(),
            }
        }
        if request.shards.is_empty() || self.merges && found.is_none() {
            return Some(Place::Whole);
        }
        let is_full = |handle| self.scopes[handle].shards.len() >= policy::SHARDS_PER_STREAM;
        let is_barred = family.is_merged && !self.splits_early || found.is_some_and(is_full);
        (!(brings_shards && is_barred)).then_some(Place::ByShard(found, brings_shards))
    }
}

impl Index<Handle> for Streams {
    type Output = Stream;

    fn index(&self, handle: Handle) -> &Stream {
        &self.pool[handle]
    }
}

impl IndexMut<Handle> for Streams {
    fn index_mut(&mut self, handle: Handle) -> &mut Stream {
        &mut self.pool[handle]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::requests::Client;
    use crate::protocol::{Access, Ticket};

    fn request(session: u32, access: Access, shards: &[ShardId]) -> Request {
        let client = Some(Client::Local(Ticket { session, sequence: 0 }));
        Request { client, access, order: Order::Shard, shards: shards.into(), ..Request::default() }
    }

    #[test]
    fn a_sessions_requests_on_a_shard_are_in_one_stream_whether_it_merges_or_not() {
        let (mut streams, [a, b, c]) = (Streams::default(), [1, 2, 3].map(ShardId));
        let add = |streams: &mut Streams, shards: &[ShardId]| {
            streams.add(Time(0), request(1, Access::Write, shards))
        };
        let own = add(&mut streams, &[a]).unwrap();
        streams.merges = true;
        let merged = add(&mut streams, &[b]).unwrap();
        assert_eq!([a, b, c].map(|it| add(&mut streams, &[it])), [own, merged, merged].map(Some));
        assert_eq!(streams.siblings(own), 1);
        assert_eq!(add(&mut streams, &[a, b]), None);
        streams.remove(own);
        assert_eq!(streams.take_held().len(), 1);

        streams.merges = false;
        assert_eq!(add(&mut streams, &[b]), None);
        streams.remove(merged);
        assert_eq!(streams.take_held().len(), 1);
        assert_ne!(add(&mut streams, &[b]), add(&mut streams, &[c]));
    }

    #[test]
    fn a_read_that_comes_back_from_being_parked_is_held_ahead_of_later_writes() {
        let (mut streams, [a, x, y]) = (Streams::default(), [1, 2, 3].map(ShardId));
        let mut add = |sequence, access, shards: &[ShardId]| {
            let client = Some(Client::Local(Ticket { session: 1, sequence }));
            streams.add(Time(0), Request { client, ..request(1, access, shards) })
        };
        let first = add(0, Access::Write, &[x]).unwrap();
        add(1, Access::Write, &[y]).unwrap();
        let held = [
            add(3, Access::Write, &[x, y]),
            add(4, Access::Write, &[a]),
            add(2, Access::Read, &[a]),
        ];
        assert_eq!(held, [None; 3]);
        streams.remove(first);
        assert!(streams.take_held().iter().map(|it| it.turn().unwrap().sequence).eq(2..=4));
    }

    #[test]
    fn in_key_order_a_flush_waits_for_its_sessions_write_that_has_timed_out() {
        let mut streams = Streams::default();
        let write = streams.add(Time(0), request(1, Access::Write, &[ShardId(5)])).unwrap();
        streams[write].send();
        assert_eq!(streams[write].give_up(|_| true).len(), 1);
        assert!(streams.add(Time(0), request(2, Access::Clear, &[])).is_some());
        assert!(streams.add(Time(0), request(1, Access::Clear, &[])).is_none());
        streams.remove(write);
        assert_eq!(streams.take_held().len(), 1);
    }
}
