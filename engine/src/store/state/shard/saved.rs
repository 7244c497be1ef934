//! A shard's saved form: the byte 1, the version of the last removal, and the entries.

use super::{Form, Shard};
use crate::store::encoding::Operand;
use crate::store::state::entry::Entry;

const SAVED_FORMAT: u8 = 1;

impl Shard {
    pub(in crate::store) fn save(&self, out: &mut Vec<u8>) {
        out.push(SAVED_FORMAT);
        if let Form::Flat(block) = &self.0 {
            return out.extend_from_slice(block);
        }
        self.removed_version().write(out);
        self.entries().for_each(|entry| entry.write(out));
    }

    pub(in crate::store) fn load(saved: &[u8], scratch: &mut Vec<u8>) -> Option<Self> {
        let mut input = saved.strip_prefix(&[SAVED_FORMAT])?;
        let mut shard = Self(Form::Empty { removed_version: u64::read(&mut input)? });
        while !input.is_empty() {
            let entry = Entry::read(&mut input).filter(|entry| shard.get(entry.key).is_none())?;
            if !entry.value.is_well_formed() {
                return None;
            }
            shard.put(&entry, scratch);
        }
        Some(shard)
    }
}
