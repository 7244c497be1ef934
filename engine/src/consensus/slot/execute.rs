//! Records decisions, and applies each shard's in the order of its log.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::record::Decided;
use kcensus_codec::value::{MAX_BUNDLE_ENTRIES, Part, Then, Value};

use crate::consensus::request::Replies;
use crate::consensus::state::{
    Bundle, Client, Entry, EntryRef, Handle, Listed, Parts, Waiting, Winners,
};
use crate::consensus::{Bug, Decision, Replica, Verdict};
use crate::protocol::{NodeId, prefetch_all};
use crate::{ShardId, StateMachine};

/// How a shard's log came to move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// A slot was applied, which `won` if it held commands from here.
    Applied { won: bool },
    /// A peer's state took the place of slots that were never seen here.
    Skipped,
}

impl<M: StateMachine> Replica<M> {
    /// Records that a bundle's entries are decided, but for those listed.
    pub(crate) fn decide_except(&mut self, handle: Handle, except: List<'_, u16>) {
        let place = |index: u16| (usize::from(index / 64), 1 << (index % 64));
        let mut left = [0_u64; MAX_BUNDLE_ENTRIES / 64];
        for (word, bit) in except.iter().map(place) {
            left.get_mut(word).into_iter().for_each(|word| *word |= bit);
        }
        let is_left = |(word, bit): (usize, u64)| left[word] & bit != 0;
        self.decide(handle, |_, index| !is_left(place(index)));
    }

    /// Records that the chosen entries of a bundle are decided, and applies what that allows.
    pub(super) fn decide(&mut self, handle: Handle, is_chosen: impl Fn(&Bundle, u16) -> bool) {
        let (bundle, mut has_news) = (&mut self.bundles[handle], false);
        let mut undecided = std::mem::take(&mut bundle.undecided);
        if undecided.len() == bundle.entries.len() {
            prefetch_all(&bundle.entries);
        }
        undecided.retain(|index| {
            if !is_chosen(bundle, index) {
                return true;
            }
            let entry @ &Entry { shard, slot, open, .. } = &bundle.entries[usize::from(index)];
            has_news = true;
            if open {
                self.buffers.entries.push(entry.listed(index));
            }
            if self.settings.observed {
                let verdict = if bundle.is_fast() { Verdict::Committed } else { Verdict::Chosen };
                self.decisions.push(Decision::new(shard, slot, bundle.value(index), verdict));
            }
            false
        });
        bundle.undecided = undecided;
        if has_news && self.outbox.is_durable() {
            // A crash may take this back: the votes that chose these values will choose them again.
            let mut except = self.buffers.empty();
            let record =
                Decided { id: bundle.id, except: List::pack(bundle.undecided.iter(), &mut except) };
            self.outbox.log_lazily(&record);
            self.buffers.give_back(except);
        }
        if !self.buffers.entries.is_empty() {
            let mut due = std::mem::take(&mut self.buffers.entries);
            let bundle = &self.bundles[handle];
            match bundle.is_fast() && bundle.id.node == self.me.0 {
                true => self.run_own(handle, &mut due),
                false => self.run_votes(handle, &mut due),
            }
            self.visit_entries(handle, due, Parts::DECISION, Self::learn);
        }
    }

    #[inline]
    fn learn(&mut self, at: EntryRef) {
        let &Entry { shard, slot, open, .. } = self.bundles.entry(at);
        if open {
            let (next, handle) = self.logs.begin(shard, self.now);
            let instance = self.logs.activities[handle].instance(slot);
            instance.expect("an open entry has its instance").decided.get_or_insert(at);
            if next == slot {
                self.run(handle, slot);
            }
        }
    }

    /// Applies those of a bundle's decided entries that are all their shards have under way, and
    /// leaves the rest in `due`. It is for any bundle but this replica's own fast ones.
    fn run_votes(&mut self, handle: Handle, due: &mut Vec<Listed>) {
        let mut replies = Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        );
        self.bundles.detach_where(handle, due, |ahead, at, entry, value| {
            self.logs.warm_votes(ahead, false, M::warm);
            let Some(parts) = plain_vote(entry, value) else { return false };
            let &Entry { shard, place, slot, .. } = entry;
            let Some(state) = self.logs.close_vote((shard, place, at)) else { return false };
            for Part { origin, boot, commands } in parts.iter() {
                for command in commands.iter() {
                    let run = |reply: &mut Vec<u8>| self.machine.apply(state, command, reply);
                    replies.applied((NodeId(origin), boot), shard, run);
                }
            }
            replies.announce(shard, slot.successor(), Step::Applied { won: false });
            true
        });
    }

    /// The same for one of those, whose shards hold the writes that wait for it.
    fn run_own(&mut self, handle: Handle, due: &mut Vec<Listed>) {
        let mut replies = Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        );
        self.bundles.detach_where(handle, due, |ahead, at, entry, value| {
            self.logs.warm_votes(ahead, true, M::warm);
            let Some(parts) = plain_vote(entry, value) else { return false };
            let &Entry { shard, place, slot, .. } = entry;
            let run = |state: &mut M::Shard, mut own: Winners<'_>| {
                let step = Step::Applied { won: !own.is_empty() };
                for Part { origin, boot, commands } in parts.iter() {
                    for command in commands.iter() {
                        let run = |reply: &mut Vec<u8>| self.machine.apply(state, command, reply);
                        match own.pop() {
                            Some(Waiting { client: Some(client), since, bytes, .. }) => {
                                replies.reply(*client, run);
                                self.commits.count(true, self.now - *since);
                                self.buffers.release(bytes);
                            }
                            _ => replies.applied((NodeId(origin), boot), shard, run),
                        }
                    }
                }
                replies.announce(shard, slot.successor(), step);
            };
            self.logs.close_alone((shard, place, at), self.now, &mut self.lone_listed, run)
        });
    }

    /// Applies a shard's slots from its next one, for as long as they are decided.
    pub(crate) fn run(&mut self, handle: Handle, mut slot: Slot) {
        while let Some(instance) = self.logs.activities[handle].instances.front()
            && let Some(at) = instance.decided.filter(|_| instance.slot == slot)
        {
            let (then, won) = self.apply(self.logs.activities[handle].shard, at);
            slot = then.after(slot);
            if then != Then::Stay {
                self.begin_term(handle, then, slot);
            }
            self.move_log(handle, slot, Step::Applied { won });
        }
        self.logs.tidy(handle);
    }

    /// Runs a decided value's commands. Returns how the log goes on, and whether any were from here.
    fn apply(&mut self, shard: ShardId, at: EntryRef) -> (Then, bool) {
        let (home, mut lane) = self.logs.shard_and_lane(shard);
        let is_fast = self.bundles[at.bundle].is_fast();
        let overlooks_own = !is_fast && self.settings.has(Bug::ProposeLostCommandTwice);
        let mut replies = Replies::new(
            &mut self.outbox,
            &mut self.subscriptions,
            M::METERS_REPLIES.then_some(&mut self.reply_room),
        );
        let (value, mut won) = (Value::read(self.bundles.value(at)), false);
        for Part { origin, boot, commands } in value.parts.iter() {
            let is_own = (origin, boot) == (self.me.0, self.boot) && !overlooks_own;
            let mut lane = lane.as_mut().filter(|lane| is_own && !lane.barred);
            won |= lane.is_some();
            for command in commands.iter() {
                let waiting = lane.as_mut().and_then(|lane| lane.finish(self.now));
                let client = waiting.as_ref().and_then(|waiting| waiting.client);
                if shard == ShardId::CONTROL {
                    let took_effect = self.charters.apply(command, &self.settings);
                    replies.charter_decided(client, took_effect);
                    continue;
                }
                let run = |reply: &mut Vec<u8>| self.machine.apply(&mut home.state, command, reply);
                match client {
                    Some(client) => replies.reply(client, run),
                    None => replies.applied((NodeId(origin), boot), shard, run),
                }
                if let Some(mut waiting) = waiting {
                    if matches!(client, Some(Client::Local(_))) && !waiting.is_query {
                        self.commits.count(is_fast, self.now - waiting.since);
                    }
                    self.buffers.release(&mut waiting.bytes);
                }
            }
        }
        (value.then, won)
    }

    /// Moves a shard's log on to `next`, and releases all that was kept for the slots before it.
    pub(crate) fn move_log(&mut self, handle: Handle, next: Slot, step: Step) {
        let activity = &mut self.logs.activities[handle];
        (activity.since, activity.attempts, activity.known_by) = (self.now, 0, None);
        activity.count_recovered(next);
        let (shard, has_lane, has_reign) =
            (activity.shard, activity.lane.is_some(), activity.reign.is_some());
        let from = std::mem::replace(&mut self.logs.shards.entry(shard).next, next);
        while let Some(instance) = self.logs.close_before(handle, next) {
            instance.entries().for_each(|at| self.bundles.detach(at));
            instance.round.into_iter().for_each(|round| round.give_back(&mut self.buffers));
        }
        self.subscriptions.announce(shard, next, step);
        if next.0 % 256 == 255 {
            self.sample_for_audit(shard);
        }
        if has_reign {
            self.check_reign(handle, next);
        }
        if has_lane {
            self.move_lane(handle, from, next, step);
            self.serve_reads(shard);
        }
    }
}

/// The value's parts, if the entry was a lone vote and does nothing but run commands.
#[inline(always)]
fn plain_vote<'a>(entry: &Entry, value: &'a [u8]) -> Option<List<'a, Part<'a>>> {
    if !entry.place.is_known() || entry.shard == ShardId::CONTROL {
        return None;
    }
    let Value { then, parts } = Value::read(value);
    (then == Then::Stay).then_some(parts)
}
