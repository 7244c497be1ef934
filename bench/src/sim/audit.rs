//! The checks that follow each turn of a replica.

use anyhow::{Result, ensure};
use kcensus_engine::protocol::{NodeId, Protocol, Status};

use super::cluster::Cluster;
use super::host::{Host, Observation, Rollback};
use super::member::{Machine, Member};

impl<M: Machine> Cluster<M> {
    /// Checks what a replica has done and can no longer forget. Returns whether it decided a slot.
    pub fn audit(&mut self, id: NodeId) -> Result<bool> {
        let host = self.hosts.get_mut(&id).expect("every node has a host");
        let (member, ledger) = self.world.protocol_and_ledger(id);
        let Some(Member::Replica(replica)) = member else { return Ok(false) };
        match host.rollback {
            Some(Rollback { witness, noticed_in: None }) => {
                let Status { voting, rollback_known_by, .. } = replica.status();
                ensure!(!voting, "{id} votes on an older disk, though {witness} knows better");
                if rollback_known_by.is_some() && !replica.is_voting() {
                    host.notice_rollback(replica.outbox().awaited_write().unwrap_or(0));
                }
            }
            Some(Rollback { noticed_in: Some(write), .. })
                if replica.outbox().has_synced(write) =>
            {
                host.rollback = None;
            }
            _ => {}
        }
        if !replica.is_voting() {
            host.observations.iter_mut().for_each(|it| it.gains_vote = false);
            if std::mem::take(&mut host.has_vote) {
                let status = replica.status();
                host.check_trust(id, &status)?;
                let is_anothers =
                    |card: &str| card.split_once(' ').is_some_and(|it| it.0 != host.name);
                let is_removed =
                    status.members.iter().all(|(member, card)| *member != id || is_anothers(card));
                ensure!(is_removed || host.is_lost(), "{id} kept its state, and lost its vote");
            }
        }
        let (decisions, executions) =
            (replica.take_decisions(), replica.machine().recorder().take_executions());
        ledger.sighted(replica.machine().recorder().take_sightings());
        let gains_vote = (host.is_amnesiac || !host.has_vote) && replica.is_voting();
        if gains_vote || !decisions.is_empty() || !executions.is_empty() {
            let write = replica.outbox().awaited_write().unwrap_or(0);
            host.observations.push_back(Observation { write, decisions, executions, gains_vote });
        }
        let mut has_decided = false;
        while let Some(seen) =
            host.observations.pop_front_if(|it| replica.outbox().has_synced(it.write))
        {
            has_decided |= !seen.decisions.is_empty();
            host.is_amnesiac &= !seen.gains_vote;
            host.has_vote |= seen.gains_vote;
            seen.decisions.into_iter().try_for_each(|decision| ledger.decided(id, decision))?;
            seen.executions.iter().try_for_each(|execution| ledger.executed(id, execution))?;
        }
        Ok(has_decided)
    }
}

impl Host {
    /// A replica distrusts its disk or its state only with cause.
    pub fn check_trust(&self, id: NodeId, status: &Status) -> Result<()> {
        ensure!(!status.diverged || self.is_corrupt, "{id} is sound, and was found diverged");
        let is_accused = status.rollback_known_by.is_some();
        ensure!(!is_accused || self.started_behind, "{id} is sound, and was found rolled back");
        Ok(())
    }
}
