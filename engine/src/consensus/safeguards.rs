//! What a replica does when its own disk or state cannot be trusted.

use std::time::Duration;

use kcensus_codec::ids::{Epoch, Incarnation, Mark};
use kcensus_codec::peer::Digests;
use kcensus_codec::record::Diverged;

use super::Replica;
use super::audit::{Audit, Summary};
use super::rollback::RollbackGuard;
use super::state::Logs;
use crate::protocol::{NodeId, ReplicaSet, Time};
use crate::{ShardId, StateMachine};

const TICKS_PER_AUDIT: u32 = 5;
const TICKS_UNTIL_STALLED: u32 = 10;

#[derive(Clone, Debug, Default)]
pub struct Safeguards {
    pub rollback: RollbackGuard,
    pub rollback_known_by: Option<NodeId>,
    pub diverged: Option<Diverged>,
    audit: Audit,
    audit_at: Time,
    /// The write to disk that is awaited, and since when.
    write: Option<(u64, Time)>,
}

impl<M: StateMachine> Replica<M> {
    /// A replica that has forgotten votes goes on as a new incarnation. What it had applied is sound.
    pub(super) fn check_mark(&mut self, peer: NodeId, mark: Mark) {
        let rollback = &mut self.safeguards.rollback;
        if peer.is_gateway() || rollback.check(peer, mark, &mut self.outbox) {
            return;
        }
        let incarnation = self.settings.draw(self.standing.incarnation.0 >> 1).max(1);
        self.standing.incarnation = Incarnation(incarnation);
        (self.standing.ready, self.standing.founder) = (Epoch(0), false);
        rollback.start((self.me, self.standing.incarnation, self.boot), false, &mut self.outbox);
        self.safeguards.rollback_known_by = Some(peer);
        self.links.tell_all_again();
        self.log_standing();
    }

    pub(super) fn review_rollback_wait(&mut self) {
        let (quorums, own) = (self.charters.quorums, ReplicaSet::of(self.me));
        // A peer that is up redials within half a second, and then shakes hands.
        let grace = 3 * self.settings.ping_interval + 2 * self.view.patience;
        let is_quorum = |vouchers| quorums.is_census(vouchers | own);
        self.safeguards.rollback.review(self.now, quorums.replicas() - own, is_quorum, grace);
    }

    pub(super) fn audit(&mut self) {
        let Safeguards { audit, audit_at, diverged: None, .. } = &mut self.safeguards else {
            return;
        };
        if self.now >= *audit_at {
            let interval = TICKS_PER_AUDIT * self.settings.ping_interval;
            *audit_at = self.now + interval;
            audit.forget_before(self.now.earlier_by(interval + 2 * self.view.patience));
            audit.step(self.now, summaries::<M>(&self.logs, audit.cursor()));
        }
        audit.send(self.view.heard, &mut self.outbox);
    }

    pub(super) fn sample_for_audit(&mut self, shard: ShardId) {
        let summary = summaries::<M>(&self.logs, shard).next().filter(|it| it.0 == shard);
        summary.into_iter().for_each(|it| self.safeguards.audit.sample(self.now, it));
    }

    pub(super) fn on_digests(&mut self, from: NodeId, Digests { digests }: Digests<'_>) {
        let replicas = self.charters.quorums.voters.set;
        for digest in digests.iter().filter(|_| !from.is_gateway()) {
            let shards = summaries::<M>(&self.logs, ShardId::new(digest.first.into()));
            if self.safeguards.audit.hear(self.now, (from, digest), shards, replicas) {
                self.safeguards.diverged = Some(Diverged { shard: digest.first });
                self.log_safeguards();
                self.outbox.await_log();
                return self.review_readiness();
            }
        }
    }

    pub(super) fn log_safeguards(&mut self) {
        self.safeguards.rollback.log_all(self.me, &mut self.outbox);
        self.safeguards.diverged.iter().for_each(|record| self.outbox.log_lazily(record));
    }

    pub(super) fn watch_for_stall(&mut self) {
        let write = &mut self.safeguards.write;
        write.take_if(|(write, _)| self.outbox.has_synced(*write));
        let oldest = self.outbox.awaited_write().map(|_| self.outbox.synced_writes() + 1);
        *write = write.or(oldest.map(|write| (write, self.now)));
        if self.has_given_up_on_disk() {
            self.outbox.give_up_replies();
        }
    }

    pub(super) fn disk_stalled(&self) -> Option<Duration> {
        self.waited_for_disk().filter(|it| *it > TICKS_UNTIL_STALLED * self.settings.ping_interval)
    }

    pub(super) fn has_given_up_on_disk(&self) -> bool {
        self.waited_for_disk().is_some_and(|waited| waited > self.settings.request_timeout)
    }

    fn waited_for_disk(&self) -> Option<Duration> {
        let write = self.safeguards.write.filter(|(write, _)| !self.outbox.has_synced(*write));
        write.map(|(_, since)| self.now - since)
    }
}

fn summaries<M: StateMachine>(
    logs: &Logs<M::Shard>,
    from: ShardId,
) -> impl Iterator<Item = Summary> {
    let shards = logs.shards.iter_from(from).take_while(|(id, _)| *id != ShardId::CONTROL);
    let applied = shards.filter(|(_, shard)| shard.next.0 > 0);
    applied.map_while(|(id, shard)| Some((id, shard.next, M::digest(&shard.state)?)))
}
