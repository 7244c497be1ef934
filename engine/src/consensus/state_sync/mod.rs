//! How decisions reach a replica that missed them, and when they are forgotten. This repairs every lost
//! frame, so links need not be lossless.
//!
//! The set of settled bundles is all that replicas compare: it shows what one lacks, and what all have.

mod catch_up;
mod donor;
mod retention;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use kcensus_codec::ids::{BundleId, Incarnation};
use kcensus_codec::packed::List;
use kcensus_codec::peer::Progress;

use self::catch_up::CatchUp;
use self::donor::Donor;
use self::retention::Retention;
use super::bundles::{Bundle, RangeSet};
use super::context::Context;
use super::policy;
use crate::protocol::{NodeId, ReplicaSet, Time};

#[derive(Clone, Debug, Default)]
struct Peer {
    incarnation: Incarnation,
    /// The bundles that it has durably settled.
    settled: RangeSet,
    /// The version of this replica's settled set that it was last told.
    told: u64,
    /// What it was told first on this connection.
    backlog: RangeSet,
}

#[derive(Clone, Debug, Default)]
pub struct StateSync {
    peers: BTreeMap<NodeId, Peer>,
    tell_at: Time,
    retention: Retention,
    catch_up: CatchUp,
    donor: Donor,
}

impl StateSync {
    pub fn starting_at(random: u64) -> Self {
        Self { catch_up: CatchUp::starting_at(random), ..Self::default() }
    }

    pub fn on_settled(&mut self, cx: &Context<impl Default>, bundle: Bundle) {
        self.retention.keep(bundle, cx.settings.retention_bytes);
    }

    /// Counts bundles as settled because shards' states cover them. They cannot be passed on.
    pub fn take_as_settled(&mut self, cx: &mut Context<impl Default>, bundles: &RangeSet) {
        self.retention.count_as_forgotten(bundles.without(cx.bundles.settled()));
        cx.bundles.take_as_settled(bundles);
    }

    /// A new incarnation has settled nothing of what its predecessor had.
    pub fn on_ping(&mut self, from: NodeId, incarnation: Incarnation) {
        if !from.is_gateway() {
            let peer = self.peers.entry(from).or_default();
            if std::mem::replace(&mut peer.incarnation, incarnation) != incarnation {
                peer.settled = RangeSet::default();
            }
        }
    }

    pub fn on_progress(&mut self, from: NodeId, progress: Progress<'_>) {
        self.peers
            .get_mut(&from)
            .into_iter()
            .for_each(|peer| peer.settled.extend(progress.settled.iter()));
    }

    pub fn link_changed(&mut self, peer: NodeId) {
        self.peers.get_mut(&peer).into_iter().for_each(|peer| peer.told = 0);
        self.donor.abandon(peer);
    }

    /// This replica is a new incarnation, so its peers forget what it has told them.
    pub fn tell_all_again(&mut self) {
        self.peers.values_mut().for_each(|peer| peer.told = 0);
    }

    /// Tells peers what has settled here, and forgets what has settled everywhere.
    pub fn tell_progress(&mut self, cx: &mut Context<impl Default>) {
        // A cut waits for this.
        if cx.now < self.tell_at && !cx.lending.is_sealed {
            return;
        }
        self.donor.tidy(cx);
        self.tell_at =
            cx.now + policy::PROGRESS_INTERVAL_PER_PAIR * cx.view.peers.len().pow(2) as u32;
        let (settled, mut packed) = (cx.bundles.settled(), Vec::new());
        for (&node, peer) in &mut self.peers {
            // Only news is told, so it must not be dropped.
            if cx.view.heard.contains(node)
                && peer.told < settled.version()
                && cx.outbox.room(node) > 0
            {
                if peer.told == 0 {
                    peer.backlog = settled.clone();
                }
                let grown =
                    settled.grown_since(std::mem::replace(&mut peer.told, settled.version()));
                cx.outbox.await_log();
                cx.outbox.send(node, &Progress { settled: List::pack(grown, &mut packed) });
            }
        }
        let theirs: Option<Vec<_>> =
            cx.view.peers.iter().map(|peer| self.peers.get(&peer)).collect();
        if let Some(theirs) = theirs {
            self.retention.release(|id| theirs.iter().all(|peer| peer.settled.contains(id)));
        }
    }

    pub fn has_settled(&self, peer: NodeId, id: BundleId) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.settled.contains(id))
    }

    /// The peers that have all these bundles durably settled.
    pub fn holders(&self, bundles: &RangeSet) -> ReplicaSet {
        self.peers
            .iter()
            .filter(|(_, peer)| peer.settled.includes(bundles))
            .map(|it| *it.0)
            .collect()
    }

    /// Whether `peer` is heard, and lacks some of what had settled here when it connected.
    pub fn is_filling(&self, cx: &Context<impl Default>, peer: NodeId) -> bool {
        let is_filled = |it: &Peer| {
            it.settled.includes(if it.told == 0 { cx.bundles.settled() } else { &it.backlog })
        };
        cx.view.heard.contains(peer) && !self.peers.get(&peer).is_some_and(is_filled)
    }

    /// For each peer, how many bundles it has said to have settled that have yet to settle here.
    pub fn behind(&self, cx: &Context<impl Default>) -> Vec<(NodeId, u64)> {
        let lacking = |peer: &Peer| {
            let ranges = peer.settled.without(cx.bundles.settled());
            ranges.iter().fold(0, |sum, range| range.count.saturating_add(sum))
        };
        self.peers.iter().map(|(node, peer)| (*node, lacking(peer))).collect()
    }

    pub fn retained_bytes(&self) -> usize {
        self.retention.bytes()
    }
}
