//! A gateway's exchange with one delegate: two numbered streams, given up at the first gap.

use kcensus_codec::ids::Boot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Delegated, Feed, News, ToDelegate};
use kcensus_codec::value::CONTROL_SHARD;

use super::Gateway;
use crate::consensus::lists::frames_of;
use crate::consensus::probe::Bug;
use crate::protocol::{Failure, NodeId, Outbox, ReplicaSet, Time, recycle};
use crate::{ShardId, StateMachine};

#[derive(Clone, Debug)]
pub struct Delegation {
    pub node: NodeId,
    pub id: u64,
    /// When it is given up, if its node stays suspected or without a quorum.
    kept_until: Time,
    sent: u64,
    received: u64,
    unsent: Vec<u8>,
}

impl Delegation {
    /// Each delegation marks its parts differently, so that one that was given up for lost is never
    /// taken for a later one in the same slot.
    pub fn boot(&self) -> Boot {
        Boot(self.id as u32)
    }

    /// Whether the delegate is known to pass on the results of what is proposed from now on.
    pub fn is_confirmed(&self) -> bool {
        self.received > 0
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn has_room(&self, outbox: &Outbox) -> bool {
        outbox.room(self.node) > self.unsent.len()
    }

    pub fn ask(&mut self, item: ToDelegate<'_>) {
        item.put(&mut self.unsent);
    }

    pub fn send(&mut self, frame_bytes: usize, outbox: &mut Outbox) {
        for items in frames_of(&self.unsent, frame_bytes) {
            let (boot, number) = (self.boot(), self.sent);
            outbox.send(self.node, &Delegated { boot, subscription: self.id, number, items });
            self.sent += 1;
        }
        recycle(&mut self.unsent);
    }

    pub fn leave(&self, outbox: &mut Outbox) {
        let (boot, mut packed) = (self.boot(), Vec::new());
        let items = List::pack([ToDelegate::Leave], &mut packed);
        outbox
            .send(self.node, &Delegated { boot, subscription: self.id, number: self.sent, items });
    }
}

impl<M: StateMachine> Gateway<M> {
    /// Uses the delegate that the plan names or, failing that, the nearest replica with a quorum.
    pub(super) fn choose_delegate(&mut self) {
        let (now, kept_until) = (self.cx.now, self.cx.now + self.cx.view.recovery_timeout);
        let able: ReplicaSet =
            self.cx.view.voters.iter().filter(|it| self.has_quorum(*it)).collect();
        // One that is heard but has no quorum would hold its shards for as long as that lasts.
        let kept = if able.is_empty() { self.cx.view.heard } else { able };
        let renewed = self.delegations.iter_mut().filter(|it| kept.contains(it.node));
        renewed.for_each(|delegation| delegation.kept_until = kept_until);
        // Giving up leaves writes in doubt, and a delegate that is still connected may only be slow.
        self.lose_delegations(|delegation| now > delegation.kept_until);
        // One that is copying state says that it is not active.
        let is_active =
            |node: &NodeId| self.detector.get(*node).is_some_and(|it| it.identity.active);
        let able = Some(able.iter().filter(is_active).collect())
            .filter(|it| *it != ReplicaSet::EMPTY)
            .unwrap_or(able);
        let planned = self.cx.config.route(0, self.cx.me).map(|route| route.strategy().delegate);
        let mut known = planned.into_iter().chain(self.delegations.last().map(|it| it.node));
        let nearest = || {
            able.iter()
                .min_by_key(|node| self.detector.get(*node).and_then(|it| it.round_trip_us()))
        };
        let Some(node) = known.find(|node| able.contains(*node)).or_else(nearest) else { return };
        let delegation = match self
            .delegations
            .iter()
            .position(|delegation| delegation.node == node)
        {
            Some(position) => self.delegations.remove(position),
            None => {
                self.delegations_begun += 1;
                let id = self.cx.settings.draw(1).wrapping_add(self.delegations_begun);
                let mut delegation =
                    Delegation { node, id, kept_until, sent: 0, received: 0, unsent: Vec::new() };
                delegation.ask(ToDelegate::Counters { from: 0 });
                self.listed.extend(self.sessions.keys());
                delegation
            }
        };
        self.delegations.push(delegation);
    }

    /// A replica's own word counts too, since those that hear it may be out of reach from here.
    fn has_quorum(&self, node: NodeId) -> bool {
        let heard = self.detector.row(node).into_iter().flat_map(|row| &row.heard);
        let voters = heard.filter(|it| it.voting).map(|it| NodeId(it.node)).chain([node]);
        self.cx.view.healthy.contains(node) || self.cx.config.quorums.is_census(voters.collect())
    }

    pub(super) fn lose_delegations(&mut self, is_lost: impl Fn(&Delegation) -> bool) {
        while let Some(position) = self.delegations.iter().position(&is_lost) {
            let lost = self.delegations.remove(position);
            lost.leave(&mut self.cx.outbox);
            self.give_up_on(lost.id);
            self.lose_events(lost.id);
        }
    }

    pub(super) fn on_feed(
        &mut self,
        from: NodeId,
        Feed { subscription: id, number, news }: Feed<'_>,
    ) {
        let Some(position) = self.delegations.iter().position(|it| (it.node, it.id) == (from, id))
        else {
            return;
        };
        let has_gap = self.delegations[position].received != number;
        if has_gap && !self.cx.settings.has(Bug::IgnoreGapInFeed) {
            return self.lose_delegations(|delegation| delegation.id == id);
        }
        self.delegations[position].received += 1;
        for news in news.iter() {
            match news {
                News::Advanced { shard, next } => {
                    self.on_advance(id, ShardId::from_wire(shard), next, None)
                }
                News::Skipped { shard, next, is_partial } => {
                    self.on_advance(id, ShardId::from_wire(shard), next, Some(is_partial))
                }
                News::Applied { shard, reply } => {
                    self.on_applied(id, ShardId::from_wire(shard), reply)
                }
                News::Replied { number, reply } => self.finish_forwarded(number, Ok(reply)),
                News::Failed { number, unknown } => {
                    self.finish_forwarded(
                        number,
                        Err(if unknown { Failure::Unknown } else { Failure::NotApplied }),
                    );
                }
                News::Floor { floor, has_skipped } => self.on_floor(id, floor, has_skipped),
                News::Counted { to } if to < CONTROL_SHARD => {
                    let asked = self.delegations.iter_mut().filter(|it| it.id == id);
                    asked.for_each(|it| it.ask(ToDelegate::Counters { from: to }));
                }
                News::Counted { .. } => {}
                News::Event { event } => self.on_event(id, event),
            }
        }
    }
}
