//! Writing a value, uncompressed, in the plainest encoding that Redis 7.0 and its successors read.

use super::input::{LENGTH_14, LENGTH_32, LENGTH_64};
use super::streams::Node;
use super::{Element, Id, Kind};

/// As in Redis's default settings.
const NODE_ENTRIES: u64 = 100;

/// Appends one value's body. The buffer may be emptied between elements.
pub struct Writer {
    /// Of a stream: the entries that are in no node yet, the node that is being filled, and the first id.
    entries_left: u64,
    node: Option<Node>,
    first: Option<Id>,
}

impl Writer {
    /// The byte that comes before a value of this kind.
    pub fn encoding(kind: Kind) -> u8 {
        match kind {
            Kind::String => 0,
            Kind::List => 1,
            Kind::Set => 2,
            Kind::Hash => 4,
            Kind::SortedSet => 5,
            Kind::Stream => 19,
        }
    }

    /// Starts a value of that many items, fields or entries.
    pub fn new(kind: Kind, count: u64, out: &mut Vec<u8>) -> Self {
        match kind {
            Kind::String => {}
            Kind::Stream => length(count.div_ceil(NODE_ENTRIES), out),
            _ => length(count, out),
        }
        Self { entries_left: count, node: None, first: None }
    }

    /// A field's deadline is left out, as Redis 7.0 has none.
    pub fn add(&mut self, element: Element<'_>, out: &mut Vec<u8>) {
        match element {
            Element::Item(item) => string(item, out),
            Element::Scored { member, score } => {
                string(member, out);
                out.extend(score.to_le_bytes());
            }
            Element::Field { name, value, .. } => {
                [name, value].into_iter().for_each(|it| string(it, out))
            }
            Element::Entry { id, fields } => self.add_entry(id, fields, out),
            Element::Counters { length, last, max_deleted, added, groups } => {
                let first = self.first.unwrap_or_default();
                lengths(&[length, last.0, last.1, first.0, first.1], out);
                lengths(&[max_deleted.0, max_deleted.1, added, groups], out);
            }
            Element::Group {
                name, last_delivered: (ms, sequence), entries_read, pending, ..
            } => {
                string(name, out);
                lengths(&[ms, sequence, entries_read.unwrap_or(u64::MAX), pending], out);
            }
            Element::Pending { id, delivered_ms, deliveries } => {
                out.extend(raw_id(id));
                out.extend(delivered_ms.to_le_bytes());
                length(deliveries, out);
            }
            Element::Consumers { count } => length(count, out),
            Element::Consumer { name, seen_ms, owned } => {
                string(name, out);
                out.extend(seen_ms.to_le_bytes());
                length(owned.len() as u64, out);
                owned.iter().for_each(|id| out.extend(raw_id(*id)));
            }
        }
    }

    fn add_entry(&mut self, id: Id, fields: &[(&[u8], &[u8])], out: &mut Vec<u8>) {
        self.first.get_or_insert(id);
        let node = self.node.get_or_insert_with(|| {
            let entries = self.entries_left.min(NODE_ENTRIES);
            self.entries_left -= entries;
            Node::new(entries, id, fields)
        });
        node.add(id, fields);
        if let Some(node) = self.node.take_if(|node| node.entries_left == 0) {
            string(&raw_id(node.base), out);
            string(&node.cells.finish(), out);
        }
    }
}

pub(super) fn length(number: u64, out: &mut Vec<u8>) {
    let bytes = number.to_be_bytes();
    let (first, rest) = match number {
        ..0x40 => (bytes[7], &[][..]),
        0x40..0x4000 => (LENGTH_14 | bytes[6], &bytes[7..]),
        0x4000..0x1_0000_0000 => (LENGTH_32, &bytes[4..]),
        _ => (LENGTH_64, &bytes[..]),
    };
    out.push(first);
    out.extend_from_slice(rest);
}

fn lengths(numbers: &[u64], out: &mut Vec<u8>) {
    numbers.iter().for_each(|number| length(*number, out));
}

pub(super) fn string(bytes: &[u8], out: &mut Vec<u8>) {
    length(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

fn raw_id((ms, sequence): Id) -> [u8; 16] {
    (u128::from(ms) << 64 | u128::from(sequence)).to_be_bytes()
}
