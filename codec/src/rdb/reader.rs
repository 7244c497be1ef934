//! Reading a value in any of its encodings.

use std::io::Read;

use super::compact::Packing::{Intset, Listpack, Ziplist, Zipmap};
use super::compact::{Cells, Packing};
use super::{Element, Error, Kind, VALKEY_VERSION, Visit};

/// What a value's first byte says.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    pub kind: Kind,
    layout: Layout,
}

#[derive(Clone, Copy, Debug)]
enum Layout {
    Whole,
    /// A count, and that many elements.
    Counted,
    /// The same, with scores in decimal.
    Decimal,
    Packed(Packing),
    /// A count of ziplists.
    Quicklist,
    /// A count of listpacks and lone elements.
    Quicklist2,
    /// Each field comes after its deadline, which counts from the earliest if that is given first.
    DeadlinesBefore {
        has_earliest: bool,
    },
    DeadlinesAfter,
    PackedDeadlines {
        has_earliest: bool,
    },
    Stream {
        version: u8,
    },
}

impl Encoding {
    /// `version` is that of the payload or file.
    pub fn new(number: u8, version: u16) -> Result<Self, Error> {
        let (kind, layout) = match (number, version >= VALKEY_VERSION) {
            (0, _) => (Kind::String, Layout::Whole),
            (1, _) => (Kind::List, Layout::Counted),
            (2, _) => (Kind::Set, Layout::Counted),
            (3, _) => (Kind::SortedSet, Layout::Decimal),
            (4, _) => (Kind::Hash, Layout::Counted),
            (5, _) => (Kind::SortedSet, Layout::Counted),
            (6 | 7, _) => return Err(Error::Unsupported("a module's type")),
            (9, _) => (Kind::Hash, Layout::Packed(Zipmap)),
            (10, _) => (Kind::List, Layout::Packed(Ziplist)),
            (11, _) => (Kind::Set, Layout::Packed(Intset)),
            (12, _) => (Kind::SortedSet, Layout::Packed(Ziplist)),
            (13, _) => (Kind::Hash, Layout::Packed(Ziplist)),
            (14, _) => (Kind::List, Layout::Quicklist),
            (15, _) => (Kind::Stream, Layout::Stream { version: 1 }),
            (16, _) => (Kind::Hash, Layout::Packed(Listpack)),
            (17, _) => (Kind::SortedSet, Layout::Packed(Listpack)),
            (18, _) => (Kind::List, Layout::Quicklist2),
            (19, _) => (Kind::Stream, Layout::Stream { version: 2 }),
            (20, _) => (Kind::Set, Layout::Packed(Listpack)),
            (21, _) => (Kind::Stream, Layout::Stream { version: 3 }),
            (22, true) => (Kind::Hash, Layout::DeadlinesAfter),
            (22 | 24, false) => {
                (Kind::Hash, Layout::DeadlinesBefore { has_earliest: number == 24 })
            }
            (23 | 25, false) => {
                (Kind::Hash, Layout::PackedDeadlines { has_earliest: number == 25 })
            }
            (26, false) => (Kind::Stream, Layout::Stream { version: 4 }),
            (27, false) => (Kind::Stream, Layout::Stream { version: 5 }),
            _ => return Err(Error::Unsupported("an unknown type or encoding")),
        };
        Ok(Self { kind, layout })
    }
}

pub struct Reader<R> {
    pub(super) input: R,
    pub(super) max_string_bytes: usize,
}

impl<R: Read> Reader<R> {
    /// A longer string is refused, compressed or not. A small collection is one string.
    pub fn new(input: R, max_string_bytes: usize) -> Self {
        Self { input, max_string_bytes }
    }

    /// Reads a value's body. Its elements may be far larger than it is, so `visit` should set a limit.
    pub fn value(
        &mut self,
        Encoding { kind, layout }: Encoding,
        visit: &mut Visit<'_>,
    ) -> Result<(), Error> {
        match layout {
            Layout::Whole => visit(Element::Item(&self.string()?)),
            Layout::Counted => self.repeat(|this| this.element(kind, visit)),
            Layout::Decimal => self.repeat(|this| {
                let member = this.string()?;
                visit(scored(&member, this.decimal()?)?)
            }),
            Layout::Packed(packing) => self.packed(kind, packing, visit),
            Layout::Quicklist => self.repeat(|this| this.packed(kind, Ziplist, visit)),
            Layout::Quicklist2 => self.repeat(|this| match this.length()? {
                1 => this.element(kind, visit),
                2 => this.packed(kind, Listpack, visit),
                _ => Err(Error::Damaged),
            }),
            Layout::DeadlinesBefore { has_earliest } => {
                let earliest_ms = if has_earliest { self.time_ms()? } else { 1 };
                self.repeat(|this| {
                    let deadline_ms =
                        this.length()?.checked_sub(1).map(|it| it.saturating_add(earliest_ms));
                    visit(Element::Field {
                        name: &this.string()?,
                        value: &this.string()?,
                        deadline_ms,
                    })
                })
            }
            Layout::DeadlinesAfter => self.repeat(|this| {
                let (name, value) = (&this.string()?, &this.string()?);
                let deadline_ms = Some(this.time_ms()?).filter(|it| *it != u64::MAX);
                visit(Element::Field { name, value, deadline_ms })
            }),
            Layout::PackedDeadlines { has_earliest } => {
                has_earliest.then(|| self.time_ms()).transpose()?;
                self.cells(Listpack, |cells| {
                    let (name, value) = (&cells.take()?, &cells.take()?);
                    let deadline_ms = Some(cells.integer()? as u64).filter(|it| *it != 0);
                    visit(Element::Field { name, value, deadline_ms })
                })
            }
            Layout::Stream { version } => self.stream(version, visit),
        }
    }

    /// Reads a count, and does this that often. Each time takes input, so a false count soon fails.
    pub(super) fn repeat(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        (0..self.length()?).try_for_each(|_| read(self))
    }

    fn element(&mut self, kind: Kind, visit: &mut Visit<'_>) -> Result<(), Error> {
        let first = &self.string()?;
        match kind {
            Kind::SortedSet => visit(scored(first, f64::from_le_bytes(self.array()?))?),
            Kind::Hash => {
                visit(Element::Field { name: first, value: &self.string()?, deadline_ms: None })
            }
            _ => visit(Element::Item(first)),
        }
    }

    fn packed(&mut self, kind: Kind, packing: Packing, visit: &mut Visit<'_>) -> Result<(), Error> {
        self.cells(packing, |cells| {
            let first = &cells.take()?;
            match kind {
                Kind::SortedSet => visit(scored(first, parse_decimal(&cells.take()?)?)?),
                Kind::Hash => {
                    visit(Element::Field { name: first, value: &cells.take()?, deadline_ms: None })
                }
                _ => visit(Element::Item(first)),
            }
        })
    }

    /// Reads a packed string, and does this until its cells are used up.
    fn cells(
        &mut self,
        packing: Packing,
        mut read: impl FnMut(&mut Cells<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let packed = self.string()?;
        let mut cells = Cells::new(packing, &packed)?;
        while !cells.is_empty() {
            read(&mut cells)?;
        }
        Ok(())
    }

    fn decimal(&mut self) -> Result<f64, Error> {
        match self.array()? {
            [253] => Ok(f64::NAN),
            [254] => Ok(f64::INFINITY),
            [255] => Ok(f64::NEG_INFINITY),
            [length] => parse_decimal(&self.bytes(length.into())?),
        }
    }
}

fn parse_decimal(text: &[u8]) -> Result<f64, Error> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Error::Damaged)
}

fn scored(member: &[u8], score: f64) -> Result<Element<'_>, Error> {
    if score.is_nan() { Err(Error::Damaged) } else { Ok(Element::Scored { member, score }) }
}
