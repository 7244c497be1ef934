//! Who subscribes to what, and the delivery of messages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kcensus_codec::resp::{Version, Writer};

use super::Front;
use super::listening::Echo;
use super::session::{Session, SessionId};
use super::shared::Shared;
use crate::store::{Interest, MAX_KEY_BYTES, Space, glob};

/// What a subscription costs besides its name.
pub(super) const SUBSCRIPTION_BYTES: usize = 128;

/// One connection's, by [`Space`].
#[derive(Default)]
pub(super) struct Subscriptions {
    names: [BTreeSet<Arc<[u8]>>; 3],
    pub bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn of(&self, space: Space) -> &BTreeSet<Arc<[u8]>> {
        &self.names[space as usize]
    }
}

struct Subscribers {
    /// Before it, messages could have gaps.
    echo: Echo,
    sessions: BTreeSet<SessionId>,
}

/// All connections', by [`Space`].
#[derive(Default)]
pub(super) struct Channels([BTreeMap<Arc<[u8]>, Subscribers>; 3]);

impl Channels {
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeMap::is_empty)
    }

    pub fn names(&self, space: Space) -> impl ExactSizeIterator<Item = &[u8]> {
        self.0[space as usize].keys().map(|name| &**name)
    }

    pub fn subscribers(&self, space: Space, name: &[u8]) -> usize {
        self.0[space as usize].get(name).map_or(0, |it| it.sessions.len())
    }

    /// How often a message on this channel would be delivered.
    pub fn receivers(&self, space: Space, channel: &[u8]) -> usize {
        // One that is longer is refused, and would take long to match.
        let channel = &channel[..channel.len().min(MAX_KEY_BYTES)];
        self.reached(space, channel).map(|(_, it)| it.sessions.len()).sum()
    }

    /// Those of the channel itself, and then those of each pattern that matches it.
    fn reached(
        &self,
        space: Space,
        channel: &[u8],
    ) -> impl Iterator<Item = (Option<&[u8]>, &Subscribers)> {
        let patterns = self.0[Space::Pattern as usize].iter();
        let matching = (patterns.take_while(move |_| space == Space::Channel))
            .filter(move |(pattern, _)| glob::matches(pattern, channel));
        let own = self.0[space as usize].get(channel).map(|it| (None, it));
        own.into_iter().chain(matching.map(|(pattern, it)| (Some(&**pattern), it)))
    }
}

impl Session {
    pub fn subscribe(&mut self, space: Space, name: &[u8], shared: &mut Shared) {
        let (own, name) = (&mut self.subscriptions, Arc::<[u8]>::from(name));
        if own.names[space as usize].insert(name.clone()) {
            own.bytes += name.len() + SUBSCRIPTION_BYTES;
            let place = shared.channels.0[space as usize].entry(name);
            let subscribers = place.or_insert_with_key(|name| Subscribers {
                echo: shared.listening.add(Interest::Messages { space, name }),
                sessions: BTreeSet::new(),
            });
            subscribers.sessions.insert(self.id);
        }
    }

    pub fn unsubscribe(&mut self, space: Space, name: &[u8], shared: &mut Shared) {
        let (own, all) = (&mut self.subscriptions, &mut shared.channels.0[space as usize]);
        if own.names[space as usize].remove(name) {
            own.bytes -= name.len() + SUBSCRIPTION_BYTES;
            let sessions = &mut all.get_mut(name).expect("it was subscribed").sessions;
            sessions.remove(&self.id);
            if sessions.is_empty() {
                all.remove(name);
                shared.listening.remove(Interest::Messages { space, name });
            }
        }
    }

    pub fn unsubscribe_from_all(&mut self, shared: &mut Shared) {
        for space in [Space::Channel, Space::Pattern, Space::Sharded] {
            while let Some(name) = self.subscriptions.of(space).first().cloned() {
                self.unsubscribe(space, &name, shared);
            }
        }
    }

    /// In RESP2 a message looks like a reply, so a subscriber may do little else.
    #[inline]
    pub fn only_listens(&self) -> bool {
        !self.subscriptions.is_empty() && self.identity.version == Version::Resp2
    }
}

impl Front {
    pub(super) fn deliver(&mut self, space: Space, channel: &[u8], payload: &[u8]) {
        let Shared { channels, listening, .. } = &self.shared;
        let reached = channels.reached(space, channel).filter(|it| listening.has_heard(it.1.echo));
        let reached: Vec<(Option<Box<[u8]>>, Vec<_>)> = reached
            .map(|(pattern, it)| (pattern.map(Box::from), it.sessions.iter().copied().collect()))
            .collect();
        for (pattern, sessions) in reached {
            let kind: &[u8] = match (space, &pattern) {
                (Space::Sharded, _) => b"smessage",
                (_, Some(_)) => b"pmessage",
                (_, None) => b"message",
            };
            let words = [Some(kind), pattern.as_deref(), Some(channel), Some(payload)];
            let mut by_version = [Vec::new(), Vec::new()];
            for id in sessions {
                let session = &mut self.sessions[id.index()];
                let message = &mut by_version[session.identity.version as usize];
                if message.is_empty() {
                    let mut writer = Writer::new(message, session.identity.version);
                    writer.push(words.iter().flatten().count());
                    words.iter().flatten().for_each(|word| writer.bulk(word));
                }
                session.deliver(message, &mut self.shared);
                self.settle(id);
            }
        }
    }

    /// Hangs up on them after what they were sent. An error there would be taken for the reply to a command.
    pub(super) fn drop_subscribers(&mut self) {
        let all = self.shared.channels.0.iter().flat_map(BTreeMap::values);
        for id in all.flat_map(|it| &it.sessions).copied().collect::<BTreeSet<_>>() {
            self.shared.counters.subscribers_dropped += 1;
            self.sessions[id.index()].stop();
            self.settle(id);
        }
    }
}
