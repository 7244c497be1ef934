//! A replica's side of being a gateway's delegate. It feeds the gateway the results of its requests and
//! proposals, and every shard's progress, in the order that they happen.

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Delegated, Feed, News};
use kcensus_codec::value::{Command, Origin};

use crate::ShardId;
use crate::consensus::lists::frames_of;
use crate::protocol::{NodeId, Outbox, recycle};

#[derive(Clone, Debug, Default)]
struct Subscription {
    node: NodeId,
    /// What the gateway's parts carry while this subscription lasts.
    boot: Boot,
    id: u64,
    received: u64,
    sent: u64,
    news: Vec<u8>,
    /// While its link is busy it is not told of mere progress, which it can ask for.
    is_busy: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Subscriptions(Vec<Subscription>);

impl Subscriptions {
    /// Counts a gateway's frame, of which the first opens a subscription. Returns `false` if one was lost.
    pub fn receive(&mut self, node: NodeId, frame: &Delegated<'_>, outbox: &mut Outbox) -> bool {
        let Delegated { boot, subscription: id, number, .. } = *frame;
        if number == 0 {
            self.0.push(Subscription { node, boot, id, ..Subscription::default() });
        }
        let expected =
            self.0.iter_mut().find(|it| (it.node, it.id, it.received) == (node, id, number));
        let is_expected = expected.map(|it| it.received += 1).is_some();
        if !is_expected {
            // A feed out of order makes the gateway start again.
            outbox.send(node, &Feed { subscription: id, number: u64::MAX, news: List::EMPTY });
        }
        is_expected
    }

    /// Returns whether the gateway had one.
    pub fn end(&mut self, node: NodeId) -> bool {
        self.0.extract_if(.., |it| it.node == node).count() > 0
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.0.iter().map(|it| it.node)
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.0.iter().any(|it| it.node == node)
    }

    pub fn tell(&mut self, node: NodeId, news: News<'_>) {
        self.0.iter_mut().filter(|it| it.node == node).for_each(|it| news.put(&mut it.news));
    }

    /// Passes on the result of a command, if a gateway proposed it.
    #[inline]
    pub fn tell_applied(&mut self, origin: Origin, command: Command<'_>, reply: &[u8]) {
        if let Some(it) =
            self.0.iter_mut().find(|it| (it.node.0, it.boot) == (origin.node, origin.boot))
            && let Command::On { shard, .. } = command
        {
            News::Applied { shard, reply }.put(&mut it.news);
        }
    }

    /// If the log has moved by a copy, `skipped_part` says whether some of `next` has run too.
    #[inline]
    pub fn tell_log_moved(&mut self, shard: ShardId, next: Slot, skipped_part: Option<bool>) {
        let shard = shard.wire();
        for it in self.0.iter_mut().filter(|it| skipped_part.is_some() || !it.is_busy) {
            match skipped_part {
                Some(is_partial) => News::Skipped { shard, next, is_partial },
                None => News::Advanced { shard, next },
            }
            .put(&mut it.news);
        }
    }

    pub fn tell_floor(&mut self, floor: Slot, has_skipped: bool) {
        self.0.iter_mut().for_each(|it| News::Floor { floor, has_skipped }.put(&mut it.news));
    }

    pub fn send(&mut self, frame_bytes: usize, outbox: &mut Outbox) {
        for Subscription { node, id, sent, news, is_busy, .. } in &mut self.0 {
            for news in frames_of(news, frame_bytes) {
                outbox.send(*node, &Feed { subscription: *id, number: *sent, news });
                *sent += 1;
            }
            recycle(news);
            *is_busy = outbox.room(*node) == 0;
        }
    }
}
