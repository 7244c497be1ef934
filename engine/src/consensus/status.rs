//! What replicas and gateways alike say of themselves.

use std::time::Duration;

use super::clocks::Clocks;
use super::context::Context;
use super::failure_detector::FailureDetector;
use super::requests::Commits;
use crate::protocol::{NodeId, PlanStatus, Status};

pub fn of(
    cx: &Context<impl Default>,
    links: &FailureDetector,
    clocks: &Clocks,
    commits: &Commits,
) -> Status {
    let Context { config, view, role, .. } = cx;
    let micros = |us: u32| Duration::from_micros(us.into());
    let last = links.heard().map(|(peer, _)| peer).chain(view.peers.iter()).max();
    let round_trip = |peer| links.get(NodeId(peer))?.round_trip_us().map(micros);
    let members = config.quorums.replicas().without(cx.me);
    let limits = members.iter().filter_map(|peer| Some(links.get(peer)?.identity.memory_bytes));
    let mut routes = config.plans[0].table.routes().iter().zip(&config.plans[0].planned_us);
    let own = routes.find(|(route, _)| route.strategy().proposer == cx.me);
    Status {
        clock_skew_us: clocks.skew_us(),
        memory_bytes: limits.filter(|bytes| *bytes > 0).chain(cx.settings.memory_bytes).min(),
        epoch: config.epoch.0,
        table_active: role.is_active,
        suspected: view.peers - view.heard,
        round_trips: last.map_or_else(Vec::new, |last| (0..=last.0).map(round_trip).collect()),
        grace: view.grace,
        fast_commits: commits.fast,
        fallback_commits: commits.fallback,
        write_latency: commits.latency(),
        members: config.members.iter().map(|member| (member.node, member.card.clone())).collect(),
        removed: config.refused().to_vec(),
        membership_changing: config.quorums.outgoing.is_some(),
        f: config.quorums.voters.f,
        objective: config.objective.clone(),
        backup: config.backup,
        placed_shards: config.placements.len(),
        plan: own.filter(|_| cx.has_fast_path(0)).map(|(route, planned_us)| PlanStatus {
            delegate: route.strategy().delegate,
            quorum: route.strategy().requirement.quorum(),
            latency: (*planned_us > 0).then(|| micros(*planned_us)),
        }),
        ..Status::default()
    }
}

pub fn clock_trouble(clocks: &Clocks) -> Option<&'static str> {
    clocks.is_wanting().then_some("the clocks of the replicas in reach disagree")
}
