//! The waiters of a node, in one line for each thing that is wanted of a key, and whose turn it is.
//!
//! No wake-up is lost, by this rule: while a line has sleepers and its key could serve them, its supply is above
//! zero or news of it is on the way. The store tells of every write to the key from before any try is made. A try
//! that finds nothing clears the supply only if no news came meanwhile. Where news may have been missed, the
//! supply is taken to be at least one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::front::listening::{Echo, Listening};
use crate::front::session::SessionId;
use crate::store::{Demand, Interest, Operand};

/// Names a line. It is an encoded [`Interest`].
pub(super) type Want = Arc<[u8]>;

#[derive(Default)]
struct Line {
    members: usize,
    /// By their numbers, which are in order of arrival.
    sleepers: BTreeMap<u64, SessionId>,
    /// How many elements the key had at the latest news, and how many the waiters that were woken may take.
    supply: u64,
    claimed: u64,
    news_at: u64,
    is_listed: bool,
    /// Whether anybody has joined since it was last tidied.
    is_used: bool,
}

#[derive(Default)]
pub(in crate::front) struct Lines {
    lines: BTreeMap<Want, Line>,
    /// Those in which it may be somebody's turn.
    listed: VecDeque<Want>,
    /// Those of which no news need come yet.
    unconfirmed: VecDeque<(Echo, Want)>,
    /// Counts all news.
    clock: u64,
}

/// What the store tells.
impl Lines {
    pub fn hear(&mut self, want: &[u8], supply: u64) {
        self.clock += 1;
        if let Some(line) = self.lines.get_mut(want) {
            (line.supply, line.news_at) = (supply, self.clock);
            list(&mut self.listed, want, line);
        }
    }

    pub fn doubt_all(&mut self) {
        self.lines.keys().cloned().collect::<Vec<_>>().iter().for_each(|want| self.doubt(want));
    }

    pub fn confirm(&mut self, echo: Echo) {
        while let Some((_, want)) = self.unconfirmed.pop_front_if(|it| it.0 <= echo) {
            self.doubt(&want);
        }
    }

    /// Makes every line's wish again, after news was lost.
    pub fn renew(&mut self, listening: &mut Listening) {
        for want in self.lines.keys().cloned().collect::<Vec<_>>() {
            if self.wish(&want, listening) {
                self.doubt(&want);
            }
        }
    }

    /// Drops the lines that have been empty for a while.
    pub fn tidy(&mut self, listening: &mut Listening) {
        let is_idle = |line: &mut Line| !std::mem::take(&mut line.is_used) && line.members == 0;
        for (want, _) in self.lines.extract_if(.., |_, line| is_idle(line)) {
            listening.remove(interest(&want));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn has_listed(&self) -> bool {
        !self.listed.is_empty()
    }

    pub(super) fn doubt(&mut self, want: &[u8]) {
        self.hear(want, self.lines.get(want).map_or(0, |line| line.supply).max(1));
    }

    /// Returns whether it holds as soon as it is sent.
    fn wish(&mut self, want: &Want, listening: &mut Listening) -> bool {
        let echo = listening.add(interest(want));
        self.unconfirmed.extend((!listening.has_heard(echo)).then(|| (echo, want.clone())));
        listening.has_heard(echo)
    }
}

/// What waiters do.
impl Lines {
    pub(super) fn clock(&self) -> u64 {
        self.clock
    }

    pub(super) fn join(&mut self, interest: Interest<'_>, listening: &mut Listening) -> Want {
        let mut bytes = Vec::new();
        interest.write(&mut bytes);
        let want = Want::from(bytes);
        if !self.lines.contains_key(&want) {
            self.wish(&want, listening);
        }
        let line = self.lines.entry(want.clone()).or_default();
        (line.members, line.is_used) = (line.members + 1, true);
        want
    }

    /// A worker soon comes back for more, so its line is kept. A reader comes back with another id.
    pub(super) fn leave(&mut self, want: &[u8], listening: &mut Listening) {
        let (line, interest) = (self.line(want), interest(want));
        line.members -= 1;
        if line.members == 0
            && matches!(interest, Interest::Supply { demand: Demand::After { .. }, .. })
        {
            self.lines.remove(want);
            listening.remove(interest);
        }
    }

    /// Whether a newcomer could take an element that is due to an earlier waiter.
    pub(super) fn is_contested(&mut self, want: &[u8]) -> bool {
        let line = self.line(want);
        !line.sleepers.is_empty() || line.claimed >= line.supply.max(1)
    }

    pub(super) fn has_supply(&mut self, want: &[u8]) -> bool {
        self.line(want).supply > 0
    }

    /// Notes that a try, which was sent at that time on the [`Self::clock`], found nothing.
    pub(super) fn miss(&mut self, want: &[u8], sent_at: u64) {
        let line = self.line(want);
        if line.news_at <= sent_at {
            line.supply = 0;
        }
    }

    pub(super) fn lie_down(&mut self, want: &[u8], number: u64, id: SessionId) {
        self.change(want, |line| _ = line.sleepers.insert(number, id));
    }

    pub(super) fn get_up(&mut self, want: &[u8], number: u64) {
        self.line(want).sleepers.remove(&number);
    }

    pub(super) fn claim(&mut self, want: &[u8], appetite: u32) {
        self.line(want).claimed += u64::from(appetite);
    }

    /// Passes the turn on.
    pub(super) fn release(&mut self, want: &[u8], appetite: u32) {
        self.change(want, |line| line.claimed -= u64::from(appetite));
    }

    /// A sleeper that can be served. It must get up.
    pub(super) fn next_turn(&mut self) -> Option<(SessionId, Want)> {
        loop {
            let want = self.listed.front()?;
            if let Some(line) = self.lines.get_mut(want) {
                match line.sleepers.first_key_value() {
                    Some((_, id)) if line.supply > line.claimed => {
                        return Some((*id, want.clone()));
                    }
                    _ => line.is_listed = false,
                }
            }
            self.listed.pop_front();
        }
    }

    fn line(&mut self, want: &[u8]) -> &mut Line {
        self.lines.get_mut(want).expect("a line outlasts its members")
    }

    fn change(&mut self, want: &[u8], change: impl FnOnce(&mut Line)) {
        let line = self.lines.get_mut(want).expect("a line outlasts its members");
        change(line);
        list(&mut self.listed, want, line);
    }
}

fn list(listed: &mut VecDeque<Want>, want: &[u8], line: &mut Line) {
    if !line.is_listed && !line.sleepers.is_empty() && line.supply > line.claimed {
        line.is_listed = true;
        listed.push_back(want.into());
    }
}

fn interest(mut want: &[u8]) -> Interest<'_> {
    Interest::read(&mut want).expect("it was written here")
}
