//! Streams. Their entries are in nodes, each an id and a listpack.
//!
//! A node starts with how many of its entries are live and how many deleted, a count of field names, those
//! names, and a zero. An entry is its flags, its id less the node's, its fields or only their values, and how
//! many cells that was.

use std::io::Read;

use super::compact::{Cell, Cells, Listpack, Packing};
use super::{Element, Error, Id, Reader, Visit};

const DELETED: i64 = 1;
const SAME_NAMES: i64 = 2;

impl<R: Read> Reader<R> {
    /// Each version adds to the last: 2 counters, 3 when a consumer was active, 4 the ids that make `XADD`
    /// idempotent, and 5 the pending entries that nobody owns. Of those, only the counters become elements.
    pub(super) fn stream(&mut self, version: u8, visit: &mut Visit<'_>) -> Result<(), Error> {
        self.repeat(|this| {
            let id = this.string()?.try_into().map(u128::from_be_bytes).or(Err(Error::Damaged))?;
            read_node(((id >> 64) as u64, id as u64), &this.string()?, visit)
        })?;
        let (length, last) = (self.length()?, self.id()?);
        let (_first, max_deleted, added) = if version >= 2 {
            (self.id()?, self.id()?, self.length()?)
        } else {
            ((0, 0), (0, 0), length)
        };
        let groups = self.length()?;
        visit(Element::Counters { length, last, max_deleted, added, groups })?;
        (0..groups).try_for_each(|_| self.group(version, visit))?;
        if version >= 4 {
            let _duration_and_size = self.id()?;
            self.repeat(|this| {
                let _producer = this.string()?;
                this.repeat(|this| this.string().and_then(|_| this.id()).map(drop))
            })?;
            let _added_and_duplicates = self.id()?;
        }
        Ok(())
    }

    fn group(&mut self, version: u8, visit: &mut Visit<'_>) -> Result<(), Error> {
        let (name, last_delivered) = (&self.string()?, self.id()?);
        let entries_read =
            (version >= 2).then(|| self.length()).transpose()?.filter(|it| *it != u64::MAX);
        let pending = self.length()?;
        visit(Element::Group {
            name,
            last_delivered,
            entries_read,
            is_uncounted: version < 2,
            pending,
        })?;
        for _ in 0..pending {
            let (id, delivered_ms, deliveries) = (self.raw_id()?, self.time_ms()?, self.length()?);
            visit(Element::Pending { id, delivered_ms, deliveries })?;
        }
        let count = self.length()?;
        visit(Element::Consumers { count })?;
        for _ in 0..count {
            let (name, seen_ms) = (&self.string()?, self.time_ms()?);
            (version >= 3).then(|| self.time_ms()).transpose()?;
            visit(Element::Consumer { name, seen_ms, owned: &self.raw_ids()? })?;
        }
        (version >= 5).then(|| self.raw_ids()).transpose().map(drop)
    }

    fn raw_ids(&mut self) -> Result<Vec<Id>, Error> {
        let count = self.length()?;
        if count > (self.max_string_bytes / size_of::<Id>()) as u64 {
            return Err(Error::TooLarge);
        }
        (0..count).map(|_| self.raw_id()).collect()
    }
}

fn read_node(base: Id, packed: &[u8], visit: &mut Visit<'_>) -> Result<(), Error> {
    let cells = &mut Cells::new(Packing::Listpack, packed)?;
    let (mut live, _deleted, count) = (cells.integer()?, cells.integer()?, cells.integer()?);
    let (names, _zero) = (take(cells, count)?, cells.integer()?);
    while !cells.is_empty() {
        let (flags, ms, sequence) = (cells.integer()?, cells.integer()?, cells.integer()?);
        let id = (base.0.wrapping_add_signed(ms), base.1.wrapping_add_signed(sequence));
        let has_same_names = flags & SAME_NAMES != 0;
        let own_count = if has_same_names { count } else { cells.integer()?.saturating_mul(2) };
        let (own, _length) = (take(cells, own_count)?, cells.integer()?);
        let fields: Vec<_> = match has_same_names {
            true => names.iter().zip(&own).map(|(name, value)| (&**name, &**value)).collect(),
            false => own.as_chunks().0.iter().map(|[name, value]| (&**name, &**value)).collect(),
        };
        if flags & DELETED == 0 {
            live = live.wrapping_sub(1);
            visit(Element::Entry { id, fields: &fields })?;
        }
    }
    if live == 0 { Ok(()) } else { Err(Error::Damaged) }
}

fn take<'a>(cells: &mut Cells<'a>, count: i64) -> Result<Vec<Cell<'a>>, Error> {
    // A cell takes far more memory than its two bytes, and no command makes an entry with more.
    if count > crate::resp::MAX_ARGUMENTS as i64 {
        return Err(Error::TooLarge);
    }
    (0..count).map(|_| cells.take()).collect()
}

/// A node as it is written.
pub(super) struct Node {
    pub base: Id,
    names: Vec<Vec<u8>>,
    pub cells: Listpack,
    pub entries_left: u64,
}

impl Node {
    /// It takes its id and its names from its first entry, which must still be added.
    pub fn new(entries: u64, base: Id, fields: &[(&[u8], &[u8])]) -> Self {
        let mut cells = Listpack::default();
        [entries as i64, 0, fields.len() as i64].into_iter().for_each(|it| cells.integer(it));
        fields.iter().for_each(|field| cells.string(field.0));
        cells.integer(0);
        let names = fields.iter().map(|field| field.0.to_vec()).collect();
        Self { base, names, cells, entries_left: entries }
    }

    pub fn add(&mut self, id: Id, fields: &[(&[u8], &[u8])]) {
        let (cells, count) = (&mut self.cells, fields.len() as i64);
        let has_same_names = fields.iter().map(|field| field.0).eq(&self.names);
        cells.integer(if has_same_names { SAME_NAMES } else { 0 });
        cells.integer(id.0.wrapping_sub(self.base.0) as i64);
        cells.integer(id.1.wrapping_sub(self.base.1) as i64);
        if has_same_names {
            fields.iter().for_each(|field| cells.string(field.1));
        } else {
            cells.integer(count);
            fields.iter().flat_map(|field| [field.0, field.1]).for_each(|it| cells.string(it));
        }
        cells.integer(if has_same_names { 3 + count } else { 4 + 2 * count });
        self.entries_left = self.entries_left.saturating_sub(1);
    }
}
