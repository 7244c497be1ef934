//! All of a stream is one ordered map of records, each a name and a body. A name is a [`Kind`], a
//! number as a `u64`, and a tail.

use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use imbl::OrdMap;
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::blocks::Block;
use super::{Consumer, Group, Head, Stream};
use crate::store::MAX_KEY_BYTES;
use crate::store::disposal::dispose;
use crate::store::encoding::{List, Operand, encoded_bytes, tagged};
use crate::store::types::{FLAT_WEIGHT, Measure, ValueType};

/// What a record weighs besides its bytes: more than it costs in memory, or than `XINFO` says of a group.
pub(in crate::store) const RECORD_WEIGHT: usize = 256;
/// Freeing more records than this would hold up the event loop.
const FREED_AT_ONCE: usize = 4096;

tagged! {
    enum Kind {
        /// The [`Head`].
        0 => Head,
        /// The tail is a group's name, and the body its [`Group`].
        1 => Group,
        /// The number is a group's, the tail a consumer's name, and the body that consumer's number.
        2 => Member,
        /// The number is a consumer's, and the body its [`Consumer`].
        3 => Consumer,
        /// A [`Block`] of the entries that the group with this number has pending.
        4 => Pending,
        /// A [`Block`] of the ids of those that the consumer with this number owns.
        5 => Owned,
        /// A [`Block`] of entries. They come last, where a tree finds the newest without a search.
        6 => Entries,
    }
}

pub(super) type Name = SmallVec<[u8; 24]>;

/// The records of one kind and number.
#[derive(Clone, Copy)]
pub(super) struct Shelf(pub Kind, pub u64);

impl Shelf {
    #[inline]
    pub fn name(self, tail: &[u8]) -> Name {
        let (mut name, mut rest) = (Name::new(), self.1);
        name.push(self.0 as u8);
        while rest >= 0x80 {
            name.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        name.push(rest as u8);
        name.extend_from_slice(tail);
        name
    }
}

/// Both list the records in one order, so nothing that a stream does depends on its form.
#[derive(Clone, Debug)]
pub(super) enum Form {
    Flat(Vec<u8>),
    Tree(Tree),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tree {
    /// Each body comes after its record's digest.
    records: OrdMap<Name, (u64, Arc<[u8]>)>,
    pub(super) saved_bytes: usize,
}

/// A view of a stream.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Records<'a> {
    /// Names and bodies, in turn.
    Flat(List<'a>),
    Tree(&'a Tree),
}

type Record<'a> = (&'a [u8], &'a [u8]);

impl<'a> Records<'a> {
    pub const NONE: Self = Self::Flat(List(&[]));

    pub(super) fn get<T: Operand<'a>>(self, shelf: Shelf, tail: &[u8]) -> Option<T> {
        let name = &shelf.name(tail)[..];
        let mut body = match self {
            Self::Flat(list) => list.pairs().find(|record| record.0 == name)?.1,
            Self::Tree(tree) => &tree.records.get(name)?.1,
        };
        T::read(&mut body)
    }

    /// The records from this name on.
    pub(super) fn iter_from(self, name: &[u8]) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let (list, tree) = match self {
            Self::Flat(list) => (List(&list.0[place(list, name)..]), None),
            Self::Tree(tree) => {
                (List::default(), Some(tree.records.range::<_, [u8]>((Included(name), Unbounded))))
            }
        };
        list.pairs().chain(tree.into_iter().flatten().map(|(name, kept)| (&name[..], &*kept.1)))
    }

    /// The tails and bodies on a shelf, from this tail on.
    pub(super) fn on(
        self,
        shelf: Shelf,
        tail: &[u8],
    ) -> impl Iterator<Item = Record<'a>> + use<'a> {
        let prefix = shelf.name(&[]);
        let records = self.iter_from(&shelf.name(tail));
        records.map_while(move |(name, body)| Some((name.strip_prefix(&prefix[..])?, body)))
    }

    /// The last tail and body on a shelf that do not come after this tail.
    pub(super) fn last_until(self, shelf: Shelf, tail: &[u8]) -> Option<Record<'a>> {
        let sought = &shelf.name(tail)[..];
        let (name, body) = match self {
            Self::Flat(list) => list.pairs().take_while(|record| record.0 <= sought).last()?,
            Self::Tree(Tree { records, .. }) => match records.get_max()? {
                (name, kept) if name[..] <= *sought => (&name[..], &*kept.1),
                _ => records.get_prev(sought).map(|(name, kept)| (&name[..], &*kept.1))?,
            },
        };
        Some((name.strip_prefix(&sought[..sought.len() - tail.len()])?, body))
    }
}

impl Stream {
    pub(super) fn put<'v>(&mut self, shelf: Shelf, tail: &[u8], value: impl Operand<'v>) {
        let mut body = Vec::with_capacity(64);
        value.write(&mut body);
        self.set(&shelf.name(tail), Some(&body));
    }

    /// Sets a record, or with `None` removes it.
    pub(super) fn set(&mut self, name: &[u8], body: Option<&[u8]>) {
        let new = body.map(|body| measure(name, body)).unwrap_or_default();
        let old = match &mut self.form {
            Form::Flat(list) => splice(list, name, body),
            Form::Tree(tree) => tree.set(name, body.map(|body| (new.digest, body))),
        };
        self.measure = self.measure.plus(new).minus(old.unwrap_or_default());
        if self.measure.weight > FLAT_WEIGHT && matches!(self.form, Form::Flat(_)) {
            self.form = Form::new(self.view(), self.measure.weight);
        }
    }
}

impl Default for Form {
    fn default() -> Self {
        Self::Flat(Vec::new())
    }
}

impl Form {
    pub fn new(records: Records<'_>, weight: usize) -> Self {
        match records {
            Records::Tree(tree) => Self::Tree(tree.clone()),
            Records::Flat(list) if weight <= FLAT_WEIGHT => Self::Flat(list.0.to_vec()),
            Records::Flat(list) => {
                let mut tree = Tree::default();
                for (name, body) in list.pairs() {
                    tree.set(name, Some((measure(name, body).digest, body)));
                }
                Self::Tree(tree)
            }
        }
    }
}

impl Tree {
    /// Takes a digest and a body. Returns the old record's measure.
    fn set(&mut self, name: &[u8], new: Option<(u64, &[u8])>) -> Option<Measure> {
        let bytes = |body: &[u8]| encoded_bytes(name) + encoded_bytes(body);
        self.saved_bytes += new.map_or(0, |new| bytes(new.1));
        let (digest, old) = match new {
            Some((digest, body)) => {
                self.records.insert(Name::from_slice(name), (digest, body.into()))
            }
            None => self.records.remove(name),
        }?;
        self.saved_bytes -= bytes(&old);
        Some(Measure { weight: weigh(name, &old), digest })
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        if self.records.len() > FREED_AT_ONCE {
            dispose(std::mem::take(&mut self.records));
        }
    }
}

/// Where the first record that does not come before this name starts.
fn place(list: List<'_>, name: &[u8]) -> usize {
    let before = list.pairs().take_while(|record| record.0 < name);
    before.map(|(name, body)| encoded_bytes(name) + encoded_bytes(body)).sum()
}

/// Sets or removes a record of a flat stream. Returns its old measure.
fn splice(list: &mut Vec<u8>, name: &[u8], body: Option<&[u8]>) -> Option<Measure> {
    let start = place(List(list), name);
    let old = List(&list[start..]).pairs().next().filter(|record| record.0 == name);
    let end = start + old.map_or(0, |(name, body)| encoded_bytes(name) + encoded_bytes(body));
    let (old, following_bytes) = (old.map(|(name, body)| measure(name, body)), list.len() - end);
    list.drain(start..end);
    if let Some(body) = body {
        (name, body).write(list);
        list[start..].rotate_left(following_bytes);
    }
    old
}

pub(super) fn measure(name: &[u8], body: &[u8]) -> Measure {
    Measure { weight: weigh(name, body), digest: xxh3_64_with_seed(body, xxh3_64(name)) }
}

pub(super) fn weigh(name: &[u8], body: &[u8]) -> usize {
    RECORD_WEIGHT + name.len() + block(name, body).map_or(body.len(), Block::weight)
}

/// The block that a record is, if it is one.
pub(super) fn block<'a>(mut name: &[u8], body: &'a [u8]) -> Option<Block<'a>> {
    match Operand::read(&mut name)? {
        (Kind::Pending | Kind::Owned | Kind::Entries, 0u64..) => Block::read((name, body)),
        _ => None,
    }
}

/// Whether a record can be read. Nothing relies on one record's agreeing with another.
pub(in crate::store) fn is_sound((name, mut body): Record<'_>) -> bool {
    let mut tail = name;
    let Some((kind, _)) = <(Kind, u64)>::read(&mut tail) else { return false };
    let is_read = match kind {
        Kind::Head => Head::read(&mut body).is_some(),
        Kind::Group => Group::read(&mut body).is_some(),
        Kind::Member => u64::read(&mut body).is_some(),
        Kind::Consumer => {
            Consumer::read(&mut body).is_some_and(|it| it.name.len() <= MAX_KEY_BYTES)
        }
        Kind::Pending | Kind::Owned | Kind::Entries => {
            return block(name, body).is_some_and(Block::is_sound);
        }
    };
    is_read && body.is_empty() && tail.len() <= MAX_KEY_BYTES
}
