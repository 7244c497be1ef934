//! The commands that a load is drawn from.
//!
//! By its remainder of four, a key is a list (0 and 3), a register (1) or a counter (2).

use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::scenario::{Scenario, pick};
use crate::check::{Action, Command, Key};

/// Registers that are strings, whatever the run's other keys are.
const SPARE_REGISTERS: [Key; 2] = [41, 45];

pub struct Menu<'a> {
    rng: &'a mut ChaCha8Rng,
    scenario: &'a Scenario,
    serial: &'a mut u32,
    hot: Vec<Key>,
    hot_share: f64,
}

impl<'a> Menu<'a> {
    pub fn new(rng: &'a mut ChaCha8Rng, scenario: &'a Scenario, serial: &'a mut u32) -> Self {
        Self { rng, scenario, serial, hot: Vec::new(), hot_share: 0.0 }
    }

    pub fn favouring(self, hot: &[Key], hot_share: f64) -> Self {
        Self { hot: hot.to_vec(), hot_share, ..self }
    }

    pub fn draw(&mut self, read_share: f64) -> Action {
        let reads = self.rng.random_bool(read_share);
        match self.rng.random_bool(if reads { 0.05 } else { 0.2 }) {
            true => self.transaction(reads),
            false => self.command(reads),
        }
    }

    pub fn write(&mut self, key: Key) -> Command {
        let is_field = self.scenario.redis.layout.is_field(key);
        match (key % 4, self.rng.random_range(0..8)) {
            (1, 0) => Command::Del,
            (1, choice) if choice < 4 || is_field => Command::Set(self.value()),
            (2, _) => Command::Incr,
            _ => Command::Append(self.value()),
        }
    }

    pub fn key(&mut self) -> Key {
        let hot = self.hot.choose(self.rng).filter(|_| self.rng.random_bool(self.hot_share));
        hot.copied().unwrap_or_else(|| self.rng.random_range(0..self.scenario.keys))
    }

    pub fn value(&mut self) -> Vec<u8> {
        format!("v{};", self.next()).into_bytes()
    }

    pub fn next(&mut self) -> u32 {
        *self.serial += 1;
        *self.serial
    }

    fn command(&mut self, reads: bool) -> Action {
        let key = self.key();
        match (reads, self.rng.random_range(0..20)) {
            (true, 0..6) => Action::GetMany(self.strings()),
            (true, 6) => Action::Exists(self.strings()),
            (true, _) => Action::On(key, Command::Get),
            (false, 0..2) => Action::SetMany(self.pairs()),
            (false, 2) => Action::SetManyIfMissing(self.pairs()),
            (false, 3) => Action::DelMany(self.registers()),
            (false, 4) => {
                let keys = self.registers();
                Action::Rename(keys[0], keys[1])
            }
            (false, _) => Action::On(key, self.write(key)),
        }
    }

    fn transaction(&mut self, only_reads: bool) -> Action {
        let mut actions = vec![self.command(only_reads)];
        for _ in 0..self.rng.random_range(0..3) {
            let reads = only_reads || self.rng.random_bool(0.3);
            actions.push(self.command(reads));
        }
        let watched = (0..pick(self.rng, &[0, 0, 0, 1, 1, 2])).map(|_| self.key()).collect();
        Action::Transaction { watched, actions }
    }

    /// Two or three, of which some may be the same.
    fn strings(&mut self) -> Vec<Key> {
        let mut keys = self.registers();
        for key in &mut keys {
            let other = self.key();
            if !self.scenario.redis.layout.is_field(other) && self.rng.random_bool(0.7) {
                *key = other;
            }
        }
        keys
    }

    /// Two or three different ones that are strings.
    fn registers(&mut self) -> Vec<Key> {
        let (Scenario { keys, redis, .. }, count) = (self.scenario, self.rng.random_range(2..=3));
        let strings = (1..*keys).step_by(4).filter(|key| !redis.layout.is_field(*key));
        let mut keys = strings.chain(SPARE_REGISTERS).choose_multiple(self.rng, count);
        keys.shuffle(self.rng);
        keys
    }

    fn pairs(&mut self) -> Vec<(Key, Vec<u8>)> {
        self.registers().into_iter().map(|key| (key, self.value())).collect()
    }
}
