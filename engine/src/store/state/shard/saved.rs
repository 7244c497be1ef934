//! A shard's saved form: the byte 1, the version of the last removal, and the entries. It is the same
//! whether it is written at once or in pieces.

use super::{Form, Shard};
use crate::store::encoding::Operand;
use crate::store::state::database::{Database, Name};
use crate::store::state::entry::Entry;
use crate::store::types::Resume;

const SAVED_FORMAT: u8 = 1;

/// Where a piece ended: a key, the name of a part of its value, how much of that part's body is
/// written, and the length of the bodies before it.
type Cursor<'a> = (Name<'a>, &'a [u8], u64, u64);

fn write_cursor((name, part, written, offset): Cursor<'_>, out: &mut Vec<u8>) {
    (name.key, part, written, offset).write(out);
    name.database.write_mark(out);
}

fn read_cursor(mut bytes: &[u8]) -> Option<Cursor<'_>> {
    let (key, part, written, offset) = Operand::read(&mut bytes)?;
    Some((Database::read_mark(&mut bytes).unwrap_or_default().name(key), part, written, offset))
}

impl Shard {
    pub(in crate::store) fn save(&self, out: &mut Vec<u8>) {
        out.push(SAVED_FORMAT);
        if let Form::Flat(block) = &self.0 {
            return out.extend_from_slice(block);
        }
        self.removed_version().write(out);
        self.entries().for_each(|entry| entry.write(out));
    }

    /// A copy of a large shard, which shares its memory.
    pub(in crate::store) fn share(&self) -> Option<Self> {
        matches!(self.0, Form::Tree(_)).then(|| self.clone())
    }

    /// Appends `bytes` more of the saved form, and at most a key and a field's name beyond that.
    /// Returns whether that was the end.
    pub(in crate::store) fn save_piece(
        &self,
        cursor: &mut Vec<u8>,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        let Form::Tree(tree) = &self.0 else {
            self.save(out);
            return true;
        };
        let (end, previous) = (out.len().saturating_add(bytes.max(1)), std::mem::take(cursor));
        let mut resumed = read_cursor(&previous);
        if resumed.is_none() {
            out.push(SAVED_FORMAT);
            tree.removed_version.write(out);
        }
        for entry in tree.entries_from(resumed.map(|it| it.0)) {
            if resumed.is_none() {
                entry.write_head(out);
                entry.value.write_head(out);
            }
            let mut offset = resumed.map_or(0, |it| it.3 as usize);
            for part in entry.value.parts(Resume { name: resumed.map(|it| it.1), offset }) {
                if resumed.is_none() {
                    part.write_head(out);
                }
                let start = resumed.take().map_or(0, |it| it.2 as usize);
                let stop = part.body.len().min(start.saturating_add(end.saturating_sub(out.len())));
                out.extend_from_slice(&part.body[start..stop]);
                if out.len() >= end {
                    let part_name = part.name.unwrap_or_default();
                    write_cursor((entry.name(), part_name, stop as u64, offset as u64), cursor);
                    return false;
                }
                offset += part.body.len();
            }
        }
        true
    }

    pub(in crate::store) fn load(saved: &[u8], scratch: &mut Vec<u8>) -> Option<Self> {
        let (removed_version, mut input) = split(saved)?;
        let mut shard = Self(Form::Empty { removed_version });
        while !input.is_empty() {
            let entry =
                Entry::read(&mut input).filter(|entry| shard.get(entry.name()).is_none())?;
            if !entry.value.is_well_formed() {
                return None;
            }
            shard.put(&entry, scratch);
        }
        Some(shard)
    }

    /// The part of a saved shard that is its entries.
    pub(crate) fn saved_entries(saved: &[u8]) -> Option<&[u8]> {
        split(saved).map(|(_, entries)| entries)
    }
}

fn split(saved: &[u8]) -> Option<(u64, &[u8])> {
    let mut rest = saved.strip_prefix(&[SAVED_FORMAT])?;
    Some((u64::read(&mut rest)?, rest))
}
