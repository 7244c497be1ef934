//! A node's links: their round trips, which peers are suspected, and what each peer last said.

use std::collections::BTreeMap;
use std::time::Duration;

use kcensus_codec::ids::{Epoch, Incarnation, Mark};
use kcensus_codec::packed::List;
use kcensus_codec::peer::{BusyShard, Heard, Measurements, Ping};

use super::Traffic;
use super::round_trips::RoundTrips;
use crate::consensus::Settings;
use crate::consensus::clocks::{Clocks, Reading};
use crate::consensus::state::RangeSet;
use crate::protocol::{NodeId, Outbox, Time};

/// A peer is suspected after this many pings, and its longest round trip, without an answer.
const SILENT_PINGS: u32 = 4;
/// Measurements are shared at every change of suspicion, and after this many pings.
const PINGS_PER_SHARING: u32 = 5;
/// Large clusters ping less often, so that a node sends a hundred pings a second at most.
const PEERS_PER_INTERVAL: u32 = 10;

/// What a node says of itself in its pings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub incarnation: Incarnation,
    pub epoch: Epoch,
    pub ready: Epoch,
    pub active: bool,
    pub voting: bool,
    pub founder: bool,
    pub memory_bytes: u64,
}

/// What a peer has measured.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub writes_per_s: u32,
    pub hop_us: u32,
    pub heard: Vec<Heard>,
    pub busiest: Vec<BusyShard>,
}

impl Row {
    pub fn hears(&self, node: NodeId) -> Option<&Heard> {
        let position = self.heard.binary_search_by_key(&node.0, |heard| heard.node).ok()?;
        Some(&self.heard[position])
    }
}

#[derive(Clone, Debug, Default)]
pub struct Link {
    up_since: Option<Time>,
    /// The peer's latest ping on this connection: its time there, and its arrival here.
    pinged: Option<(u64, Time)>,
    echo_ns: u64,
    /// When the peer last showed that it hears us; `None` while it is suspected.
    answered_at: Option<Time>,
    round_trips: RoundTrips,
    pub identity: Identity,
    row: Option<Row>,
    /// The bundles that the peer has durably settled.
    pub settled: RangeSet,
    /// The version of our own settled set that the peer was last told.
    pub told: u64,
    /// How far its disk is known to have come.
    pub mark: Mark,
}

impl Link {
    pub fn is_heard(&self) -> bool {
        self.answered_at.is_some()
    }

    /// Whether the peer has echoed a ping from `time` or later.
    pub fn has_echoed(&self, time: Time) -> bool {
        self.echo_ns > time.0
    }

    pub fn round_trip_us(&self) -> Option<u32> {
        self.round_trips.estimate_us().filter(|_| self.is_heard())
    }
}

#[derive(Clone, Debug)]
pub struct Links {
    me: NodeId,
    links: BTreeMap<NodeId, Link>,
    pub clocks: Clocks,
    own_row: Row,
    base_interval: Duration,
    ping_at: Time,
    pings: u32,
    checked_at: Option<Time>,
    /// `None` until the first turn ends. No ping leaves before, since peers believe what it says.
    announced: Option<Identity>,
    /// Whether peers must be told that a suspicion began or ended.
    own_row_changed: bool,
    /// Whether anything changed that a [`super::View`] is drawn from.
    changed: bool,
}

impl Links {
    pub fn new(settings: &Settings) -> Self {
        Self {
            me: settings.me,
            links: BTreeMap::new(),
            clocks: Clocks::default(),
            own_row: Row::default(),
            base_interval: settings.ping_interval,
            ping_at: Time(0),
            pings: 0,
            checked_at: None,
            announced: None,
            own_row_changed: false,
            changed: true,
        }
    }

    pub fn get(&self, peer: NodeId) -> Option<&Link> {
        self.links.get(&peer)
    }

    pub fn get_mut(&mut self, peer: NodeId) -> Option<&mut Link> {
        self.links.get_mut(&peer)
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

    /// Whether either end says that it does not hear the other.
    pub fn is_broken(&self, a: NodeId, b: NodeId) -> bool {
        let misses = |from, to| self.row(from).is_some_and(|row| row.hears(to).is_none());
        misses(a, b) || misses(b, a)
    }

    pub fn ping_interval(&self) -> Duration {
        let peers = self.links.len() as u32;
        self.base_interval * peers.max(PEERS_PER_INTERVAL) / PEERS_PER_INTERVAL
    }

    /// How long the protocol's longest ordinary step takes, with room to spare.
    pub fn patience(&self) -> Duration {
        let longest = self.heard().map(|(_, link)| link.round_trips.longest()).max();
        2 * (longest.unwrap_or_default() + self.base_interval)
    }

    /// Whether at least a third of the links to replicas show queueing, as under overload.
    pub fn are_queueing(&self) -> bool {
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

    /// A replica that knows of a later epoch.
    pub fn ahead_of(&self, epoch: Epoch) -> Option<NodeId> {
        let ahead =
            self.heard().filter(|(peer, link)| !peer.is_gateway() && link.identity.epoch > epoch);
        ahead.min_by_key(|(_, link)| link.round_trip_us()).map(|(peer, _)| peer)
    }

    /// Peers forget what a replica has settled when it becomes a new incarnation.
    pub fn tell_all_again(&mut self) {
        self.links.values_mut().for_each(|link| link.told = 0);
    }

    pub fn has_changed(&self) -> bool {
        self.changed
    }

    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    pub fn set_up(
        &mut self,
        now: Time,
        (peer, mark): (NodeId, Mark),
        up: bool,
        outbox: &mut Outbox,
    ) {
        self.clocks.forget(peer);
        outbox.tell_mark_again(peer);
        let link = self.links.entry(peer).or_default();
        self.own_row_changed |= link.is_heard();
        let (identity, settled) = (link.identity, std::mem::take(&mut link.settled));
        *link = Link { up_since: up.then_some(now), identity, settled, mark, ..Link::default() };
        if up && let Some(identity) = self.announced {
            ping(now, peer, link, (identity, &self.clocks), outbox);
        } else if !up && peer.is_gateway() {
            self.links.remove(&peer);
        }
    }

    pub fn on_ping(&mut self, now: Time, from: NodeId, received: &Ping, outbox: &mut Outbox) {
        let Some(link) = self.links.get_mut(&from) else { return };
        let Some(up_since) = link.up_since else { return };
        let Ping { incarnation, epoch, ready, active, voting, founder, memory_bytes, .. } =
            *received;
        let identity =
            Identity { incarnation, epoch, ready, active, voting, founder, memory_bytes };
        if link.identity.incarnation != incarnation {
            link.settled = RangeSet::default();
        }
        self.own_row_changed |= link.identity.voting != voting;
        self.changed |= std::mem::replace(&mut link.identity, identity) != identity;
        // Only an echo shows that the link works both ways.
        let sent = Time(received.echo_ns.wrapping_sub(1));
        if received.echo_ns > link.echo_ns && (up_since..=now).contains(&sent) {
            let elapsed_us = u32::try_from((now - sent).as_micros()).unwrap_or(u32::MAX);
            let round_trip_us = elapsed_us.saturating_sub(received.held_us);
            link.round_trips.add(round_trip_us);
            let reading = Reading { wall_us: received.wall_us, agreed_us: received.agreed_us };
            self.clocks.hear(now, from, reading, Duration::from_micros(round_trip_us.into()));
            link.echo_ns = received.echo_ns;
            self.own_row_changed |= link.answered_at.replace(now).is_none();
        }
        let is_first = link.pinged.replace((received.sent_ns, now)).is_none();
        if is_first && let Some(identity) = self.announced {
            ping(now, from, link, (identity, &self.clocks), outbox);
        }
    }

    pub fn on_measurements(&mut self, from: NodeId, measured: &Measurements<'_>) {
        if let Some(link) = self.links.get_mut(&from) {
            // A view depends on whom a peer hears, and on nothing else that it measures.
            let hearing = |heard: Heard| (heard.node, heard.voting);
            self.changed |= link.row.as_ref().is_none_or(|row| {
                !row.heard.iter().copied().map(hearing).eq(measured.heard.iter().map(hearing))
            });
            let row = link.row.get_or_insert_default();
            (row.writes_per_s, row.hop_us) = (measured.writes_per_s, measured.hop_us);
            row.heard.clear();
            row.heard.extend(measured.heard.iter());
            row.busiest.clear();
            row.busiest.extend(measured.busiest.iter());
        }
    }

    /// Suspects the peers that have been silent for too long.
    pub fn check(&mut self, now: Time) {
        let interval = self.ping_interval();
        // Time for which this node itself did not run says nothing of its peers.
        let absence = (now - self.checked_at.replace(now).unwrap_or(now)).saturating_sub(interval);
        for (peer, link) in &mut self.links {
            let limit = interval * SILENT_PINGS + link.round_trips.longest();
            let Some(answered_at) = &mut link.answered_at else { continue };
            *answered_at = now.min(*answered_at + absence);
            if now - *answered_at > limit {
                link.answered_at = None;
                self.clocks.forget(*peer);
                self.own_row_changed = true;
            }
        }
    }

    /// Sends the pings and measurements that are due, or that a change calls for.
    pub fn speak(
        &mut self,
        now: Time,
        identity: Identity,
        traffic: &mut Traffic,
        outbox: &mut Outbox,
    ) {
        let is_due = now >= self.ping_at;
        if is_due {
            self.ping_at = now + self.ping_interval();
            self.pings = self.pings.wrapping_add(1);
        }
        if self.announced.replace(identity) != Some(identity) || is_due {
            for (peer, link) in self.links.iter().filter(|(_, link)| link.up_since.is_some()) {
                ping(now, *peer, link, (identity, &self.clocks), outbox);
            }
        }
        let is_sharing_due = is_due && self.pings.is_multiple_of(PINGS_PER_SHARING);
        if is_sharing_due {
            traffic.summarise(now, &mut self.own_row);
        }
        if std::mem::take(&mut self.own_row_changed) || is_sharing_due {
            self.share(outbox);
        }
    }

    pub fn deadline(&self) -> Time {
        self.ping_at
    }

    fn share(&mut self, outbox: &mut Outbox) {
        let row = &mut self.own_row;
        row.heard.clear();
        row.heard.extend(self.links.iter().filter_map(|(peer, link)| {
            let round_trip_us = link.round_trip_us()?;
            Some(Heard { node: peer.0, voting: link.identity.voting, round_trip_us })
        }));
        let (mut heard, mut busiest) = (Vec::new(), Vec::new());
        let measurements = Measurements {
            writes_per_s: row.writes_per_s,
            hop_us: row.hop_us,
            heard: List::pack(row.heard.iter().copied(), &mut heard),
            busiest: List::pack(row.busiest.iter().copied(), &mut busiest),
        };
        for (peer, _) in self.links.iter().filter(|(_, link)| link.up_since.is_some()) {
            outbox.send(*peer, &measurements);
        }
        self.changed = true;
    }
}

fn ping(
    now: Time,
    peer: NodeId,
    link: &Link,
    (identity, clocks): (Identity, &Clocks),
    outbox: &mut Outbox,
) {
    let Identity { incarnation, epoch, ready, active, voting, founder, memory_bytes } = identity;
    let (Reading { wall_us, agreed_us }, your_mark) = (clocks.reading(now), link.mark);
    let (echo_ns, arrived) = link.pinged.unwrap_or((0, now));
    let held_us = u32::try_from((now - arrived).as_micros()).unwrap_or(u32::MAX);
    // Zero stands for no echo.
    let sent_ns = now.0.saturating_add(1);
    let ping = Ping {
        sent_ns,
        echo_ns,
        held_us,
        incarnation,
        epoch,
        ready,
        active,
        voting,
        founder,
        memory_bytes,
        wall_us,
        agreed_us,
        your_mark,
    };
    outbox.send(peer, &ping);
}
