//! What a node concludes from its links and its configuration. It is drawn again when either changes, so
//! that the hot paths only look it up. A wrong view costs time, never safety.

use std::time::Duration;

use kcensus_codec::ids::Epoch;
use kcensus_solver::Route;

use super::lag::Allowance;
use super::{FailureDetector, Identity};
use crate::consensus::configuration::Configuration;
use crate::consensus::{Settings, policy};
use crate::protocol::{NodeId, ReplicaSet};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The members other than this node, and the newcomers that they fill.
    pub peers: ReplicaSet,
    /// Those of them that this node hears.
    pub heard: ReplicaSet,
    /// The voters that this node hears, itself included.
    pub voters: ReplicaSet,
    pub has_quorum: bool,
    /// The voters that a quorum hears, as far as is known here.
    pub healthy: ReplicaSet,
    /// Those of them that can lead a term: each has a working link to all the others, and is not far behind.
    pub leaders: ReplicaSet,
    /// The voters that this node hears, but that say that they hear no quorum.
    pub cut_off: ReplicaSet,
    /// For each plan, whether this node's own route works.
    pub usable: Vec<bool>,
    /// The nearest voters that make a quorum with this node, and one to spare.
    pub readers: ReplicaSet,
    /// The best placed of the leaders, who should lead a contended shard.
    pub best_leader: Option<NodeId>,
    /// Peers that reach members that this node does not, with those members.
    pub detours: Vec<(NodeId, ReplicaSet)>,
    /// How many links the healthy voters say work, which changes with any suspicion of theirs.
    pub hearings: usize,
    pub longest_round_trip: Duration,
    /// The unit of the protocol's timers. See [`crate::consensus::policy`].
    pub recovery_timeout: Duration,
    /// What requests get on top of their time limit, while frames are on their way over slow links.
    pub grace: Duration,
}

impl View {
    /// How long a request may have waited before it fails.
    #[inline]
    pub fn time_limit(&self, settings: &Settings) -> Duration {
        settings.request_timeout + self.grace
    }

    /// The replica that proposes the configurations which the cluster needs.
    pub fn planner(&self) -> Option<NodeId> {
        self.healthy.iter().next()
    }

    pub fn draw(
        me: NodeId,
        voting: bool,
        configuration: &Configuration,
        links: &FailureDetector,
    ) -> Self {
        let quorums = configuration.quorums;
        let peers = (quorums.replicas() | newcomers(me, configuration, links)).without(me);
        let own = if voting { ReplicaSet::of(me) } else { ReplicaSet::EMPTY };
        let mut nearest: Vec<_> = links
            .heard()
            .filter(|(peer, link)| {
                let named = configuration.member(*peer).map(|member| member.incarnation);
                link.identity.voting && named == Some(link.identity.incarnation)
            })
            .map(|(peer, link)| (link.round_trip_us(), peer))
            .collect();
        nearest.sort_unstable();
        let voters = own | nearest.iter().map(|(_, peer)| *peer).collect();
        let mut readers = ReplicaSet::EMPTY;
        for (_, peer) in nearest {
            let is_spare = quorums.is_census(readers | own);
            readers.insert(peer);
            if is_spare {
                break;
            }
        }
        let heard = peers.iter().filter(|peer| links.hears(*peer)).collect();
        let is_healthy = |node: &NodeId| {
            let hearers = links.hearers(*node, voters) | ReplicaSet::of(*node);
            (*node != me || voting) && quorums.is_census(hearers)
        };
        let healthy: ReplicaSet = quorums.replicas().iter().filter(is_healthy).collect();
        // A row may not yet have this node, which has had an echo all the same.
        let has_quorum = |node: NodeId| {
            let heard = links.row(node)?.heard.iter().filter(|it| it.voting);
            let heard = heard.map(|it| NodeId(it.node)).filter(|it| !it.is_gateway());
            Some(quorums.is_census(heard.chain([node]).collect::<ReplicaSet>() | own))
        };
        let with_quorum = |has| voters.iter().filter(move |it| has_quorum(*it) == Some(has));
        // A voter's own word counts too, as its other hearers may be out of this node's reach.
        let served = healthy | with_quorum(true).collect();
        let reaches_all =
            |from: &NodeId| served.without(*from).iter().all(|to| !links.is_broken(*from, to));
        let leaders: ReplicaSet =
            healthy.iter().filter(reaches_all).filter(|it| !links.is_behind(*it)).collect();
        // The table ranks only the replicas that were up when it was solved.
        let hubs = configuration.plans[0].table.hubs().iter().copied();
        let routes = configuration.plans.iter().map(|plan| plan.table.route(me));
        let lag = Allowance::of(links, |reached| quorums.is_census((reached | own) & voters));
        let serves = voting || me.is_gateway();
        Self {
            peers,
            heard,
            voters,
            has_quorum: quorums.is_census(voters),
            healthy,
            leaders,
            cut_off: with_quorum(false).filter(|it| *it != me).collect(),
            usable: routes
                .map(|route| route.is_some_and(|it| quorums.can_commit(it) && works(it, me, links)))
                .collect(),
            readers,
            best_leader: hubs.chain(leaders.iter()).find(|hub| leaders.contains(*hub)),
            detours: detours(heard, peers - heard, links),
            hearings: healthy.iter().filter_map(|node| Some(links.row(node)?.heard.len())).sum(),
            longest_round_trip: links.longest_round_trip(),
            recovery_timeout: links.recovery_timeout(lag.for_recovery),
            grace: if serves { policy::LAGGING_HOPS * lag.for_requests } else { Duration::ZERO },
        }
    }
}

/// Whether `route` can commit, as far as `me` knows.
pub fn works(route: &Route, me: NodeId, links: &FailureDetector) -> bool {
    let needed = route.needed();
    let is_voting =
        |node| links.get(node).is_none_or(|link| !link.is_heard() || link.identity.voting);
    let mut edges = route.strategy().edges.iter().filter(|edge| needed.contains(edge.to));
    needed.without(me).iter().all(is_voting)
        && edges.all(|edge| !links.is_broken(edge.from, edge.to))
}

/// The replicas in reach that have never been members. A member sends them all that is decided, so that
/// they are filled before they are added: a change of members has no fast path until they are.
fn newcomers(me: NodeId, configuration: &Configuration, links: &FailureDetector) -> ReplicaSet {
    let is_new = |identity: Identity| !identity.founder && identity.ready == Epoch(0);
    let new = links.heard().filter(|(peer, link)| !peer.is_gateway() && is_new(link.identity));
    new.map(|(peer, _)| peer).filter(|_| configuration.member(me).is_some()).collect()
}

fn detours(
    heard: ReplicaSet,
    mut unheard: ReplicaSet,
    links: &FailureDetector,
) -> Vec<(NodeId, ReplicaSet)> {
    let detour = |via: NodeId| {
        let row = links.row(via)?;
        let reached: ReplicaSet =
            unheard.iter().filter(|node| row.hears(*node).is_some()).collect();
        unheard = unheard - reached;
        (!reached.is_empty()).then_some((via, reached))
    };
    heard.iter().filter_map(detour).collect()
}
