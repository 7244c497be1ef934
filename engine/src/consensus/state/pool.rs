//! Memory that is used again, so that the steady state allocates nothing.

use std::hash::{BuildHasherDefault, Hasher};
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use smallvec::SmallVec;

use super::Listed;
use crate::ShardId;
use crate::consensus::slot::Round;
use crate::protocol::{Time, prefetch, prefetch_room};

/// Buffers that grew past these are not kept.
const KEPT_BYTES: usize = 16 << 10;
const KEPT_SHARDS: usize = 32 << 10;
/// Nor are queues that grew past this many elements.
pub const KEPT_ELEMENTS: usize = 16;
/// How many takes ahead a free object is loaded.
pub const UPCOMING: usize = 12;

pub type Handle = NonZeroU32;

/// Objects by handle. One that is freed keeps its buffers for the next user.
#[derive(Clone, Debug, Default)]
pub struct Pool<T> {
    objects: Vec<T>,
    /// When each was taken or last looked at, apart so that a search is quick; `NEVER` if it is free.
    seen_at: Vec<Time>,
    free: Vec<Handle>,
}

impl<T: Default> Pool<T> {
    /// An object as its last user left it.
    pub fn take(&mut self, now: Time) -> Handle {
        let handle = self.free.pop().unwrap_or_else(|| {
            self.objects.push(T::default());
            self.seen_at.push(Time::NEVER);
            Handle::new(self.objects.len() as u32).expect("just pushed")
        });
        self.free.iter().nth_back(UPCOMING).into_iter().for_each(|later| self.warm(*later));
        self.mark_seen(handle, now);
        handle
    }

    pub fn free(&mut self, handle: Handle) {
        let seen_at = std::mem::replace(&mut self.seen_at[position(handle)], Time::NEVER);
        assert_ne!(seen_at, Time::NEVER, "freed twice");
        self.free.push(handle);
    }

    pub fn len(&self) -> usize {
        self.objects.len() - self.free.len()
    }

    /// Starts loading what the first of a run of takes will get. Those load what the rest will.
    pub fn warm_upcoming(&self, count: usize) {
        self.free.iter().rev().take(count.min(UPCOMING + 1)).for_each(|handle| self.warm(*handle));
    }

    /// Starts loading an object into the cache, with all that taking or freeing it touches.
    #[inline]
    pub fn warm(&self, handle: Handle) {
        prefetch(&self.seen_at[position(handle)]);
        prefetch(&self[handle]);
    }

    /// A time to come keeps it from [`Self::unseen_after`] for that much longer.
    pub fn mark_seen(&mut self, handle: Handle, now: Time) {
        self.seen_at[position(handle)] = now.min(Time(u64::MAX - 1));
    }

    /// The first live handle after `handle`, so that a caller can change the pool as it walks it.
    pub fn after(&self, handle: Option<Handle>) -> Option<Handle> {
        self.unseen_after(handle, Time::NEVER)
    }

    /// The same, among those last seen before `time`.
    pub fn unseen_after(&self, handle: Option<Handle>, time: Time) -> Option<Handle> {
        let start = handle.map_or(0, |handle| handle.get() as usize);
        let offset = self.seen_at[start..].iter().position(|seen_at| *seen_at < time)?;
        Handle::new((start + offset + 1) as u32)
    }

    pub fn handles(&self) -> impl Iterator<Item = Handle> {
        std::iter::successors(self.after(None), |handle| self.after(Some(*handle)))
    }
}

fn position(handle: Handle) -> usize {
    handle.get() as usize - 1
}

impl<T> Index<Handle> for Pool<T> {
    type Output = T;
    fn index(&self, handle: Handle) -> &T {
        &self.objects[position(handle)]
    }
}

impl<T> IndexMut<Handle> for Pool<T> {
    fn index_mut(&mut self, handle: Handle) -> &mut T {
        &mut self.objects[position(handle)]
    }
}

/// Something more for the objects of a pool, kept apart from it.
#[derive(Clone, Debug, Default)]
pub struct ByHandle<T>(Vec<T>);

impl<T: Default> ByHandle<T> {
    pub fn insert(&mut self, handle: Handle, value: T) {
        if self.0.len() <= position(handle) {
            self.0.resize_with(position(handle) + 1, T::default);
        }
        self[handle] = value;
    }

    pub fn after(&self, last: Option<Handle>) -> impl Iterator<Item = (Handle, &T)> {
        let start = last.map_or(0, Handle::get);
        (start + 1..).filter_map(Handle::new).zip(&self.0[start as usize..])
    }
}

impl<T> Index<Handle> for ByHandle<T> {
    type Output = T;
    fn index(&self, handle: Handle) -> &T {
        &self.0[position(handle)]
    }
}

impl<T> IndexMut<Handle> for ByHandle<T> {
    fn index_mut(&mut self, handle: Handle) -> &mut T {
        &mut self.0[position(handle)]
    }
}

/// A command or query. A short one is inline, where it costs no cache miss of its own.
pub type Bytes = SmallVec<[u8; 48]>;

/// Spare buffers.
#[derive(Clone, Debug, Default)]
pub struct Buffers {
    bytes: Vec<Vec<u8>>,
    /// The lists of passes, empty between them.
    pub entries: Vec<Listed>,
    pub shards: Vec<ShardId>,
    pub handles: Vec<Handle>,
    #[expect(clippy::vec_box, reason = "a round moves between here and an instance")]
    pub rounds: Vec<Box<Round>>,
}

impl Buffers {
    pub fn empty(&mut self) -> Vec<u8> {
        self.bytes.pop().unwrap_or_default()
    }

    pub fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.empty();
        buffer.extend_from_slice(bytes);
        buffer
    }

    #[inline]
    pub fn hold(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.len() <= Bytes::new().inline_size() {
            return Bytes::from_slice(bytes);
        }
        // The next requests are likely to be as long.
        self.bytes.iter().nth_back(3).into_iter().for_each(|it| prefetch_room(it, bytes.len()));
        Bytes::from_vec(self.copy(bytes))
    }

    #[inline]
    pub fn release(&mut self, bytes: &mut Bytes) {
        if bytes.spilled() {
            self.give_back(std::mem::take(bytes).into_vec());
        }
    }

    pub fn give_back_shards(&mut self, mut shards: Vec<ShardId>) {
        shards.clear();
        shards.shrink_to(KEPT_SHARDS);
        self.shards = shards;
    }

    pub fn give_back(&mut self, mut buffer: Vec<u8>) {
        if buffer.capacity() <= KEPT_BYTES {
            buffer.clear();
            self.bytes.push(buffer);
        }
    }
}

/// A map with no random seed, so that a run can be replayed. Its keys are numbers that peers choose.
pub type QuickMap<K, V> = hashbrown::HashMap<K, V, BuildHasherDefault<Multiply>>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Multiply(u64);

impl Hasher for Multiply {
    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u64((*byte).into()));
    }

    fn write_u32(&mut self, number: u32) {
        self.write_u64(number.into());
    }

    fn write_u64(&mut self, number: u64) {
        self.0 = (self.0 ^ number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }
}
