//! A cluster whose faults and requests are written out by hand. Links take 10 ms unless told.

use std::ops::Range;
use std::time::Duration;

use kcensus_engine::consensus::{Branch, Settings};
use kcensus_engine::protocol::{NodeId, Order, Status};
use kcensus_solver::{Latencies, Network, Options, solve};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::check::{Command, Outcome, Reply};
use crate::sim::cluster::Cluster;
use crate::sim::member::Machine;
use crate::sim::scenario::Scenario;
use crate::sim::{Ask, Registers};

pub struct Script<M: Machine = Registers>(pub Cluster<M>);

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn append(text: &str) -> Command {
    Command::Append(text.into())
}

pub fn value(text: &str) -> Option<Reply> {
    Some(Reply::Value((!text.is_empty()).then(|| text.into())))
}

impl Script {
    pub fn new(replicas: u8, adjust: impl FnOnce(&mut Scenario)) -> Self {
        Self::with_delays(replicas, |_, _| 10, adjust)
    }

    /// A formed, durable cluster whose table is solved for `delay_ms` and never changes by itself.
    pub fn with_delays(
        replicas: u8,
        delay_ms: impl Fn(usize, usize) -> u32,
        adjust: impl FnOnce(&mut Scenario),
    ) -> Self {
        Self::form(Self::scenario(replicas, delay_ms, adjust), 0)
    }

    fn scenario(
        replicas: u8,
        delay_ms: impl Fn(usize, usize) -> u32,
        adjust: impl FnOnce(&mut Scenario),
    ) -> Scenario {
        let latencies =
            |nodes| Latencies::from_fn(nodes, |from, to| Some(1000 * delay_ms(from, to)));
        let network = Network::new(latencies(replicas.into()), replicas.into());
        let table = solve(&network, &Options::default()).unwrap().table;
        let settings = Settings::new(NodeId(0), table, 0);
        let mut scenario = Scenario {
            founders: (0..replicas).map(NodeId).collect(),
            spares: Vec::new(),
            gateways: Vec::new(),
            latencies: latencies(usize::from(replicas) + 2),
            jitter_percent: 0,
            bytes_per_s: None,
            quantum_bytes: usize::MAX,
            settings: Settings { durable: true, replans: false, observed: true, ..settings },
            sync_max: Duration::from_micros(100),
            gathering_max: Duration::ZERO,
            skews_clocks: false,
            keys: 1,
            order: Order::Session,
            strays: false,
            redis: Default::default(),
            is_crowded: false,
            long_bytes: 0,
            is_throttled: false,
            storm: Duration::ZERO,
            faults: Vec::new(),
            stranding: None,
        };
        adjust(&mut scenario);
        scenario
    }

    /// Three replicas, and a gateway that is near replica 0 and has it for its planned delegate.
    pub fn with_gateway(adjust: impl FnOnce(&mut Scenario)) -> Self {
        let mut script = Self::form(Self::gateway_scenario(adjust), 0);
        script.wait(3_000);
        script
    }

    pub fn gateway_scenario(adjust: impl FnOnce(&mut Scenario)) -> Scenario {
        let delay_ms = |from, to| if [(0, 3), (3, 0)].contains(&(from, to)) { 5 } else { 50 };
        Self::scenario(3, delay_ms, |it| {
            (it.gateways, it.settings.replans) = (vec![NodeId(64)], true);
            adjust(it);
        })
    }

    /// Makes a request on key 0 in a session of its own, and returns its number.
    pub fn send(&mut self, node: u8, command: Command) -> usize {
        self.send_in(self.0.world.history().len() as u32, node, command)
    }

    pub fn send_in(&mut self, session: u32, node: u8, command: Command) -> usize {
        self.ask_in(session, node, Ask::Key(0, command))
    }

    pub fn ask(&mut self, node: u8, ask: Ask) -> usize {
        self.ask_in(self.0.world.history().len() as u32, node, ask)
    }

    pub fn ask_in(&mut self, session: u32, node: u8, ask: Ask) -> usize {
        let number = self.0.world.history().len();
        self.submit(node, session, ask);
        self.wait(0);
        assert_eq!(self.0.world.history().len(), number + 1, "n{node} is down");
        number
    }

    /// Makes a request on each key, in sessions of their own, and returns their numbers.
    pub fn send_all(&mut self, node: u8, keys: Range<u32>, command: &Command) -> Range<usize> {
        let first = self.0.world.history().len();
        for (key, session) in keys.zip(first as u32..) {
            self.submit(node, session, Ask::Key(key, command.clone()));
        }
        self.wait(0);
        first..self.0.world.history().len()
    }

    /// Makes a request, which the node takes when time next passes.
    pub fn submit(&mut self, node: u8, session: u32, ask: Ask) {
        self.0.world.submit(self.0.world.now(), NodeId(node), session, ask);
    }

    /// Waits for a request to end.
    #[track_caller]
    pub fn outcome(&mut self, number: usize) -> Outcome {
        let has_ended =
            |it: &mut Cluster| it.world.clients.waiting().all(|(n, _)| n as usize != number);
        self.0.demand("the request ends", has_ended).unwrap();
        self.0.world.history()[number].outcome.clone()
    }

    #[track_caller]
    pub fn reply(&mut self, number: usize) -> Option<Reply> {
        match self.outcome(number) {
            Outcome::Replied { reply, .. } => Some(reply),
            _ => None,
        }
    }

    /// Waits for some requests to end, and counts those without a reply.
    pub fn failures(&mut self, numbers: impl IntoIterator<Item = usize>) -> usize {
        numbers.into_iter().filter(|number| self.reply(*number).is_none()).count()
    }

    #[track_caller]
    pub fn call(&mut self, node: u8, command: Command) -> Option<Reply> {
        let number = self.send(node, command);
        self.reply(number)
    }

    /// A replica that is no part of replica 0's fast quorum.
    pub fn outsider(&self) -> u8 {
        let quorum = self.status(0).plan.unwrap().quorum;
        self.0.scenario.replicas().find(|node| !quorum.contains(*node)).unwrap().0
    }

    /// How often one replica has taken a branch. Each of them applies every loan and every return.
    pub fn took_at(&self, node: u8, branch: Branch) -> u64 {
        self.0.took(NodeId(node), branch)
    }

    /// The same as [`Self::finish`], once every request has succeeded.
    #[track_caller]
    pub fn finish_all_requests(mut self) {
        let failures = self.failures(0..self.0.world.history().len());
        self.check_history();
        assert_eq!(failures, 0, "requests are stuck");
        self.finish();
    }

    /// Heals everything, and makes all of the simulator's checks.
    #[track_caller]
    pub fn finish(mut self) {
        let ids = self.0.world.ids();
        for (&a, b) in ids
            .iter()
            .flat_map(|a| self.0.peers_of(*a).into_iter().map(move |b| (a, b)))
            .collect::<Vec<_>>()
        {
            self.0.world.connect(a, b);
        }
        self.0.heal_all().unwrap();
        self.0.world.check_history().unwrap();
    }
}

/// Time and faults, for any state machine.
impl<M: Machine> Script<M> {
    /// How often the running replicas have taken a branch.
    pub fn took(&self, branch: Branch) -> u64 {
        self.0.scenario.replicas().map(|id| self.0.took(id, branch)).sum()
    }

    pub fn form(scenario: Scenario, seed: u64) -> Self {
        let mut cluster = Cluster::new(scenario, ChaCha8Rng::seed_from_u64(seed));
        cluster.form().unwrap();
        cluster.run_for(ms(1_000)).unwrap();
        Self(cluster)
    }

    #[track_caller]
    pub fn wait(&mut self, duration_ms: u64) {
        self.0.run_for(ms(duration_ms)).unwrap();
    }

    /// Holds back what is sent on a link from now on, until the time has passed.
    pub fn stall(&mut self, from: u8, to: u8, duration_ms: u64) {
        let until = self.0.world.now() + ms(duration_ms);
        self.0.world.network.link(NodeId(from), NodeId(to)).stalled_until = until;
    }

    pub fn pause(&mut self, node: u8, duration_ms: u64) {
        let until = self.0.world.now() + ms(duration_ms);
        self.0.world.node_mut(NodeId(node)).pause(until);
    }

    /// Breaks a connection, and loses all that is in flight.
    pub fn cut(&mut self, a: u8, b: u8) {
        let (a, b) = (NodeId(a), NodeId(b));
        self.0.world.disconnect(a, b, Duration::ZERO);
        self.0.world.network.drop_in_flight(a, b);
        self.0.world.network.drop_in_flight(b, a);
    }

    pub fn mend(&mut self, a: u8, b: u8) {
        self.0.world.connect(NodeId(a), NodeId(b));
    }

    /// A power cut, which loses the write that is under way.
    pub fn kill(&mut self, node: u8) {
        self.0.stop(NodeId(node), Duration::ZERO);
        self.0.host(NodeId(node)).disk.power_cut();
    }

    pub fn start(&mut self, node: u8) {
        self.0.start(NodeId(node)).unwrap();
    }

    pub fn status(&self, node: u8) -> Status {
        self.0.status(NodeId(node)).unwrap()
    }
}
