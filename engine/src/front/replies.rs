//! A connection's replies, which arrive in any order and leave in the order of their requests.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::merge::{Merger, Spread};
use crate::store::Fingerprint;

/// A spare buffer that is any larger is given back to the allocator.
const SPARE_BYTES: usize = 4 << 10;
const ALL_SPARES_BYTES: usize = 32 << 20;
const SHORT_OUTPUT_BYTES: usize = 16 << 10;
/// Moving this much costs about as much as a small request does.
const WEIGHT_BYTES: usize = 256;
/// A larger request weighs no more, so that a few of them cannot shut the window on all others.
const HEAVIEST_BYTES: usize = 16 << 10;

/// Emptied buffers, so that a reply that must wait costs no allocation.
#[derive(Default)]
pub(super) struct Spares {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl Spares {
    #[inline]
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.buffers.pop().unwrap_or_default();
        self.bytes -= buffer.capacity();
        buffer
    }

    #[inline]
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        if (1..=SPARE_BYTES).contains(&buffer.capacity()) && self.bytes < ALL_SPARES_BYTES {
            self.bytes += buffer.capacity();
            buffer.clear();
            self.buffers.push(buffer);
        }
    }

    /// Lets go of a few, so that a burst is not paid for for ever.
    pub fn tidy(&mut self) {
        (0..(self.buffers.len() / 16).min(4096)).for_each(|_| drop(self.take()));
    }
}

/// What a reply is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    /// One shard's part of a command that spans several.
    Part {
        spread: Spread,
        last: bool,
    },
    /// A command that the connection's later ones wait for.
    Barrier,
    Watch,
    Admin,
}

/// A request in flight.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pending {
    pub kind: Kind,
    pub writes: bool,
    /// What the request counts for toward the limits.
    pub cost_bytes: u32,
    /// The key, if the reply will show how large it is.
    pub reveals: Option<Fingerprint>,
}

impl Pending {
    pub fn new(kind: Kind, writes: bool) -> Self {
        Self { kind, writes, cost_bytes: 0, reveals: None }
    }

    /// How many small requests it counts as in the window.
    #[inline]
    pub fn weight(&self) -> usize {
        1 + (self.cost_bytes as usize).min(HEAVIEST_BYTES) / WEIGHT_BYTES
    }
}

/// Most replies are short enough to wait inline.
type Held = SmallVec<[u8; 24]>;

pub(super) enum Slot {
    Pending(Pending),
    Held(Kind, Held),
}

#[derive(Default)]
pub(super) struct Replies {
    output: Vec<u8>,
    written_bytes: usize,
    /// The first is always pending.
    slots: VecDeque<Slot>,
    first_sequence: u32,
    held_bytes: usize,
    merger: Option<Box<Merger>>,
    /// Whether nobody will read what comes.
    abandoned: bool,
}

impl Replies {
    /// How many requests, from the oldest that is pending, are still to be answered.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_settled(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn awaits_barrier(&self) -> bool {
        matches!(self.slots.back(), Some(Slot::Pending(Pending { kind: Kind::Barrier, .. })))
    }

    pub fn output(&self) -> &[u8] {
        &self.output[self.written_bytes..]
    }

    pub fn buffered_bytes(&self) -> usize {
        self.output().len() + self.held_bytes
    }

    /// Whether the output is short, and shorter than what waits behind a pending request.
    pub fn is_mostly_held(&self) -> bool {
        self.output().len() < self.held_bytes.min(SHORT_OUTPUT_BYTES)
    }

    pub fn merger(&mut self) -> &mut Merger {
        self.merger.get_or_insert_default()
    }

    pub fn written(&mut self, bytes: usize) {
        self.written_bytes = self.output.len().min(self.written_bytes + bytes);
        if self.written_bytes >= self.output().len() {
            self.output.drain(..std::mem::take(&mut self.written_bytes));
        }
    }

    /// Keeps a place for a reply, and returns its number.
    #[inline]
    pub fn expect(&mut self, pending: Pending) -> u32 {
        self.slots.push_back(Slot::Pending(pending));
        self.first_sequence.wrapping_add(self.slots.len() as u32 - 1)
    }

    /// Adds a reply that needed no waiting for.
    pub fn push(&mut self, reply: &[u8], spares: &mut Spares) {
        if self.slots.is_empty() {
            return self.release(Kind::Plain, reply);
        }
        let held = self.hold(Kind::Plain, reply, spares);
        self.slots.push_back(held);
    }

    #[inline]
    pub fn pending(&self, sequence: u32) -> Option<Pending> {
        match self.slot(sequence)? {
            Slot::Pending(pending) => Some(*pending),
            Slot::Held(..) => None,
        }
    }

    #[inline]
    pub fn slot(&self, sequence: u32) -> Option<&Slot> {
        self.slots.get(sequence.wrapping_sub(self.first_sequence) as usize)
    }

    /// Gives a pending request its reply.
    #[inline]
    pub fn fill(&mut self, sequence: u32, kind: Kind, reply: &[u8], spares: &mut Spares) {
        if sequence != self.first_sequence {
            let held = self.hold(kind, reply, spares);
            self.slots[sequence.wrapping_sub(self.first_sequence) as usize] = held;
            return;
        }
        let before = self.slots.len();
        self.slots.pop_front();
        self.release(kind, reply);
        while let Some(Slot::Held(kind, reply)) =
            self.slots.pop_front_if(|slot| matches!(slot, Slot::Held(..)))
        {
            self.held_bytes -= reply.len();
            self.release(kind, &reply);
            if reply.spilled() {
                spares.give(reply.into_vec());
            }
        }
        self.first_sequence = sequence.wrapping_add((before - self.slots.len()) as u32);
    }

    #[inline]
    fn hold(&mut self, kind: Kind, reply: &[u8], spares: &mut Spares) -> Slot {
        let reply = if self.abandoned { &[] } else { reply };
        self.held_bytes += reply.len();
        if reply.len() <= Held::new().inline_size() {
            return Slot::Held(kind, Held::from_slice(reply));
        }
        let mut held = spares.take();
        held.extend_from_slice(reply);
        Slot::Held(kind, Held::from_vec(held))
    }

    #[inline]
    fn release(&mut self, kind: Kind, reply: &[u8]) {
        match kind {
            _ if self.abandoned => {}
            Kind::Part { spread, last } => {
                let merger = self.merger.get_or_insert_default();
                merger.add(spread, reply);
                if last {
                    merger.finish(spread, &mut self.output);
                }
            }
            _ => self.output.extend_from_slice(reply),
        }
    }

    /// Drops every reply, those to come too.
    pub fn abandon(&mut self) {
        for slot in &mut self.slots {
            if let Slot::Held(_, reply) = slot {
                *reply = Held::new();
            }
        }
        let slots =
            if self.slots.is_empty() { VecDeque::new() } else { std::mem::take(&mut self.slots) };
        *self =
            Self { slots, first_sequence: self.first_sequence, abandoned: true, ..Self::default() };
    }

    /// Gives back the room that is not in use.
    pub fn shrink(&mut self, kept_bytes: usize) {
        if self.output.is_empty() {
            self.output.shrink_to(kept_bytes);
        }
        if self.slots.is_empty() {
            self.slots.shrink_to(kept_bytes / size_of::<Slot>());
            self.merger = None;
        }
    }
}
