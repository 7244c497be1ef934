//! The requests of a run. They come in bursts, so that they collide and faults find them in flight.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::Rng;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use super::Ask;
use super::redis::Layout;
use super::scenario::{Scenario, pick, up_to};
use super::world::RedisAsk;
use crate::check::Command;

const SESSIONS_PER_NODE: u32 = 3;
const LONGEST_BURST: Duration = Duration::from_millis(200);
const LONGEST_DOZE: Duration = Duration::from_millis(3_000);
/// How many times as large a crowded run's bursts are.
pub const CROWDING: usize = 25;
/// The most long values that a burst writes.
pub const LONGEST_RUN_OF_VALUES: usize = 8;
/// Far beyond a run's end, and less than a wall clock can be wrong by.
const LONG_LEASE: Duration = Duration::from_secs(1_800);
/// Keys from here on are written once, so that scans have news to miss.
const FIRST_FRESH_KEY: u32 = 1_000;

pub struct Planned {
    pub at: Time,
    pub node: NodeId,
    pub session: u32,
    pub ask: Ask,
}

pub struct Workload<'a> {
    pub rng: &'a mut ChaCha8Rng,
    pub scenario: &'a Scenario,
    /// Counts all through a run, so that no value, lease or fresh key comes twice.
    pub serial: &'a mut u32,
}

impl Workload<'_> {
    pub fn draw(&mut self, start: Time) -> Vec<Planned> {
        let scenario = self.scenario;
        let read_share = pick(self.rng, &[0.1, 0.4, 0.7]);
        let mut requests = Vec::new();
        for _ in 0..self.rng.random_range(3..16) {
            let begins = self.within(start, scenario.storm);
            self.add_burst(begins, read_share, &mut requests);
        }
        // One region that writes a key without pause earns it a term, and a plan of its own.
        if self.rng.random_bool(0.1) {
            let (node, ask) = (self.node(), Ask::Key(scenario.keys, Command::Incr));
            let at = |step| start + scenario.storm * step / 100;
            let plan = |step| Planned { at: at(step), node, session: 0, ask: ask.clone() };
            requests.extend((0..100).map(plan));
        }
        if scenario.long_bytes > 0 {
            self.add_long_values(start, &mut requests);
        }
        for _ in 0..pick(self.rng, &[0, 0, 1, 3]) {
            self.add_lease(start, &mut requests);
        }
        for _ in 0..pick(self.rng, &[0, 0, 2, 6]) {
            self.add_quirk(&mut requests);
        }
        requests
    }

    pub fn write(&mut self, key: u32) -> Command {
        let is_field = self.scenario.redis.layout.is_field(key);
        match (key % 4, self.rng.random_range(0..8)) {
            (1, 0) => Command::Del,
            (1, choice) if choice < 4 || is_field => Command::Set(self.value()),
            (2, _) => Command::Incr,
            _ => Command::Append(self.value()),
        }
    }

    fn add_burst(&mut self, begins: Time, read_share: f64, requests: &mut Vec<Planned>) {
        let length = up_to(self.rng, LONGEST_BURST);
        let (hot_key, hot_share) = (self.key(), pick(self.rng, &[0.0, 0.7, 1.0]));
        let sole_node = self.rng.random_bool(0.2).then(|| self.node());
        let crowding = if self.scenario.is_crowded { CROWDING } else { 1 };
        for _ in 0..pick(self.rng, &[1, 2, 2, 3, 4, 6, 12]) * crowding {
            let key = if self.rng.random_bool(hot_share) { hot_key } else { self.key() };
            let at = self.within(begins, length);
            let ask = match (self.rng.random_bool(read_share), self.rng.random_range(0..24)) {
                (true, 0) => Ask::Redis(RedisAsk::Dump(key)),
                (true, 1) => {
                    let fresh = Ask::Key(FIRST_FRESH_KEY + self.next(), Command::Incr);
                    let before = at.earlier_by(up_to(self.rng, LONGEST_BURST));
                    requests.push(self.plan(before, None, fresh));
                    Ask::Redis(self.scan())
                }
                (true, 2) => Ask::Redis(RedisAsk::GetMany(self.strings(|_| true))),
                (true, _) => Ask::Key(key, Command::Get),
                (false, 0..3) => Ask::Redis(self.transaction(key)),
                (false, 3) => {
                    let keys = self.strings(|key| key % 4 == 1).into_iter();
                    Ask::Redis(RedisAsk::SetMany(keys.map(|key| (key, self.value())).collect()))
                }
                (false, _) => Ask::Key(key, self.write(key)),
            };
            requests.push(self.plan(at, sole_node, ask));
        }
    }

    /// A burst of long values, and pipelines that read far more of them than a node may hold.
    fn add_long_values(&mut self, start: Time, requests: &mut Vec<Planned>) {
        let Scenario { storm, long_bytes, .. } = *self.scenario;
        let (begins, sole_node) = (self.within(start, storm / 2), self.node());
        for _ in 0..self.rng.random_range(2..=LONGEST_RUN_OF_VALUES) {
            let (mut value, key) = (self.value(), pick(self.rng, &Layout::LONG_KEYS));
            value.resize(pick(self.rng, &[long_bytes, long_bytes, long_bytes / 3]), b'.');
            let (at, node) = (self.within(begins, LONGEST_BURST / 4), self.rng.random::<bool>());
            let ask = Ask::Key(key, Command::Set(value));
            requests.push(self.plan(at, node.then_some(sole_node), ask));
        }
        for _ in 0..self.rng.random_range(1..=2) {
            let (at, node) = (self.within(begins, storm / 2), self.node());
            let session = self.rng.random_range(0..SESSIONS_PER_NODE);
            let mut send = |ask| requests.push(Planned { at, node, session, ask });
            if self.rng.random() {
                send(Ask::Redis(RedisAsk::Doze(up_to(self.rng, LONGEST_DOZE))));
            }
            for _ in 0..pick(self.rng, &[3, 10, 30]) {
                send(match self.rng.random_range(0..8) {
                    0 => Ask::Redis(RedisAsk::GetMany(Layout::LONG_KEYS[..2].to_vec())),
                    _ => Ask::Key(pick(self.rng, &Layout::LONG_KEYS), Command::Get),
                });
            }
        }
    }

    /// A key that expires, and reads of it from long before to long after.
    fn add_lease(&mut self, start: Time, requests: &mut Vec<Planned>) {
        let (lease, storm) = (self.next(), self.scenario.storm);
        let length = Duration::from_millis(up_to(self.rng, storm).as_millis() as u64 + 1);
        let length = pick(self.rng, &[length, length, LONG_LEASE]);
        let (set_at, in_transaction) = (self.within(start, storm / 2), self.rng.random());
        let ask = Ask::Redis(RedisAsk::Lease { lease, length, in_transaction });
        requests.push(self.plan(set_at, None, ask));
        for _ in 0..4 {
            let at = self.within(set_at, (start + storm) - set_at);
            requests.push(self.plan(at, None, Ask::Redis(RedisAsk::CheckLease(lease))));
        }
    }

    /// A client stops reading or leaves, while one of its requests is under way.
    fn add_quirk(&mut self, requests: &mut Vec<Planned>) {
        let Planned { at, node, session, .. } = requests[self.rng.random_range(0..requests.len())];
        let ask = match self.rng.random_range(0..3) {
            0 => RedisAsk::Doze(up_to(self.rng, LONGEST_DOZE / 3)),
            1 => RedisAsk::Finish,
            _ => RedisAsk::HangUp,
        };
        let at = at + up_to(self.rng, LONGEST_BURST / 8);
        requests.push(Planned { at, node, session, ask: Ask::Redis(ask) });
    }

    fn scan(&mut self) -> RedisAsk {
        // Each page takes a round trip, and a crowd writes many fresh keys.
        let few = if self.scenario.is_crowded { 100 } else { 1 + self.scenario.keys / 3 };
        pick(self.rng, &[None, Some(few), Some(1_000)]).map_or(RedisAsk::CountKeys, RedisAsk::Scan)
    }

    fn transaction(&mut self, key: u32) -> RedisAsk {
        let companions = self.scenario.redis.layout.companions(key);
        let mut commands = vec![(key, self.write(key))];
        for _ in 0..self.rng.random_range(0..3) {
            let key = pick(self.rng, &companions);
            commands.push((key, if self.rng.random() { Command::Get } else { self.write(key) }));
        }
        let watched = self.rng.random_bool(0.5).then(|| pick(self.rng, &companions));
        RedisAsk::Transaction { watched, commands }
    }

    /// A few of the keys that are strings and `fit`, with two more to fall back on.
    fn strings(&mut self, fit: impl Fn(u32) -> bool) -> Vec<u32> {
        let Scenario { keys, redis, .. } = self.scenario;
        let strings = (0..*keys).chain([41, 45]).filter(|key| !redis.layout.is_field(*key));
        strings.filter(|key| fit(*key)).choose_multiple(self.rng, 3)
    }

    fn plan(&mut self, at: Time, node: Option<NodeId>, ask: Ask) -> Planned {
        let session = self.rng.random_range(0..SESSIONS_PER_NODE);
        Planned { at, node: node.unwrap_or_else(|| self.node()), session, ask }
    }

    fn within(&mut self, start: Time, length: Duration) -> Time {
        start + length * self.rng.random_range(0..1024) / 1024
    }

    fn node(&mut self) -> NodeId {
        self.scenario.nodes().choose(self.rng).expect("a cluster has nodes")
    }

    fn key(&mut self) -> u32 {
        self.rng.random_range(0..self.scenario.keys)
    }

    fn value(&mut self) -> Vec<u8> {
        format!("v{};", self.next()).into_bytes()
    }

    fn next(&mut self) -> u32 {
        *self.serial += 1;
        *self.serial
    }
}
