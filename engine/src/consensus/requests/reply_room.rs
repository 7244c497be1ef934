//! Bounds the memory of replies. A request of a few bytes can have a reply of megabytes.
//!
//! A long reply holds room from before its request is queued until it has left its client's node.
//! A request that finds no room is *parked*, and so are its session's later ones. A read that turns out
//! longer than foreseen can be parked then, since it has changed nothing.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::consensus::policy;
use crate::consensus::probe::Overruns;
use crate::protocol::{LONG_REPLY_BYTES, NodeId, Time, is_before};

/// A session's number, and its gateway if it is not local.
pub type Session = (u32, Option<NodeId>);

/// A request's place among its session's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    pub session: Session,
    pub sequence: u32,
}

/// Something for each of some sequence numbers, in their order.
#[derive(Clone, Debug)]
struct BySequence<T>(VecDeque<(u32, T)>);

impl<T> BySequence<T> {
    fn position(&self, sequence: u32) -> usize {
        self.0.partition_point(|(other, _)| is_before(*other, sequence))
    }

    fn insert(&mut self, sequence: u32, item: T) {
        self.0.insert(self.position(sequence), (sequence, item));
    }

    fn remove(&mut self, sequence: u32) -> Option<T> {
        let position = self.position(sequence);
        self.0.get(position).filter(|(other, _)| *other == sequence)?;
        self.0.remove(position).map(|(_, item)| item)
    }

    fn has_before(&self, sequence: u32) -> bool {
        self.0.front().is_some_and(|(first, _)| is_before(*first, sequence))
    }

    fn remove_before(&mut self, sequence: u32) -> impl Iterator<Item = T> {
        self.0.drain(..self.position(sequence)).map(|(_, item)| item)
    }
}

#[derive(Clone, Debug)]
struct Account<R> {
    /// The room that each long reply holds, and its sum.
    held: BySequence<usize>,
    bytes: usize,
    parked: BySequence<R>,
    /// The latest of those replies that has been made, if one has.
    made: Option<u32>,
    /// The reply that the session was last said to need next.
    needed: Option<u32>,
    /// Since when the parked requests have waited for anything but their own client.
    waiting_since: Option<Time>,
}

impl<R> Default for Account<R> {
    fn default() -> Self {
        Self {
            held: BySequence(VecDeque::new()),
            bytes: 0,
            parked: BySequence(VecDeque::new()),
            made: None,
            needed: None,
            waiting_since: None,
        }
    }
}

/// `R` is a request.
#[derive(Clone, Debug)]
pub struct ReplyRoom<R> {
    /// Only the sessions that hold room or have parked.
    accounts: BTreeMap<Session, Account<R>>,
    bytes: usize,
    session_limit: usize,
    limit: usize,
    /// The session that was last let go on, so that sessions take turns.
    last_resumed: Session,
    /// Whether room has come free since the parked sessions were last listed.
    has_freed: bool,
    overruns: Overruns,
}

impl<R> ReplyRoom<R> {
    pub fn new(session_limit: usize, limit: usize) -> Self {
        Self {
            accounts: BTreeMap::new(),
            bytes: 0,
            session_limit,
            limit,
            last_resumed: (0, None),
            has_freed: false,
            overruns: Overruns::default(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    pub fn take_overruns(&mut self) -> Overruns {
        std::mem::take(&mut self.overruns)
    }

    pub fn may_resume(&self) -> bool {
        self.has_freed
    }

    /// Whether an earlier request of the session is parked.
    #[inline]
    pub fn is_behind_parked(&self, Turn { session, sequence }: Turn) -> bool {
        self.accounts.get(&session).is_some_and(|it| it.parked.has_before(sequence))
    }

    /// Holds `bytes` for a reply, in place of what it held, if there is room. Returns whether there was.
    #[inline]
    pub fn reserve(&mut self, turn: Turn, bytes: usize) -> bool {
        if self.is_empty() && bytes < LONG_REPLY_BYTES {
            return true;
        }
        let held = self.release(turn);
        let fits = bytes <= held || bytes < LONG_REPLY_BYTES || self.has_room(turn, bytes);
        if fits {
            self.hold(turn, bytes);
        }
        fits
    }

    /// The same for a reply that cannot wait, as its command has run. It is longer than foreseen only
    /// if another node's write came just before it. Returns `false` if it must be dropped.
    #[inline]
    pub fn charge(&mut self, turn: Turn, bytes: usize) -> bool {
        let fits = self.reserve(turn, bytes) || {
            let fits = self.bytes < 2 * self.limit;
            self.hold(turn, if fits { bytes } else { 0 });
            self.overruns.kept += usize::from(fits);
            self.overruns.dropped += usize::from(!fits);
            fits
        };
        if fits
            && bytes >= LONG_REPLY_BYTES
            && let Some(account) = self.accounts.get_mut(&turn.session)
        {
            let latest = account.made.filter(|made| is_before(turn.sequence, *made));
            (account.made, account.waiting_since) = (latest.or(Some(turn.sequence)), None);
        }
        fits
    }

    pub fn park(&mut self, Turn { session, sequence }: Turn, request: R) {
        self.accounts.entry(session).or_default().parked.insert(sequence, request);
    }

    /// The sessions that have parked, in the order in which they are to be offered the room that has
    /// come free.
    pub fn parked_sessions(&mut self) -> Vec<Session> {
        if !std::mem::take(&mut self.has_freed) {
            return Vec::new();
        }
        let parked = self.accounts.iter().filter(|(_, it)| !it.parked.0.is_empty());
        let mut sessions: Vec<_> = parked.map(|(session, _)| *session).collect();
        let served = sessions.partition_point(|session| *session <= self.last_resumed);
        sessions.rotate_left(served);
        sessions
    }

    /// Takes a session's first parked request, if there is now room for the reply that it `needs`.
    pub fn resume(&mut self, session: Session, needs: impl FnOnce(&R) -> usize) -> Option<R> {
        let (sequence, request) = self.accounts.get(&session)?.parked.0.front()?;
        let (turn, bytes) = (Turn { session, sequence: *sequence }, needs(request));
        self.reserve(turn, bytes).then_some(())?;
        self.last_resumed = session;
        self.update(session, |account| {
            account.waiting_since = None;
            account.parked.remove(turn.sequence)
        })?
    }

    /// The session's replies before `turn` have left, or never will. Returns those that were parked.
    pub fn take_before(&mut self, Turn { session, sequence }: Turn) -> Vec<R> {
        let mut is_news = false;
        let take = |account: &mut Account<R>| {
            account.bytes -= account.held.remove_before(sequence).sum::<usize>();
            account.made.take_if(|made| is_before(*made, sequence));
            is_news =
                account.needed.replace(sequence) != Some(sequence) && !account.parked.0.is_empty();
            account.parked.remove_before(sequence).collect()
        };
        let parked: Vec<R> = self.update(session, take).unwrap_or_default();
        self.has_freed |= is_news || !parked.is_empty();
        parked
    }

    /// Returns the parked requests of sessions that have waited for longer than `timeout`, and not
    /// because their own client has yet to read.
    pub fn expire(&mut self, now: Time, timeout: Duration) -> Vec<R> {
        let mut expired = Vec::new();
        self.accounts.retain(|_, account| {
            let is_waiting = account.made.is_none() && !account.parked.0.is_empty();
            account.waiting_since = is_waiting.then(|| account.waiting_since.unwrap_or(now));
            // A request that was put back may have become the one that its session needs next.
            self.has_freed |= !account.parked.0.is_empty();
            if account.waiting_since.take_if(|since| now - *since >= timeout).is_some() {
                expired.extend(account.parked.0.drain(..).map(|(_, request)| request));
            }
            account.bytes > 0 || !account.parked.0.is_empty()
        });
        expired
    }

    pub fn forget_gateway(&mut self, gateway: NodeId) {
        let gone = self.accounts.extract_if(.., |(_, node), _| *node == Some(gateway));
        self.bytes -= gone.map(|(_, account)| account.bytes).sum::<usize>();
        self.has_freed = true;
    }

    fn has_room(&self, Turn { session, sequence }: Turn, bytes: usize) -> bool {
        let account = self.accounts.get(&session).filter(|account| account.bytes > 0);
        let wanted = account.map_or(0, |account| account.bytes) + bytes;
        let node_has_room =
            self.bytes < self.limit || wanted <= self.session_limit / policy::ASSURED_SHARE;
        match account {
            None => node_has_room,
            // Replies leave in order, so later ones give up their room only after this one.
            // But ever earlier ones must not pile up.
            Some(account) if !account.held.has_before(sequence) => {
                account.bytes <= self.session_limit || account.needed == Some(sequence)
            }
            Some(_) => wanted <= self.session_limit && node_has_room,
        }
    }

    fn hold(&mut self, Turn { session, sequence }: Turn, bytes: usize) {
        if bytes >= LONG_REPLY_BYTES {
            let account = self.accounts.entry(session).or_default();
            account.held.insert(sequence, bytes);
            account.bytes += bytes;
            self.bytes += bytes;
        }
    }

    /// Returns the room that the reply held.
    fn release(&mut self, Turn { session, sequence }: Turn) -> usize {
        let release = |account: &mut Account<R>| {
            let held = account.held.remove(sequence).unwrap_or(0);
            account.bytes -= held;
            held
        };
        self.update(session, release).unwrap_or(0)
    }

    fn update<T>(
        &mut self,
        session: Session,
        change: impl FnOnce(&mut Account<R>) -> T,
    ) -> Option<T> {
        let account = self.accounts.get_mut(&session)?;
        let before = account.bytes;
        let result = change(account);
        self.bytes = self.bytes + account.bytes - before;
        self.has_freed |= account.bytes < before;
        if account.bytes == 0 && account.parked.0.is_empty() {
            self.accounts.remove(&session);
        }
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turn(session: u32, sequence: u32) -> Turn {
        Turn { session: (session, None), sequence: sequence.wrapping_sub(2) }
    }

    #[test]
    fn a_session_waits_for_its_client_to_read_and_others_carry_on() {
        let mut room = ReplyRoom::new(2_500, 10_000);
        assert!(room.reserve(turn(1, 0), 1_000) && room.reserve(turn(1, 1), 1_000));
        assert!(!room.reserve(turn(1, 2), 1_000));
        room.park(turn(1, 2), "third");
        assert!(room.is_behind_parked(turn(1, 3)) && room.reserve(turn(2, 0), 1_000));
        assert_eq!(room.resume((1, None), |_| 1_000), None);
        assert!(room.take_before(turn(1, 1)).is_empty());
        assert_eq!(room.resume((1, None), |_| 1_000), Some("third"));
        [turn(1, 3), turn(2, 1)].into_iter().for_each(|turn| _ = room.take_before(turn));
        assert!(room.is_empty() && room.bytes == 0);
    }

    #[test]
    fn the_reply_that_later_ones_wait_for_always_has_room() {
        let mut room = ReplyRoom::<()>::new(2_500, 2_500);
        assert!(room.reserve(turn(1, 5), 3_000));
        room.take_before(turn(1, 4));
        assert!(!room.reserve(turn(2, 0), 1_000) && room.reserve(turn(1, 4), 3_000));
    }

    #[test]
    fn a_reply_that_cannot_wait_may_overshoot_but_not_without_end() {
        let mut room = ReplyRoom::<()>::new(1_000, 2_000);
        assert_eq!((0..9).filter(|sequence| room.charge(turn(1, *sequence), 1_000)).count(), 4);
        assert_eq!(room.bytes, 4_000);
    }

    #[test]
    fn a_parked_request_times_out_unless_it_waits_for_its_own_client() {
        let mut room = ReplyRoom::new(1_000, 1_000);
        assert!(room.charge(turn(1, 0), 1_000));
        room.park(turn(1, 1), "behind its own reply");
        room.park(turn(2, 0), "behind another's");
        let expired = [0, 4, 5, 60]
            .map(|seconds| room.expire(Time(seconds * 1_000_000_000), Duration::from_secs(5)));
        assert_eq!(expired, [vec![], vec![], vec!["behind another's"], vec![]]);
    }

    #[test]
    fn replies_that_come_in_reverse_do_not_pile_up() {
        let mut room = ReplyRoom::<()>::new(1_000, 1 << 20);
        assert_eq!((0..9).rev().filter(|it| room.reserve(turn(1, *it), 1_000)).count(), 2);
        room.take_before(turn(1, 0));
        assert!(!room.reserve(turn(1, 1), 1_000) && room.reserve(turn(1, 0), 1_000));
    }

    #[test]
    fn a_parked_request_goes_on_once_a_later_reply_waits_for_it() {
        let mut room = ReplyRoom::new(1 << 20, 1_000);
        assert!(room.charge(turn(1, 0), 1_000));
        room.park(turn(2, 0), "first");
        assert!(room.charge(turn(2, 1), 600));
        assert!(room.expire(Time(0), Duration::from_secs(5)).is_empty());
        assert_eq!(room.parked_sessions(), [(2, None)]);
        assert_eq!(room.resume((2, None), |_| 5_000), Some("first"));
    }
}
