//! A connection's replies, which arrive in any order and leave in the order of their requests.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::refusal::Refusal;
use super::spares::Spares;
use crate::protocol::Time;
use crate::store::Database;

/// What a reply is to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    /// A command that the connection's later ones wait for.
    Barrier,
    /// A transaction that selects another database, if it runs. That is a barrier too.
    Selecting(Database),
    Watch,
    Admin,
    /// The opening of a view, which is a barrier too.
    View,
    /// A page of a view.
    Page,
    /// A step of a blocking command.
    Try,
    /// No request, but the wait until a subscription holds.
    Echo,
}

/// A request in flight.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pending {
    pub kind: Kind,
    pub writes: bool,
    pub is_muted: bool,
    /// The number of the command that made it.
    pub command: u16,
    pub bytes: u32,
    /// When it reached the node.
    pub arrived: Time,
}

/// Most replies are short enough to wait inline.
type Held = SmallVec<[u8; 24]>;

enum Slot {
    Pending(Pending),
    Answered { writes: bool, reply: Held },
    Refused(Refusal),
}

#[derive(Default)]
pub(super) struct Replies {
    output: Vec<u8>,
    written_bytes: usize,
    /// The first is pending, or a refusal that waits for [`Self::release_refusals`].
    slots: VecDeque<Slot>,
    first_sequence: u32,
    held_bytes: usize,
    /// Whether nobody will read what comes.
    abandoned: bool,
}

impl Replies {
    pub fn starting_at(first_sequence: u32) -> Self {
        Self { first_sequence, ..Self::default() }
    }

    /// The number of the first reply that is not yet output.
    pub fn first_sequence(&self) -> u32 {
        self.first_sequence
    }

    pub fn next_sequence(&self) -> u32 {
        self.first_sequence.wrapping_add(self.slots.len() as u32)
    }

    /// How many replies are not yet output.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_settled(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn awaits_barrier(&self) -> bool {
        // An echo has its confirmations behind it, and nothing ahead.
        matches!(self.slots.front(), Some(Slot::Pending(Pending { kind: Kind::Echo, .. })))
            || matches!(
                self.slots.back(),
                Some(Slot::Pending(Pending {
                    kind: Kind::Barrier | Kind::Selecting(_) | Kind::View,
                    ..
                }))
            )
    }

    pub fn output(&self) -> &[u8] {
        &self.output[self.written_bytes..]
    }

    pub fn buffered_bytes(&self) -> usize {
        self.output().len() + self.held_bytes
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
        self.next_sequence().wrapping_sub(1)
    }

    /// Adds a reply that needed no waiting for.
    pub fn push(&mut self, reply: Result<&[u8], Refusal>, spares: &mut Spares) {
        match reply {
            _ if self.abandoned => {}
            Ok(reply) if self.slots.is_empty() => self.output.extend_from_slice(reply),
            _ => {
                let held = self.hold(false, reply, spares);
                self.slots.push_back(held);
            }
        }
    }

    #[inline]
    pub fn pending(&self, sequence: u32) -> Option<Pending> {
        match self.slots.get(sequence.wrapping_sub(self.first_sequence) as usize)? {
            Slot::Pending(pending) => Some(*pending),
            _ => None,
        }
    }

    /// The requests in flight, oldest first.
    pub fn all_pending(&self) -> impl Iterator<Item = (u32, Pending)> {
        let sequences = (0..self.slots.len()).map(|n| self.first_sequence.wrapping_add(n as u32));
        sequences.filter_map(|sequence| Some((sequence, self.pending(sequence)?)))
    }

    /// Gives a pending request its reply.
    #[inline]
    pub fn fill(
        &mut self,
        sequence: u32,
        writes: bool,
        reply: Result<&[u8], Refusal>,
        spares: &mut Spares,
    ) {
        if sequence != self.first_sequence {
            let held = self.hold(writes, reply, spares);
            self.slots[sequence.wrapping_sub(self.first_sequence) as usize] = held;
        } else {
            self.slots.pop_front();
            if self.release(reply) {
                self.release_held(spares);
            }
        }
    }

    /// Whether [`Self::release_refusals`] has anything to do.
    #[inline]
    pub fn has_refusal(&self) -> bool {
        matches!(self.slots.front(), Some(Slot::Refused(..)))
    }

    /// Outputs the refusals that are next, worded by whether any write may follow them. `has_more`
    /// says that the client has sent commands that have no place here yet.
    pub fn release_refusals(&mut self, has_more: bool, spares: &mut Spares) {
        let after_last_write = self.slots.iter().rev().position(|slot| match slot {
            Slot::Pending(Pending { writes, .. }) | Slot::Answered { writes, .. } => *writes,
            Slot::Refused(..) => false,
        });
        while let Some(&Slot::Refused(refusal)) = self.slots.front() {
            let is_followed = after_last_write.is_some_and(|count| self.slots.len() > count);
            refusal.write(!has_more && !is_followed, &mut self.output);
            self.slots.pop_front();
            self.first_sequence = self.first_sequence.wrapping_add(1);
            self.release_held(spares);
        }
    }

    #[inline]
    fn hold(&mut self, writes: bool, reply: Result<&[u8], Refusal>, spares: &mut Spares) -> Slot {
        let reply = match reply {
            _ if self.abandoned => Held::new(),
            Err(refusal) => return Slot::Refused(refusal),
            Ok(reply) if reply.len() <= Held::new().inline_size() => Held::from_slice(reply),
            Ok(reply) => {
                let mut held = spares.take();
                held.extend_from_slice(reply);
                Held::from_vec(held)
            }
        };
        self.held_bytes += reply.len();
        Slot::Answered { writes, reply }
    }

    #[inline]
    fn release_held(&mut self, spares: &mut Spares) {
        let mut goes_on = true;
        while goes_on {
            goes_on = match self.slots.pop_front_if(|slot| !matches!(slot, Slot::Pending(_))) {
                Some(Slot::Refused(refusal)) => self.release(Err(refusal)),
                Some(Slot::Answered { reply, .. }) => {
                    self.held_bytes -= reply.len();
                    let goes_on = self.release(Ok(&reply));
                    if reply.spilled() {
                        spares.give(reply.into_vec());
                    }
                    goes_on
                }
                _ => false,
            };
        }
    }

    /// Outputs the reply whose slot was just taken off the front. A refusal is put back instead,
    /// and then this returns `false`.
    #[inline]
    fn release(&mut self, reply: Result<&[u8], Refusal>) -> bool {
        match reply {
            _ if self.abandoned => {}
            Ok(reply) => self.output.extend_from_slice(reply),
            Err(refusal) => {
                self.slots.push_front(Slot::Refused(refusal));
                return false;
            }
        }
        self.first_sequence = self.first_sequence.wrapping_add(1);
        true
    }

    /// Drops every reply, those to come too.
    pub fn abandon(&mut self, spares: &mut Spares) {
        for slot in &mut self.slots {
            if let Slot::Answered { reply, .. } = slot {
                *reply = Held::new();
            }
        }
        let slots = std::mem::take(&mut self.slots);
        *self = Self { slots, abandoned: true, ..Self::starting_at(self.first_sequence) };
        self.release_held(spares);
        self.shrink(0);
    }

    /// Gives back the room that is not in use.
    pub fn shrink(&mut self, kept_bytes: usize) {
        if self.output.is_empty() {
            self.output.shrink_to(kept_bytes);
        }
        if self.slots.is_empty() {
            self.slots.shrink_to(kept_bytes / size_of::<Slot>());
        }
    }
}
