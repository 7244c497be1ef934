//! The requests of a run. They come in bursts, so that they collide and faults find them in flight.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::Rng;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use super::Ask;
use super::menu::Menu;
use super::redis::Layout;
use super::scenario::{Scenario, pick, up_to};
use super::world::RedisAsk;
use crate::check::{Action, Command, Key};

const SESSIONS_PER_NODE: u32 = 3;
/// A backup has a connection to itself.
const BACKUP_SESSION: u32 = SESSIONS_PER_NODE;
const LONGEST_BURST: Duration = Duration::from_millis(200);
const LONGEST_DOZE: Duration = Duration::from_millis(3_000);
/// How many times as large a crowded run's bursts are.
pub const CROWDING: usize = 25;
/// The most long values that a burst writes.
pub const LONGEST_RUN_OF_VALUES: usize = 8;
/// Far beyond a run's end, and less than a wall clock can be wrong by.
const LONG_LEASE: Duration = Duration::from_secs(1_800);
/// Keys from here on are written once, so that scans have news to miss.
const FIRST_FRESH_KEY: Key = 1_000;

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
        for _ in 0..self.rng.random_range(3..13) {
            let begins = self.within(start, scenario.storm);
            self.add_burst(begins, read_share, &mut requests);
        }
        // One region's own hot counter.
        if self.rng.random_bool(0.1) {
            let (node, ask) = (self.node(), Ask::Key(scenario.keys, Command::Incr));
            let sessions = pick(self.rng, &[1, SESSIONS_PER_NODE]);
            let at = |step| start + scenario.storm * step / 100;
            let plan =
                |step| Planned { at: at(step), node, session: step % sessions, ask: ask.clone() };
            requests.extend((0..100).map(plan));
        }
        if self.rng.random_bool(0.2) {
            self.add_stream(start, &mut requests);
        }
        if scenario.long_bytes > 0 {
            self.add_long_values(start, &mut requests);
        }
        for _ in 0..pick(self.rng, &[0, 0, 1, 3]) {
            self.add_lease(start, &mut requests);
        }
        if self.rng.random_bool(0.3) {
            self.add_commands_on_all_keys(&mut requests);
        }
        for _ in 0..pick(self.rng, &[0, 0, 2, 6]) {
            self.add_quirk(&mut requests);
        }
        requests
    }

    /// Draws commands on any of the run's keys.
    pub fn menu(&mut self) -> Menu<'_> {
        Menu::new(self.rng, self.scenario, self.serial)
    }

    /// Commands and pipelines that keep to a few hot keys, or do not.
    fn add_burst(&mut self, begins: Time, read_share: f64, requests: &mut Vec<Planned>) {
        let length = up_to(self.rng, LONGEST_BURST);
        let hot: Vec<_> = (0..pick(self.rng, &[1, 2, 3])).map(|_| self.menu().key()).collect();
        let hot_share = pick(self.rng, &[0.0, 0.7, 1.0]);
        let sole_node = self.rng.random_bool(0.2).then(|| self.node());
        let pipeline_share = pick(self.rng, &[0.0, 0.2, 0.6]);
        let crowding = if self.scenario.is_crowded { CROWDING } else { 1 };
        let mut left = pick(self.rng, &[1, 2, 3, 4, 4, 6, 8, 12]) * crowding;
        while left > 0 {
            let at = self.within(begins, length);
            if self.rng.random_bool(read_share / 24.0) {
                self.add_scan(at, sole_node, requests);
            }
            let (depth, read_share) = match self.rng.random_bool(pipeline_share) {
                true => (self.rng.random_range(2..=4), pick(self.rng, &[0.0, 0.5, 1.0])),
                false => (1, read_share),
            };
            let (node, session) = (sole_node.unwrap_or_else(|| self.node()), self.session());
            let mut menu = self.menu().favouring(&hot, hot_share);
            let plan = |_| Planned { at, node, session, ask: menu.draw(read_share).into() };
            requests.extend((0..depth).map(plan));
            left = left.saturating_sub(depth);
        }
    }

    /// One connection writes key after key without awaiting a reply, while others read two of them.
    fn add_stream(&mut self, start: Time, requests: &mut Vec<Planned>) {
        let mut at = self.within(start, self.scenario.storm / 2);
        let (node, session) = (self.node(), self.session());
        let (gap, fresh_share) = (self.scenario.storm / 64, pick(self.rng, &[0.0, 0.8, 1.0]));
        let (gap, mut previous) = (up_to(self.rng, gap), self.menu().key());
        for _ in 0..pick(self.rng, &[6, 12, 24]) {
            let is_fresh = self.rng.random_bool(fresh_share);
            let key = if is_fresh { self.fresh_key() } else { self.menu().key() };
            requests.push(Planned {
                at,
                node,
                session,
                ask: Ask::Key(key, self.menu().write(key)),
            });
            if self.rng.random_bool(0.2) {
                let at = at + up_to(self.rng, LONGEST_BURST);
                let (node, session) = (self.node(), self.session());
                let read = |key| Planned { at, node, session, ask: Ask::Key(key, Command::Get) };
                requests.extend([key, previous].map(read));
            }
            (at, previous) = (at + gap, key);
        }
    }

    /// A scan, shortly after a write of a fresh key.
    fn add_scan(&mut self, at: Time, node: Option<NodeId>, requests: &mut Vec<Planned>) {
        let fresh = Ask::Key(self.fresh_key(), Command::Incr);
        let before = at.earlier_by(up_to(self.rng, LONGEST_BURST));
        requests.push(self.plan(before, None, fresh));
        // Each page takes a round trip, and a crowd writes many fresh keys.
        let few = if self.scenario.is_crowded { 100 } else { 4 + self.scenario.keys / 3 };
        let count = pick(self.rng, &[None, Some(few), Some(1_000)]);
        let ask = Ask::Redis(count.map_or(RedisAsk::CountKeys, RedisAsk::Scan));
        requests.push(self.plan(at, node, ask));
    }

    /// Each comes in the midst of other requests, and some right behind one on its connection.
    fn add_commands_on_all_keys(&mut self, requests: &mut Vec<Planned>) {
        for _ in 0..self.rng.random_range(1..=3) {
            let ask = match self.rng.random_range(0..3) {
                0 => Ask::FlushAll,
                1 => Ask::Backup,
                _ => Action::Keys { except: self.scenario.redis.layout.fields() }.into(),
            };
            let Planned { at, node, session, .. } = *self.any_of(requests);
            let later = at + up_to(self.rng, LONGEST_BURST);
            requests.push(match ask {
                Ask::Backup => Planned { session: BACKUP_SESSION, ..self.plan(later, None, ask) },
                _ if self.rng.random_bool(0.3) => Planned { at, node, session, ask },
                _ => self.plan(later, None, ask),
            });
        }
    }

    /// A burst of long values, and pipelines that read far more of them than a node may hold.
    fn add_long_values(&mut self, start: Time, requests: &mut Vec<Planned>) {
        let Scenario { storm, long_bytes, .. } = *self.scenario;
        let (begins, sole_node) = (self.within(start, storm / 2), self.node());
        for _ in 0..self.rng.random_range(2..=LONGEST_RUN_OF_VALUES) {
            let (mut value, key) = (self.menu().value(), pick(self.rng, &Layout::LONG_KEYS));
            value.resize(pick(self.rng, &[long_bytes, long_bytes, long_bytes / 3]), b'.');
            let (at, node) = (self.within(begins, LONGEST_BURST / 4), self.rng.random::<bool>());
            let ask = Ask::Key(key, Command::Set(value));
            requests.push(self.plan(at, node.then_some(sole_node), ask));
        }
        for _ in 0..self.rng.random_range(1..=2) {
            let (at, node, session) = (self.within(begins, storm / 2), self.node(), self.session());
            let mut send = |ask| requests.push(Planned { at, node, session, ask });
            if self.rng.random() {
                send(Ask::Redis(RedisAsk::Doze(up_to(self.rng, LONGEST_DOZE))));
            }
            for _ in 0..pick(self.rng, &[3, 10, 30]) {
                send(match self.rng.random_range(0..8) {
                    0 => Action::GetMany(Layout::LONG_KEYS[..2].to_vec()).into(),
                    _ => Ask::Key(pick(self.rng, &Layout::LONG_KEYS), Command::Get),
                });
            }
        }
    }

    /// A key that expires, and reads of it from long before to long after.
    fn add_lease(&mut self, start: Time, requests: &mut Vec<Planned>) {
        let (lease, storm) = (self.menu().next(), self.scenario.storm);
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
        let Planned { at, node, session, .. } = *self.any_of(requests);
        let ask = match self.rng.random_range(0..3) {
            0 => RedisAsk::Doze(up_to(self.rng, LONGEST_DOZE / 3)),
            1 => RedisAsk::Finish,
            _ => RedisAsk::HangUp,
        };
        let at = at + up_to(self.rng, LONGEST_BURST / 8);
        requests.push(Planned { at, node, session, ask: Ask::Redis(ask) });
    }

    fn plan(&mut self, at: Time, node: Option<NodeId>, ask: Ask) -> Planned {
        Planned { at, node: node.unwrap_or_else(|| self.node()), session: self.session(), ask }
    }

    fn any_of<'a>(&mut self, requests: &'a [Planned]) -> &'a Planned {
        &requests[self.rng.random_range(0..requests.len())]
    }

    fn within(&mut self, start: Time, length: Duration) -> Time {
        start + length * self.rng.random_range(0..1024) / 1024
    }

    fn node(&mut self) -> NodeId {
        self.scenario.nodes().choose(self.rng).expect("a cluster has nodes")
    }

    fn session(&mut self) -> u32 {
        self.rng.random_range(0..SESSIONS_PER_NODE)
    }

    fn fresh_key(&mut self) -> Key {
        FIRST_FRESH_KEY + self.menu().next()
    }
}
