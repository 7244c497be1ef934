//! Streams. One is saved as a list of the names and bodies of its `records`, in turn and in order.

mod blocks;
mod entries;
mod groups;
mod id;
mod records;

pub(in crate::store) use blocks::{BLOCK_ITEMS, ITEM_WEIGHT, Item};
pub(in crate::store) use entries::{Head, Keep, Trim};
pub(in crate::store) use groups::{Consumer, Group, GroupEditor, Numbers, Pending, Progress};
pub(in crate::store) use id::Id;
use records::Form;
pub(in crate::store) use records::{RECORD_WEIGHT, Records};

use super::{Measure, Part, Resume, ValueType};
use crate::store::encoding::{List, Operand, encoded_bytes};

/// The span of all ids.
pub(in crate::store) const ALL: (Id, Id) = (Id::MIN, Id::MAX);

/// So that the command which restores an entry is within the limit on a request.
pub(in crate::store) const MAX_ENTRY_BYTES: usize = 7 << 20;

/// About how many bytes of records make one `XRESTORE`, and the most in one of its words.
const RESTORED_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Stream {
    form: Form,
    measure: Measure,
}

impl Stream {
    /// Sets some well-formed records. Those of one stream may come in any order, and more than once.
    pub fn restore(&mut self, saved: Records<'_>) {
        // Forecasts rely on this bound, so it is not taken on trust.
        let mut heaviest = self.view().head().heaviest;
        for (name, body) in saved.iter_from(&[]) {
            self.set(name, Some(body));
            let entries = records::block(name, body).into_iter().flat_map(|block| block.iter());
            let entries = entries.filter(|_| name[0] == records::Kind::Entries as u8);
            heaviest = entries.map(|entry| entry.weight() as u64).fold(heaviest, u64::max);
        }
        self.change_head(|head| head.heaviest = head.heaviest.max(heaviest));
    }

    /// Removes all blocks of entries but the last, and gives them saved. The head still counts them.
    pub fn take_closed_blocks(&mut self) -> Vec<u8> {
        let mut blocks = Vec::from_iter(self.view().iter_from(&[records::Kind::Entries as u8]));
        let mut saved = Vec::new();
        blocks.pop();
        blocks.into_iter().for_each(|block| block.write(&mut saved));
        List(&saved).pairs().for_each(|(name, _)| self.set(name, None));
        saved
    }
}

impl ValueType for Stream {
    const NAME: &str = "stream";

    type View<'a> = Records<'a>;

    fn view(&self) -> Records<'_> {
        match &self.form {
            Form::Flat(list) => Records::Flat(List(list)),
            Form::Tree(tree) => Records::Tree(tree),
        }
    }

    fn copy(records: Records<'_>) -> Self {
        let measure = Self::measure_view(records);
        Self { form: Form::new(records, measure.weight), measure }
    }

    fn measure(&self) -> Measure {
        self.measure
    }

    fn measure_view(records: Records<'_>) -> Measure {
        let measures = records.iter_from(&[]).map(|(name, body)| records::measure(name, body));
        measures.fold(Measure::default(), Measure::plus)
    }

    fn weigh(records: Records<'_>) -> usize {
        records.iter_from(&[]).map(|(name, body)| records::weigh(name, body)).sum()
    }

    fn is_void(&self) -> bool {
        false
    }

    fn saved_bytes(records: Records<'_>) -> usize {
        match records {
            Records::Flat(list) => list.0.len(),
            Records::Tree(tree) => tree.saved_bytes,
        }
    }

    fn parts<'a>(records: Self::View<'a>, from: Resume<'_>) -> impl Iterator<Item = Part<'a>> {
        let (whole, each) = match records {
            Records::Flat(List(body)) => (Some(Part { name: None, body }), None),
            Records::Tree(_) => (None, Some(records.iter_from(from.name.unwrap_or_default()))),
        };
        let each = each.into_iter().flatten().map(|(name, body)| Part { name: Some(name), body });
        whole.into_iter().chain(each)
    }

    fn view_saved(bytes: &[u8]) -> Records<'_> {
        Records::Flat(List(bytes))
    }

    /// It must have a record, all sound and in order, and no stray bytes.
    fn is_well_formed(records: Records<'_>) -> bool {
        let all = || records.iter_from(&[]);
        let bytes: usize =
            all().map(|(name, body)| encoded_bytes(name) + encoded_bytes(body)).sum();
        bytes > 0
            && bytes == Self::saved_bytes(records)
            && all().all(records::is_sound)
            && all().is_sorted_by(|one, other| one.0 < other.0)
    }

    fn divide<'a>(records: Self::View<'a>, bytes: usize, visit: &mut dyn FnMut(Records<'a>)) {
        match records {
            Records::Flat(list) => list.divide_pairs(bytes, |part| visit(Records::Flat(part))),
            Records::Tree(_) => visit(records),
        }
    }

    /// Redis's own commands can neither be repeated nor bring back all of a stream.
    fn rebuild(records: Records<'_>, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        let (mut records, mut saved) = (records.iter_from(&[]).peekable(), Vec::new());
        while let Some(record) = records.next() {
            record.write(&mut saved);
            if saved.len() >= RESTORED_BYTES || records.peek().is_none() {
                send(&Vec::from_iter(
                    [b"XRESTORE", key].into_iter().chain(saved.chunks(RESTORED_BYTES)),
                ));
                saved.clear();
            }
        }
    }
}
