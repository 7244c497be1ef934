//! Which stream a request joins. A session that keeps its whole order has one. One that keeps it only by shard
//! has a stream for each shard, but a request on several draws them into one, and a request on all waits until they
//! have drained.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut};

use smallvec::SmallVec;

use super::reply_room::Session;
use super::request::Request;
use super::stream::Stream;
use crate::ShardId;
use crate::consensus::policy;
use crate::consensus::shard_table::{ByHandle, Handle, Pool, QuickMap};
use crate::protocol::{Order, Time};

/// Operators have no session. A whole session's stream has no shard.
type Key = (Option<Session>, Option<ShardId>);

#[derive(Clone, Debug, Default)]
pub struct Streams {
    pool: Pool<Stream>,
    keys: ByHandle<SmallVec<[Key; 1]>>,
    by_key: QuickMap<Key, Handle>,
    /// A request whose shards are in several streams waits here until they are not, with its session's later ones.
    held: BTreeMap<Option<Session>, VecDeque<Request>>,
    /// Whether a stream has gone since those were last offered.
    has_drained: bool,
}

impl Streams {
    /// Returns the stream that it has joined, unless it is held.
    #[inline]
    pub fn add(&mut self, now: Time, request: Request) -> Option<Handle> {
        let is_behind = !self.held.is_empty() && self.held.contains_key(&request.session());
        let Some(handle) = (!is_behind).then(|| self.stream_for(now, &request)).flatten() else {
            self.held.entry(request.session()).or_default().push_back(request);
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
            held.extract_if(.., |_, queue| queue.front().is_none_or(|it| self.find(it).is_ok()));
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
        self.keys[handle].drain(..).for_each(|key| _ = self.by_key.remove(&key));
        self.pool.remove(handle);
        self.has_drained |= !self.held.is_empty();
    }

    /// A handle that was put aside may have outlived its stream.
    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut Stream> {
        self.pool.get_mut(handle)
    }

    pub fn of_session(&self, session: Option<Session>) -> Option<&Stream> {
        self.by_key.get(&(session, None)).map(|handle| &self.pool[*handle])
    }

    pub fn begun_before(&self, time: Time) -> Vec<Handle> {
        self.pool.since_before(time).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.pool.len() == 0 && self.held.is_empty()
    }

    #[inline]
    fn stream_for(&mut self, now: Time, request: &Request) -> Option<Handle> {
        let found = self.find(request).ok()?;
        let handle = found.unwrap_or_else(|| self.pool.insert(now));
        if found.is_none() || request.order == Order::Shard && request.shards.len() > 1 {
            let new = keys_of(request).filter(|key| self.by_key.insert(*key, handle).is_none());
            self.keys.entry(handle).extend(new);
        }
        Some(handle)
    }

    /// The one stream that has some of the request's keys, if any does. An error if it must be held.
    #[inline]
    fn find(&self, request: &Request) -> Result<Option<Handle>, ()> {
        // A write that has timed out is still in its stream, and may yet run.
        if request.order == Order::Shard
            && request.needs_everything()
            && self.by_key.keys().any(|key| key.0 == request.session())
        {
            return Err(());
        }
        let (mut found, mut has_new_keys) = (None, false);
        for key in keys_of(request) {
            match self.by_key.get(&key) {
                Some(handle) if *found.get_or_insert(*handle) != *handle => return Err(()),
                known => has_new_keys |= known.is_none(),
            }
        }
        let is_full = |handle| self.keys[handle].len() >= policy::SHARDS_PER_STREAM;
        if has_new_keys && found.is_some_and(is_full) { Err(()) } else { Ok(found) }
    }
}

#[inline]
fn keys_of(request: &Request) -> impl Iterator<Item = Key> {
    let shards = if request.order == Order::Shard { &request.shards[..] } else { &[] };
    let whole = shards.is_empty().then_some(None);
    whole.into_iter().chain(shards.iter().copied().map(Some)).map(|it| (request.session(), it))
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

    #[test]
    fn in_key_order_a_flush_waits_for_its_sessions_write_that_has_timed_out() {
        let request = |session, access, shards: &[ShardId]| Request {
            client: Some(Client::Local(Ticket { session, sequence: 0 })),
            access,
            order: Order::Shard,
            shards: shards.into(),
            ..Request::default()
        };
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
