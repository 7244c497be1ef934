//! Keyspace notifications. Which are on is kept in the hidden database, so it holds for every node.

use std::fmt;

use super::Space;
use crate::store::Store;
use crate::store::encoding::Operand;
use crate::store::error::Refusal;
use crate::store::state::{Editor, View};

pub(super) const CHANNEL_PREFIX: &[u8] = b"__key";
const HIDDEN_NAME: &[u8] = b"config:notify-keyspace-events";

/// The letter of each bit of [`Notifications`]. `A` stands for the first ten.
const LETTERS: &str = "g$lshzxetdnKEm";
const ALL: u64 = (1 << 10) - 1;
const KEYSPACE: u64 = 1 << 11;
const KEYEVENT: u64 = 1 << 12;

/// Redis's classes of keyspace events, each with the number of its bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Topic {
    Generic = 0,
    String = 1,
    List = 2,
    Set = 3,
    Hash = 4,
    SortedSet = 5,
    Expired = 6,
    Stream = 8,
    New = 10,
}

/// The value of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Notifications(u64);

impl Notifications {
    pub fn parse(letters: &[u8]) -> Option<Self> {
        let bits = |letter: &u8| match letter {
            b'A' => Some(ALL),
            _ => LETTERS.bytes().position(|known| known == *letter).map(|bit| 1 << bit),
        };
        letters.iter().try_fold(0, |all, letter| Some(all | bits(letter)?)).map(Self)
    }

    pub(in crate::store) fn of(view: &View<'_>) -> Self {
        Self::saved(view.hidden(HIDDEN_NAME))
    }

    pub(in crate::store) fn set(self, editor: &mut Editor<'_>) -> Result<(), Refusal> {
        let mut saved = Vec::new();
        self.write(&mut saved);
        editor.set_hidden(HIDDEN_NAME, (self.0 != 0).then_some(&saved))
    }

    fn saved(bytes: Option<&[u8]>) -> Self {
        bytes.and_then(|mut bytes| Self::read(&mut bytes)).unwrap_or_default()
    }

    fn has(self, topic: Topic) -> bool {
        self.0 & 1 << topic as u8 != 0 && self.0 & (KEYSPACE | KEYEVENT) != 0
    }
}

impl fmt::Display for Notifications {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, rest) = if self.0 & ALL == ALL { ("A", self.0 & !ALL) } else { ("", self.0) };
        let letters = LETTERS.char_indices().filter(|(bit, _)| rest & 1 << bit != 0);
        write!(formatter, "{all}{}", letters.map(|it| it.1).collect::<String>())
    }
}

impl Operand<'_> for Notifications {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        u64::read(input).map(Self)
    }
}

impl Store {
    /// Those that are on, if anybody may hear them.
    #[inline]
    fn notifications(&self) -> Notifications {
        let is_heard = !self.audience.is_empty() && self.audience.may_hear_keyspace();
        let saved = is_heard.then(|| self.ledger.hidden.get(HIDDEN_NAME)).flatten();
        Notifications::saved(saved.map(|value| &**value))
    }

    /// Whether a write to this key makes any event.
    #[inline]
    pub(in crate::store) fn is_followed(&self, key: &[u8]) -> bool {
        !self.audience.is_empty()
            && (self.audience.waiting_for(key).is_some() || self.notifications().0 != 0)
    }
}

impl Editor<'_> {
    /// Says that a command did this to a key, under Redis's name for the event.
    #[inline]
    pub fn note(&mut self, topic: Topic, event: &'static str, key: &[u8]) {
        let notifications = self.store.notifications();
        if notifications.0 != 0 {
            self.notify(notifications, topic, event, key);
        }
    }

    #[inline]
    pub fn tells_of_new_keys(&self) -> bool {
        self.store.notifications().has(Topic::New)
    }

    /// If a command's key does not exist yet, its next event that finds it there tells of its creation first.
    pub fn expect_new(&mut self, key: &[u8]) {
        if self.get(key).is_none() {
            self.store.audience.unborn.insert(key.into());
        } else {
            self.store.audience.unborn.remove(key);
        }
    }

    #[cold]
    fn notify(&mut self, notifications: Notifications, topic: Topic, event: &str, key: &[u8]) {
        if self.store.audience.unborn.contains(key) && self.get(key).is_some() {
            self.store.audience.unborn.remove(key);
            self.notify(notifications, Topic::New, "new", key);
        }
        let (database, event) = (self.database.number(), event.as_bytes());
        for (bit, kind, name, payload) in
            [(KEYSPACE, "keyspace", key, event), (KEYEVENT, "keyevent", event, key)]
        {
            if notifications.has(topic) && notifications.0 & bit != 0 {
                let channel = [format!("__{kind}@{database}__:").as_bytes(), name].concat();
                self.store.audience.publish(Space::Channel, &channel, payload);
            }
        }
    }
}
