//! Which nodes listen for what, and the events that they have yet to be given.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound::{Included, Unbounded};

use smallvec::SmallVec;

use super::keyspace::CHANNEL_PREFIX;
use super::{Event, Interest, Space, Wish};
use crate::protocol::{NodeId, recycle};
use crate::store::encoding::Operand;
use crate::store::glob;

/// Beyond this, as a script could bring about, events are lost.
const MAX_QUEUE_BYTES: usize = 64 << 20;

type Listeners = SmallVec<[NodeId; 8]>;

#[derive(Clone, Debug, Default)]
pub(in crate::store) struct Audience {
    all: Listeners,
    /// By [`Space`].
    names: [Table; 3],
    /// For each key that is waited for, in any database, its encoded interests.
    keys: HashMap<Box<[u8]>, Table>,
    pub(super) queue: Queue,
    /// Keys that did not exist when a command named them.
    pub(super) unborn: BTreeSet<Box<[u8]>>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Table(pub BTreeMap<Box<[u8]>, Listeners>);

/// Each event is a listener, whether it is lost, and if not the event.
#[derive(Clone, Debug, Default)]
pub(super) struct Queue(Vec<u8>);

impl Audience {
    pub fn listen(&mut self, node: NodeId, mut wishes: &[u8]) {
        set(&mut self.all, node, !wishes.is_empty());
        if wishes.is_empty() {
            self.names.iter_mut().for_each(|table| table.forget(node));
            self.keys.values_mut().for_each(|table| table.forget(node));
            self.keys.retain(|_, table| !table.0.is_empty());
        }
        while let Some(wish) = Wish::read(&mut wishes) {
            match wish {
                Wish::Add { interest } => self.set(node, interest, true),
                Wish::Remove { interest } => self.set(node, interest, false),
                Wish::Echo { number } => self.queue.push(&[node], Event::Echo { number }),
            }
        }
    }

    #[inline]
    pub fn take_events(&mut self, tell: &mut dyn FnMut(NodeId, Option<&[u8]>)) {
        let mut rest = &self.queue.0[..];
        while let Some((node, is_lost)) = <(u64, bool)>::read(&mut rest) {
            let start = rest;
            let is_whole = !is_lost && Event::read(&mut rest).is_some();
            tell(NodeId(node as u8), is_whole.then(|| &start[..start.len() - rest.len()]));
        }
        recycle(&mut self.queue.0);
        self.unborn.clear();
    }

    /// A place among the events that [`Self::undo`] can take them back to.
    pub fn mark(&self) -> usize {
        self.queue.0.len()
    }

    pub fn undo(&mut self, mark: usize) {
        self.queue.0.truncate(mark);
    }

    pub fn publish(&mut self, space: Space, channel: &[u8], payload: &[u8]) {
        let mut nodes = self.names[space as usize].0.get(channel).cloned().unwrap_or_default();
        let patterns = self.names[Space::Pattern as usize].0.iter();
        for (pattern, listeners) in patterns.take_while(|_| space == Space::Channel) {
            if listeners.iter().any(|node| !nodes.contains(node)) && glob::matches(pattern, channel)
            {
                listeners.iter().for_each(|node| set(&mut nodes, *node, true));
            }
        }
        self.queue.push(&nodes, Event::Message { space, channel, payload });
    }

    /// Says that keys which no command named may have changed.
    pub fn note_upheaval(&mut self) {
        if self.has_waiters() {
            self.queue.push(&self.all, Event::Upheaval);
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.keys.is_empty()
    }

    #[inline]
    pub(super) fn waiting_for(&self, key: &[u8]) -> Option<&Table> {
        self.keys.get(key)
    }

    /// Whether anybody has a subscription that a keyspace event might reach.
    pub(super) fn may_hear_keyspace(&self) -> bool {
        let [channels, patterns, _] = &self.names;
        let mut near = channels.0.range::<[u8], _>((Included(CHANNEL_PREFIX), Unbounded));
        !patterns.0.is_empty() || near.next().is_some_and(|it| it.0.starts_with(CHANNEL_PREFIX))
    }

    fn set(&mut self, node: NodeId, interest: Interest<'_>, listens: bool) {
        match interest {
            Interest::Messages { space, name } => {
                self.names[space as usize].set(name, node, listens)
            }
            Interest::Supply { key, .. } => {
                let (table, mut encoded) = (self.keys.entry(key.into()).or_default(), Vec::new());
                interest.write(&mut encoded);
                table.set(&encoded, node, listens);
                if table.0.is_empty() {
                    self.keys.remove(key);
                }
            }
        }
    }
}

impl Table {
    fn set(&mut self, name: &[u8], node: NodeId, listens: bool) {
        let listeners = self.0.entry(name.into()).or_default();
        set(listeners, node, listens);
        if listeners.is_empty() {
            self.0.remove(name);
        }
    }

    fn forget(&mut self, node: NodeId) {
        self.0.values_mut().for_each(|listeners| set(listeners, node, false));
        self.0.retain(|_, listeners| !listeners.is_empty());
    }
}

impl Queue {
    pub fn push(&mut self, nodes: &[NodeId], event: Event<'_>) {
        for node in nodes {
            let is_lost = self.0.len() > MAX_QUEUE_BYTES;
            (u64::from(node.0), is_lost).write(&mut self.0);
            if !is_lost {
                event.write(&mut self.0);
            }
        }
    }
}

fn set(listeners: &mut Listeners, node: NodeId, listens: bool) {
    listeners.retain(|other| *other != node);
    listeners.extend(listens.then_some(node));
}
