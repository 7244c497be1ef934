//! The tables that checks begin with, and frames that tell a replica of the next configuration.

use std::rc::Rc;

use anyhow::{Context, Result};
use kcensus_codec::configuration::Configuration;
use kcensus_codec::frame;
use kcensus_codec::ids::{Epoch, MembershipEpoch, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Control, CopyControl, Message};
use kcensus_codec::value::{CONTROL_SHARD, SavedShard, Shard};
use kcensus_engine::consensus::Settings;
use kcensus_engine::protocol::NodeId;
use kcensus_solver::{Edge, Latencies, Network, Options, Strategy, Table, solve};

use super::actor::Cue;
use super::stage::{GATEWAY, Stage, State, decode};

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

impl Shape {
    /// A gateway is beside replica 0.
    pub fn table(self, has_gateway: bool) -> Result<Table> {
        let between_replicas = |from: usize, to: usize| match self {
            Self::Line => 10_000 * from.abs_diff(to) as u32,
            Self::Lopsided => [0u32, 30_000, 20_000][from].abs_diff([0, 30_000, 20_000][to]),
            Self::Ring if from == to => 0,
            Self::Ring if (from + 1) % 3 == to => 1_000,
            Self::Ring => 50_000,
        };
        let latencies = Latencies::from_fn(3 + usize::from(has_gateway), |from, to| {
            Some(between_replicas(from % 3, to % 3) + if from.max(to) == 3 { 500 } else { 0 })
        });
        let table = solve(&Network::new(latencies, 3), &Options::default())?.table;
        let label = |node| if node == NodeId(3) { GATEWAY } else { node };
        let strategies = table.strategies().map(|it| Strategy {
            proposer: label(it.proposer),
            edges: it.edges.iter().map(|it| Edge { from: label(it.from), ..it.clone() }).collect(),
            ..it.clone()
        });
        Ok(Table::check(3, table.f(), strategies.collect(), table.hubs().to_vec())?)
    }
}

pub fn from_a_peer(node: u8, frame: &Rc<[u8]>) -> Cue {
    Cue::Frame(NodeId((node + 1) % 3), Rc::clone(frame))
}

/// The configuration that goes over to the table in `other`.
pub fn table_change(stage: &Stage, state: &State, other: &Settings) -> Result<Rc<[u8]>> {
    let (other_stage, other_state) = Stage::form(other, Slot(1))?;
    let other = first_configuration(&other_stage, &other_state)?;
    let plans = Configuration::whole(&other).context("a configuration is unreadable")?.plans;
    second_configuration(stage, state, |configuration| configuration.plans = plans)
}

/// The configuration that admits the incarnation which replica 1 has after a restart.
pub fn admission(stage: &mut Stage, state: &State) -> Result<Rc<[u8]>> {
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
    frame::encode(&Control { shards }, &mut bytes);
    Ok(bytes.into())
}

fn first_configuration(stage: &Stage, state: &State) -> Result<Vec<u8>> {
    let mut request = Vec::new();
    frame::encode(&CopyControl { epoch: Epoch(0) }, &mut request);
    let answers = stage.ask(state, NodeId(0), &Cue::Frame(NodeId(1), request.into()))?;
    let configuration = answers.iter().find_map(|bytes| match decode(bytes)? {
        Message::Control(it) => <&[u8]>::whole(it.shards.iter().next()?.state).map(Vec::from),
        _ => None,
    });
    configuration.context("the cluster has not formed")
}
