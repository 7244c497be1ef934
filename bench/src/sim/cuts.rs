//! Links that stay down. Every other link fault soon ends by itself, which hides a node that waits
//! for it to end though a quorum is in reach.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::Rng;

use super::cluster::Cluster;
use super::scenario::pick;

/// A link that carries nothing, one way or both, until it is mended.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    /// It counts among the replicas that are down.
    pub replica: NodeId,
    pub peer: NodeId,
}

impl Cluster {
    /// Cuts some of a replica's links.
    pub fn cut(&mut self, replica: NodeId) {
        let [to_replicas, to_gateways] = [[0.3, 0.6, 1.0], [0.0, 0.0, 0.5]];
        let shares = [to_replicas, to_gateways].map(|shares| pick(&mut self.rng, &shares));
        for peer in self.peers_of(replica) {
            if !self.rng.random_bool(shares[usize::from(peer.is_gateway())]) {
                continue;
            }
            let both = [(replica, peer), (peer, replica)];
            for &(from, to) in pick(&mut self.rng, &[&both[..], &both, &both[..1], &both[1..]]) {
                self.world.note(format_args!("FAULT {from} -> {to} is cut"));
                self.world.network.link(from, to).stalled_until = Time::NEVER;
            }
            if self.rng.random() {
                self.sever(replica, peer, Duration::ZERO);
            }
            self.cuts.push(Cut { replica, peer });
        }
    }

    pub fn mend_cuts(&mut self, of: NodeId) {
        let mended: Vec<_> = self.cuts.extract_if(.., |cut| cut.replica == of).collect();
        for Cut { replica, peer } in mended {
            if self.is_cut(replica, peer) {
                continue;
            }
            self.world.note(format_args!("the link of {replica} and {peer} is mended"));
            self.world.network.link(replica, peer).stalled_until = Time(0);
            self.world.network.link(peer, replica).stalled_until = Time(0);
            // A connection that has lost frames cannot go on.
            self.sever(replica, peer, Duration::ZERO);
        }
    }

    pub fn has_cuts(&self, replica: NodeId) -> bool {
        self.cuts.iter().any(|cut| cut.replica == replica)
    }

    /// Whether a running node has working links to enough replicas that kept their state.
    pub fn reaches_quorum(&self, id: NodeId) -> bool {
        let is_sound = |to: &NodeId| self.is_up(*to) && !self.hosts[to].is_lost();
        let reached = self.scenario.replicas().filter(is_sound).filter(|to| !self.is_cut(id, *to));
        let needed = self.scenario.founders.len() - self.scenario.tolerated();
        self.is_up(id) && (!self.has_cuts(id) || reached.count() >= needed)
    }

    fn is_cut(&self, a: NodeId, b: NodeId) -> bool {
        self.cuts.iter().any(|cut| [(a, b), (b, a)].contains(&(cut.replica, cut.peer)))
    }
}
