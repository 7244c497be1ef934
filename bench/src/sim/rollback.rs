//! A replica's disk is copied while it runs, and the copy is later put back.
//!
//! That is safe only if a peer in reach knows the replica to have been further. So the copy goes back
//! once there is such a witness, and no fault parts the two until the replica has found out.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::seq::IteratorRandom;

use super::cluster::{Cluster, Event};
use super::coverage::Ordeal;
use super::faults::{Fault, LONGEST_OUTAGE};
use super::host::{DiskCopy, Rollback};
use super::member::Machine;

/// A replica that starts waits for a peer that is this near, at the shortest ping interval too.
const FARTHEST_WITNESS: Duration = Duration::from_millis(150);

impl<M: Machine> Cluster<M> {
    /// Takes the copy, or else puts it back if it can.
    pub fn roll_back(&mut self, node: NodeId, outage: Duration) {
        if self.hosts[&node].copy.is_none() && !self.hosts[&node].is_lost() {
            self.world.note(format_args!("the disk of {node} is copied"));
            let host = self.host(node);
            host.copy = Some(DiskCopy { disk: host.disk.copy(), outdated: None });
        } else if let Some(witness) = self.find_witness(node) {
            self.crash(node, outage);
            self.world.note(format_args!("FAULT {node} is rolled back, as {witness} can tell"));
            let host = self.host(node);
            let copy = host.copy.take().expect("a witness knows of a copy");
            host.put_back(copy.disk);
            host.rollback = Some(Rollback { witness, noticed_in: None });
            return self.coverage.note(Ordeal::RolledBack);
        }
        self.within(LONGEST_OUTAGE / 2, Event::Strike(Fault::RollBack, Some(node)));
    }

    /// A write to the node's disk is done. Any mark that it now sends its peers shows it to be further.
    pub fn outdate_copy(&mut self, id: NodeId) {
        if self.hosts[&id].copy.as_ref().is_some_and(|copy| copy.outdated.is_none()) {
            let has_met = |peer: &NodeId| self.world.node(id).heard_of(*peer) > Time(0);
            let outdated = (self.world.now(), self.scenario.replicas().filter(has_met).collect());
            self.host(id).copy.iter_mut().for_each(|copy| copy.outdated = Some(outdated));
        }
    }

    /// Whether a fault at `node` could keep a rollback from being noticed.
    pub fn endangers_witness(&self, fault: Fault, node: NodeId) -> bool {
        self.hosts.iter().any(|(id, host)| {
            host.rollback.is_some_and(|Rollback { witness, .. }| {
                [*id, witness].contains(&node)
                    || matches!(fault, Fault::Partition | Fault::Blackout)
            })
        })
    }

    fn find_witness(&mut self, node: NodeId) -> Option<NodeId> {
        let (since, met) = self.hosts[&node].copy.as_ref()?.outdated?;
        let (now, Self { scenario, world, hosts, .. }) = (self.world.now(), &*self);
        let can_tell = |peer: &NodeId| {
            let links = [(node, *peer), (*peer, node)].map(|(a, b)| world.network.peek(a, b));
            let hop = |delay| scenario.hop(delay);
            links.iter().all(|it| it.stalled_until <= now && hop(it.delay) <= FARTHEST_WITNESS)
                && world.node(*peer).marked_at(node) > since
                && !world.node(*peer).is_paused(now)
                && hosts[peer].disk_stalled_until <= now
                && !hosts[peer].is_lost()
        };
        let witnesses: Vec<_> = met.iter().filter(can_tell).collect();
        witnesses.into_iter().choose(&mut self.rng).filter(|_| self.is_up(node))
    }
}
