//! Hashes. One is saved as a list of its fields and values, in turn.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{FLAT_WEIGHT, Measure, ValueType};
use crate::store::encoding::{List, Operand};
use crate::store::ranked::{Ranked, rank};

/// What a field weighs besides its bytes. It is roughly what one costs in memory, and more than it
/// costs saved or in a reply.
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
    Tree(Ranked<Box<[u8]>>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fields<'a> {
    /// Fields and values in the order that they came, as Redis keeps a small hash.
    Flat(List<'a>),
    Tree(&'a Ranked<Box<[u8]>>),
}

impl Hash {
    /// Sets a field, or with `None` removes it. Returns whether it was there.
    pub fn set(&mut self, field: &[u8], value: Option<&[u8]>) -> bool {
        let measure = |value: &[u8]| measure_field(field, value);
        let old = match (&mut self.form, value) {
            (Form::Flat(list), _) => splice(list, field, value),
            (Form::Tree(tree), Some(new)) => {
                tree.insert(field, new.into()).map(|old| measure(&old))
            }
            (Form::Tree(tree), None) => tree.remove(field).map(|old| measure(&old)),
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

    fn save(fields: Fields<'_>, out: &mut Vec<u8>) {
        match fields {
            Fields::Flat(list) => list.write(out),
            Fields::Tree(_) => fields.pack(&mut Vec::new()).write(out),
        }
    }

    fn view_saved(bytes: &[u8]) -> Fields<'_> {
        Fields::Flat(List(bytes))
    }

    /// It must have a field, none twice, and no stray bytes.
    fn is_well_formed(fields: Fields<'_>) -> bool {
        let mut names: Vec<_> = fields.iter().map(|pair| pair.0).collect();
        names.sort_unstable();
        let distinct = !names.is_empty() && names.is_sorted_by(|a, b| a < b);
        distinct && matches!(fields, Fields::Flat(list) if list == fields.pack(&mut Vec::new()))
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
            fields.pack(&mut list);
            return Self::Flat(list);
        }
        let mut tree = Ranked::new();
        for (field, value) in fields.iter() {
            tree.insert(field, value.into());
        }
        Self::Tree(tree)
    }
}

impl<'a> Fields<'a> {
    pub const NONE: Self = Self::Flat(List(&[]));

    pub fn len(self) -> usize {
        match self {
            Self::Flat(list) => list.pairs().count(),
            Self::Tree(tree) => tree.len(),
        }
    }

    pub fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        match self {
            Self::Flat(list) => list.pairs().find(|pair| pair.0 == field).map(|pair| pair.1),
            Self::Tree(tree) => tree.get(field).map(|value| &**value),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let (list, tree) = match self {
            Self::Flat(list) => (list, None),
            Self::Tree(tree) => (List::default(), Some(tree)),
        };
        let tree = tree.into_iter().flat_map(Ranked::iter);
        list.pairs().chain(tree.map(|(field, value)| (field, &**value)))
    }

    /// As [`Ranked::scan`]. A flat hash is visited to its end.
    pub fn scan(self, from: u64, mut visit: impl FnMut(&'a [u8], &'a [u8]) -> bool) -> Option<u64> {
        if let Self::Tree(tree) = self {
            return tree.scan(from, |field, value| visit(field, value));
        }
        for (field, value) in self.iter().filter(|pair| rank(pair.0) >= from) {
            visit(field, value);
        }
        None
    }

    fn pack(self, room: &mut Vec<u8>) -> List<'_> {
        List::pack(self.iter().flat_map(|(field, value)| [field, value]), room)
    }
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
