//! Objects by handle, in memory that is used again.

use std::hash::BuildHasherDefault;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use crate::protocol::{Time, prefetch};

/// How many insertions ahead a free object is loaded.
const UPCOMING: usize = 12;

pub type Handle = NonZeroU32;

#[derive(Clone, Debug, Default)]
pub struct Pool<T> {
    objects: ByHandle<T>,
    /// When each was inserted or last touched, apart so that a search is quick; `NEVER` if it is free.
    since: ByHandle<Time>,
    free: Vec<Handle>,
}

impl<T: Default> Pool<T> {
    /// Adds a default object.
    #[inline]
    pub fn insert(&mut self, now: Time) -> Handle {
        let handle = self.free.pop().unwrap_or_else(|| {
            let handle = Handle::MIN.saturating_add(self.objects.0.len() as u32);
            self.objects.entry(handle);
            handle
        });
        self.free.iter().nth_back(UPCOMING).into_iter().for_each(|later| self.prefetch(*later));
        *self.since.entry(handle) = now;
        handle
    }

    #[inline]
    pub fn remove(&mut self, handle: Handle) {
        let since = std::mem::replace(&mut self.since[handle], Time::NEVER);
        assert_ne!(since, Time::NEVER, "removed twice");
        self.objects[handle] = T::default();
        self.free.push(handle);
    }

    /// The object, unless the handle is free.
    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> Option<&mut T> {
        let position = handle.get() as usize - 1;
        (*self.since.0.get(position)? != Time::NEVER).then(|| &mut self.objects.0[position])
    }

    pub fn len(&self) -> usize {
        self.objects.0.len() - self.free.len()
    }

    pub fn since(&self, handle: Handle) -> Time {
        self.since[handle]
    }

    #[inline]
    pub fn touch(&mut self, handle: Handle, now: Time) {
        self.since[handle] = now;
    }

    pub fn since_before(&self, time: Time) -> impl Iterator<Item = Handle> {
        let all = (1..).filter_map(Handle::new).zip(&self.since.0);
        all.filter(move |(_, since)| **since < time).map(|(handle, _)| handle)
    }

    #[inline]
    pub(super) fn prefetch(&self, handle: Handle) {
        prefetch(&self.since[handle]);
        prefetch(&self.objects[handle]);
    }
}

impl<T> Index<Handle> for Pool<T> {
    type Output = T;
    fn index(&self, handle: Handle) -> &T {
        &self.objects[handle]
    }
}

impl<T> IndexMut<Handle> for Pool<T> {
    fn index_mut(&mut self, handle: Handle) -> &mut T {
        &mut self.objects[handle]
    }
}

/// Something for each object of a pool, which another owner can keep apart from it.
#[derive(Clone, Debug, Default)]
pub struct ByHandle<T>(Vec<T>);

impl<T: Default> ByHandle<T> {
    #[inline]
    pub fn entry(&mut self, handle: Handle) -> &mut T {
        if self.0.len() < handle.get() as usize {
            self.0.resize_with(handle.get() as usize, T::default);
        }
        &mut self[handle]
    }
}

impl<T> Index<Handle> for ByHandle<T> {
    type Output = T;
    fn index(&self, handle: Handle) -> &T {
        &self.0[handle.get() as usize - 1]
    }
}

impl<T> IndexMut<Handle> for ByHandle<T> {
    fn index_mut(&mut self, handle: Handle) -> &mut T {
        &mut self.0[handle.get() as usize - 1]
    }
}

/// A map with no random seed, so that a run can be replayed. Its keys are numbers that peers choose.
pub type QuickMap<K, V> = hashbrown::HashMap<K, V, BuildHasherDefault<rustc_hash::FxHasher>>;
pub type QuickSet<K> = hashbrown::HashSet<K, BuildHasherDefault<rustc_hash::FxHasher>>;
