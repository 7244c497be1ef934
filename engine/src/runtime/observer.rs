//! Turns a protocol's status into log lines and reports.

use std::path::PathBuf;
use std::time::Duration;

use tracing::{error, info, warn};

use super::config::Config;
use super::peers::Peers;
use super::report::{LinkReport, PlanReport, Report, Work};
use super::{profiling, usage};
use crate::protocol::{NodeId, ReplicaSet, Status};

/// A clock is reported as wrong from this far off, and as right again within half of it.
const WRONG_CLOCK_MS: f64 = 1000.0;

pub struct Observer {
    me: NodeId,
    cluster: String,
    directory: PathBuf,
    last: Status,
    is_clock_wrong: bool,
}

impl Observer {
    pub fn new(config: &Config) -> Self {
        let last = Status { unavailable: Some("starting"), ..Status::default() };
        let (cluster, directory) = (config.cluster.clone(), config.data.clone());
        Self { me: config.me(), cluster, directory, last, is_clock_wrong: false }
    }

    pub fn log_changes(&mut self, mut status: Status, peers: &Peers) {
        // Before the cluster forms, and after a replica leaves it, silence is no news.
        status.suspected = status.suspected & members(&status);
        self.last.suspected = self.last.suspected & members(&status);
        self.log_clock(&status);
        self.log_storage(&status, peers);
        let last = &self.last;
        for node in (status.suspected - last.suspected).iter() {
            warn!(peer = peers.name(node), "suspected");
        }
        for node in (last.suspected - status.suspected).iter() {
            info!(peer = peers.name(node), "no longer suspected");
        }
        if (status.epoch, status.table_active) != (last.epoch, last.table_active) {
            info!(epoch = status.epoch, active = status.table_active, "table changed");
        }
        if members(&status) != members(last) {
            let names: Vec<_> = members(&status).iter().map(|node| peers.name(node)).collect();
            info!(members = names.join(","), f = status.f, "members changed");
        }
        if status.memory_bytes != last.memory_bytes {
            info!(memory_bytes = status.memory_bytes, "the cluster's lowest memory limit changed");
        }
        if status.voting != last.voting {
            info!(voting = status.voting, "role changed");
        }
        match status.unavailable {
            same if same == last.unavailable => {}
            Some(reason) => warn!(reason, "unavailable"),
            None => info!("serving"),
        }
        self.last = status;
    }

    fn log_clock(&mut self, status: &Status) {
        let Some(ahead_ms) = clock_skew_ms(status) else { return };
        let limit_ms = if self.is_clock_wrong { WRONG_CLOCK_MS / 2.0 } else { WRONG_CLOCK_MS };
        let is_wrong = ahead_ms.abs() > limit_ms;
        match (std::mem::replace(&mut self.is_clock_wrong, is_wrong), is_wrong) {
            (false, true) => warn!(ahead_ms, "this machine's clock is off the cluster's time"),
            (true, false) => info!(ahead_ms, "this machine's clock is right again"),
            _ => {}
        }
    }

    fn log_storage(&self, status: &Status, peers: &Peers) {
        let (last, directory) = (&self.last, self.directory.display());
        match (last.disk_stalled, status.disk_stalled) {
            (None, Some(_)) => error!(%directory, "the disk has stalled"),
            (Some(time), None) => info!(%directory, after_ms = millis(time), "the disk is back"),
            _ => {}
        }
        if let Some(peer) = status.rollback_known_by.filter(|_| last.rollback_known_by.is_none()) {
            let known_by = peers.name(peer);
            warn!(%directory, known_by, "the data directory is an old copy; catching up anew");
        }
        if status.diverged && !last.diverged {
            error!(%directory, "this replica's data differs from the majority's");
        }
    }

    pub fn report(&self, status: &Status, peers: &Peers, work: Work) -> Report {
        let link = |node: NodeId| {
            let round_trip = status.round_trips.get(node.index()).copied().flatten();
            LinkReport {
                node: peers.name(node),
                connected: peers.is_linked(node),
                round_trip_ms: round_trip.map(millis),
                behind_bundles: status.behind.iter().find(|it| it.0 == node).map(|it| it.1),
                traffic: peers.traffic(node),
            }
        };
        let names = |set: ReplicaSet| set.iter().map(|node| peers.name(node)).collect();
        let members = members(status);
        // Nodes that have left may still be in the config.
        let matters = |node| members.is_empty() || members.contains(node) || peers.is_linked(node);
        Report {
            node: peers.name(self.me),
            cluster: self.cluster.clone(),
            pid: std::process::id(),
            version: env!("CARGO_PKG_VERSION").into(),
            voting: status.voting,
            unavailable: status.unavailable.map(String::from),
            disk_stalled_ms: status.disk_stalled.map(millis),
            rollback_known_by: status.rollback_known_by.map(|peer| peers.name(peer)),
            diverged: status.diverged,
            clock_skew_ms: clock_skew_ms(status),
            memory_bytes: status.memory_bytes,
            epoch: status.epoch,
            table_active: status.table_active,
            suspected: names(status.suspected),
            members: names(members),
            removed: status.removed.clone(),
            membership_changing: status.membership_changing,
            f: status.f,
            objective: status.objective.clone(),
            backup_requirements: status.backup,
            plan: status.plan.map(|plan| PlanReport {
                delegate: peers.name(plan.delegate),
                quorum: names(plan.quorum),
                latency_ms: plan.latency.map(millis),
            }),
            write_latency_ms: status.write_latency.map(millis),
            placed_shards: status.placed_shards,
            fast_commits: status.fast_commits,
            fallback_commits: status.fallback_commits,
            busy_shards: status.busy_shards,
            open_bundles: status.open_bundles,
            retained_bytes: status.retained_bytes,
            ordered_commands: status.ordered_commands,
            lent_shards: status.lent_shards,
            everything_lent: status.is_everything_lent,
            links: peers
                .known()
                .filter(|node| *node != self.me && matters(*node))
                .map(link)
                .collect(),
            work: Work { allocations: profiling::allocations(), ..work },
            process: usage::measure(),
            ..Report::default()
        }
    }
}

fn members(status: &Status) -> ReplicaSet {
    status.members.iter().map(|(node, _)| *node).collect()
}

fn clock_skew_ms(status: &Status) -> Option<f64> {
    status.clock_skew_us.map(|us| us as f64 / 1e3)
}

fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}
