//! What clients asked and were told.

pub type Key = u32;

/// The Redis commands of the same names, on one key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Command {
    Get,
    Set(Vec<u8>),
    Del,
    Incr,
    Append(Vec<u8>),
}

/// What takes effect at one instant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    On(Key, Command),
    GetMany(Vec<Key>),
    SetMany(Vec<(Key, Vec<u8>)>),
    /// `MSETNX`.
    SetManyIfMissing(Vec<(Key, Vec<u8>)>),
    DelMany(Vec<Key>),
    Exists(Vec<Key>),
    /// To another key.
    Rename(Key, Key),
    Watch(Vec<Key>),
    /// It may abort for no reason, and must if a watched key has been written since its session's
    /// previous operation.
    Transaction {
        watched: Vec<Key>,
        actions: Vec<Action>,
    },
    FlushAll,
    /// Lists the keys that exist, apart from these.
    Keys {
        except: Vec<Key>,
    },
    /// Reads every key.
    Backup,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    Ok,
    Value(Option<Vec<u8>>),
    Integer(i64),
    /// To `INCR`, when the value is not an integer or would overflow.
    NotAnInteger,
    /// To `RENAME`.
    NoSuchKey,
    /// To `MGET` and `EXEC`.
    Many(Vec<Reply>),
    /// To `EXEC`.
    Aborted,
    /// To `KEYS`, in order.
    Keys(Vec<Key>),
    /// A backup, in order of key.
    Contents(Vec<(Key, Vec<u8>)>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    Replied {
        at_ns: u64,
        reply: Reply,
    },
    /// The store promised that the request had no effect.
    NotApplied,
    /// The store said that it does not know, or said nothing.
    Unknown,
}

/// One request. Times come from one clock, and equal times count as concurrent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Operation {
    /// A connection. One that is made again is a new session.
    pub session: u64,
    pub action: Action,
    pub called_ns: u64,
    pub outcome: Outcome,
}

/// A key that an action depends on, and whether it may change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Use {
    pub key: Key,
    pub writes: bool,
}

impl Operation {
    pub fn reply(&self) -> Option<&Reply> {
        match &self.outcome {
            Outcome::Replied { reply, .. } => Some(reply),
            _ => None,
        }
    }

    /// Its commands on single keys, each with its own reply if it has one.
    pub fn commands(&self) -> Vec<(Key, Command, Option<&Reply>)> {
        let mut commands = Vec::new();
        self.action.add_commands(self.reply(), &mut commands);
        commands
    }
}

impl Action {
    /// A transaction that watches nothing.
    pub fn together(commands: impl IntoIterator<Item = (Key, Command)>) -> Self {
        let actions = commands.into_iter().map(|(key, command)| Self::On(key, command)).collect();
        Self::Transaction { watched: Vec::new(), actions }
    }

    /// Each of its keys once, in order. `all` are the keys that there are.
    pub fn uses(&self, all: &[Key]) -> Vec<Use> {
        let mut uses = Vec::new();
        self.visit(all, &mut |key, writes| uses.push(Use { key, writes }));
        uses.sort_unstable_by_key(|it| (it.key, !it.writes));
        uses.dedup_by_key(|it| it.key);
        uses
    }

    pub fn writes(&self) -> bool {
        *self == Self::FlushAll || self.uses(&[]).iter().any(|it| it.writes)
    }

    /// Its queued actions, or else itself.
    pub fn parts(&self) -> &[Self] {
        match self {
            Self::Transaction { actions, .. } => actions,
            _ => std::slice::from_ref(self),
        }
    }

    fn visit(&self, all: &[Key], visit: &mut impl FnMut(Key, bool)) {
        let mut each = |keys: &[Key], writes| keys.iter().for_each(|key| visit(*key, writes));
        match self {
            Self::On(key, command) => each(&[*key], *command != Command::Get),
            Self::GetMany(keys) | Self::Exists(keys) | Self::Watch(keys) => each(keys, false),
            Self::SetMany(pairs) | Self::SetManyIfMissing(pairs) => {
                pairs.iter().for_each(|(key, _)| visit(*key, true));
            }
            Self::DelMany(keys) => each(keys, true),
            Self::Rename(from, to) => each(&[*from, *to], true),
            Self::Transaction { watched, actions } => {
                each(watched, false);
                actions.iter().for_each(|action| action.visit(all, visit));
            }
            Self::FlushAll => each(all, true),
            Self::Keys { .. } | Self::Backup => each(all, false),
        }
    }

    fn add_commands<'a>(
        &self,
        reply: Option<&'a Reply>,
        out: &mut Vec<(Key, Command, Option<&'a Reply>)>,
    ) {
        let nth = |place: usize| match reply {
            Some(Reply::Many(replies)) => replies.get(place),
            _ => None,
        };
        match self {
            Self::On(key, command) => out.push((*key, command.clone(), reply)),
            Self::GetMany(keys) => {
                out.extend(keys.iter().enumerate().map(|(n, key)| (*key, Command::Get, nth(n))));
            }
            Self::SetMany(pairs) => {
                out.extend(pairs.iter().map(|it| (it.0, Command::Set(it.1.clone()), reply)));
            }
            Self::Transaction { actions, .. } => {
                actions.iter().enumerate().for_each(|(n, it)| it.add_commands(nth(n), out));
            }
            _ => {}
        }
    }
}

/// Those that a history names, in order.
pub fn all_keys(history: &[Operation]) -> Vec<Key> {
    let mut keys = Vec::new();
    history.iter().for_each(|it| it.action.visit(&[], &mut |key, _| keys.push(key)));
    keys.sort_unstable();
    keys.dedup();
    keys
}
