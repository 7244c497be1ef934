//! What a gateway asks of its delegate.

use kcensus_codec::ids::Slot;
use kcensus_codec::peer::{Delegated, News, Spread, ToDelegate};
use kcensus_codec::value::{CONTROL_SHARD, Shard};
use smallvec::SmallVec;

use super::Requests;
use super::request::{Client, Request};
use crate::ShardId;
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::protocol::{self, Access, FrameError, NodeId, Order, Ticket, Time};

impl Requests {
    /// Its requests are refused unless `is_welcome`. Returns the shards with a slot that the gateway
    /// waits for, and that is not applied.
    pub fn on_delegated(
        &mut self,
        cx: &mut Context<impl Default>,
        (node, frame): (NodeId, Delegated<'_>),
        is_welcome: bool,
    ) -> Result<Vec<(ShardId, Slot)>, FrameError> {
        if !node.is_gateway() {
            return Err(FrameError::Malformed("only a gateway has a delegate"));
        }
        if frame.number == 0 {
            self.end_subscription(cx, node);
        }
        let mut awaited = Vec::new();
        let is_in_order = self.replies.subscriptions.receive(node, &frame, &mut cx.outbox);
        for item in frame.items.iter().filter(|_| is_in_order) {
            match item {
                ToDelegate::Request {
                    number,
                    session,
                    sequence,
                    access,
                    is_by_shard,
                    shards,
                    bytes,
                } => {
                    let shards: &SmallVec<[_; 4]> =
                        &shards.iter().map(ShardId::from_wire).collect();
                    let access = Access::ALL.get(usize::from(access));
                    let access = access.filter(|_| shards.iter().all(|shard| shard.has_data()));
                    let access = *access.ok_or(FrameError::Malformed("no client can ask that"))?;
                    let (ticket, order) = (
                        Ticket { session, sequence },
                        if is_by_shard { Order::Shard } else { Order::Session },
                    );
                    let request = protocol::Request { ticket, access, order, shards, bytes };
                    self.arrive(cx, Client::Gateway { node, number, ticket }, request, is_welcome);
                }
                ToDelegate::Resolve { shard, slot } => {
                    if !self.tell_if_passed(cx, node, shard, slot) {
                        awaited.push((ShardId::from_wire(shard), slot));
                    }
                }
                ToDelegate::Counters { from } => self.tell_counters(cx, node, from),
                ToDelegate::Taken { session, sequence } => {
                    self.replies_taken(&mut cx.outbox, Ticket { session, sequence }, Some(node));
                }
                ToDelegate::Listen { wishes } => self.listen(node, wishes),
                ToDelegate::Leave => {
                    self.end_subscription(cx, node);
                    break;
                }
            }
        }
        Ok(awaited)
    }

    /// Tells a gateway at once where it has proposed in slots that are gone.
    pub fn on_proposal(&mut self, cx: &Context<impl Default>, spread: &Spread<'_>) {
        let node = NodeId(spread.id.node);
        if self.replies.subscriptions.has(node) {
            spread
                .entries
                .iter()
                .for_each(|entry| _ = self.tell_if_passed(cx, node, entry.shard, entry.slot));
        }
    }

    /// The gateway goes on elsewhere, so its earlier commands had better not come up later. None of its
    /// requests is left to be answered under its next subscription.
    pub fn end_subscription(&mut self, cx: &mut Context<impl Default>, gateway: NodeId) {
        if !self.replies.subscriptions.end(gateway) {
            return;
        }
        self.listen(gateway, &[]);
        let is_its = |it: &Request| matches!(it.client, Some(Client::Gateway { node, .. }) if node == gateway);
        self.arrivals.retain(|it| !is_its(it));
        self.scans.retain(|(_, it)| !is_its(it));
        self.give_up_held(cx, is_its);
        for handle in self.streams.begun_before(Time::NEVER) {
            self.give_up(cx, handle, is_its);
        }
        self.replies.room.iter_mut().for_each(|room| room.forget_gateway(gateway));
    }

    /// Those whose delegate this is.
    pub fn gateways(&self) -> impl Iterator<Item = NodeId> {
        self.replies.subscriptions.nodes()
    }

    pub fn feed_gateways(&mut self, cx: &mut Context<impl Default>) {
        self.replies.subscriptions.send(cx.settings.batch_bytes, &mut cx.outbox);
    }

    fn tell_if_passed(
        &mut self,
        cx: &Context<impl Default>,
        gateway: NodeId,
        shard: Shard,
        slot: Slot,
    ) -> bool {
        let next = cx.shards.next(ShardId::from_wire(shard));
        if next > slot {
            self.replies.subscriptions.tell(gateway, News::Advanced { shard, next });
        }
        next > slot
    }

    fn tell_counters(&mut self, cx: &Context<impl Default>, gateway: NodeId, from: u32) {
        let floor = cx.shards.floor().0;
        self.replies.subscriptions.tell(gateway, News::Floor { floor, has_skipped: false });
        let shards = cx.shards.iter_from(ShardId::from_wire(Shard(from)));
        let mut shards = shards.take_while(|(id, _)| id.has_data());
        for (id, shard) in shards.by_ref().take(policy::COUNTERS_PER_REQUEST) {
            self.replies
                .subscriptions
                .tell(gateway, News::Advanced { shard: id.wire(), next: shard.next });
        }
        let to = shards.next().map_or(CONTROL_SHARD, |(id, _)| id.number());
        self.replies.subscriptions.tell(gateway, News::Counted { to });
    }
}
