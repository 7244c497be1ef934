//! Finds slots that are stuck, and has them recovered, so that no crash blocks a shard. Any replica may
//! do so at any time, so this decides only when.

use std::iter::successors;

use kcensus_codec::ids::{Ballot, Slot};

use super::acceptor::{Acceptor, OpenSlot, is_barred};
use super::context::Context;
use super::policy::{self, StuckSlot};
use super::probe::Branch;
use super::proposer::Proposer;
use super::shard_table::QuickMap;
use super::state_sync::StateSync;
use crate::ShardId;
use crate::protocol::{NodeId, Time};

/// What has been done about a shard's next slot.
#[derive(Clone, Copy, Debug, Default)]
struct Remedy {
    slot: Slot,
    attempts: u8,
    acted_at: Time,
    /// A peer that knows its decision, and the first catch-up job after it said so.
    known_by: Option<(NodeId, u64)>,
    /// The slots of its term that were recovered from here, in a row up to this one or beyond.
    recovered: Option<(Slot, Slot)>,
}

#[derive(Clone, Debug, Default)]
pub struct Watchdog {
    remedies: QuickMap<ShardId, Remedy>,
    /// The shards that are still to be reviewed, which may take several turns.
    due: Vec<ShardId>,
    /// How many more slots this turn may recover.
    slots_left: usize,
}

impl Watchdog {
    /// Has these shards reviewed.
    pub fn watch(&mut self, cx: &Context<impl Default>, shards: impl Iterator<Item = ShardId>) {
        self.remedies.retain(|shard, remedy| {
            let next = cx.shards.next(*shard);
            next == remedy.slot
                || remedy
                    .recovered
                    .is_some_and(|(_, last)| next.term() == last.term() && next <= last.successor())
        });
        self.due.extend(shards);
        self.due.sort_unstable();
        self.due.dedup();
    }

    pub fn is_watching(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn begin_turn(&mut self) {
        self.slots_left = policy::RECOVERED_SLOTS_PER_TURN;
    }

    /// The next shard to review. Once this turn has recovered enough, the rest wait for the next. But
    /// under overload most timeouts are false, so there they are reviewed without being recovered.
    pub fn next_due(&mut self, is_overloaded: impl FnOnce() -> bool) -> Option<ShardId> {
        (self.slots_left > 0 || is_overloaded()).then(|| self.due.pop())?
    }

    /// Returns whether the shard's next slot is to be recovered now. `blocked_since` is since when a
    /// request here has waited for it.
    pub fn review(
        &mut self,
        cx: &mut Context<impl Default>,
        (acceptor, sync): (&Acceptor, &mut StateSync),
        shard: ShardId,
        blocked_since: Option<Time>,
    ) -> bool {
        let (work, next, timeout) =
            (cx.shards.work(shard), cx.shards.next(shard), cx.view.recovery_timeout);
        let Some(since) = acceptor.open_slots().since(work).or(blocked_since) else { return false };
        // A decided slot waits for others, which are open and so are looked at themselves.
        if acceptor.find(work, next).is_some_and(|open| open.decided().is_some()) {
            return false;
        }
        let remedy =
            self.remedies.get(&shard).copied().filter(|it| it.slot == next).unwrap_or_default();
        let since = since.max(remedy.acted_at);
        let waited = cx.now - since;
        if let Some(known_by) = remedy.known_by.filter(|(peer, _)| cx.view.heard.contains(*peer)) {
            if waited > timeout / 2 && sync.learn_from(cx, known_by) {
                let remedy = self.remedy(cx, shard);
                (remedy.acted_at, remedy.known_by) = (cx.now, None);
            }
            return false;
        }
        let open = acceptor.open_slots().get(work);
        if !cx.role.votes || is_barred(cx, shard, Some(cx.me.0)) {
            // It opens no ballot, and so would never hear that the slot is decided. But a peer that has
            // settled a bundle which is open here is past that slot.
            let entries =
                open.into_iter().flat_map(|slots| slots.iter()).flat_map(OpenSlot::entries);
            let mut bundles = entries.map(|at| cx.bundles[at.bundle].id);
            if waited > timeout
                && !sync.is_far_behind()
                && let Some(peer) =
                    bundles.find_map(|id| cx.view.heard.iter().find(|it| sync.has_settled(*it, id)))
            {
                self.note_known_by(cx, (shard, next), peer, sync.next_job());
            }
            return false;
        }
        let owner =
            open.and_then(|slots| slots.get(0)).map_or(next.leader().map(NodeId), OpenSlot::owner);
        // A ballot of an earlier membership epoch can choose nothing more.
        let is_old =
            |ballot: Ballot| ballot > Ballot::LEAD && ballot.membership() < cx.config.membership;
        let is_outdated = open
            .and_then(|slots| slots.get(0))
            .is_some_and(|slot| slot.is_in_ballot() && is_old(slot.promised()));
        // Nobody else can decide a sealed slot, and all writes wait for it.
        let is_sealed = cx.lending.is_sealed && shard.can_be_lent();
        let stuck = StuckSlot {
            is_own_concern: is_sealed || blocked_since.is_some() || owner == Some(cx.me),
            is_orphaned: is_sealed
                || is_outdated
                || owner.is_some_and(|owner| !(cx.view.voters | cx.view.healthy).contains(owner)),
            rank: cx.view.voters.iter().take_while(|voter| *voter != cx.me).count() as u32,
            attempts: remedy.attempts,
            is_unrivalled: is_sealed,
            random: cx.settings.draw(since.0 >> 1) as u8,
        };
        let can_recover = cx.view.has_quorum
            && self.slots_left > 0
            && (blocked_since.is_some() || is_sealed || !sync.is_far_behind());
        can_recover && waited >= policy::wait_before_recovery(stuck, timeout)
    }

    pub fn note_known_by(
        &mut self,
        cx: &Context<impl Default>,
        (shard, slot): (ShardId, Slot),
        peer: NodeId,
        job: u64,
    ) {
        if cx.shards.next(shard) == slot {
            let known_by = &mut self.remedy(cx, shard).known_by;
            *known_by =
                known_by.filter(|(peer, _)| cx.view.heard.contains(*peer)).or(Some((peer, job)));
        }
    }

    /// Whether a replica that lives has a ballot under way for the shard's next slot.
    pub fn is_being_recovered(
        cx: &Context<impl Default>,
        acceptor: &Acceptor,
        shard: ShardId,
    ) -> bool {
        let open =
            acceptor.find(cx.shards.work(shard), cx.shards.next(shard)).filter(|it| it.is_frozen());
        open.and_then(OpenSlot::owner)
            .is_some_and(|owner| owner == cx.me || cx.view.heard.contains(owner))
    }

    /// Opens a ballot for the shard's next slot. If a term's leader is gone, or this is not the first
    /// recovery there, it does so for the whole pipeline, and for one more slot in which to end the term. Attempts
    /// that follow one another are recovered together too.
    pub fn recover(
        &mut self,
        cx: &mut Context<impl Default>,
        (acceptor, proposer): (&mut Acceptor, &mut Proposer),
        shard: ShardId,
        is_leading: bool,
    ) {
        let (next, remedy) = (cx.shards.next(shard), self.remedy(cx, shard));
        let is_gone = |leader| {
            shard != ShardId::ORDERED
                || !cx.view.voters.contains(leader)
                || leader == cx.me && !is_leading
        };
        let ends_term =
            next.leader().is_some_and(|it| is_gone(NodeId(it)) || remedy.recovered.is_some());
        let first = remedy.recovered.map_or(next, |(first, _)| first);
        let guess = Slot(next.0.saturating_add(policy::SLOTS_PER_RECOVERED * (next.0 - first.0)));
        let last = match acceptor.open_slots().get(cx.shards.work(shard)).and_then(|it| it.back()) {
            _ if ends_term => acceptor.read_index(&cx.shards, shard).max(guess),
            Some(open) if next.is_free() && open.slot().term() == next.term() => open.slot(),
            _ => next,
        };
        let slots = successors(Some(next), |slot| Some(slot.successor()));
        let slots: Vec<_> = slots
            .take_while(|it| *it <= last && it.term() == next.term())
            .take(policy::RECOVERED_SLOTS_PER_TURN)
            .collect();
        (remedy.acted_at, remedy.attempts) = (cx.now, remedy.attempts.saturating_add(1));
        remedy.recovered =
            slots.last().filter(|_| next.leader().is_some()).map(|last| (first, *last));
        self.slots_left = self.slots_left.saturating_sub(slots.len());
        cx.probe.hit(Branch::StuckSlotRecovered);
        slots.into_iter().for_each(|slot| proposer.prepare(cx, acceptor, shard, slot));
    }

    /// The remedy for the shard's next slot, which is new if the log has moved.
    fn remedy(&mut self, cx: &Context<impl Default>, shard: ShardId) -> &mut Remedy {
        let (slot, remedy) = (cx.shards.next(shard), self.remedies.entry(shard).or_default());
        if remedy.slot != slot {
            let recovered = remedy
                .recovered
                .filter(|(_, last)| slot.term() == last.term() && slot <= last.successor());
            *remedy = Remedy { slot, recovered, ..Remedy::default() };
        }
        remedy
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::testing::*;

    #[test]
    fn a_replica_whose_clients_wait_recovers_first_and_at_once_if_the_leader_is_gone() {
        let half_timeouts = |shard, is_awaited: bool, is_leader_gone: bool| {
            let (mut watchdog, mut acceptor, mut cx) =
                (Watchdog::default(), Acceptor::default(), context(0));
            let term = Slot(0).next_term(Some(1));
            cx.shards.entry(shard).next = term;
            acceptor.open(&mut cx, shard, term);
            if is_leader_gone {
                cx.view.voters = cx.view.voters.without(NodeId(1));
                cx.view.healthy = cx.view.voters;
            }
            watchdog.begin_turn();
            (0..9).find(|halves| {
                cx.now = Time(0) + *halves * TIMEOUT / 2;
                watchdog.review(
                    &mut cx,
                    (&acceptor, &mut StateSync::default()),
                    shard,
                    is_awaited.then_some(Time(0)),
                )
            })
        };
        let cases = [(true, true), (false, true), (true, false), (false, false)];
        // Any shard may have a leader that is left from format 1.
        for shard in [ShardId::ORDERED, SHARD] {
            assert_eq!(
                cases.map(|(is_awaited, is_gone)| half_timeouts(shard, is_awaited, is_gone)),
                [0, 1, 2, 4].map(Some)
            );
        }
    }
}
