//! What the clients ask, so that the values reveal the order. Each round has keys of its own.
//!
//! All clients append to a few lists, and move on to new ones together. They also race to set pairs
//! of keys, two to each pair, and set single keys that nobody else does. They read the newest of each.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rand::Rng;

use crate::check::{Action, Command, Key};

const LISTS: u32 = 4;
/// How many values a set of lists lasts for. That keeps them short, and has keys heat up and cool.
const VALUES_PER_LISTS: u32 = 200;
const PIPELINE_MAX: usize = 4;
/// A transaction that watches is two operations.
pub(super) const OPERATIONS_IN_FLIGHT_MAX: usize = 2 * PIPELINE_MAX;

/// What all the clients of a round have used up.
#[derive(Default)]
pub(super) struct Counts {
    values: AtomicU32,
    races: AtomicU32,
    singles: AtomicU32,
}

/// One client's commands.
pub(super) struct Requests<'a, R> {
    pub(super) counts: &'a Counts,
    pub(super) random: R,
}

fn list(number: u32) -> Key {
    4 * number
}

fn single(number: u32) -> Key {
    4 * number + 1
}

fn pair(number: u32) -> [Key; 2] {
    [4 * number + 2, 4 * number + 3]
}

impl<R: Rng> Requests<'_, R> {
    /// Of reads, of writes, or of both.
    pub(super) fn pipeline(&mut self) -> Vec<Action> {
        let read_share = [0.0, 0.4, 0.4, 1.0][self.random.random_range(0..4)];
        let depth = self.random.random_range(1..=PIPELINE_MAX);
        let draw = |_| if self.random.random_bool(read_share) { self.read() } else { self.write() };
        (0..depth).map(draw).collect()
    }

    fn read(&mut self) -> Action {
        match self.random.random_range(0..6) {
            0 => Action::GetMany(vec![self.list(), self.list()]),
            1 => {
                Action::GetMany(pair(self.counts.races.load(Relaxed).saturating_sub(1) / 2).into())
            }
            2 => Action::GetMany(vec![self.recent_single(), self.recent_single()]),
            3 => Action::On(self.recent_single(), Command::Get),
            _ => Action::On(self.list(), Command::Get),
        }
    }

    fn write(&mut self) -> Action {
        match self.random.random_range(0..8) {
            0 | 1 => self.transaction(),
            2 => {
                let keys = pair(self.counts.races.fetch_add(1, Relaxed) / 2);
                Action::SetMany(keys.map(|key| (key, self.value())).into())
            }
            3 | 4 => self.append(),
            _ => {
                let key = single(self.counts.singles.fetch_add(1, Relaxed));
                Action::On(key, Command::Set(self.value()))
            }
        }
    }

    fn transaction(&mut self) -> Action {
        let read = self.list();
        let watched = Vec::from_iter(self.random.random_ratio(1, 3).then_some(read));
        let actions = vec![Action::On(read, Command::Get), self.append(), self.append()];
        Action::Transaction { watched, actions }
    }

    fn append(&mut self) -> Action {
        Action::On(self.list(), Command::Append(self.value()))
    }

    fn list(&mut self) -> Key {
        let first = self.counts.values.load(Relaxed) / VALUES_PER_LISTS * LISTS;
        list(first + self.random.random_range(0..LISTS))
    }

    fn recent_single(&mut self) -> Key {
        single(self.counts.singles.load(Relaxed).saturating_sub(self.random.random_range(1..8)))
    }

    fn value(&mut self) -> Vec<u8> {
        format!("v{};", self.counts.values.fetch_add(1, Relaxed)).into_bytes()
    }
}
