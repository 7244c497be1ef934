//! One Redis server.

use std::collections::{BTreeMap, HashMap};

use super::{Action, Command, Key, Operation, Reply};

#[derive(Clone)]
pub(super) struct Model<'a> {
    history: &'a [Operation],
    /// For each operation, the place of its session's previous one.
    previous: Vec<Option<usize>>,
    /// For each operation, how many writes there had been when it was done.
    done_at: Vec<Option<u64>>,
    values: BTreeMap<Key, Vec<u8>>,
    writes: u64,
    /// Which of them was each key's last.
    written_at: HashMap<Key, u64>,
}

impl<'a> Model<'a> {
    pub fn new(history: &'a [Operation]) -> Self {
        let mut last = HashMap::new();
        let previous = history.iter().enumerate().map(|(place, it)| last.insert(it.session, place));
        Self {
            history,
            previous: previous.collect(),
            done_at: vec![None; history.len()],
            values: BTreeMap::new(),
            writes: 0,
            written_at: HashMap::new(),
        }
    }

    pub fn run(&mut self, place: usize) -> Reply {
        let watched_at = self.previous[place].and_then(|previous| self.done_at[previous]);
        let is_spoiled = |key| watched_at.is_some_and(|at| self.written_at.get(key) > Some(&at));
        let reply = match &self.history[place].action {
            Action::Transaction { watched, .. } if watched.iter().any(is_spoiled) => Reply::Aborted,
            action => self.apply(action),
        };
        self.done_at[place] = Some(self.writes);
        reply
    }

    fn apply(&mut self, action: &Action) -> Reply {
        let exists = |key: &Key| self.values.contains_key(key);
        match action {
            Action::On(key, command) => self.command(*key, command),
            Action::GetMany(keys) => {
                Reply::Many(keys.iter().map(|key| self.command(*key, &Command::Get)).collect())
            }
            Action::SetMany(pairs) => {
                pairs.iter().for_each(|(key, value)| self.put(*key, value.clone()));
                Reply::Ok
            }
            Action::SetManyIfMissing(pairs) if pairs.iter().any(|(key, _)| exists(key)) => {
                Reply::Integer(0)
            }
            Action::SetManyIfMissing(pairs) => {
                pairs.iter().for_each(|(key, value)| self.put(*key, value.clone()));
                Reply::Integer(1)
            }
            Action::DelMany(keys) => {
                Reply::Integer(keys.iter().filter_map(|key| self.take(*key)).count() as i64)
            }
            Action::Exists(keys) => {
                Reply::Integer(keys.iter().filter(|key| exists(key)).count() as i64)
            }
            Action::Rename(from, to) => self.take(*from).map_or(Reply::NoSuchKey, |value| {
                self.put(*to, value);
                Reply::Ok
            }),
            Action::Watch(_) => Reply::Ok,
            Action::Transaction { actions, .. } => {
                Reply::Many(actions.iter().map(|action| self.apply(action)).collect())
            }
            Action::FlushAll => {
                std::mem::take(&mut self.values).into_keys().for_each(|key| self.touch(key));
                Reply::Ok
            }
            Action::Keys { except } => {
                Reply::Keys(self.values.keys().filter(|it| !except.contains(it)).copied().collect())
            }
            Action::Backup => Reply::Contents(self.values.clone().into_iter().collect()),
        }
    }

    fn command(&mut self, key: Key, command: &Command) -> Reply {
        let mut value = self.values.remove(&key);
        let reply = command.apply(&mut value);
        self.values.extend(value.map(|value| (key, value)));
        match (command, &reply) {
            (Command::Get, _) | (Command::Del, Reply::Integer(0)) | (_, Reply::NotAnInteger) => {}
            _ => self.touch(key),
        }
        reply
    }

    fn put(&mut self, key: Key, value: Vec<u8>) {
        self.values.insert(key, value);
        self.touch(key);
    }

    fn take(&mut self, key: Key) -> Option<Vec<u8>> {
        self.values.remove(&key).inspect(|_| self.touch(key))
    }

    fn touch(&mut self, key: Key) {
        self.writes += 1;
        self.written_at.insert(key, self.writes);
    }
}

impl Command {
    /// Runs the command on a key's value.
    pub fn apply(&self, value: &mut Option<Vec<u8>>) -> Reply {
        match self {
            Self::Get => Reply::Value(value.clone()),
            Self::Set(bytes) => {
                *value = Some(bytes.clone());
                Reply::Ok
            }
            Self::Del => Reply::Integer(value.take().is_some().into()),
            Self::Incr => match incremented(value.as_deref().unwrap_or(b"0")) {
                Some(number) => {
                    *value = Some(number.to_string().into_bytes());
                    Reply::Integer(number)
                }
                None => Reply::NotAnInteger,
            },
            Self::Append(bytes) => {
                let value = value.get_or_insert_default();
                value.extend_from_slice(bytes);
                Reply::Integer(value.len() as i64)
            }
        }
    }
}

/// Redis takes only an integer's shortest spelling.
fn incremented(digits: &[u8]) -> Option<i64> {
    let number: i64 = str::from_utf8(digits).ok()?.parse().ok()?;
    (number.to_string().as_bytes() == digits).then_some(number)?.checked_add(1)
}
