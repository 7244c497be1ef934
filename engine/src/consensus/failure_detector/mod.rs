//! A node's links: which peers are suspected, their round trips, and what each peer last said.

mod lag;
mod round_trips;
mod view;

use std::collections::BTreeMap;
use std::time::Duration;

use kcensus_codec::ids::{Epoch, Incarnation, Mark};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Heard, Measurements, Ping};
use lag::RecentLag;
use round_trips::RoundTrips;
pub use view::{View, works};

use super::clocks::Reading;
use super::policy;
use super::traffic::{Load, Traffic};
use crate::protocol::{Flow, NodeId, Outbox, ReplicaSet, Time};

/// What a node says of itself in its pings. A change is announced at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub incarnation: Incarnation,
    pub epoch: Epoch,
    pub ready: Epoch,
    pub active: bool,
    pub voting: bool,
    pub founder: bool,
    pub behind: bool,
    /// A checksum of it.
    pub name: u32,
    pub copied_mib: u32,
    pub memory_bytes: u64,
}

/// What a node has measured.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub load: Load,
    /// How long its disk takes over a write.
    pub hop_us: u32,
    pub heard: Vec<Heard>,
}

impl Row {
    pub fn hears(&self, node: NodeId) -> Option<&Heard> {
        let position = self.heard.binary_search_by_key(&node.0, |heard| heard.node).ok()?;
        Some(&self.heard[position])
    }
}

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub identity: Identity,
    up_since: Option<Time>,
    /// The peer's latest ping on this connection: its time there, and its arrival here.
    pinged: Option<(u64, Time)>,
    echo_ns: u64,
    /// When the peer last showed that it hears us; `None` while it is suspected.
    answered_at: Option<Time>,
    /// Whether it is pinged when this turn ends, so that a new link is heard within a round trip.
    is_ping_owed: bool,
    round_trips: RoundTrips,
    recent_lag: RecentLag,
    /// To the peer as of the last tick, and from it as it last said.
    lag_out: Duration,
    lag_in: Duration,
    row: Option<Row>,
}

impl Link {
    pub fn is_heard(&self) -> bool {
        self.answered_at.is_some()
    }

    /// Whether the peer has echoed a ping from `time` or later. Pings overtake long frames, so it must
    /// be later by the link's lag: then what either end sent before `time` has arrived.
    pub fn has_echoed(&self, time: Time) -> bool {
        self.echo_ns > (time + self.lag_out.max(self.lag_in)).0
    }

    pub fn round_trip_us(&self) -> Option<u32> {
        self.round_trips.estimate_us().filter(|_| self.is_heard())
    }
}

#[derive(Clone, Debug, Default)]
pub struct FailureDetector {
    me: NodeId,
    links: BTreeMap<NodeId, Link>,
    own_row: Row,
    tick: Duration,
    ping_at: Time,
    pings: u32,
    checked_at: Option<Time>,
    announced: Identity,
    /// Whether any link is owed a ping.
    owes_pings: bool,
    /// Whether peers must be told that a suspicion began or ended, or a lag changed.
    own_row_changed: bool,
    /// Whether anything changed that a [`View`] is drawn from.
    changed: bool,
}

impl FailureDetector {
    pub fn new(me: NodeId, tick: Duration) -> Self {
        Self { me, tick, changed: true, ..Self::default() }
    }

    pub fn get(&self, peer: NodeId) -> Option<&Link> {
        self.links.get(&peer)
    }

    pub fn hears(&self, peer: NodeId) -> bool {
        peer == self.me || self.get(peer).is_some_and(Link::is_heard)
    }

    /// The peers that are not suspected.
    pub fn heard(&self) -> impl Iterator<Item = (NodeId, &Link)> {
        self.links.iter().filter(|(_, link)| link.is_heard()).map(|(peer, link)| (*peer, link))
    }

    /// What `node` has measured, if that is current.
    pub fn row(&self, node: NodeId) -> Option<&Row> {
        if node == self.me {
            return Some(&self.own_row);
        }
        self.get(node).filter(|link| link.is_heard())?.row.as_ref()
    }

    /// Those of `among` that say that they hear `node` as a voter.
    pub fn hearers(&self, node: NodeId, among: ReplicaSet) -> ReplicaSet {
        let hears = |row: &Row| row.hears(node).is_some_and(|it| it.voting);
        among.iter().filter(|by| self.row(*by).is_some_and(hears)).collect()
    }

    /// Whether either end says that it does not hear the other.
    pub fn is_broken(&self, a: NodeId, b: NodeId) -> bool {
        let misses = |from, to| self.row(from).is_some_and(|row| row.hears(to).is_none());
        misses(a, b) || misses(b, a)
    }

    /// Whether at least a third of the links to replicas show queueing, as under overload.
    pub fn are_links_queueing(&self) -> bool {
        let links = || self.heard().filter(|(peer, _)| !peer.is_gateway());
        let queueing = links().filter(|(_, link)| link.round_trips.is_queueing()).count();
        queueing > 0 && 3 * queueing >= links().count()
    }

    /// Whether every connected replica has echoed a ping from `time` or later. All that they sent
    /// before has then arrived.
    pub fn have_echoed(&self, time: Time) -> bool {
        let is_awaited = |link: &Link| link.up_since.is_some() && !link.has_echoed(time);
        !self.links.iter().any(|(peer, link)| !peer.is_gateway() && is_awaited(link))
    }

    /// The nearest replica that knows of a later epoch.
    pub fn ahead_of(&self, epoch: Epoch) -> Option<NodeId> {
        let ahead =
            self.heard().filter(|(peer, link)| !peer.is_gateway() && link.identity.epoch > epoch);
        ahead.min_by_key(|(_, link)| link.round_trip_us()).map(|(peer, _)| peer)
    }

    /// Whether a node, which may be this one, has said that it is far behind.
    pub fn is_behind(&self, node: NodeId) -> bool {
        match node == self.me {
            true => self.announced.behind,
            false => self.get(node).is_some_and(|link| link.is_heard() && link.identity.behind),
        }
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn deadline(&self) -> Time {
        if self.changed { Time(0) } else { self.ping_at }
    }

    pub fn link_changed(&mut self, now: Time, peer: NodeId, up: bool) {
        let link = self.links.entry(peer).or_default();
        self.own_row_changed |= link.is_heard();
        self.owes_pings |= up;
        *link = Link {
            identity: link.identity,
            up_since: up.then_some(now),
            is_ping_owed: up,
            ..Link::default()
        };
        if !up && peer.is_gateway() {
            self.links.remove(&peer);
        }
    }

    /// Returns the round trip that the ping measures, if it does.
    pub fn on_ping(&mut self, now: Time, from: NodeId, ping: &Ping) -> Option<Duration> {
        let link = self.links.get_mut(&from)?;
        let up_since = link.up_since?;
        let Ping {
            incarnation,
            epoch,
            ready,
            active,
            voting,
            founder,
            behind,
            name,
            copied_mib,
            memory_bytes,
            ..
        } = *ping;
        let identity = Identity {
            incarnation,
            epoch,
            ready,
            active,
            voting,
            founder,
            behind,
            name,
            copied_mib,
            memory_bytes,
        };
        self.own_row_changed |= link.identity.voting != voting;
        self.changed |= std::mem::replace(&mut link.identity, identity) != identity;
        link.is_ping_owed |= link.pinged.replace((ping.sent_ns, now)).is_none();
        self.owes_pings |= link.is_ping_owed;
        // Only an echo shows that the link works both ways.
        let sent = Time(ping.echo_ns.wrapping_sub(1));
        if ping.echo_ns <= link.echo_ns || !(up_since..=now).contains(&sent) {
            return None;
        }
        let round_trip_us = micros(now - sent).saturating_sub(ping.held_us);
        link.round_trips.add(round_trip_us);
        link.echo_ns = ping.echo_ns;
        self.own_row_changed |= link.answered_at.replace(now).is_none();
        Some(Duration::from_micros(round_trip_us.into()))
    }

    /// Bytes that pass both ways are as good as an echo, which may be queued behind them.
    pub fn on_flow(&mut self, now: Time, peer: NodeId, flow: Flow) {
        let Some(link) = self.links.get_mut(&peer) else { return };
        link.answered_at = link.answered_at.map(|at| at.max(flow.exchanged_at));
        let step = self.tick / policy::LAG_STEPS_PER_TICK;
        link.recent_lag.add(now, step * flow.lag.div_duration_f64(step) as u32);
    }

    pub fn on_measurements(&mut self, from: NodeId, measured: &Measurements<'_>) {
        let Some(link) = self.links.get_mut(&from) else { return };
        // A view depends on whom a peer hears and with what lag, and on nothing else that it measures.
        let hearing = |heard: Heard| (heard.node, heard.voting, heard.lag_us);
        let to_me = measured.heard.iter().find(|heard| heard.node == self.me.0);
        link.lag_in = Duration::from_micros(to_me.map_or(0, |heard| heard.lag_us).into());
        self.changed |= link.row.as_ref().is_none_or(|row| {
            !row.heard.iter().copied().map(hearing).eq(measured.heard.iter().map(hearing))
        });
        let load = Load {
            writes_per_s: measured.writes_per_s,
            busiest: measured.busiest.iter().collect(),
        };
        link.row =
            Some(Row { load, hop_us: measured.hop_us, heard: measured.heard.iter().collect() });
    }

    /// Suspects the peers that have been silent for too long, and takes note of lags.
    pub fn check(&mut self, now: Time) {
        let interval = self.ping_interval();
        // Time for which this node itself did not run says nothing of its peers.
        let absence = (now - self.checked_at.replace(now).unwrap_or(now)).saturating_sub(interval);
        for link in self.links.values_mut() {
            let lag = link.recent_lag.get();
            self.own_row_changed |= std::mem::replace(&mut link.lag_out, lag) != lag;
            let limit = interval * policy::SILENT_PINGS + link.round_trips.longest();
            let Some(answered_at) = &mut link.answered_at else { continue };
            *answered_at = now.min(*answered_at + absence);
            if now - *answered_at > limit {
                link.answered_at = None;
                self.own_row_changed = true;
            }
        }
    }

    /// Sends the pings that are due, or that a change calls for. They also carry this node's clocks,
    /// and the mark that it knows of each peer's disk.
    pub fn ping(
        &mut self,
        now: Time,
        (identity, clocks): (Identity, Reading),
        mark_of: impl Fn(NodeId) -> Mark,
        outbox: &mut Outbox,
    ) {
        self.changed |= self.announced.behind != identity.behind;
        let is_for_all =
            std::mem::replace(&mut self.announced, identity) != identity || now >= self.ping_at;
        if now >= self.ping_at {
            (self.ping_at, self.pings) = (now + self.ping_interval(), self.pings + 1);
        }
        if !std::mem::take(&mut self.owes_pings) && !is_for_all {
            return;
        }
        let Identity {
            incarnation,
            epoch,
            ready,
            active,
            voting,
            founder,
            behind,
            name,
            copied_mib,
            memory_bytes,
        } = identity;
        for (&peer, link) in self.links.iter_mut().filter(|(_, link)| link.up_since.is_some()) {
            if std::mem::take(&mut link.is_ping_owed) || is_for_all {
                let (echo_ns, arrived) = link.pinged.unwrap_or((0, now));
                let ping = Ping {
                    // Zero stands for no echo.
                    sent_ns: now.0.saturating_add(1),
                    echo_ns,
                    held_us: micros(now - arrived),
                    incarnation,
                    epoch,
                    ready,
                    active,
                    voting,
                    founder,
                    behind,
                    name,
                    copied_mib,
                    memory_bytes,
                    wall_us: clocks.wall_us,
                    agreed_us: clocks.agreed_us,
                    your_mark: mark_of(peer),
                };
                outbox.send(peer, &ping);
            }
        }
    }

    /// Shares this node's measurements, if they are due or a suspicion or a lag has changed.
    pub fn share(&mut self, now: Time, traffic: &mut Traffic, hop_us: u32, outbox: &mut Outbox) {
        let row = &mut self.own_row;
        if self.pings >= policy::PINGS_PER_SHARING {
            (self.pings, row.hop_us) = (0, hop_us);
            traffic.summarise(now, &mut row.load);
        } else if !self.own_row_changed {
            return;
        }
        (self.own_row_changed, self.changed) = (false, true);
        row.heard.clear();
        row.heard.extend(self.links.iter().filter_map(|(peer, link)| {
            let round_trip_us = link.round_trip_us()?;
            let (voting, lag_us) = (link.identity.voting, micros(link.lag_out));
            let is_full = link.recent_lag.is_full(now);
            Some(Heard { node: peer.0, voting, round_trip_us, lag_us, is_full })
        }));
        let (mut heard, mut busiest) = (Vec::new(), Vec::new());
        let measurements = Measurements {
            writes_per_s: row.load.writes_per_s,
            hop_us: row.hop_us,
            heard: List::pack(row.heard.iter().copied(), &mut heard),
            busiest: List::pack(row.load.busiest.iter().copied(), &mut busiest),
        };
        for (peer, _) in self.links.iter().filter(|(_, link)| link.up_since.is_some()) {
            outbox.send(*peer, &measurements);
        }
    }

    fn ping_interval(&self) -> Duration {
        self.tick * (self.links.len() as u32).max(policy::PEERS_PER_TICK) / policy::PEERS_PER_TICK
    }

    fn longest_round_trip(&self) -> Duration {
        let longest_us = self.heard().filter_map(|(_, link)| link.round_trip_us()).max();
        Duration::from_micros(longest_us.unwrap_or(0).into())
    }

    /// Unlike a link's latency, it allows for queueing, and for the `lag` of what pings overtake.
    fn recovery_timeout(&self, lag: Duration) -> Duration {
        let longest = self.heard().map(|(_, link)| link.round_trips.longest()).max();
        policy::recovery_timeout(longest.unwrap_or_default() + lag, self.tick)
    }
}

fn micros(duration: Duration) -> u32 {
    u32::try_from(duration.as_micros()).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests;
