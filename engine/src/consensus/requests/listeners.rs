//! Brings the state machine's events to the nodes that wished for them: this one, and its gateways.
//!
//! A listener hears every event in the order that commands were applied here, or is told that some are lost.

use kcensus_codec::peer::News;

use super::Requests;
use super::subscriptions::Subscriptions;
use crate::StateMachine;
use crate::consensus::context::Context;
use crate::protocol::{NodeId, Outbox};

#[derive(Clone, Debug)]
struct Listener {
    node: NodeId,
    /// What it has been sent since its link became busy.
    excess_bytes: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Listeners {
    all: Vec<Listener>,
    /// What the state machine has yet to be told.
    wishes: Vec<(NodeId, Vec<u8>)>,
}

impl Requests {
    /// See [`crate::protocol::Protocol::listen`]. It takes effect at the next [`Self::relay_events`].
    pub fn listen(&mut self, node: NodeId, wishes: &[u8]) {
        let Listeners { all, wishes: waiting } = &mut self.listeners;
        match (all.iter().position(|it| it.node == node), wishes) {
            (None, []) => return,
            (Some(position), []) => _ = all.remove(position),
            (None, _) => all.push(Listener { node, excess_bytes: 0 }),
            (Some(_), _) => {}
        }
        waiting.push((node, wishes.to_vec()));
    }

    /// Passes wishes in and events out. Events wait in the outbox for the same writes as replies.
    #[inline]
    pub fn relay_events<M: StateMachine>(&mut self, cx: &mut Context<M::Shard>, machine: &mut M) {
        let (Listeners { all, wishes }, feeds) =
            (&mut self.listeners, &mut self.replies.subscriptions);
        wishes.drain(..).for_each(|(node, wishes)| machine.listen(node, &wishes));
        if all.is_empty() {
            return;
        }
        // A gateway whose link stays busy goes without, and is told so once the link has room.
        let most_bytes = cx.settings.session_reply_bytes;
        for listener in all.iter_mut().filter(|it| it.excess_bytes > 0) {
            if cx.outbox.room(listener.node) > 0
                && std::mem::take(&mut listener.excess_bytes) > most_bytes
            {
                tell(listener.node, None, feeds, &mut cx.outbox);
            }
        }
        machine.take_events(&mut |node, event| {
            let Some(listener) = all.iter_mut().find(|it| it.node == node) else { return };
            if node.is_gateway() && cx.outbox.room(node) == 0 {
                listener.excess_bytes += event.map_or(1, <[u8]>::len);
            }
            if listener.excess_bytes <= most_bytes {
                tell(node, event, feeds, &mut cx.outbox);
            }
        });
    }

    /// A copy has taken the place of commands that were never applied here.
    pub fn lose_events(&mut self, outbox: &mut Outbox) {
        for listener in &self.listeners.all {
            tell(listener.node, None, &mut self.replies.subscriptions, outbox);
        }
    }
}

fn tell(node: NodeId, event: Option<&[u8]>, feeds: &mut Subscriptions, outbox: &mut Outbox) {
    if node.is_gateway() { feeds.tell(node, News::Event { event }) } else { outbox.tell(event) }
}
