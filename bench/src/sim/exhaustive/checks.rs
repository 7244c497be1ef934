//! What is explored, and within which bounds.

use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use kcensus_codec::configuration::Configuration;
use kcensus_codec::frame;
use kcensus_codec::ids::{Epoch, MembershipEpoch, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Chunk, CopyShards, Message};
use kcensus_codec::value::{CONTROL_SHARD, SavedShard, Shard};
use kcensus_engine::consensus::{Bug, Settings};
use kcensus_engine::protocol::NodeId;
use kcensus_solver::{Latencies, Network, Options, solve};

use super::actor::{Cue, TIMEOUT};
use super::explore::{Event, Explored, explore};
use super::stage::{REPLICAS, Stage, State, decode};

/// The network that a table is solved for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Replica 1 lies between the others, so that their quorums share it alone.
    Line,
    /// Links are fast one way round, so that evidence is relayed.
    Ring,
    /// Replica 2 lies between the others, close to replica 1.
    Lopsided,
}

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
    /// A conflict is about to open a term, and replica 2 has a command for it.
    Term,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check {
    pub shape: Shape,
    /// The replicas that propose at the start.
    pub proposers: &'static [u8],
    /// How often some replica's timers all fire, so that it recovers what is stuck.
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
    Check { shape, proposers, timeouts, losses, twist }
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
        check(Shape::Line, &[0, 2], 0, 0, Twist::Term),
    ];

    pub const DEEP: &[Self] = &[
        check(Shape::Ring, &[0, 2], 1, 1, Twist::None),
        check(Shape::Ring, &[0, 2], 2, 0, Twist::None),
        check(Shape::Ring, &[0, 1, 2], 1, 0, Twist::None),
        check(Shape::Ring, &[0], 2, 1, Twist::None),
        check(Shape::Ring, &[0], 1, 0, Twist::Restart),
        check(Shape::Line, &[0, 2], 1, 0, Twist::Term),
    ];

    /// Checks in every state that a slot has one decision, that replicas agree, and that no command
    /// has run twice.
    pub fn run(&self, planted: Option<Bug>) -> Result<Explored> {
        let settings = Settings { planted, ..self.settings(self.shape)? };
        let second_term = Slot(0).next_term(None).next_term(None);
        let horizon = if self.twist == Twist::Term { second_term } else { Slot(1) };
        let (mut stage, mut state) = Stage::form(&settings, horizon)?;
        let mut events = self.twist_events(&mut stage, &state)?;
        for &proposer in self.proposers {
            let write = stage.cue(NodeId(proposer), Cue::Write(proposer.into()));
            stage.give(&mut state, write)?;
        }
        if self.twist == Twist::Term {
            deliver_until_accept(&mut stage, &mut state)?;
        }
        for earlier in 0..self.timeouts {
            let ways = REPLICAS.map(|node| stage.cue(node, Cue::Timeout)).into();
            events.push(Event { ways, after: (earlier > 0).then(|| events.len() - 1) });
        }
        explore(&mut stage, state, &events, self.losses)
    }

    fn settings(&self, shape: Shape) -> Result<Settings> {
        let latencies = Latencies::from_fn(3, |from, to| match shape {
            Shape::Line => Some(10_000 * from.abs_diff(to) as u32),
            Shape::Lopsided => Some([0u32, 30_000, 20_000][from].abs_diff([0, 30_000, 20_000][to])),
            Shape::Ring => Some(if (from + 1) % 3 == to { 1_000 } else { 50_000 }),
        });
        let table = solve(&Network::new(latencies, 3), &Options::default())?.table;
        Ok(Settings {
            backup: self.twist == Twist::Backup,
            durable: self.twist == Twist::Restart,
            replans: false,
            observed: true,
            request_timeout: 100 * TIMEOUT,
            term_idle: Duration::from_secs(1),
            chunk_bytes: 1 << 10,
            ..Settings::new(NodeId(0), table, 0)
        })
    }

    fn twist_events(&self, stage: &mut Stage, state: &State) -> Result<Vec<Event>> {
        let once = |stage: &mut Stage, node: u8, cue, after| Event {
            ways: vec![stage.cue(NodeId(node), cue)],
            after,
        };
        let late_write = Cue::Write(3);
        Ok(match self.twist {
            Twist::None | Twist::Backup => Vec::new(),
            Twist::Restart => {
                vec![Event {
                    ways: REPLICAS.map(|node| stage.cue(node, Cue::Restart)).into(),
                    after: None,
                }]
            }
            Twist::Term => vec![once(stage, 2, late_write, None)],
            Twist::TableChange => {
                let news = self.other_table(stage, state)?;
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

    fn other_table(&self, stage: &Stage, state: &State) -> Result<Rc<[u8]>> {
        let (other_stage, other_state) = Stage::form(&self.settings(Shape::Lopsided)?, Slot(1))?;
        let other = first_configuration(&other_stage, &other_state)?;
        let plans = Configuration::whole(&other).context("a configuration is unreadable")?.plans;
        second_configuration(stage, state, |configuration| configuration.plans = plans)
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { shape, proposers, timeouts, losses, twist } = self;
        write!(f, "{shape:?}, proposers {proposers:?}, timeouts {timeouts}, losses {losses}")?;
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

fn from_a_peer(node: u8, frame: &Rc<[u8]>) -> Cue {
    Cue::Frame(NodeId((node + 1) % 3), Rc::clone(frame))
}

/// The configuration that admits the incarnation which replica 1 has after a restart.
fn admission(stage: &mut Stage, state: &State) -> Result<Rc<[u8]>> {
    let (mut restarted, restart) = (state.clone(), stage.cue(NodeId(1), Cue::Restart));
    stage.give(&mut restarted, restart)?;
    let pings = stage.ask(&restarted, NodeId(1), &Cue::Connect(NodeId(0)))?;
    let Some(Message::Ping(ping)) = pings.first().and_then(|bytes| decode(bytes)) else {
        anyhow::bail!("a connection does not begin with a ping");
    };
    second_configuration(stage, state, |configuration| {
        configuration.membership = MembershipEpoch(2);
        let member = &mut configuration.members[1];
        (member.incarnation, member.admitted, member.votes_from) =
            (ping.incarnation, MembershipEpoch(2), Epoch(2));
    })
}

/// A frame that tells a replica that the control log has decided a second configuration.
fn second_configuration(
    stage: &Stage,
    state: &State,
    amend: impl FnOnce(&mut Configuration<'_>),
) -> Result<Rc<[u8]>> {
    let first = first_configuration(stage, state)?;
    let mut configuration =
        Configuration::whole(&first).context("a configuration is unreadable")?;
    configuration.epoch = Epoch(2);
    amend(&mut configuration);
    let (mut second, mut both, mut packed, mut bytes) = Default::default();
    configuration.put(&mut second);
    let state = List::pack([&second[..], &first[..]], &mut both).bytes();
    let shards =
        List::pack([SavedShard { shard: Shard(CONTROL_SHARD), next: Slot(2), state }], &mut packed);
    let (from, to) = (CONTROL_SHARD, CONTROL_SHARD + 1);
    frame::encode(
        &Chunk { job: 0, incarnation: Default::default(), from, to, last: true, shards },
        &mut bytes,
    );
    Ok(bytes.into())
}

fn first_configuration(stage: &Stage, state: &State) -> Result<Vec<u8>> {
    let mut request = Vec::new();
    frame::encode(&CopyShards { job: 0, from: CONTROL_SHARD, to: CONTROL_SHARD + 1 }, &mut request);
    let answers = stage.ask(state, NodeId(0), &Cue::Frame(NodeId(1), request.into()))?;
    let configuration = answers.iter().find_map(|bytes| match decode(bytes)? {
        Message::Chunk(chunk) => <&[u8]>::whole(chunk.shards.iter().next()?.state).map(Vec::from),
        _ => None,
    });
    configuration.context("the cluster has not formed")
}
