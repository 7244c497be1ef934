//! A replica's side of being a gateway's delegate: it runs the gateway's errands, and feeds it the
//! results of its proposals and every shard's progress, in the order that they happen.

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Errand, Errands, Feed, News, Spread};
use kcensus_codec::value::{CONTROL_SHARD, Shard};

use crate::consensus::Replica;
use crate::consensus::outgoing::frames_of;
use crate::consensus::slot::Step;
use crate::consensus::state::Client;
use crate::protocol::{Access, FrameError, NodeId, Outbox, Ticket, recycle};
use crate::{ShardId, StateMachine};

/// How many counters answer one request for them.
const COUNTERS_PER_REQUEST: usize = 32 << 10;

#[derive(Clone, Debug)]
pub struct Subscription {
    pub node: NodeId,
    /// What the gateway's parts carry while this subscription lasts.
    pub boot: Boot,
    pub id: u64,
    received: u64,
    sent: u64,
    news: Vec<u8>,
    /// While its link is busy it is not told of mere progress, which it can ask for.
    is_busy: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Subscriptions {
    all: Vec<Subscription>,
    reply: Vec<u8>,
}

impl Subscriptions {
    pub fn has(&self, node: NodeId, id: u64) -> bool {
        self.all.iter().any(|it| (it.node, it.id) == (node, id))
    }

    #[inline]
    pub fn take_scratch(&mut self) -> Vec<u8> {
        self.reply.clear();
        std::mem::take(&mut self.reply)
    }

    #[inline]
    pub fn give_back_scratch(&mut self, scratch: Vec<u8>) {
        self.reply = scratch;
    }

    pub fn tell(&mut self, is_for: impl Fn(&Subscription) -> bool, news: News<'_>) {
        self.all.iter_mut().filter(|it| is_for(it)).for_each(|it| news.put(&mut it.news));
    }

    /// Calls `write` for a reply, and tells it if there is somebody to tell.
    #[inline]
    pub fn tell_result(
        &mut self,
        is_for: impl Fn(&Subscription) -> bool,
        write: impl FnOnce(&mut Vec<u8>),
        news: impl for<'a> FnOnce(&'a [u8]) -> News<'a>,
    ) {
        self.reply.clear();
        write(&mut self.reply);
        if let Some(subscription) = self.all.iter_mut().find(|it| is_for(it)) {
            news(&self.reply).put(&mut subscription.news);
        }
    }

    #[inline]
    pub fn announce(&mut self, shard: ShardId, next: Slot, step: Step) {
        let shard = shard.wire();
        match step {
            Step::Applied { .. } => self.tell(|it| !it.is_busy, News::Advanced { shard, next }),
            Step::Skipped => self.tell(|_| true, News::Skipped { shard, next }),
        }
    }

    pub fn send(&mut self, frame_bytes: usize, outbox: &mut Outbox) {
        for Subscription { node, id, sent, news, is_busy, .. } in &mut self.all {
            for news in frames_of(news, frame_bytes) {
                outbox.send(*node, &Feed { subscription: *id, number: *sent, news });
                *sent += 1;
            }
            recycle(news);
            *is_busy = outbox.room(*node) == 0;
        }
    }
}

impl<M: StateMachine> Replica<M> {
    pub(crate) fn on_errands(
        &mut self,
        node: NodeId,
        errands: Errands<'_>,
    ) -> Result<(), FrameError> {
        let Errands { boot, subscription: id, number, .. } = errands;
        if !node.is_gateway() {
            return Err(FrameError::Malformed("only a gateway has errands"));
        }
        if number == 0 {
            self.end_subscription(node);
            self.subscriptions.all.push(Subscription {
                node,
                boot,
                id,
                received: 0,
                sent: 0,
                news: Vec::new(),
                is_busy: false,
            });
        }
        let mut all = self.subscriptions.all.iter_mut();
        let Some(subscription) = all.find(|it| (it.node, it.id, it.received) == (node, id, number))
        else {
            // Something was lost. A feed out of order makes the gateway start again.
            self.outbox.send(node, &Feed { subscription: id, number: u64::MAX, news: List::EMPTY });
            return Ok(());
        };
        subscription.received += 1;
        errands.errands.iter().try_for_each(|errand| self.run_errand(node, id, errand))
    }

    fn run_errand(
        &mut self,
        node: NodeId,
        subscription: u64,
        errand: Errand<'_>,
    ) -> Result<(), FrameError> {
        match errand {
            Errand::Request { number, session, sequence, access, shard, bytes } => {
                let access =
                    Access::ALL.get(usize::from(access)).filter(|_| shard.0 != CONTROL_SHARD);
                let access = *access.ok_or(FrameError::Malformed("no client can ask that"))?;
                let client = Client::Gateway {
                    node,
                    subscription,
                    number,
                    ticket: Ticket { session, sequence },
                };
                self.serve(client, access, ShardId::from_wire(shard), bytes);
            }
            Errand::Resolve { shard, slot } => {
                let id = ShardId::from_wire(shard);
                if self.logs.open(id, slot, self.now).is_some() {
                    self.recover_unless_under_way(id);
                } else {
                    self.subscriptions.tell(
                        |it| it.node == node,
                        News::Advanced { shard, next: self.logs.next(id) },
                    );
                }
            }
            Errand::Counters { from } => {
                let mut shards = self.logs.shards.iter_from(ShardId::from_wire(Shard(from)));
                for (id, shard) in shards.by_ref().take(COUNTERS_PER_REQUEST) {
                    let news = News::Advanced { shard: id.wire(), next: shard.next };
                    self.subscriptions.tell(|it| it.node == node, news);
                }
                let to = shards.next().map_or(CONTROL_SHARD, |(id, _)| id.number());
                self.subscriptions.tell(|it| it.node == node, News::Counted { to });
            }
            Errand::Taken { session, sequence } => {
                self.take_replies((session, Some(node)), sequence)
            }
            Errand::Leave => self.end_subscription(node),
        }
        Ok(())
    }

    /// The gateway goes on elsewhere, so its earlier commands had better not come up later.
    pub(crate) fn end_subscription(&mut self, gateway: NodeId) {
        if self.subscriptions.all.extract_if(.., |it| it.node == gateway).count() == 0 {
            return;
        }
        self.queue_arrivals();
        self.reply_room.forget_gateway(gateway);
        self.may_resume = true;
        let mut walk = None;
        while let Some(handle) = self.logs.activities.after(walk) {
            walk = Some(handle);
            if let Some(lane) = &mut self.logs.activities[handle].lane {
                lane.withdraw(
                    |client| matches!(client, Client::Gateway { node, .. } if node == gateway),
                );
            }
        }
    }

    /// Tells a gateway at once where it has proposed in slots that are gone.
    pub(crate) fn tell_gateway_if_stale(&mut self, spread: Spread<'_>) {
        let node = NodeId(spread.id.node);
        if node.is_gateway() && self.subscriptions.all.iter().any(|it| it.node == node) {
            for entry in spread.entries.iter() {
                let next = self.logs.next(ShardId::from_wire(entry.shard));
                if next > entry.slot {
                    self.subscriptions
                        .tell(|it| it.node == node, News::Advanced { shard: entry.shard, next });
                }
            }
        }
    }
}
