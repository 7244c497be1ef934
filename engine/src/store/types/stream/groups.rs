//! Consumer groups. Groups and consumers are numbered, so a pending entry's size does not grow with
//! their names.

use std::collections::BTreeSet;

use super::blocks::Item;
use super::records::{Kind, Records, Shelf};
use super::{ALL, Head, Id, Stream};
use crate::store::encoding::{Operand, packed};
use crate::store::error::Refusal;
use crate::store::types::ValueType;

const GROUPS: Shelf = Shelf(Kind::Group, 0);

packed! {
    struct Group {
        number: u64,
        last_delivered: Id,
        /// How many of all the entries that were ever added it has passed, if that is known.
        entries_read: Option<u64>,
        pending: u64,
        consumers: u64,
    }
}

packed! {
    #[derive(Default)]
    struct Consumer<'a> {
        number: u64,
        name: &'a [u8],
        seen_ms: u64,
        pending: u64,
    }
}

packed! {
    /// An entry that was delivered and not yet acknowledged.
    struct Pending {
        /// The number of the consumer that has it.
        owner: u64,
        delivered_ms: u64,
        deliveries: u64,
    }
}

/// Those of the groups and consumers that a walk has met. `XRESTORE` can give many the same number, and
/// the walk would go over their records again for each.
#[derive(Default)]
pub(crate) struct Numbers(BTreeSet<u64>);

impl Numbers {
    pub fn visit(&mut self, number: u64) -> Result<(), Refusal> {
        const SHARED: Refusal =
            "ERR the stream's groups were restored from parts that do not agree";
        if self.0.insert(number) { Ok(()) } else { Err(SHARED) }
    }
}

impl Group {
    fn members(self) -> Shelf {
        Shelf(Kind::Member, self.number)
    }

    fn pending_list(self) -> Shelf {
        Shelf(Kind::Pending, self.number)
    }
}

impl<'a> Records<'a> {
    pub fn group(self, name: &[u8]) -> Option<Group> {
        self.get(GROUPS, name)
    }

    /// In order of name, as consumers are too.
    pub fn groups(self) -> impl Iterator<Item = (&'a [u8], Group)> {
        self.on(GROUPS, &[]).filter_map(|(name, mut body)| Some((name, Group::read(&mut body)?)))
    }

    pub fn consumer(self, group: Group, name: &[u8]) -> Option<Consumer<'a>> {
        self.numbered(self.get(group.members(), name)?)
    }

    pub fn consumers(self, group: Group) -> impl Iterator<Item = Consumer<'a>> {
        self.on(group.members(), &[]).filter_map(move |(name, mut number)| {
            Some(Consumer { name, ..self.numbered(u64::read(&mut number)?)? })
        })
    }

    /// The consumer with this number.
    pub fn numbered(self, number: u64) -> Option<Consumer<'a>> {
        self.get(Shelf(Kind::Consumer, number), &[])
    }

    pub fn pending(self, group: Group, id: Id) -> Option<Pending> {
        Pending::read(&mut self.item(group.pending_list(), id)?.values)
    }

    /// What a group has pending in a span of ids: all, or what the consumer with this number owns.
    pub fn all_pending(
        self,
        group: Group,
        owner: Option<u64>,
        span: (Id, Id),
    ) -> impl Iterator<Item = (Id, Pending)> {
        let shelf = owner.map_or(group.pending_list(), |owner| Shelf(Kind::Owned, owner));
        self.items(shelf, span).filter_map(move |Item { id, mut values, .. }| match owner {
            None => Some((id, Pending::read(&mut values)?)),
            Some(_) => Some((id, self.pending(group, id)?)),
        })
    }

    /// The lowest and the highest id that are pending.
    pub fn pending_span(self, group: Group) -> Option<(Id, Id)> {
        let first = self.items(group.pending_list(), ALL).next()?;
        Some((first.id, self.items_backward(group.pending_list(), ALL).next()?.id))
    }

    pub fn progress(self) -> Progress {
        let head = self.head();
        Progress { head, first: self.first_id() }
    }
}

/// Tells how far along a stream an id is. Deletions can make that unknown.
#[derive(Clone, Copy)]
pub(crate) struct Progress {
    head: Head,
    first: Id,
}

impl Progress {
    /// Moves a group on to the entry that follows its last one.
    pub fn advance(self, group: &mut Group, id: Id) {
        group.last_delivered = id;
        group.entries_read = match group.entries_read {
            Some(read) if !self.has_gaps_from(id) => Some(read.saturating_add(1)),
            _ => self.added_until(id),
        };
    }

    /// How many entries a group has yet to be given.
    pub fn lag(self, group: Group) -> Option<i64> {
        let is_counted = self.head.added > 0 && !self.has_gaps_from(group.last_delivered);
        let read = group.entries_read.filter(|_| is_counted);
        let read = read.or_else(|| self.added_until(group.last_delivered))?;
        Some(self.head.added.wrapping_sub(read) as i64)
    }

    fn has_gaps_from(self, id: Id) -> bool {
        let Head { length, max_deleted, .. } = self.head;
        length > 0 && max_deleted > Id::MIN && max_deleted >= self.first.max(id)
    }

    /// How many entries were ever added, up to this id.
    pub fn added_until(self, id: Id) -> Option<u64> {
        let Head { length, added, last, .. } = self.head;
        if added == 0 || id == last || length == 0 && id < last {
            return Some(added);
        }
        let is_known = id < last && id <= self.first && !self.has_gaps_from(Id::MIN);
        is_known.then(|| added.saturating_sub(length).saturating_add((id == self.first).into()))
    }
}

impl Stream {
    /// The name must be free.
    pub fn create_group(&mut self, name: &[u8], last_delivered: Id, entries_read: Option<u64>) {
        self.change_head(|head| head.groups = head.groups.saturating_add(1));
        let number = self.take_number();
        self.put(
            GROUPS,
            name,
            Group { number, last_delivered, entries_read, pending: 0, consumers: 0 },
        );
    }

    pub fn destroy_group(&mut self, name: &[u8]) {
        let Some(group) = self.view().group(name) else { return };
        let members = self.view().consumers(group).map(|it| (it.number, it.name.to_vec()));
        for (number, name) in Vec::from_iter(members) {
            self.forget_consumer(group, number, &name);
        }
        self.remove_items(group.pending_list(), ALL);
        self.set(&GROUPS.name(name), None);
        self.change_head(|head| head.groups = head.groups.saturating_sub(1));
    }

    /// Returns `None` if there is no such group.
    pub fn change_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut GroupEditor<'_>) -> R,
    ) -> Option<R> {
        let mut editor = GroupEditor { group: self.view().group(name)?, stream: self };
        let (result, group) = (change(&mut editor), editor.group);
        self.put(GROUPS, name, group);
        Some(result)
    }

    fn take_number(&mut self) -> u64 {
        self.change_head(|head| {
            head.numbered = head.numbered.wrapping_add(1);
            head.numbered
        })
    }

    fn change_consumer(&mut self, number: u64, change: impl FnOnce(&mut Consumer<'_>)) {
        let Some(mut consumer) = self.view().numbered(number) else { return };
        change(&mut consumer);
        let mut body = Vec::with_capacity(32 + consumer.name.len());
        consumer.write(&mut body);
        self.set(&Shelf(Kind::Consumer, number).name(&[]), Some(&body));
    }

    fn forget_consumer(&mut self, group: Group, number: u64, name: &[u8]) {
        self.remove_items(Shelf(Kind::Owned, number), ALL);
        self.set(&Shelf(Kind::Consumer, number).name(&[]), None);
        self.set(&group.members().name(name), None);
    }
}

pub(crate) struct GroupEditor<'a> {
    stream: &'a mut Stream,
    pub group: Group,
}

impl GroupEditor<'_> {
    /// Notes that a consumer, which may be new, was seen. Returns its number.
    pub fn see(&mut self, name: &[u8], seen_ms: u64) -> u64 {
        if let Some(number) = self.stream.view().get(self.group.members(), name) {
            self.stream.change_consumer(number, |consumer| consumer.seen_ms = seen_ms);
            return number;
        }
        let number = self.stream.take_number();
        self.stream.put(self.group.members(), name, number);
        self.stream.put(
            Shelf(Kind::Consumer, number),
            &[],
            Consumer { number, name, seen_ms, pending: 0 },
        );
        self.group.consumers = self.group.consumers.saturating_add(1);
        number
    }

    /// What it owns stops being pending.
    pub fn remove_consumer(&mut self, name: &[u8]) {
        let Some(number) = self.stream.view().get(self.group.members(), name) else { return };
        let owned = self.stream.view().items(Shelf(Kind::Owned, number), ALL).map(|item| item.id);
        for id in Vec::from_iter(owned) {
            self.unlist(id);
        }
        self.stream.forget_consumer(self.group, number, name);
        self.group.consumers = self.group.consumers.saturating_sub(1);
    }

    /// Makes an entry pending, whoever had it.
    pub fn assign(&mut self, id: Id, pending: Pending) {
        let old_owner = self.stream.view().pending(self.group, id).map(|old| old.owner);
        let mut values = Vec::with_capacity(32);
        pending.write(&mut values);
        self.stream
            .put_item(self.group.pending_list(), Item { id, values: &values, ..Item::default() });
        match old_owner {
            Some(owner) if owner == pending.owner => return,
            Some(owner) => self.disown(owner, id),
            None => self.group.pending = self.group.pending.saturating_add(1),
        }
        self.stream.put_item(Shelf(Kind::Owned, pending.owner), Item { id, ..Item::default() });
        self.stream.change_consumer(pending.owner, |it| it.pending = it.pending.saturating_add(1));
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        let Some(pending) = self.stream.view().pending(self.group, id) else { return false };
        self.unlist(id);
        self.disown(pending.owner, id);
        true
    }

    fn unlist(&mut self, id: Id) {
        let removed = self.stream.remove_items(self.group.pending_list(), (id, id));
        self.group.pending = self.group.pending.saturating_sub(removed.items);
    }

    fn disown(&mut self, owner: u64, id: Id) {
        self.stream.remove_items(Shelf(Kind::Owned, owner), (id, id));
        self.stream.change_consumer(owner, |it| it.pending = it.pending.saturating_sub(1));
    }
}
