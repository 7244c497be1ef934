//! The writes that a gateway starts along its own graph: each an attempt of one command on one shard. Its
//! delegate's feed is ordered, so a slot that passes without a result was lost.

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Evidence, NO_EDGE, Spread, ToDelegate};
use kcensus_codec::value::{Command, Entry, Origin, Part, Then, Value};

use super::Gateway;
use super::requests::Pending;
use crate::consensus::lists::frames_of;
use crate::consensus::proposer::copy_targets;
use crate::protocol::{Failure, Time};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug)]
pub struct Proposal {
    pub delegation: u64,
    slot: Slot,
    /// When its delegate was last asked to see it decided.
    pressed_at: Time,
    /// `None` once it has run.
    pending: Option<Pending>,
}

impl<M: StateMachine> Gateway<M> {
    pub(super) fn can_propose(&self, pending: &Pending) -> bool {
        let (Some(delegation), &[shard]) = (self.delegations.last(), &pending.shards[..]) else {
            return false;
        };
        let plan = self.cx.config.plan_of(shard);
        let route = self.cx.config.route(plan, self.cx.me);
        pending.may_propose
            && self.cx.now >= self.held_until
            && self.cx.has_fast_path(plan)
            && route.is_some_and(|route| route.strategy().delegate == delegation.node)
            && delegation.is_confirmed()
            && self.cx.shards.next(shard).is_free()
            && !self.proposals.contains_key(&shard)
            // The delegate finds room for forwarded requests' replies, but cannot hold back a proposal.
            && pending.reply_bytes + self.proposed_reply_bytes <= self.cx.settings.session_reply_bytes
    }

    pub(super) fn propose(&mut self, mut pending: Pending) {
        let (delegation, shard) =
            (self.delegations.last().expect("it can propose"), pending.shards[0]);
        let origin = Origin { node: self.cx.me.0, boot: delegation.boot() };
        let (slot, mut packed, mut value) = (self.cx.shards.next(shard), Vec::new(), Vec::new());
        let commands =
            List::pack([Command::On { shard: shard.wire(), bytes: &pending.bytes }], &mut packed);
        Value::begin(Then::Stay, &mut value);
        Part::Attempt { origin, stream: 0, follows: false, places: List::EMPTY, commands }
            .put(&mut value);
        Entry { shard: shard.wire(), slot, ballot: Ballot::NONE, value: &value }
            .put(self.unspread.of(self.cx.config.plan_of(shard)));
        self.proposed_reply_bytes += pending.reply_bytes;
        pending.may_propose = false;
        let pending = Some(pending);
        self.proposals.insert(
            shard,
            Proposal { delegation: delegation.id, slot, pressed_at: self.cx.now, pending },
        );
    }

    pub(super) fn spread_proposals(&mut self) {
        let (me, epoch) = (self.cx.me, self.cx.config.epoch);
        self.unspread.drain(|plan, list| {
            let edges =
                self.cx.config.route(plan, me).map_or(&[][..], |route| &route.strategy().edges);
            for entries in frames_of(list, self.cx.settings.batch_bytes) {
                let (id, spoiled) = (self.cx.bundles.new_id(me), List::EMPTY);
                let spread = Spread { id, epoch, plan, edge: NO_EDGE, spoiled, entries };
                for (edge, number) in edges.iter().zip(0..).filter(|(edge, _)| edge.from == me) {
                    match edge.payload {
                        true => self.cx.outbox.send(edge.to, &Spread { edge: number, ..spread }),
                        false => {
                            self.cx.outbox.send(edge.to, &Evidence { id, edge: number, spoiled })
                        }
                    }
                }
                self.cx.outbox.broadcast(copy_targets(&self.cx, plan), &spread);
            }
        });
    }

    pub(super) fn on_applied(&mut self, delegation: u64, shard: ShardId, reply: &[u8]) {
        let proposal = self.proposals.get_mut(&shard).filter(|it| it.delegation == delegation);
        if let Some(pending) = proposal.and_then(|proposal| proposal.pending.take()) {
            self.land_proposed(&pending);
            self.answer(&pending, reply, true);
        }
    }

    /// A delegate's log has reached `next`. If that was by a copy, `skipped_part` says whether some of `next`
    /// has run too.
    pub(super) fn on_advance(
        &mut self,
        delegation: u64,
        shard: ShardId,
        next: Slot,
        skipped_part: Option<bool>,
    ) {
        if next > self.cx.shards.next(shard) {
            self.cx.shards.entry(shard).next = next;
        }
        let is_over =
            |it: &Proposal| it.slot < next || it.slot == next && skipped_part == Some(true);
        if !self.proposals.get(&shard).is_some_and(|it| it.delegation == delegation && is_over(it))
        {
            return;
        }
        let Some(Proposal { slot, pending: Some(mut pending), .. }) = self.proposals.remove(&shard)
        else {
            return;
        };
        self.land_proposed(&pending);
        match skipped_part {
            None if self.severed.contains(&pending.ticket.session) => {
                self.fail(&mut pending, Failure::NotApplied)
            }
            None => self.put_back(pending),
            Some(_) if slot < next => self.fail(&mut pending, Failure::Unknown),
            Some(_) => {
                // It may yet run, and its result must not be taken for another's.
                self.give_up(&mut pending);
                self.lose_delegations(|it| it.id == delegation);
            }
        }
    }

    /// Every shard's log has reached `floor`, so the counters below that are of no more use.
    pub(super) fn on_floor(&mut self, delegation: u64, floor: Slot, has_skipped: bool) {
        if floor > self.cx.shards.floor().0 {
            self.cx.shards.raise_floor(floor);
            self.cx.shards.forget(|_, ()| true);
        }
        for shard in self.proposals.keys().copied().collect::<Vec<_>>() {
            self.on_advance(delegation, shard, floor, has_skipped.then_some(false));
        }
    }

    /// Takes a delegation's proposals out of flight, and returns those that have had no result.
    pub(super) fn lose_proposals(&mut self, delegation: u64) -> Vec<Pending> {
        let lost = self.proposals.extract_if(|_, it| it.delegation == delegation);
        let lost: Vec<_> = lost.filter_map(|(_, proposal)| proposal.pending).collect();
        lost.iter().for_each(|pending| self.land_proposed(pending));
        lost
    }

    /// Gives up on the proposals that are overdue, and presses for those that are stuck.
    pub(super) fn review_proposals(&mut self) {
        let (now, mut proposals) = (self.cx.now, std::mem::take(&mut self.proposals));
        for (shard, Proposal { delegation, slot, pressed_at, pending }) in &mut proposals {
            if let Some(pending) = pending
                && now - pending.since > self.cx.view.time_limit(&self.cx.settings)
            {
                self.give_up(pending);
            }
            if let Some(delegation) = self.delegations.iter_mut().find(|it| it.id == *delegation)
                && now - *pressed_at > self.cx.view.recovery_timeout
            {
                delegation.ask(ToDelegate::Resolve { shard: shard.wire(), slot: *slot });
                *pressed_at = now;
            }
        }
        self.proposals = proposals;
    }

    fn land_proposed(&mut self, pending: &Pending) {
        self.proposed_reply_bytes -= pending.reply_bytes;
        self.land(pending);
    }
}
