//! What a turn gathers, to send as few frames when it ends.

use std::collections::{BTreeMap, BTreeSet};

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Forward, Hints, Prepare, Promises};
use kcensus_codec::value::MAX_BUNDLE_ENTRIES;

use crate::ShardId;
use crate::protocol::{NodeId, Outbox, ReplicaSet, recycle};

#[derive(Clone, Debug, Default)]
pub struct Outgoing {
    /// Entries for the fast path, by plan.
    pub proposals: Lists<u8>,
    pub accepts: Vec<u8>,
    pub bids: Vec<u8>,
    pub promises: Lists<NodeId>,
    /// Promises whose reports wait for room on the link to their ballots' owners.
    pub owed: BTreeMap<NodeId, BTreeSet<(ShardId, Slot)>>,
    pub forwards: Lists<NodeId>,
    /// Numbers the forwarded parts.
    pub forward_number: u64,
    pub hints: Vec<u8>,
}

impl Outgoing {
    pub fn is_empty(&self) -> bool {
        self.bids.is_empty() && self.hints.is_empty() && self.promises.is_empty()
    }

    /// Sends the lists that make no bundle.
    pub fn send(&mut self, peers: ReplicaSet, bytes: usize, outbox: &mut Outbox) {
        frames_of(&self.bids, bytes).for_each(|bids| outbox.broadcast(peers, &Prepare { bids }));
        recycle(&mut self.bids);
        frames_of(&self.hints, bytes).for_each(|hints| outbox.broadcast(peers, &Hints { hints }));
        recycle(&mut self.hints);
        self.promises.drain(|to, list| {
            frames_of(list, bytes).for_each(|promises| outbox.send(to, &Promises { promises }));
        });
        self.forwards.drain(|to, list| {
            frames_of(list, bytes).for_each(|parts| outbox.send(to, &Forward { parts }));
        });
    }
}

/// A packed list for each of a few keys.
#[derive(Clone, Debug, Default)]
pub struct Lists<K>(Vec<(K, Vec<u8>)>);

impl<K: Copy + PartialEq> Lists<K> {
    pub fn of(&mut self, key: K) -> &mut Vec<u8> {
        let position = self.0.iter().position(|(held, _)| *held == key).unwrap_or_else(|| {
            self.0.push((key, Vec::new()));
            self.0.len() - 1
        });
        &mut self.0[position].1
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|(_, list)| list.len()).sum()
    }

    fn is_empty(&self) -> bool {
        self.0.iter().all(|(_, list)| list.is_empty())
    }

    pub fn drain(&mut self, mut send: impl FnMut(K, &[u8])) {
        for (key, list) in self.0.iter_mut().filter(|(_, list)| !list.is_empty()) {
            send(*key, list);
            recycle(list);
        }
    }
}

/// Cuts a packed list into lists that each fit a bundle, and take no more once they have `bytes`.
pub fn frames_of<'a, T: Item<'a>>(
    mut rest: &'a [u8],
    bytes: usize,
) -> impl Iterator<Item = List<'a, T>> {
    std::iter::from_fn(move || {
        let start = rest;
        // No item is smaller than two bytes.
        if rest.len() <= bytes.min(2 * MAX_BUNDLE_ENTRIES) {
            rest = &[];
        }
        for _ in 0..MAX_BUNDLE_ENTRIES {
            if start.len() - rest.len() >= bytes || T::take(&mut rest).is_none() {
                break;
            }
        }
        let list = &start[..start.len() - rest.len()];
        (!list.is_empty()).then_some(List::new(list))
    })
}
