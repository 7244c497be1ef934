//! A protocol added to the harness, as docs/baselines.md explains: Paxos with a stable leader, whose acceptors
//! answer everybody. A write takes three hops, where Multi-Paxos takes four.
//!
//!     cargo run --release -p kcensus-bench --example three_hops

use std::collections::VecDeque;

use anyhow::Result;
use kcensus_bench::baseline::{self, OUT_OF_TURN, Order, ReadRule, Rival, Setup, Site};
use kcensus_bench::experiment::{self, Contender, Progress, Servers, Testbed};
use kcensus_bench::load::Load;
use kcensus_codec::baseline::Entry;
use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_engine::StateMachine;
use kcensus_engine::protocol::{Frame, FrameError, NodeId};
use kcensus_engine::runtime::config::Config;

kcensus_codec::bodies! {
    enum Message;

    /// A bundle for the leader to order.
    136 => Forward<'a> {
        entries: List<'a, Entry<'a>>,
    }

    /// The next slot holds this bundle.
    137 => Accept<'a> {
        origin: u8,
        number: u64,
        entries: List<'a, Entry<'a>>,
    }

    /// The sender has accepted this many slots.
    138 => Accepted {
        slots: u64,
    }
}

struct ThreeHops<M: StateMachine> {
    site: Site<M, ()>,
    leader: NodeId,
    majority: usize,
    /// The slots after the first `executed`.
    log: VecDeque<BundleId>,
    executed: u64,
    /// By node, how many slots it is known to have accepted.
    accepted: Vec<u64>,
}

impl<M: StateMachine> ThreeHops<M> {
    fn new(setup: &Setup, me: NodeId, machine: M) -> Self {
        Self {
            site: Site::new(setup, me, machine, ReadRule::quorum(setup, me)),
            leader: setup.leader,
            majority: setup.majority(),
            log: VecDeque::new(),
            executed: 0,
            accepted: vec![0; setup.replicas()],
        }
    }

    fn lead(&mut self, id: BundleId) {
        let entries = self.site.bundles[id].entries();
        let accept = Accept { origin: id.node, number: id.number, entries };
        self.site.outbox.broadcast(self.site.peers, &accept);
        self.accept(id);
    }

    fn accept(&mut self, id: BundleId) {
        self.site.mark_accepted(id);
        self.log.push_back(id);
        self.accepted[self.leader.index()] += 1;
    }
}

impl<M: StateMachine> Order for ThreeHops<M> {
    type Machine = M;
    type Lane = ();

    fn site(&self) -> &Site<M, ()> {
        &self.site
    }

    fn site_mut(&mut self) -> &mut Site<M, ()> {
        &mut self.site
    }

    fn propose(&mut self, id: BundleId) {
        match self.site.me == self.leader {
            true => self.lead(id),
            false => {
                let entries = self.site.bundles[id].entries();
                self.site.outbox.send(self.leader, &Forward { entries });
            }
        }
    }

    fn handle(&mut self, from: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        match Message::decode(frame)? {
            Message::Forward(Forward { entries }) => {
                let id = self.site.bundles.receive(from, entries)?;
                self.lead(id);
            }
            Message::Accept(Accept { origin, number, entries }) => {
                if origin != self.site.me.0 {
                    self.site.bundles.receive(NodeId(origin), entries)?;
                }
                self.accept(BundleId { node: origin, number });
            }
            Message::Accepted(Accepted { slots }) => {
                *self.accepted.get_mut(from.index()).ok_or(OUT_OF_TURN)? = slots;
            }
        }
        Ok(())
    }

    fn flush(&mut self) {
        let slots = self.accepted[self.leader.index()];
        if std::mem::replace(&mut self.accepted[self.site.me.index()], slots) < slots {
            self.site.outbox.broadcast(self.site.peers, &Accepted { slots });
        }
        while self.accepted.iter().filter(|it| **it > self.executed).count() >= self.majority
            && let Some(id) = self.log.pop_front()
        {
            self.site.execute_all(id);
            self.executed += 1;
        }
    }
}

/// The harness starts each node as this program, with the arguments `serve --config FILE`.
fn main() -> Result<()> {
    if let Some(path) = std::env::args_os().nth(3) {
        let config = Config::load(path.as_ref())?;
        return baseline::serve_own(Rival::MultiPaxos, &config, ThreeHops::new);
    }
    kcensus_bench::interrupt::catch()?;
    let setup = experiment::Setup::built_in("aws-nh-7", 7)?;
    let servers =
        Servers::Local(experiment::Setup { protocol: Contender::MultiPaxos, ..setup }.into());
    let (load, progress) = (Load::default(), Progress::default());
    let run = Testbed::start(&servers, &load, &progress)?.measure(&load, &progress)?;
    drop(progress);
    experiment::warnings([&run]).iter().for_each(|text| println!("Warning: {text}."));
    println!("mean write latency: {:.2} ms", run.measurement.summary().write.mean_ms);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use kcensus_bench::baseline::Baseline;
    use kcensus_bench::check::{Command, Outcome};
    use kcensus_bench::sim::{Ask, Registers, World};
    use kcensus_engine::protocol::Time;
    use kcensus_solver::{Latencies, Network};

    use super::*;

    #[test]
    fn a_contended_counter_is_linearizable_and_takes_three_hops_at_most() {
        let network = Network::new(Latencies::from_fn(5, |_, _| Some(10_000)), 5);
        let setup = Setup::new(Rival::MultiPaxos, &network).unwrap();
        let node = |me| Baseline::of(&setup, NodeId(me), Registers::default(), ThreeHops::new);
        let mut world = World::new((0..5).map(node).collect(), |_, _| Duration::from_millis(10));
        for number in 0..100_u32 {
            let at = Time(1_000_000_000) + Duration::from_millis(3) * number;
            let command = if number % 3 == 0 { Command::Get } else { Command::Incr };
            world.submit(at, NodeId(number as u8 % 5), number, Ask::Key(0, command));
        }
        world.run_until(Time(9_000_000_000)).unwrap();
        world.check_history().unwrap();
        let took_ms = world.history().iter().map(|call| match call.outcome {
            Outcome::Replied { at_ns, .. } => (at_ns - call.called_ns) / 1_000_000,
            _ => panic!("{call:?}"),
        });
        assert_eq!(took_ms.max(), Some(30));
    }
}
