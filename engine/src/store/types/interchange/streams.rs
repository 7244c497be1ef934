//! Streams, whose elements must agree with each other.

use std::collections::BTreeMap;

use kcensus_codec::rdb::{self, Element, Error};

use super::require;
use crate::store::encoding::List;
use crate::store::error::Refusal;
use crate::store::types::ValueType;
use crate::store::types::stream::{
    ALL, Id, Item, MAX_ENTRY_BYTES, Numbers, Pending, Records, Stream,
};

fn theirs(id: Id) -> rdb::Id {
    (id.ms, id.sequence)
}

fn ours((ms, sequence): rdb::Id) -> Id {
    Id { ms, sequence }
}

pub(super) fn write<E>(
    stream: Records<'_>,
    refuse: fn(Refusal) -> E,
    add: &mut dyn FnMut(Element<'_>) -> Result<(), E>,
) -> Result<(), E> {
    for entry in stream.entries(ALL) {
        add(Element::Entry { id: theirs(entry.id), fields: &Vec::from_iter(entry.fields()) })?;
    }
    let head = stream.head();
    let (last, max_deleted) = (theirs(head.last), theirs(head.max_deleted));
    add(Element::Counters {
        length: head.length,
        last,
        max_deleted,
        added: head.added,
        groups: head.groups,
    })?;
    let mut numbers = Numbers::default();
    for (name, group) in stream.groups() {
        numbers.visit(group.number).map_err(refuse)?;
        let (last_delivered, entries_read) = (theirs(group.last_delivered), group.entries_read);
        add(Element::Group {
            name,
            last_delivered,
            entries_read,
            is_uncounted: false,
            pending: group.pending,
        })?;
        let mut owned = BTreeMap::<_, Vec<_>>::new();
        for (id, Pending { owner, delivered_ms, deliveries }) in
            stream.all_pending(group, None, ALL)
        {
            add(Element::Pending { id: theirs(id), delivered_ms, deliveries })?;
            owned.entry(owner).or_default().push(theirs(id));
        }
        add(Element::Consumers { count: group.consumers })?;
        for consumer in stream.consumers(group) {
            let owned = &owned.remove(&consumer.number).unwrap_or_default();
            add(Element::Consumer { name: consumer.name, seen_ms: consumer.seen_ms, owned })?;
        }
    }
    Ok(())
}

#[derive(Default)]
pub(super) struct Builder {
    stream: Stream,
    /// The latest group's name.
    group: Vec<u8>,
    /// When, and how often, were delivered those of its pending entries whose owners have yet to come.
    unowned: BTreeMap<rdb::Id, (u64, u64)>,
}

impl Builder {
    pub fn add(&mut self, element: Element<'_>) -> Result<(), Error> {
        let head = self.stream.view().head();
        match element {
            Element::Entry { id, fields } => {
                require(ours(id) > head.last && !fields.is_empty())?;
                let (mut names, mut values) = (Vec::new(), Vec::new());
                let names = List::pack(fields.iter().map(|field| field.0), &mut names);
                let List(values) = List::pack(fields.iter().map(|field| field.1), &mut values);
                if names.0.len() + values.len() > MAX_ENTRY_BYTES {
                    return Err(Error::TooLarge);
                }
                self.stream.append(Item { id: ours(id), names, values });
            }
            Element::Counters { length, last, max_deleted, added, .. } => {
                require(length == head.length && ours(last) >= head.last)?;
                self.stream.change_head(|head| {
                    (head.last, head.max_deleted, head.added) =
                        (ours(last), ours(max_deleted), added);
                });
            }
            Element::Group { name, last_delivered, entries_read, is_uncounted, .. } => {
                self.check_owned()?;
                require(self.stream.view().group(name).is_none())?;
                let entries_read = match is_uncounted {
                    true => self.stream.view().progress().added_until(ours(last_delivered)),
                    false => entries_read,
                };
                self.stream.create_group(name, ours(last_delivered), entries_read);
                name.clone_into(&mut self.group);
            }
            Element::Pending { id, delivered_ms, deliveries } => {
                require(self.unowned.insert(id, (delivered_ms, deliveries)).is_none())?;
            }
            Element::Consumer { name, seen_ms, owned } => {
                let is_sound = self.stream.change_group(&self.group, |editor| {
                    let (before, owner) = (editor.group.consumers, editor.see(name, seen_ms));
                    for id in owned {
                        let (delivered_ms, deliveries) = self.unowned.remove(id)?;
                        editor.assign(ours(*id), Pending { owner, delivered_ms, deliveries });
                    }
                    Some(editor.group.consumers > before)
                });
                require(is_sound == Some(Some(true)))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Sends the entries that no later one will change, and forgets them.
    pub fn rebuild_early(&mut self, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        Stream::rebuild(Stream::view_saved(&self.stream.take_closed_blocks()), key, send);
    }

    pub fn rebuild_rest(self, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) -> Result<(), Error> {
        self.finish().map(|stream| Stream::rebuild(stream.view(), key, send))
    }

    pub fn finish(self) -> Result<Stream, Error> {
        self.check_owned().map(|()| self.stream)
    }

    fn check_owned(&self) -> Result<(), Error> {
        let unsupported = Error::Unsupported("pending entries that no consumer owns");
        if self.unowned.is_empty() { Ok(()) } else { Err(unsupported) }
    }
}
