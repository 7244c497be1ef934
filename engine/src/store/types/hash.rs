//! Hashes. One is saved as a list of its fields and values, in turn.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{FLAT_WEIGHT, Measure, Part, Resume, ValueType};
use crate::store::encoding::{List, Operand, encoded_bytes};
use crate::store::ranked::rank;
use crate::store::rope::{Packer, Rope};

/// What a field weighs besides its bytes. It is more than one costs in memory, saved or in a reply.
pub(in crate::store) const FIELD_WEIGHT: usize = 64;

/// How many fields, or how many of their bytes, make one `HSET` of a restore.
const HSET_FIELDS: usize = 1024;
const HSET_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct Hash {
    form: Form,
    measure: Measure,
}

/// Follows from the weight alone, so that every replica lists the fields in one order.
#[derive(Clone, Debug)]
enum Form {
    Flat(Vec<u8>),
    Tree(Tree),
}

#[derive(Clone, Debug)]
pub(crate) struct Tree {
    /// A record is a field's rank as 4 big-endian bytes, the field as a string, and the value. They are
    /// in order of rank and then of field.
    rope: Rope,
    /// A saved value starts with its length, which a first piece must know.
    saved_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fields<'a> {
    /// Fields and values in the order that they came, as Redis keeps a small hash.
    Flat(List<'a>),
    Tree(&'a Tree),
}

impl Hash {
    /// Sets a field, or with `None` removes it. Returns whether it was there.
    pub fn set(&mut self, field: &[u8], value: Option<&[u8]>) -> bool {
        let measure = |value: &[u8]| measure_field(field, value);
        let old = match &mut self.form {
            Form::Flat(list) => splice(list, field, value),
            Form::Tree(tree) => tree.set(field, value),
        };
        let was_flat = self.measure.weight <= FLAT_WEIGHT;
        let new = value.map(measure).unwrap_or_default();
        self.measure = self.measure.plus(new).minus(old.unwrap_or_default());
        if was_flat != (self.measure.weight <= FLAT_WEIGHT) {
            self.form = Form::new(self.view(), self.measure.weight);
        }
        old.is_some()
    }
}

impl ValueType for Hash {
    const NAME: &str = "hash";

    type View<'a> = Fields<'a>;

    fn view(&self) -> Fields<'_> {
        match &self.form {
            Form::Flat(list) => Fields::Flat(List(list)),
            Form::Tree(tree) => Fields::Tree(tree),
        }
    }

    fn copy(fields: Fields<'_>) -> Self {
        let measure = Self::measure_view(fields);
        Self { form: Form::new(fields, measure.weight), measure }
    }

    fn measure(&self) -> Measure {
        self.measure
    }

    fn measure_view(fields: Fields<'_>) -> Measure {
        let measures = fields.iter().map(|(field, value)| measure_field(field, value));
        measures.fold(Measure::default(), Measure::plus)
    }

    fn weigh(fields: Fields<'_>) -> usize {
        fields.iter().map(|(field, value)| FIELD_WEIGHT + field.len() + value.len()).sum()
    }

    fn is_void(&self) -> bool {
        self.measure.weight == 0
    }

    fn saved_bytes(fields: Fields<'_>) -> usize {
        match fields {
            Fields::Flat(list) => list.0.len(),
            Fields::Tree(tree) => tree.saved_bytes,
        }
    }

    fn parts<'a>(fields: Self::View<'a>, from: Resume<'_>) -> impl Iterator<Item = Part<'a>> {
        let (whole, tree) = match fields {
            Fields::Flat(List(body)) => (Some(Part { name: None, body }), None),
            Fields::Tree(tree) => (None, Some(tree.iter_from(from.name))),
        };
        let each = tree.into_iter().flatten().map(|(name, body)| Part { name: Some(name), body });
        whole.into_iter().chain(each)
    }

    fn view_saved(bytes: &[u8]) -> Fields<'_> {
        Fields::Flat(List(bytes))
    }

    /// It must have a field, none twice, and no stray bytes.
    fn is_well_formed(fields: Fields<'_>) -> bool {
        let mut names: Vec<_> = fields.iter().map(|pair| pair.0).collect();
        names.sort_unstable();
        let distinct = !names.is_empty() && names.is_sorted_by(|a, b| a < b);
        let bytes = fields.iter().map(|(field, value)| pair_bytes(field, value));
        distinct && bytes.sum::<usize>() == Self::saved_bytes(fields)
    }

    fn divide<'a>(fields: Self::View<'a>, bytes: usize, visit: &mut dyn FnMut(Fields<'a>)) {
        let Fields::Flat(list) = fields else { return visit(fields) };
        list.divide_pairs(bytes, |part| visit(Fields::Flat(part)));
    }

    fn rebuild(fields: Fields<'_>, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        let mut pairs = fields.iter().peekable();
        while pairs.peek().is_some() {
            let (mut words, mut bytes) = (vec![b"HSET", key], 0);
            while bytes < HSET_BYTES
                && words.len() <= 2 * HSET_FIELDS
                && let Some((field, value)) = pairs.next()
            {
                words.extend([field, value]);
                bytes += field.len() + value.len();
            }
            send(&words);
        }
    }
}

impl Default for Form {
    fn default() -> Self {
        Self::Flat(Vec::new())
    }
}

impl Form {
    fn new(fields: Fields<'_>, weight: usize) -> Self {
        if weight <= FLAT_WEIGHT {
            let mut list = Vec::with_capacity(weight);
            List::pack(fields.iter().flat_map(|(field, value)| [field, value]), &mut list);
            return Self::Flat(list);
        }
        let mut ranked = Vec::from_iter(fields.iter().map(|pair| (lead(pair.0), pair)));
        ranked.sort_unstable();
        let (mut records, mut length) = (Packer::default(), Vec::new());
        ranked.into_iter().for_each(|(_, pair)| push_record(pair, &mut length, &mut records));
        Self::Tree(Tree {
            rope: Rope::new(records.packed()),
            saved_bytes: Hash::saved_bytes(fields),
        })
    }
}

impl Tree {
    /// The field's index and value, or else the index that it would have.
    fn find(&self, field: &[u8]) -> Result<(usize, &[u8]), usize> {
        let found = self.rope.records().search(lead(field), |rest| split(rest).0.cmp(field));
        found.map(|(index, rest)| (index, split(rest).1))
    }

    fn iter_from<'a>(&'a self, field: Option<&[u8]>) -> impl Iterator<Item = Pair<'a>> + use<'a> {
        let found = field.map_or(Err(0), |field| self.find(field));
        let start = found.map_or_else(|index| index, |(index, _)| index);
        self.rope.records().range(start..usize::MAX, false).map(pair)
    }

    /// Returns the old measure.
    fn set(&mut self, field: &[u8], value: Option<&[u8]>) -> Option<Measure> {
        let (range, old) = match self.find(field) {
            Ok((index, old)) => (index..index + 1, Some(old)),
            Err(index) => (index..index, None),
        };
        let bytes = |value: Option<&[u8]>| value.map_or(0, |value| pair_bytes(field, value));
        let (saved_bytes, mut new) =
            (self.saved_bytes + bytes(value) - bytes(old), Packer::default());
        let old = old.map(|old| measure_field(field, old));
        value.inspect(|value| push_record((field, value), &mut Vec::new(), &mut new));
        self.rope.splice(range, new.packed());
        self.saved_bytes = saved_bytes;
        old
    }
}

type Pair<'a> = (&'a [u8], &'a [u8]);

fn lead(field: &[u8]) -> [u8; 4] {
    (rank(field) as u32).to_be_bytes()
}

fn push_record((field, value): Pair<'_>, room: &mut Vec<u8>, records: &mut Packer) {
    records.push(&[&lead(field), List::pack(std::iter::once(field), room).0, value]);
}

fn pair(record: &[u8]) -> Pair<'_> {
    split(record.get(size_of::<u32>()..).unwrap_or_default())
}

/// What follows a record's rank.
fn split(mut rest: &[u8]) -> Pair<'_> {
    (Operand::read(&mut rest).unwrap_or_default(), rest)
}

impl<'a> Fields<'a> {
    pub const NONE: Self = Self::Flat(List(&[]));

    pub fn len(self) -> usize {
        match self {
            Self::Flat(list) => list.pairs().count(),
            Self::Tree(tree) => tree.rope.records().len(),
        }
    }

    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        match self {
            Self::Flat(list) => list.pairs().find(|pair| pair.0 == field).map(|pair| pair.1),
            Self::Tree(tree) => tree.find(field).ok().map(|found| found.1),
        }
    }

    /// The field and value at an index that there is.
    pub fn at(self, index: usize) -> Pair<'a> {
        match self {
            Self::Flat(list) => list.pairs().nth(index).unwrap_or_default(),
            Self::Tree(tree) => pair(tree.rope.records().get(index).unwrap_or_default()),
        }
    }

    /// No field weighs more than this. It depends on the shape, so it is only for forecasts.
    pub fn heaviest(self) -> usize {
        FIELD_WEIGHT
            + match self {
                Self::Flat(list) => list.0.len(),
                Self::Tree(tree) => tree.rope.records().longest(),
            }
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let (list, tree) = match self {
            Self::Flat(list) => (list, None),
            Self::Tree(tree) => (List::default(), Some(tree)),
        };
        list.pairs().chain(tree.into_iter().flat_map(|tree| tree.iter_from(None)))
    }

    /// As [`Records::scan`](crate::store::rope::Records::scan). A flat hash is visited to its end.
    pub fn scan(self, from: u64, mut visit: impl FnMut(&'a [u8], &'a [u8]) -> bool) -> Option<u64> {
        if let Self::Tree(tree) = self {
            return tree.rope.records().scan(from, |rest| visit(split(rest).0, split(rest).1));
        }
        for (field, value) in self.iter().filter(|pair| rank(pair.0) >= from) {
            visit(field, value);
        }
        None
    }
}

fn pair_bytes(field: &[u8], value: &[u8]) -> usize {
    encoded_bytes(field) + encoded_bytes(value)
}

fn measure_field(field: &[u8], value: &[u8]) -> Measure {
    let digest = xxh3_64_with_seed(field, xxh3_64(value));
    Measure { weight: FIELD_WEIGHT + field.len() + value.len(), digest }
}

/// Sets or removes a field of a flat hash, which keeps its place. Returns its old measure.
fn splice(list: &mut Vec<u8>, field: &[u8], value: Option<&[u8]>) -> Option<Measure> {
    let (mut rest, mut span, mut old) = (&list[..], list.len()..list.len(), None);
    while old.is_none() && !rest.is_empty() {
        let start = list.len() - rest.len();
        let (name, held): (&[u8], &[u8]) = Operand::read(&mut rest)?;
        if name == field {
            (span, old) = (start..list.len() - rest.len(), Some(measure_field(name, held)));
        }
    }
    let following_bytes = rest.len();
    list.drain(span.clone());
    if let Some(value) = value {
        (field, value).write(list);
        list[span.start..].rotate_left(following_bytes);
    }
    old
}
