//! The steward, the first healthy voter, proposes the charters that the cluster needs. Two that
//! each take themselves for it do no harm: the control log takes one charter per epoch.

use kcensus_codec::ids::{Epoch, Era};

use super::Charter;
use crate::consensus::learn::copy_of;
use crate::consensus::state::{Client, Waiting};
use crate::consensus::{Branch, Replica};
use crate::protocol::{NodeId, Ticket};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    pub(crate) fn govern(&mut self) {
        self.found();
        self.seek_charter();
        if !self.can_amend() {
            return;
        }
        if let Some(charter) = self.admit_incarnations() {
            self.counters.hit(Branch::IncarnationAdmitted);
            self.propose_charter(&charter, None);
        } else if self.view.healthy.iter().next() == Some(self.me) {
            match self.charters.quorums.outgoing {
                Some(_) => self.propose_charter(&self.charters.without_outgoing(), None),
                None => self.consider_replanning(),
            }
        }
    }

    /// A charter follows only one that is active, so that knowing it proves that.
    pub(super) fn can_amend(&mut self) -> bool {
        let is_proposing = self.logs.activity(ShardId::CONTROL).is_some_and(|it| it.lane.is_some());
        self.voting && self.view.has_quorum && self.charters.active && !is_proposing
    }

    pub(super) fn propose_charter(&mut self, charter: &Charter, ticket: Option<Ticket>) {
        let client = Some(Client::Steward(ticket));
        self.queue_write(
            ShardId::CONTROL,
            Waiting {
                client,
                since: self.now,
                bytes: charter.pack().into(),
                is_query: false,
                growth_bytes: 0,
            },
        );
    }

    /// Copies the control shard from a peer that is ahead, unless its decision comes by itself.
    pub(super) fn seek_charter(&mut self) {
        let epoch = self.charters.epoch;
        let ahead = self.links.ahead_of(epoch);
        let since = self.behind_since.filter(|_| ahead.is_some());
        self.behind_since = ahead.map(|_| since.unwrap_or(self.now));
        let is_overdue = since.is_some_and(|since| self.now - since > self.view.patience / 2);
        if let Some(peer) = ahead.filter(|_| is_overdue || epoch == Epoch(0) && since.is_none()) {
            self.outbox.send(peer, &copy_of(ShardId::CONTROL));
            self.behind_since = Some(self.now);
        }
    }

    /// The charter that admits the members which came back without their state, if this replica is
    /// the first healthy voter that hears them.
    fn admit_incarnations(&self) -> Option<Charter> {
        let newcomer = |node: NodeId| {
            // What was heard before this era may be the very incarnation that it replaced.
            let link = self.links.get(node).filter(|link| link.has_echoed(self.era_entered_at));
            let identity = link.filter(|link| link.is_heard())?.identity;
            let first = self
                .view
                .healthy
                .without(node)
                .iter()
                .find(|by| !self.links.is_broken(*by, node))?;
            let is_new = identity.incarnation != self.charters.member(node)?.incarnation;
            (is_new && first == self.me).then_some(identity.incarnation)
        };
        self.view.peers.iter().find_map(newcomer)?;
        let mut charter = self.charters.successor();
        charter.era = Era(charter.era.0 + 1);
        for member in &mut charter.members {
            if let Some(incarnation) = newcomer(member.node) {
                (member.incarnation, member.admitted, member.votes_from) =
                    (incarnation, charter.era, charter.epoch);
            }
        }
        Some(charter)
    }
}
