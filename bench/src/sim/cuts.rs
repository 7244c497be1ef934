//! Links that stay down. Every other link fault soon ends by itself, which hides a node that waits
//! for it to end though a quorum is in reach.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::Rng;

use super::cluster::Cluster;
use super::member::Machine;
use super::scenario::pick;

/// A link that carries nothing, one way or both, until it is mended.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    /// If it is a replica, it counts among those that are down.
    pub node: NodeId,
    pub peer: NodeId,
}

impl<M: Machine> Cluster<M> {
    /// Cuts some of a node's links.
    pub fn cut(&mut self, node: NodeId) {
        let [to_replicas, to_gateways] = [[0.3, 0.6, 1.0], [0.0, 0.0, 0.5]];
        let shares = [to_replicas, to_gateways].map(|shares| pick(&mut self.rng, &shares));
        for peer in self.peers_of(node) {
            if !self.rng.random_bool(shares[usize::from(peer.is_gateway())]) {
                continue;
            }
            let both = [(node, peer), (peer, node)];
            for &(from, to) in pick(&mut self.rng, &[&both[..], &both, &both[..1], &both[1..]]) {
                self.world.note(format_args!("FAULT {from} -> {to} is cut"));
                self.world.network.link(from, to).stalled_until = Time::NEVER;
            }
            if self.rng.random() {
                self.sever(node, peer, Duration::ZERO);
            }
            self.cuts.push(Cut { node, peer });
        }
    }

    pub fn mend_cuts(&mut self, of: NodeId) {
        let mended: Vec<_> = self.cuts.extract_if(.., |cut| cut.node == of).collect();
        for Cut { node, peer } in mended {
            if self.is_cut(node, peer) {
                continue;
            }
            self.world.note(format_args!("the link of {node} and {peer} is mended"));
            self.world.network.link(node, peer).stalled_until = Time(0);
            self.world.network.link(peer, node).stalled_until = Time(0);
            // A connection that has lost frames cannot go on.
            self.sever(node, peer, Duration::ZERO);
        }
    }

    pub fn has_cuts(&self, node: NodeId) -> bool {
        self.cuts.iter().any(|cut| cut.node == node)
    }

    /// Whether a node runs, and its disk has not stalled for good.
    pub fn works(&self, id: NodeId) -> bool {
        self.is_up(id) && self.hosts[&id].disk_stalled_until < Time::NEVER
    }

    /// Whether a running node has working links to enough replicas that kept their state or, if it is
    /// a gateway, to one that has.
    pub fn reaches_quorum(&self, id: NodeId) -> bool {
        if !self.works(id) || !self.has_cuts(id) {
            return self.works(id);
        }
        let is_sound = |to: &NodeId| self.works(*to) && !self.hosts[to].is_lost();
        let mut reached =
            self.scenario.replicas().filter(is_sound).filter(|to| !self.is_cut(id, *to));
        match id.is_gateway() {
            true => reached.any(|replica| self.reaches_quorum(replica)),
            false => reached.count() >= self.scenario.founders.len() - self.scenario.tolerated(),
        }
    }

    fn is_cut(&self, a: NodeId, b: NodeId) -> bool {
        self.cuts.iter().any(|cut| [(a, b), (b, a)].contains(&(cut.node, cut.peer)))
    }
}
