//! What replicas and gateways alike say of themselves.

use std::time::Duration;

use super::{Charters, Links, View};
use crate::consensus::Settings;
use crate::consensus::request::Commits;
use crate::protocol::{NodeId, PlanStatus, Status};

pub fn status(
    settings: &Settings,
    charters: &Charters,
    links: &Links,
    view: &View,
    commits: &Commits,
) -> Status {
    let me = settings.me;
    let limits = view.peers.iter().filter_map(|peer| Some(links.get(peer)?.identity.memory_bytes));
    let micros = |us: u32| Duration::from_micros(us.into());
    let last = links.heard().map(|(peer, _)| peer).chain(view.peers.iter()).max();
    let round_trip = |peer| links.get(NodeId(peer))?.round_trip_us().map(micros);
    let plan = &charters.plans[0];
    let own = plan
        .table
        .routes()
        .iter()
        .zip(&plan.planned_us)
        .find(|(route, _)| route.strategy().proposer == me);
    let is_used = charters.active && view.usable.first() == Some(&true);
    Status {
        clock_skew_us: links.clocks.skew_us(),
        memory_bytes: limits.filter(|bytes| *bytes > 0).chain(settings.memory_bytes).min(),
        epoch: charters.epoch.0,
        table_active: charters.active,
        suspected: view.peers - view.heard,
        round_trips: last.map_or_else(Vec::new, |last| (0..=last.0).map(round_trip).collect()),
        fast_commits: commits.fast,
        fallback_commits: commits.fallback,
        write_latency: commits.latency(),
        members: charters.members.iter().map(|member| (member.node, member.card.clone())).collect(),
        membership_changing: charters.quorums.outgoing.is_some(),
        f: charters.quorums.voters.f,
        objective: charters.objective.clone(),
        backup: charters.backup,
        placed_shards: charters.placements.len(),
        plan: own.filter(|_| is_used).map(|(route, planned_us)| PlanStatus {
            delegate: route.strategy().delegate,
            quorum: route.strategy().requirement.quorum(),
            latency: (*planned_us > 0).then(|| micros(*planned_us)),
        }),
        ..Status::default()
    }
}
