//! A write that is left half done across a change of table or incarnation. It reaches a few
//! replicas, which nobody hears until the change is through and the key is being written again.
//! Faults that strike at random all but never come in that order.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::Rng;
use rand::seq::IteratorRandom;

use super::cluster::{Cluster, Event};
use super::faults::Fault;
use super::member::Machine;
use super::scenario::{pick, up_to};
use super::world::Ask;

/// The most that a run's strandings take.
pub const STRANDINGS_LENGTH: Duration = Duration::from_millis(3_000);
/// About as long as a proposal takes to spread.
const MOMENT: Duration = Duration::from_millis(60);
/// Apart from the workload's.
const SESSION: u32 = 50;
const FIRST_KEY: u32 = 32;

impl<M: Machine> Cluster<M> {
    /// Schedules a stranding on a few keys of its own, in which `change` strikes the writer.
    pub fn brew_stranding(&mut self, change: Fault) {
        let (rng, nodes): (_, Vec<_>) = (&mut self.rng, self.scenario.nodes().collect());
        let origin = pick(rng, &nodes);
        let begins = self.world.now() + MOMENT + up_to(rng, STRANDINGS_LENGTH / 4);
        let ends = begins + STRANDINGS_LENGTH * rng.random_range(128..=512) / 1024;
        let mut writes = Vec::new();
        for key in FIRST_KEY..FIRST_KEY + 4 {
            let again = if rng.random_bool(0.7) { origin } else { pick(rng, &nodes) };
            let again_at = Time(ends.0 - up_to(rng, MOMENT).as_nanos() as u64) + up_to(rng, MOMENT);
            writes.extend([(begins, origin, key), (again_at, again, key)]);
        }
        let (struck, ambush) = (begins + up_to(rng, MOMENT), pick(rng, &self.scenario.faults));
        for (at, node, key) in writes {
            let ask = Ask::Key(key, self.workload().menu().write(key));
            self.world.submit(at, node, SESSION, ask);
        }
        self.schedule(begins, Event::Strand(origin, ends));
        self.schedule(struck, Event::Strike(change, Some(origin)));
        if self.rng.random() {
            self.schedule(ends, Event::Ambush(ambush));
        }
    }

    /// Cuts `origin` off from all but up to f replicas, and holds back what those send.
    pub fn strand(&mut self, origin: NodeId, until: Time) {
        if self.endangers_witness(Fault::Partition, origin) {
            return;
        }
        let (length, peers) = (until - self.world.now(), self.peers_of(origin));
        let count = self.rng.random_range(1..=self.scenario.settings.table.f());
        let replicas = self.scenario.founders.iter().copied().filter(|node| *node != origin);
        let stragglers = replicas.choose_multiple(&mut self.rng, count);
        for peer in peers {
            if stragglers.contains(&peer) {
                self.peers_of(peer).into_iter().for_each(|to| self.stall(peer, to, length));
            } else {
                let outage = up_to(&mut self.rng, length);
                self.sever(origin, peer, outage);
                self.world.network.drop_in_flight(origin, peer);
            }
        }
    }
}
