//! What is explored, and within which bounds.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use kcensus_codec::ids::Slot;
use kcensus_codec::peer::Message;
use kcensus_engine::consensus::{Bug, Settings};
use kcensus_engine::protocol::{NodeId, Order};

use super::actor::{Cue, TIMEOUT};
use super::configurations::{Shape, admission, from_a_peer, table_change};
use super::explore::{Event, Explored, explore};
use super::stage::{GATEWAY, REPLICAS, Stage, State};
use crate::check::Command;
use crate::sim::world::Ask;

/// The gateway, among proposers and readers.
const G: u8 = GATEWAY.0;

/// What races with the first slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Twist {
    None,
    /// Proposers hold backup requirements too.
    Backup,
    /// Any one replica restarts from its log.
    Restart,
    /// Each replica learns of a table for the lopsided shape, and replica 2 then proposes.
    TableChange,
    /// Replica 1 loses its state, and replicas 2, 1 and 0 learn of its admission in that order.
    /// Replica 2 proposes at any time after the loss.
    Replacement,
    /// A conflict is about to lend the shard to the ordered log, which has a leader, and replica 2 has
    /// another command for it.
    Loan,
    /// Every request is on two shards, and each attempt also has a lane.
    TwoShards,
    /// The same for the first write alone, so that it may win one slot and lose another.
    Overlap,
    /// The gateway's connection to its delegate is made anew.
    Reconnection,
    /// The session of the gateway's write goes on with a read and then a write, awaiting no reply.
    Pipeline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check {
    pub shape: Shape,
    /// The nodes that write at the start.
    pub proposers: &'static [u8],
    /// The nodes that read once each, at any time.
    pub readers: &'static [u8],
    /// How often some node's timers all fire, so that it recovers what is stuck.
    pub timeouts: usize,
    /// How often a link loses the frames that are next on it.
    pub losses: u8,
    pub twist: Twist,
}

const fn check(
    shape: Shape,
    proposers: &'static [u8],
    timeouts: usize,
    losses: u8,
    twist: Twist,
) -> Check {
    Check { shape, proposers, readers: &[], timeouts, losses, twist }
}

impl Check {
    /// Small enough for every test run.
    pub const QUICK: &[Self] = &[
        check(Shape::Line, &[0, 2], 1, 0, Twist::None),
        check(Shape::Ring, &[0, 2], 1, 0, Twist::None),
        check(Shape::Line, &[0, 1, 2], 0, 1, Twist::None),
        check(Shape::Ring, &[0, 1, 2], 0, 1, Twist::None),
        check(Shape::Line, &[0], 2, 0, Twist::None),
        check(Shape::Ring, &[0, 2], 0, 1, Twist::Backup),
        check(Shape::Ring, &[0, 2], 0, 0, Twist::Restart),
        check(Shape::Line, &[0], 0, 0, Twist::TableChange),
        check(Shape::Line, &[0], 0, 0, Twist::Replacement),
        check(Shape::Line, &[0, 2], 0, 0, Twist::Loan),
        check(Shape::Ring, &[0, 2], 0, 0, Twist::TwoShards).read_at(&[1]),
        check(Shape::Ring, &[0, 2], 0, 1, Twist::Overlap),
        check(Shape::Line, &[0], 0, 1, Twist::None).read_at(&[1, 2]),
        check(Shape::Ring, &[0, 2], 0, 0, Twist::None).read_at(&[0, 1]),
        check(Shape::Line, &[0], 0, 0, Twist::Replacement).read_at(&[2]),
        check(Shape::Line, &[0, 2], 0, 0, Twist::Loan).read_at(&[1]),
        check(Shape::Line, &[G], 1, 1, Twist::None),
        check(Shape::Line, &[G, 2], 0, 0, Twist::None),
        check(Shape::Line, &[G], 0, 1, Twist::Pipeline),
        check(Shape::Line, &[G], 0, 0, Twist::Restart),
        check(Shape::Line, &[G], 0, 0, Twist::Reconnection),
        check(Shape::Line, &[0], 0, 0, Twist::Reconnection).read_at(&[G]),
    ];

    pub const DEEP: &[Self] = &[
        check(Shape::Ring, &[0, 2], 1, 1, Twist::None),
        check(Shape::Ring, &[0, 2], 2, 0, Twist::None),
        check(Shape::Ring, &[0, 1, 2], 1, 0, Twist::None),
        check(Shape::Ring, &[0], 2, 1, Twist::None),
        check(Shape::Ring, &[0], 1, 0, Twist::Restart),
        check(Shape::Line, &[0, 2], 1, 0, Twist::Loan),
        check(Shape::Line, &[0, 2], 0, 1, Twist::TwoShards),
        check(Shape::Line, &[0, 2], 0, 1, Twist::Overlap),
        check(Shape::Ring, &[0, 2], 1, 0, Twist::None).read_at(&[0, 1]),
        check(Shape::Line, &[0], 0, 0, Twist::TableChange).read_at(&[2]),
        check(Shape::Line, &[G], 0, 0, Twist::Reconnection).read_at(&[1]),
        check(Shape::Ring, &[G, 2], 0, 1, Twist::None).read_at(&[G]),
    ];

    const fn read_at(self, readers: &'static [u8]) -> Self {
        Self { readers, ..self }
    }

    pub fn has_gateway(&self) -> bool {
        self.proposers.contains(&G) || self.readers.contains(&G)
    }

    /// Checks in every state that a slot has one decision, that replicas agree, that no command has
    /// run twice, and that the replies are linearizable.
    pub fn run(&self, planted: Option<Bug>) -> Result<Explored> {
        let settings = Settings { planted, ..self.settings(self.shape)? };
        // A gateway's write that loses its slot is forwarded, for a later one.
        let goes_on = self.twist == Twist::Loan || self.proposers.contains(&G);
        let end_slot = if goes_on { Slot(0).next_term(None).next_term(None) } else { Slot(1) };
        let (mut stage, mut state) = Stage::form(&settings, end_slot)?;
        // Choosing the first leader as well would multiply the states.
        if goes_on && self.proposers.len() > 1 {
            self.open_term(&mut stage, &mut state)?;
        }
        let mut events = self.twist_events(&mut stage, &state, &settings)?;
        for (&proposer, number) in self.proposers.iter().zip(0..) {
            let write = stage.cue(NodeId(proposer), self.request(0, number, Command::Incr));
            stage.give(&mut state, write)?;
        }
        for (&reader, number) in self.readers.iter().zip(5..) {
            let read = stage.cue(NodeId(reader), self.request(number, number, Command::Get));
            events.push(Event { ways: vec![read], after: None });
        }
        if self.twist == Twist::Loan {
            deliver_until_accept(&mut stage, &mut state)?;
        }
        for earlier in 0..self.timeouts {
            let ways = stage.nodes.iter().map(|node| stage.cue(*node, Cue::Timeout)).collect();
            events.push(Event { ways, after: (earlier > 0).then(|| events.len() - 1) });
        }
        let explored = explore(&mut stage, state, &events, self.losses)?;
        match stage.unserved_read() {
            Some(number) => bail!("request {number} is served in no order of events"),
            None => Ok(explored),
        }
    }

    /// Checks of one slot leave lanes out, whose slots would only multiply the states.
    fn request(&self, session: u32, number: u32, command: Command) -> Cue {
        let (order, ask) = match self.twist {
            Twist::TwoShards => {
                (Order::Session, Ask::Many(vec![(0, command.clone()), (1, command)]))
            }
            Twist::Overlap if number == 0 => {
                (Order::Session, Ask::Many(vec![(0, command), (1, Command::Set(vec![1]))]))
            }
            Twist::Overlap | Twist::Pipeline => (Order::Session, Ask::Key(0, command)),
            _ => (Order::Shard, Ask::Key(0, command)),
        };
        Cue::Request { session, number, order, ask }
    }

    /// Gives the ordered log a leader, by a conflict on key 1 and a write that then needs the log.
    fn open_term(&self, stage: &mut Stage, state: &mut State) -> Result<()> {
        for writes in [&[(0, 8), (2, 9)][..], &[(0, 10)]] {
            for &(node, number) in writes {
                let ask = Ask::Key(1, Command::Set(vec![1]));
                let write = Cue::Request { session: number, number, order: Order::Shard, ask };
                let write = stage.cue(NodeId(node), write);
                stage.give(state, write)?;
            }
            stage.deliver_all(state)?;
        }
        Ok(())
    }

    fn settings(&self, shape: Shape) -> Result<Settings> {
        Ok(Settings {
            backup: self.twist == Twist::Backup,
            durable: self.twist == Twist::Restart,
            replans: false,
            observed: true,
            request_timeout: 100 * TIMEOUT,
            loan_idle: Duration::from_secs(1),
            chunk_bytes: 1 << 10,
            ..Settings::new(NodeId(0), shape.table(self.has_gateway())?, 0)
        })
    }

    fn twist_events(
        &self,
        stage: &mut Stage,
        state: &State,
        settings: &Settings,
    ) -> Result<Vec<Event>> {
        let once = |stage: &mut Stage, node: u8, cue, after| Event {
            ways: vec![stage.cue(NodeId(node), cue)],
            after,
        };
        let late_write = self.request(0, 3, Command::Incr);
        Ok(match self.twist {
            Twist::None | Twist::Backup | Twist::TwoShards | Twist::Overlap => Vec::new(),
            Twist::Restart => {
                vec![Event {
                    ways: REPLICAS.map(|node| stage.cue(node, Cue::Restart)).into(),
                    after: None,
                }]
            }
            Twist::Loan => vec![once(stage, 2, late_write, None)],
            Twist::Reconnection => {
                let route = settings.table.route(GATEWAY).context("the check has no gateway")?;
                vec![once(stage, G, Cue::Connect(route.strategy().delegate), None)]
            }
            Twist::Pipeline => vec![
                once(stage, G, self.request(0, 3, Command::Get), None),
                once(stage, G, self.request(0, 4, Command::Incr), Some(0)),
            ],
            Twist::TableChange => {
                let news = table_change(stage, state, &self.settings(Shape::Lopsided)?)?;
                let mut events = vec![once(stage, 2, late_write, Some(3))];
                events.extend((0..3).map(|node| once(stage, node, from_a_peer(node, &news), None)));
                events
            }
            Twist::Replacement => {
                let news = admission(stage, state)?;
                vec![
                    once(stage, 1, Cue::Restart, None),
                    once(stage, 2, from_a_peer(2, &news), Some(0)),
                    once(stage, 1, from_a_peer(1, &news), Some(1)),
                    once(stage, 0, from_a_peer(0, &news), Some(2)),
                    once(stage, 2, late_write, Some(0)),
                ]
            }
        })
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shape, proposers, readers, timeouts, losses, twist } = self;
        write!(f, "{shape:?}, proposers {proposers:?}")?;
        if !readers.is_empty() {
            write!(f, ", readers {readers:?}")?;
        }
        write!(f, ", timeouts {timeouts}, losses {losses}")?;
        if *twist == Twist::None { Ok(()) } else { write!(f, ", {twist:?}") }
    }
}

/// Runs a conflict up to the point at which its ballot has been given a value.
fn deliver_until_accept(stage: &mut Stage, state: &mut State) -> Result<()> {
    let is_accept = |stage: &Stage, cue| matches!(stage.message(cue), Some(Message::Accept(_)));
    while !state.in_flight.iter().any(|cue| is_accept(stage, *cue)) {
        let is_spread = |cue: &_| matches!(stage.message(*cue), Some(Message::Spread(_)));
        anyhow::ensure!(!state.in_flight.is_empty(), "the proposals did not conflict");
        let place = state.in_flight.iter().position(is_spread).unwrap_or(0);
        let cue = state.in_flight.remove(place);
        stage.give(state, cue)?;
    }
    Ok(())
}
