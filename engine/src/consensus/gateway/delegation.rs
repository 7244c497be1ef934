//! A gateway's standing with one delegate: two numbered streams, given up at the first gap.

use kcensus_codec::ids::Boot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Errand, Errands, Feed, News};
use kcensus_codec::value::CONTROL_SHARD;

use super::Gateway;
use crate::consensus::outgoing::frames_of;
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
    errands: Vec<u8>,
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
        !self.errands.is_empty()
    }

    pub fn has_room(&self, outbox: &Outbox) -> bool {
        outbox.room(self.node) > self.errands.len()
    }

    pub fn ask(&mut self, errand: Errand<'_>) {
        errand.put(&mut self.errands);
    }

    pub fn send(&mut self, frame_bytes: usize, outbox: &mut Outbox) {
        for errands in frames_of(&self.errands, frame_bytes) {
            let (boot, number) = (self.boot(), self.sent);
            outbox.send(self.node, &Errands { boot, subscription: self.id, number, errands });
            self.sent += 1;
        }
        recycle(&mut self.errands);
    }

    pub fn leave(&self, outbox: &mut Outbox) {
        let (boot, mut packed) = (self.boot(), Vec::new());
        let errands = List::pack([Errand::Leave], &mut packed);
        outbox
            .send(self.node, &Errands { boot, subscription: self.id, number: self.sent, errands });
    }
}

impl<M: StateMachine> Gateway<M> {
    /// Uses the delegate that the plan names or, failing that, the nearest replica with a quorum.
    pub(super) fn choose_delegate(&mut self) {
        let (now, kept_until) = (self.now, self.now + self.view.patience);
        let able: ReplicaSet = self.view.voters.iter().filter(|it| self.has_quorum(*it)).collect();
        // One that is heard but has no quorum would hold its shards for as long as that lasts.
        let kept = if able.is_empty() { self.view.heard } else { able };
        let renewed = self.delegations.iter_mut().filter(|it| kept.contains(it.node));
        renewed.for_each(|delegation| delegation.kept_until = kept_until);
        // Giving up leaves writes in doubt, and a delegate that is still connected may only be slow.
        self.lose_delegations(|delegation| now > delegation.kept_until);
        let planned =
            self.charters.route(0, self.settings.me).map(|route| route.strategy().delegate);
        let mut known = planned.into_iter().chain(self.delegations.last().map(|it| it.node));
        let nearest = || {
            able.iter().min_by_key(|node| self.links.get(*node).and_then(|it| it.round_trip_us()))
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
                let id = self.settings.draw(1).wrapping_add(self.delegations_begun);
                let mut delegation =
                    Delegation { node, id, kept_until, sent: 0, received: 0, errands: Vec::new() };
                delegation.ask(Errand::Counters { from: 0 });
                self.lanes_listed.extend(self.lanes.keys());
                delegation
            }
        };
        self.delegations.push(delegation);
    }

    /// A replica's own word counts too, since those that hear it may be out of reach from here.
    fn has_quorum(&self, node: NodeId) -> bool {
        let heard = self.links.row(node).into_iter().flat_map(|row| &row.heard);
        let voters = heard.filter(|it| it.voting).map(|it| NodeId(it.node)).chain([node]);
        self.view.healthy.contains(node) || self.charters.quorums.is_census(voters.collect())
    }

    pub(super) fn lose_delegations(&mut self, is_lost: impl Fn(&Delegation) -> bool) {
        while let Some(position) = self.delegations.iter().position(&is_lost) {
            let lost = self.delegations.remove(position);
            lost.leave(&mut self.outbox);
            self.give_up_on(lost.id);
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
        if self.delegations[position].received != number {
            return self.lose_delegations(|delegation| delegation.id == id);
        }
        self.delegations[position].received += 1;
        for news in news.iter() {
            match news {
                News::Advanced { shard, next } => {
                    self.on_advance(id, ShardId::from_wire(shard), next, false)
                }
                News::Skipped { shard, next } => {
                    self.on_advance(id, ShardId::from_wire(shard), next, true)
                }
                News::Applied { shard, reply } => {
                    self.on_applied(id, ShardId::from_wire(shard), reply)
                }
                News::Replied { number, reply } => self.finish_errand(number, Ok(reply)),
                News::Failed { number, unknown } => {
                    self.finish_errand(
                        number,
                        Err(if unknown { Failure::Unknown } else { Failure::NotApplied }),
                    );
                }
                News::Counted { to } if to < CONTROL_SHARD => {
                    self.delegations[position].ask(Errand::Counters { from: to });
                }
                News::Counted { .. } => {}
            }
        }
    }
}
