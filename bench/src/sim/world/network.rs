//! Links that behave as the runtime's do: each [`Channel`] is in order while a connection lasts, and lossy
//! only when it breaks.

use std::collections::VecDeque;
use std::time::Duration;

use kcensus_engine::protocol::{Channel, NodeId, Time};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::MAX_NODES;

/// One direction between two nodes.
#[derive(Clone, Default)]
pub struct Link {
    pub delay: Duration,
    /// If it differs from the network's.
    pub bytes_per_s: Option<u64>,
    /// Nothing that is sent arrives before this.
    pub stalled_until: Time,
    /// Counts connections from 1.
    connection: u32,
    is_open: bool,
    /// What would arrive from now on is lost.
    lost_from: Time,
    /// By [`Channel`].
    channels: [Queue; 2],
    queued_bytes: usize,
    longest_frame: usize,
}

/// The frames of one channel that wait at the sender.
#[derive(Clone, Default)]
struct Queue {
    frames: VecDeque<Waiting>,
    last_arrival: Time,
}

#[derive(Clone, Copy)]
struct Waiting {
    /// When it was sent or, if that is later, when the link's stall ends.
    since: Time,
    left: Time,
    bytes: usize,
}

impl Link {
    /// The bytes that still wait at the sender, and when the first of those frames will have left.
    pub(super) fn backlog(&mut self, now: Time) -> (usize, Time) {
        for channel in &mut self.channels {
            while let Some(frame) = channel.frames.pop_front_if(|frame| frame.left <= now) {
                self.queued_bytes -= frame.bytes;
            }
        }
        (self.queued_bytes, self.oldest().map(|frame| frame.left).fold(Time::NEVER, Time::min))
    }

    /// For how long the oldest frame that is leaving has waited.
    pub(super) fn lag(&mut self, now: Time) -> Duration {
        self.backlog(now);
        let lag = self.oldest().map(|frame| now - frame.since).max();
        lag.filter(|_| self.is_moving(now)).unwrap_or_default()
    }

    pub(super) fn is_moving(&self, now: Time) -> bool {
        self.is_open && self.stalled_until <= now
    }

    fn oldest(&self) -> impl Iterator<Item = &Waiting> {
        self.channels.iter().filter_map(|channel| channel.frames.front())
    }

    /// Whether more than `bytes` and one frame wait.
    pub(super) fn exceeds(&self, bytes: usize) -> bool {
        self.queued_bytes.saturating_sub(self.longest_frame) > bytes
    }
}

pub struct Network {
    /// A frame takes up to this many hundredths of its link's delay more.
    pub jitter_percent: u64,
    /// Of each link, in each direction.
    pub bytes_per_s: Option<u64>,
    /// A longer frame may be overtaken.
    pub quantum_bytes: usize,
    /// How many frames have overtaken another, and the longest lag that a node was told of.
    pub overtakings: u64,
    pub longest_lag: Duration,
    /// The most that may wait for a link to a replica, and to a gateway.
    pub queue_limits: [usize; 2],
    links: Vec<Link>,
    places: [usize; MAX_NODES],
    nodes: usize,
    rng: ChaCha8Rng,
}

impl Network {
    pub(super) fn new(
        ids: &[NodeId],
        delay: impl Fn(NodeId, NodeId) -> Duration,
        seed: u64,
    ) -> Self {
        let mut places = [0; MAX_NODES];
        ids.iter().enumerate().for_each(|(place, id)| places[id.index()] = place);
        let pairs = ids.iter().flat_map(|&from| ids.iter().map(move |&to| (from, to)));
        let links = pairs.map(|(from, to)| Link { delay: delay(from, to), ..Link::default() });
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self {
            jitter_percent: 0,
            bytes_per_s: None,
            quantum_bytes: usize::MAX,
            overtakings: 0,
            longest_lag: Duration::ZERO,
            queue_limits: [usize::MAX; 2],
            links: links.collect(),
            places,
            nodes: ids.len(),
            rng,
        }
    }

    pub fn link(&mut self, from: NodeId, to: NodeId) -> &mut Link {
        &mut self.links[self.places[from.index()] * self.nodes + self.places[to.index()]]
    }

    pub fn peek(&self, from: NodeId, to: NodeId) -> &Link {
        &self.links[self.places[from.index()] * self.nodes + self.places[to.index()]]
    }

    /// The number of the new connection, unless there is one already.
    pub(super) fn connect(&mut self, a: NodeId, b: NodeId) -> Option<u32> {
        if self.link(a, b).is_open {
            return None;
        }
        for (from, to) in [(a, b), (b, a)] {
            let link = self.link(from, to);
            link.connection += 1;
            (link.is_open, link.lost_from) = (true, Time::NEVER);
            (link.channels, link.queued_bytes) = Default::default();
        }
        Some(self.link(a, b).connection)
    }

    /// Closes one direction, losing some tail of what is in flight. Gives the connection and when
    /// `to` hears of it.
    pub(super) fn cut(
        &mut self,
        from: NodeId,
        to: NodeId,
        now: Time,
        notice: Duration,
    ) -> Option<(u32, Time)> {
        let delay = self.link(from, to).delay;
        let lost_from = now + delay * self.rng.random_range(0..4) / 2;
        let heard = lost_from + notice * self.rng.random_range(0..5) / 4;
        let link = Some(self.link(from, to)).filter(|link| link.is_open)?;
        (link.is_open, link.lost_from) = (false, lost_from);
        Some((link.connection, heard))
    }

    pub fn drop_in_flight(&mut self, from: NodeId, to: NodeId) {
        self.link(from, to).lost_from = Time(0);
    }

    /// When a frame that is sent now arrives, unless its connection is gone.
    pub(super) fn send(
        &mut self,
        from: NodeId,
        to: NodeId,
        (connection, channel, bytes): (u32, Channel, usize),
        now: Time,
    ) -> Option<Time> {
        let jitter = match self.jitter_percent {
            0 => 0,
            percent => u64::from(self.rng.random::<u8>()) * percent,
        };
        let rate = self.link(from, to).bytes_per_s.or(self.bytes_per_s);
        let sending_ns = rate.map_or(0, |rate| bytes as u64 * 1_000_000_000 / rate);
        let link =
            Some(self.link(from, to)).filter(|it| it.is_open && it.connection == connection)?;
        let delay_ns = link.delay.as_nanos() as u64;
        let flight = Duration::from_nanos(delay_ns + delay_ns * jitter / 25_600);
        // A frame follows those of its own channel, and the urgent ones.
        let ahead = [Channel::Urgent, channel].map(|channel| &link.channels[channel as usize]);
        let since = now.max(link.stalled_until.earlier_by(flight));
        let last_left = ahead.iter().filter_map(|channel| Some(channel.frames.back()?.left));
        let left = last_left.fold(since, Time::max) + Duration::from_nanos(sending_ns);
        let arrival =
            ahead.iter().map(|channel| channel.last_arrival).fold(left + flight, Time::max);
        if left > now {
            link.channels[channel as usize].frames.push_back(Waiting { since, left, bytes });
            link.queued_bytes += bytes;
            link.longest_frame = link.longest_frame.max(bytes);
        }
        if arrival == Time::NEVER {
            return None;
        }
        link.channels[channel as usize].last_arrival = arrival;
        let overtakes = arrival < link.channels[Channel::Bulk as usize].last_arrival;
        self.overtakings += u64::from(overtakes);
        Some(arrival)
    }

    pub(super) fn carries(&mut self, from: NodeId, to: NodeId, connection: u32, now: Time) -> bool {
        let link = self.link(from, to);
        link.connection == connection && now < link.lost_from
    }
}
