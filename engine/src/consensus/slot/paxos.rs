//! Paxos's second phase. Acceptors answer every replica, so that each learns the decision by
//! counting, one hop sooner than a notice would bring it.

use kcensus_codec::ids::{Ballot, Epoch, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Accept, Accepted, Message};
use kcensus_codec::record::Received;
use kcensus_codec::value::Entry;

use super::Round;
use super::fallback::is_free_to_use;
use crate::consensus::outgoing::frames_of;
use crate::consensus::state::{self, EntryRef, Handle, Kind};
use crate::consensus::{Branch, Bug, Replica};
use crate::protocol::{FrameError, NodeId, recycle};
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Replica<M> {
    pub(super) fn queue_accept(
        &mut self,
        shard: ShardId,
        slot: Slot,
        ballot: Ballot,
        value: &[u8],
    ) {
        Entry { shard: shard.wire(), slot, ballot, value }.put(&mut self.outgoing.accepts);
    }

    /// Bundles the values that this turn gave to ballots.
    pub(crate) fn send_accepts(&mut self) {
        if self.outgoing.accepts.is_empty() {
            return;
        }
        let (mut accepts, era) = (std::mem::take(&mut self.outgoing.accepts), self.charters.era);
        let mut sent_bytes = 0;
        for entries in frames_of(&accepts, self.settings.batch_bytes) {
            if self.room_at_quorum() == 0 || era != self.charters.era {
                break;
            }
            sent_bytes += entries.bytes().len();
            let accept = Accept { id: self.next_bundle_id(), era, withdrawn: List::EMPTY, entries };
            self.on_accept(self.me, accept).expect("a bundle made here is well formed");
        }
        if sent_bytes < accepts.len() && era == self.charters.era {
            accepts.drain(..sent_bytes);
        } else {
            recycle(&mut accepts);
        }
        accepts.append(&mut self.outgoing.accepts);
        self.outgoing.accepts = accepts;
    }

    pub(crate) fn on_accept(&mut self, from: NodeId, accept: Accept<'_>) -> Result<(), FrameError> {
        let Accept { id, era, withdrawn, entries } = accept;
        let Some(handle) = self.bundles.awaited(id, self.now) else { return Ok(()) };
        self.bundles.load(handle, Kind::Paxos { era }, entries)?;
        self.bundles[handle].spoil_all(withdrawn);
        let is_sealed = era != self.charters.era && !self.settings.has(Bug::SkipSeal);
        if is_sealed {
            self.counters.hit(Branch::RefusedBySeal);
        }
        let voted = self.voting && !is_sealed;
        self.attach_paxos(handle, voted);

        let packed = self.buffers.copy(self.bundles[handle].spoiled().bytes());
        let (epoch, promise, refused) = (Epoch(0), Ballot::NONE, List::new(&packed));
        let (payload, entries) = (&self.bundles[handle].payload, self.bundles[handle].packed());
        let received = Received { id, epoch, plan: 0, voted, promise, refused, entries };
        self.outbox.log(&payload.within(received));
        if from == self.me {
            let accept = Accept { id, era, withdrawn: refused, entries };
            self.outbox.broadcast(self.view.peers, &payload.within(accept));
        } else {
            self.bundles[handle].acknowledge(from, withdrawn.iter());
            if voted {
                self.outbox.broadcast(self.view.peers, &Accepted { id, refused });
            }
        }
        self.bundles[handle].acknowledge(self.me, refused.iter());
        self.buffers.give_back(packed);
        self.count_acknowledgements(handle);
        self.release_held(handle)
    }

    /// Ties a Paxos bundle's entries to their slots. If `voting`, accepts those that it can. The
    /// rest are spoiled.
    pub(crate) fn attach_paxos(&mut self, handle: Handle, voting: bool) {
        self.logs.begin_votes(handle, Ballot::LEAD, false, self.now);
        let is_led = |it: &state::Entry| voting && !it.is_spoiled() && it.ballot == Ballot::LEAD;
        self.attach(handle, is_led, |replica, at| replica.attach_paxos_entry(at, voting));
    }

    fn attach_paxos_entry(&mut self, at: EntryRef, voting: bool) {
        let entry = self.bundles.entry(at);
        let (shard, slot, ballot) = (entry.shard, entry.slot, entry.ballot);
        let is_acceptable = voting && !entry.is_spoiled();
        let Some(instance) = self.logs.open(shard, slot, self.now) else {
            self.bundles[at.bundle].spoil(at.index);
            return;
        };
        self.bundles.attach(at);
        let is_first_use = instance.paxos.is_none_or(|it| self.bundles.entry(it).ballot < ballot);
        if is_acceptable
            && is_first_use
            && instance.decided.is_none()
            && instance.promised <= ballot
        {
            instance.accept_paxos(at, ballot);
            if ballot != Ballot::LEAD {
                self.logs.touch(shard, slot, self.now);
            }
        } else {
            instance.others.push(at);
            self.bundles[at.bundle].spoil(at.index);
        }
    }

    pub(crate) fn on_accepted(&mut self, from: NodeId, accepted: Accepted<'_>) {
        if let Some(handle) = self.loaded_or_hold(accepted.id, from, Message::Accepted(accepted)) {
            self.bundles[handle].acknowledge(from, accepted.refused.iter());
            self.count_acknowledgements(handle);
        }
    }

    fn count_acknowledgements(&mut self, handle: Handle) {
        let (quorums, bundle) = (self.charters.quorums, &self.bundles[handle]);
        let acknowledged = bundle.acknowledged;
        match bundle.kind {
            // Only the quorums of the bundle's own era can judge it.
            Kind::Paxos { era } if era == self.charters.era && quorums.can_choose(acknowledged) => {
                self.decide(handle, |bundle, index| {
                    let acceptors = bundle.accepted_by(index);
                    acceptors == acknowledged || quorums.can_choose(acceptors)
                });
            }
            Kind::Fast { .. } if quorums.is_census(acknowledged) => self.use_backup(handle),
            _ => {}
        }
    }

    /// The backup requirement (paper, section 5.3). Where n-f replicas accepted a proposal and
    /// promised its first ballot, nothing else can commit, so that ballot needs no first phase.
    fn use_backup(&mut self, handle: Handle) {
        let bundle = &self.bundles[handle];
        let era = self.charters.era;
        if !self.voting || bundle.charter.as_ref().is_none_or(|charter| charter.era != era) {
            return;
        }
        let first = Ballot::first(era, self.me.0);
        for (entry, index) in bundle.entries.iter().zip(0..) {
            if self.charters.quorums.is_census(bundle.accepted_by(index))
                && let Some(instance) = self.logs.instance(entry.shard, entry.slot)
                && instance.decided.is_none()
                && is_free_to_use(instance, first, &self.bundles)
            {
                instance.round.insert(Round::new(first, &mut self.buffers)).is_spent = true;
                instance.promised = first;
                let (shard, slot, value) = (entry.shard.wire(), entry.slot, bundle.value(index));
                Entry { shard, slot, ballot: first, value }.put(&mut self.outgoing.accepts);
                self.counters.hit(Branch::BackupUsed);
            }
        }
    }
}
