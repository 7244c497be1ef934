//! One shard's keys, in the smallest of three forms that holds them.
//!
//! A shard's version counts the commands that changed it. Each key has the version that last wrote
//! it, and the shard the one that last removed any, so `WATCH` sees every change without tombstones.
//! Versions start again when a sweep forgets an empty shard, so a watch holds the count of sweeps too.

mod flat;
mod saved;
mod tree;

use std::sync::Arc;

use flat::Block;
use tree::{Tree, versioned_digest};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::database::{Database, Name};
use super::entry::Entry;
use super::inline::Inline;
use super::ledger::Ledger;
use super::owned::Owned;
use crate::store::Store;
use crate::store::encoding::Operand;
use crate::store::ranked::rank;
use crate::store::types::{FLAT_WEIGHT, Variant};

const FLAT_KEYS: usize = 16;

#[derive(Clone, Debug)]
pub struct Shard(Form);

const _: () = assert!(size_of::<Shard>() == 24);

#[derive(Clone, Debug)]
enum Form {
    Empty {
        removed_version: u64,
    },
    Inline(Inline),
    /// The saved form without its first byte, in order of database and key.
    Flat(Block),
    Tree(Box<Tree>),
}

impl Default for Shard {
    fn default() -> Self {
        Self::BLANK
    }
}

impl Shard {
    pub(super) const BLANK: Self = Self(Form::Empty { removed_version: 0 });

    pub(in crate::store) fn is_empty(&self) -> bool {
        matches!(self.0, Form::Empty { .. })
    }

    #[inline]
    pub(in crate::store) fn get(&self, name: Name<'_>) -> Option<Entry<'_>> {
        match &self.0 {
            Form::Empty { .. } => None,
            Form::Inline(inline) => inline.has_name(name).then(|| inline.entry()),
            Form::Flat(block) => flat::entries(block).find(|entry| entry.name() == name),
            Form::Tree(tree) => tree.get(name),
        }
    }

    #[inline]
    pub(in crate::store) fn prefetch(&self) {
        if let Form::Flat(block) = &self.0 {
            block.prefetch();
        }
    }

    pub(in crate::store) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let tree =
            if let Form::Tree(tree) = &self.0 { Some(tree.entries_from(None)) } else { None };
        self.small_entries().chain(tree.into_iter().flatten())
    }

    pub(super) fn has_any(&self, database: Database) -> bool {
        match &self.0 {
            Form::Tree(tree) => tree.keys(database).is_some(),
            _ => self.small_entries().any(|entry| entry.database == database),
        }
    }

    pub(super) fn keys(&self, database: Database) -> Vec<Box<[u8]>> {
        let mut keys = Vec::new();
        self.scan(database, 0, |entry| {
            keys.push(entry.key.into());
            true
        });
        keys
    }

    /// The entries of any form but a tree.
    #[inline]
    fn small_entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (inline, block) = match &self.0 {
            Form::Inline(inline) => (Some(inline.entry()), &[][..]),
            Form::Flat(block) => (None, &**block),
            Form::Empty { .. } | Form::Tree(_) => (None, &[][..]),
        };
        inline.into_iter().chain(flat::entries(block))
    }

    /// As `Ranked::scan`, of one database. A small shard is visited to its end.
    pub(in crate::store) fn scan<'a>(
        &'a self,
        database: Database,
        from: u64,
        mut visit: impl FnMut(Entry<'a>) -> bool,
    ) -> Option<u64> {
        if let Form::Tree(tree) = &self.0 {
            return tree
                .keys(database)?
                .scan(from, |key, owned| visit(owned.entry(database.name(key))));
        }
        let own = self.small_entries().filter(|entry| entry.database == database);
        for entry in own.filter(|entry| from == 0 || rank(entry.key) >= from) {
            visit(entry);
        }
        None
    }

    #[inline]
    pub(in crate::store) fn weight(&self) -> usize {
        match &self.0 {
            Form::Tree(tree) => tree.weight,
            _ => self.small_entries().map(|entry| entry.weight()).sum(),
        }
    }

    /// Of all that the shard holds, whatever its form. Its cost does not grow with a large shard.
    pub(in crate::store) fn digest(&self) -> u64 {
        let of_keys = match &self.0 {
            Form::Tree(tree) => tree.digest,
            _ => self.small_entries().map(|it| versioned_digest(&it)).fold(0, u64::wrapping_add),
        };
        xxh3_64_with_seed(&self.removed_version().to_le_bytes(), of_keys)
    }

    pub(in crate::store) fn next_version(version: u64) -> u64 {
        version.saturating_add(1)
    }

    #[inline]
    pub(in crate::store) fn version(&self) -> u64 {
        match &self.0 {
            Form::Empty { removed_version } => *removed_version,
            Form::Inline(inline) => inline.version(),
            Form::Flat(block) => flat::entries(block)
                .map(|entry| entry.version)
                .fold(self.removed_version(), u64::max),
            Form::Tree(tree) => tree.version.max(tree.removed_version),
        }
    }

    #[inline]
    pub(in crate::store) fn removed_version(&self) -> u64 {
        match &self.0 {
            Form::Empty { removed_version } => *removed_version,
            Form::Inline(inline) => inline.removed_version(),
            Form::Flat(block) => u64::read(&mut &**block).unwrap_or_default(),
            Form::Tree(tree) => tree.removed_version,
        }
    }

    /// Sets a small string in one pass, if it can stay in its place or the shard has no other key.
    /// `version` gives the new version from the shard's. Returns whether it could.
    #[inline]
    pub(in crate::store) fn put_small(
        &mut self,
        (name, value, deadline_ms): (Name<'_>, &[u8], Option<u64>),
        version: impl Fn(u64) -> u64,
        ledger: &mut Ledger,
        scratch: &mut Vec<u8>,
    ) -> bool {
        let is_overwritten = match &mut self.0 {
            _ if deadline_ms.is_some() => false,
            Form::Inline(inline) => {
                inline.overwrite(name, value, version(inline.version()), ledger)
            }
            Form::Flat(block) => flat::overwrite(block, (name, value), &version, ledger).is_some(),
            Form::Empty { .. } | Form::Tree(_) => false,
        };
        if is_overwritten {
            return true;
        }
        let (removed_version, old) = match &self.0 {
            Form::Empty { removed_version } => (*removed_version, None),
            Form::Inline(inline) => (inline.removed_version(), Some(inline.entry())),
            Form::Flat(block) => {
                let mut rest = &**block;
                match (u64::read(&mut rest), Entry::read(&mut rest)) {
                    (Some(removed_version), old) if rest.is_empty() => (removed_version, old),
                    _ => return false,
                }
            }
            Form::Tree(_) => return false,
        };
        let version = version(removed_version.max(old.map_or(0, |old| old.version)));
        let new = Entry { deadline_ms, ..Entry::string(name, value, version) };
        if old.is_some_and(|old| old.name() != name) || new.weight() > FLAT_WEIGHT {
            return false;
        }
        old.inspect(|old| ledger.subtract(old));
        ledger.add(&new);
        self.become_single(&new, removed_version, scratch);
        true
    }

    #[inline]
    fn become_single(&mut self, entry: &Entry<'_>, removed_version: u64, scratch: &mut Vec<u8>) {
        if let Some(inline) = Inline::new(entry, removed_version) {
            self.0 = Form::Inline(inline);
        } else {
            scratch.clear();
            removed_version.write(scratch);
            entry.write(scratch);
            self.become_block(scratch);
        }
    }

    /// Adds a copy of `entry`, in place of any with its key.
    pub(super) fn put(&mut self, entry: &Entry<'_>, scratch: &mut Vec<u8>) {
        if !self.put_flat(entry, scratch) {
            self.put_in_tree(entry.name(), Owned::copy(entry), scratch);
        }
    }

    /// Returns whether the shard is still small enough.
    fn put_flat(&mut self, entry: &Entry<'_>, scratch: &mut Vec<u8>) -> bool {
        match self.0 {
            Form::Tree(_) => false,
            Form::Empty { removed_version } if entry.weight() <= FLAT_WEIGHT => {
                self.become_single(entry, removed_version, scratch);
                true
            }
            _ => self.repack(Some(entry.name()), Some(entry), self.removed_version(), scratch),
        }
    }

    pub(super) fn put_owned(&mut self, name: Name<'_>, owned: Owned, scratch: &mut Vec<u8>) {
        if !self.put_flat(&owned.entry(name), scratch) {
            self.put_in_tree(name, owned, scratch);
        }
    }

    /// As [`Tree::change`]. Taking a large value out and putting it back would build the tree anew.
    #[inline]
    pub(super) fn change<T: Variant, R, F: FnOnce(&mut T) -> R>(
        &mut self,
        key: (Name<'_>, u64),
        store: &mut Store,
        change: F,
    ) -> Result<R, F> {
        let Form::Tree(tree) = &mut self.0 else { return Err(change) };
        let (result, is_void) = tree.change(key, &mut store.ledger, change)?;
        if is_void {
            store.remove(self, key.0, key.1);
        }
        self.flatten(&mut store.scratch);
        Ok(result)
    }

    /// A key's value, at a cost that does not grow with a collection.
    pub(super) fn cloned(&self, name: Name<'_>) -> Option<Owned> {
        match &self.0 {
            Form::Tree(tree) => tree.keys(name.database)?.get(name.key).cloned(),
            _ => self.get(name).as_ref().map(Owned::copy),
        }
    }

    /// Removes a key, leaving no trace, and returns its value.
    pub(super) fn take(&mut self, name: Name<'_>, scratch: &mut Vec<u8>) -> Option<Owned> {
        let copy =
            self.small_entries().find(|entry| entry.name() == name).as_ref().map(Owned::copy);
        self.remove(name, self.removed_version(), scratch).map(Arc::unwrap_or_clone).or(copy)
    }

    /// Removes a key as of `version`. Returns its value if that takes no copying.
    pub(super) fn remove(
        &mut self,
        name: Name<'_>,
        version: u64,
        scratch: &mut Vec<u8>,
    ) -> Option<Arc<Owned>> {
        let Form::Tree(tree) = &mut self.0 else {
            self.repack(Some(name), None, version, scratch);
            return None;
        };
        let owned = tree.remove(name)?;
        tree.removed_version = version;
        self.flatten(scratch);
        Some(owned)
    }

    /// Says that a key which was taken is not coming back.
    pub(super) fn note_removal(&mut self, version: u64, scratch: &mut Vec<u8>) {
        match &mut self.0 {
            Form::Tree(tree) => tree.removed_version = version,
            _ => _ = self.repack(None, None, version, scratch),
        }
    }

    /// Drops one entry of a small shard and adds another, unless it would then be too large.
    fn repack(
        &mut self,
        dropped: Option<Name<'_>>,
        new: Option<&Entry<'_>>,
        removed: u64,
        scratch: &mut Vec<u8>,
    ) -> bool {
        let (mut keys, mut weight) = new.map_or((0, 0), |entry| (1, entry.weight()));
        if weight > FLAT_WEIGHT {
            return false;
        }
        scratch.clear();
        removed.write(scratch);
        let mut unwritten = new;
        for entry in self.small_entries().filter(|entry| Some(entry.name()) != dropped) {
            unwritten.take_if(|new| new.name() < entry.name()).inspect(|new| new.write(scratch));
            entry.write(scratch);
            (keys, weight) = (keys + 1, weight + entry.weight());
        }
        unwritten.inspect(|new| new.write(scratch));
        let fits = keys <= FLAT_KEYS && weight <= FLAT_WEIGHT;
        if fits {
            self.become_flat(scratch, keys, removed);
        }
        fits
    }

    fn become_flat(&mut self, block: &[u8], keys: usize, removed_version: u64) {
        let inline = || Inline::new(&flat::entries(block).next()?, removed_version);
        match keys {
            0 => self.0 = Form::Empty { removed_version },
            1 if let Some(inline) = inline() => self.0 = Form::Inline(inline),
            _ => self.become_block(block),
        }
    }

    fn become_block(&mut self, block: &[u8]) {
        match &mut self.0 {
            Form::Flat(old) => old.replace(block),
            form => *form = Form::Flat(Block::new(block)),
        }
    }

    fn put_in_tree(&mut self, name: Name<'_>, owned: Owned, scratch: &mut Vec<u8>) {
        if let Form::Tree(tree) = &mut self.0 {
            tree.insert(name, owned);
            return self.flatten(scratch);
        }
        let mut tree = Tree::new(self.removed_version());
        self.small_entries().for_each(|entry| tree.insert(entry.name(), Owned::copy(&entry)));
        tree.insert(name, owned);
        self.0 = Form::Tree(Box::new(tree));
    }

    /// Makes a tree that has become small enough flat again.
    fn flatten(&mut self, scratch: &mut Vec<u8>) {
        if matches!(&self.0, Form::Tree(tree) if tree.len() <= FLAT_KEYS && tree.weight <= FLAT_WEIGHT)
        {
            let mut entries: Vec<_> = self.entries().collect();
            entries.sort_unstable_by_key(Entry::name);
            scratch.clear();
            self.removed_version().write(scratch);
            entries.iter().for_each(|entry| entry.write(scratch));
            self.become_flat(scratch, entries.len(), self.removed_version());
        }
    }
}
