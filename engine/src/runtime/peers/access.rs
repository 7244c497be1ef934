//! Taking access away from nodes that had it.

use std::time::Duration;

use tracing::info;

use super::Peers;
use crate::protocol::{NodeId, Protocol, Status, Time};
use crate::runtime::tls::PeerTls;

/// A removed replica keeps its links for this long, to learn that it was removed and tell its clients.
const FAREWELL: Duration = Duration::from_secs(1);

impl Peers {
    pub fn was_removed(&self, name: &str) -> bool {
        self.greeter.removed.contains(name)
    }

    /// Refuses the nodes that the cluster has removed, and closes their links.
    pub fn follow_removals(&mut self, now: Time, status: &Status, protocol: &mut impl Protocol) {
        for name in &status.removed {
            if !self.was_removed(name) {
                info!(peer = name, "removed from the cluster, and refused from now on");
                self.refuse(name);
                self.roster.iter_mut().for_each(|roster| roster.note_removed(name));
                self.farewell_until = now + FAREWELL;
            }
        }
        for node in self.linked.clone() {
            let is_due = node.is_gateway() || now >= self.farewell_until;
            if is_due && self.was_removed(&self.name(node)) {
                self.drop_link(node, "it was removed from the cluster", now, protocol);
            }
        }
    }

    /// Goes by other certificates from now on, and closes the links that they would not have made.
    pub fn replace_tls(&mut self, tls: Option<PeerTls>, now: Time, protocol: &mut impl Protocol) {
        self.greeter.tls = tls;
        for node in self.linked.clone() {
            let link = self.links[node.index()].as_ref();
            if let Some(Err(reason)) = link.map(|link| self.greeter.check_trust(link.stream())) {
                self.drop_link(node, &reason, now, protocol);
            }
        }
    }

    pub(super) fn refuse(&mut self, name: &str) {
        self.greeter.removed.insert(name.to_owned());
        self.dialer.forget(name);
        if let Ok(node) = self.find(name) {
            self.free_number(node);
        }
    }

    /// Lets a newcomer have a removed node's number, once its link is gone.
    pub(super) fn free_number(&mut self, node: NodeId) {
        if node != self.me && !self.is_linked(node) && self.was_removed(&self.name(node)) {
            self.names[node.index()] = None;
        }
    }
}
