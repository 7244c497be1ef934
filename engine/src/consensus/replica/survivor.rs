//! A stopped replica that has lost its peers: what it holds, and the records that make it a cluster of one.
//!
//! Each step is made by replaying the record that says it. So the state that an operator is shown is the one that
//! every later start comes to, and the log takes all the records in one write or none.

use std::collections::BTreeMap;

use kcensus_codec::frame::{self, Body};
use kcensus_codec::packed::List;
use kcensus_codec::record::{Decided, Joined, StartedOver};

use super::{Recovery, Replica};
use crate::StateMachine;
use crate::consensus::bundles::RangeSet;
use crate::consensus::configuration::Configurations;
use crate::consensus::reconfiguration::alone;
use crate::consensus::salvage;
use crate::consensus::views::Reader;
use crate::protocol::NodeId;

/// What a survivor has, for an operator who must choose one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holdings {
    /// The newest configuration that it knows: its number, zero if there is none, and its replicas with their cards.
    pub epoch: u32,
    pub members: Vec<(NodeId, String)>,
    /// How many replicas an acknowledged write was on, at least.
    pub copies: usize,
    /// How many bundles it has applied in full. Of two replicas, the one with more has come further.
    pub bundles: u64,
    /// Whether it had been filled since it last lost its state, and was a member.
    pub is_whole: bool,
    pub has_diverged: bool,
    /// Commands that it had not seen decided: those that its guesses settle, and those that it must drop.
    pub guessed: usize,
    pub dropped: usize,
}

pub struct Survivor<M: StateMachine> {
    recovery: Recovery<M>,
    holdings: Holdings,
    records: Vec<u8>,
}

impl<M: StateMachine> Survivor<M> {
    /// Runs what can be run of the slots that the log left open.
    pub fn new(recovery: Recovery<M>) -> Self {
        let Replica { cx, acceptor, executor, reconfiguration, audit, .. } = &recovery.replica;
        let (config, open) = (executor.configurations(), salvage::open_commands(cx, acceptor));
        let holdings = Holdings {
            epoch: config.epoch.0,
            members: config.members.iter().map(|it| (it.node, it.card.clone())).collect(),
            copies: 1 + config.quorums.spare_copies(config.quorums.voters),
            bundles: cx.bundles.settled().iter().map(|range| range.count).sum(),
            is_whole: config.member(cx.me).is_some_and(|it| reconfiguration.is_whole_as(it)),
            has_diverged: audit.has_diverged(),
            guessed: 0,
            dropped: 0,
        };
        let mut exceptions = BTreeMap::new();
        for at in salvage::guesses(cx, acceptor) {
            let bundle = &cx.bundles[at.bundle];
            let all = || vec![true; bundle.entries.len()];
            exceptions.entry(bundle.id).or_insert_with(all)[usize::from(at.index)] = false;
        }
        let mut survivor = Self { recovery, holdings, records: Vec::new() };
        for (id, is_excepted) in exceptions {
            let except = (0..).zip(is_excepted).filter_map(|(index, is)| is.then_some(index));
            survivor.take_step(&Decided { id, except: List::pack(except, &mut Vec::new()) });
        }
        let Replica { cx, acceptor, .. } = &survivor.recovery.replica;
        survivor.holdings.dropped = salvage::open_commands(cx, acceptor);
        survivor.holdings.guessed = open.saturating_sub(survivor.holdings.dropped);
        survivor
    }

    pub fn holdings(&self) -> &Holdings {
        &self.holdings
    }

    pub fn machine(&self) -> &M {
        self.recovery.replica.executor.machine()
    }

    /// The pages of a view of all keys, as a client would get them.
    pub fn pages(&mut self) -> impl Iterator<Item = Vec<u8>> {
        let Replica { cx, executor, .. } = &mut self.recovery.replica;
        let view = cx.views.open((cx.now, &cx.settings), &RangeSet::default(), Reader::Client);
        std::iter::from_fn(move || {
            let page =
                cx.views.read((cx.now, &cx.settings), (executor.machine(), &cx.shards), view)?;
            let mut bytes = Vec::new();
            page.put_for_client(&mut bytes);
            Some(bytes)
        })
    }

    /// The records that make it a cluster of one, which refuses the nodes that are named `left`. They are to
    /// be appended to its log as one group.
    pub fn secede(mut self, left: Vec<String>) -> Vec<u8> {
        let Replica { cx, executor, reconfiguration, .. } = &self.recovery.replica;
        let own = (cx.me, &*cx.settings.name, reconfiguration.incarnation());
        let mut configuration = Vec::new();
        Configurations::save_one(&alone(executor.configurations(), own, left), &mut configuration);
        self.take_step(&Joined {
            lineage: reconfiguration.lineage().successor(cx.settings.draw(6)),
        });
        self.take_step(&StartedOver { configuration: List::new(&configuration) });
        self.records
    }

    fn take_step(&mut self, record: &impl Body) {
        let start = self.records.len();
        frame::encode(record, &mut self.records);
        self.recovery.replay(&self.records[start..]).expect("a record made here is well formed");
    }
}
