//! The order of each key's writes, as its values reveal it.
//!
//! A list's versions rank by their length, and its last read shows where each append went. Of two
//! values that were set, the one that was read last ranks second.

use std::collections::{HashMap, HashSet};

use super::{Action, Command, Key, Operation, Reply};

pub(super) struct Inference(HashMap<(usize, Key), u64>);

/// What was read of one key.
#[derive(Default)]
struct Readings<'a> {
    is_list: bool,
    /// When the last read was called, and what it got.
    last: (u64, &'a [u8]),
    /// Of a key that is set.
    all: HashSet<&'a [u8]>,
    /// Of a list, its length up to the end of each element.
    ends: HashMap<&'a [u8], u64>,
}

impl Inference {
    pub fn new(history: &[Operation]) -> Self {
        let commands: Vec<_> = history.iter().map(Operation::commands).collect();
        let mut keys = HashMap::<Key, Readings<'_>>::new();
        for (key, command, _) in commands.iter().flatten() {
            keys.entry(*key).or_default().is_list |= matches!(command, Command::Append(_));
        }
        for (operation, commands) in history.iter().zip(&commands) {
            for (key, _, reply) in commands {
                if let Some(Reply::Value(Some(value))) = reply {
                    keys.entry(*key).or_default().add(operation.called_ns, value);
                }
            }
        }
        keys.values_mut().filter(|it| it.is_list).for_each(Readings::find_ends);

        let (mut ranks, mut latest) = (HashMap::new(), HashMap::new());
        for (place, (operation, commands)) in history.iter().zip(&commands).enumerate() {
            let previous = latest.insert(operation.session, place);
            let shows = |(key, command, _): &(Key, Command, _)| keys[key].show(command);
            if operation.reply().is_some() || commands.iter().any(shows) {
                // It found the keys that it watched as the read before it did.
                if let (Action::Transaction { watched, .. }, Some(read)) =
                    (&operation.action, previous)
                {
                    for &key in watched {
                        let seen = ranks.get(&(read, key)).copied();
                        ranks.extend(seen.map(|it| ((place, key), it)));
                    }
                }
                // A transaction ranks as its last command on the key does.
                for (key, command, reply) in commands {
                    ranks.extend(keys[key].rank(command, *reply).map(|it| ((place, *key), it)));
                }
            }
        }
        Self(ranks)
    }

    pub fn rank(&self, place: usize, key: Key) -> Option<u64> {
        self.0.get(&(place, key)).copied()
    }
}

impl<'a> Readings<'a> {
    fn add(&mut self, called_ns: u64, value: &'a [u8]) {
        self.last = self.last.max((called_ns, value));
        if !self.is_list {
            self.all.insert(value);
        }
    }

    fn find_ends(&mut self) {
        let mut end = 0;
        for element in self.last.1.split_inclusive(|byte| *byte == b';') {
            end += element.len() as u64;
            self.ends.entry(element).or_insert(end);
        }
    }

    /// Whether they show that the command ran.
    fn show(&self, command: &Command) -> bool {
        match command {
            Command::Append(element) => self.ends.contains_key(&element[..]),
            Command::Set(value) => self.all.contains(&value[..]),
            _ => false,
        }
    }

    fn rank(&self, command: &Command, reply: Option<&Reply>) -> Option<u64> {
        match (command, reply) {
            (Command::Append(_), Some(Reply::Integer(length))) => u64::try_from(*length).ok(),
            (Command::Append(element), None) => self.ends.get(&element[..]).copied(),
            (Command::Get, Some(Reply::Value(None))) => Some(0),
            (Command::Get, Some(Reply::Value(Some(list)))) if self.is_list => {
                Some(list.len() as u64)
            }
            (Command::Set(value), _) | (Command::Get, Some(Reply::Value(Some(value)))) => {
                Some(1 + u64::from(self.last.1 == value))
            }
            _ => None,
        }
    }
}
