//! What is done to the cluster in a round.

use std::str::FromStr;

use anyhow::{Result, ensure};
use kcensus_engine::runtime::local::LocalCluster;
use rand::Rng;
use rand::seq::SliceRandom;

use super::wipe;
use crate::experiment::Setup;
use crate::local::check_alive;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    KillOne,
    KillF,
    KillAll,
    /// SIGSTOP, for up to f replicas.
    Pause,
    /// One link.
    Cut,
    /// Every link between up to f replicas and the rest.
    Isolate,
    /// Each replica in turn is killed and loses its directory.
    Wipe,
}

impl Fault {
    pub const ALL: [Self; 7] = [
        Self::KillOne,
        Self::KillF,
        Self::KillAll,
        Self::Pause,
        Self::Cut,
        Self::Isolate,
        Self::Wipe,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::KillOne => "kill-one",
            Self::KillF => "kill-f",
            Self::KillAll => "kill-all",
            Self::Pause => "pause",
            Self::Cut => "cut",
            Self::Isolate => "isolate",
            Self::Wipe => "wipe",
        }
    }

    /// Every fault that a cluster in this mode must survive.
    pub fn survivable(memory: bool) -> Vec<Self> {
        Self::ALL.into_iter().filter(|&fault| !memory || fault != Self::KillAll).collect()
    }

    pub(super) fn check(self, setup: &Setup) -> Result<()> {
        let name = self.name();
        ensure!(
            Self::survivable(setup.memory).contains(&self),
            "no cluster survives {name} in memory mode"
        );
        ensure!(
            self == Self::KillAll || setup.deployment.network.f > 0,
            "{name} needs f of at least 1"
        );
        Ok(())
    }

    pub(super) fn kills(self) -> bool {
        matches!(self, Self::KillOne | Self::KillF | Self::KillAll | Self::Wipe)
    }
}

impl FromStr for Fault {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|fault| fault.name() == text);
        found.ok_or_else(|| format!("the faults are {}", Self::ALL.map(Self::name).join(", ")))
    }
}

/// A fault with its victims. Nodes are named by their place in the cluster.
pub(super) struct Strike {
    pub(super) fault: Fault,
    victims: Vec<usize>,
    /// The nodes that reach a quorum throughout, whose requests must all succeed.
    pub(super) spared: Vec<usize>,
}

impl Strike {
    /// `turn` counts the earlier rounds of this fault.
    pub(super) fn draw(
        fault: Fault,
        turn: u32,
        cluster: &LocalCluster,
        random: &mut impl Rng,
    ) -> Self {
        let nodes = 0..cluster.nodes.len();
        let is_replica = |&node: &usize| !cluster.nodes[node].config.member().is_gateway();
        let replicas: Vec<usize> = nodes.clone().filter(is_replica).collect();
        let mut shuffled = replicas.clone();
        shuffled.shuffle(random);
        let f = cluster.nodes[0].config.tolerated();
        let victims = match fault {
            Fault::KillOne => shuffled[..1].to_vec(),
            Fault::KillF => shuffled[..f].to_vec(),
            Fault::KillAll => nodes.clone().collect(),
            Fault::Pause | Fault::Isolate => shuffled[..random.random_range(1..=f)].to_vec(),
            Fault::Cut => shuffled[..2].to_vec(),
            Fault::Wipe => vec![replicas[turn as usize % replicas.len()]],
        };
        let spared = nodes.filter(|node| fault == Fault::Cut || !victims.contains(node)).collect();
        Self { fault, victims, spared }
    }

    pub(super) fn describe(&self, cluster: &LocalCluster) -> String {
        let names = self.victims.iter().map(|&node| cluster.nodes[node].config.name.as_str());
        format!("{}: {}", self.fault.name(), names.collect::<Vec<_>>().join(", "))
    }

    pub(super) fn killed(&self) -> &[usize] {
        if self.fault.kills() { &self.victims } else { &[] }
    }

    pub(super) fn inflict(&self, cluster: &mut LocalCluster) -> Result<()> {
        if matches!(self.fault, Fault::Cut | Fault::Isolate) {
            return self.set_links(cluster, "CUT");
        }
        // Stopping them all first makes the kills simultaneous.
        self.victims.iter().for_each(|&node| cluster.nodes[node].pause());
        check_alive(cluster)?;
        for &node in self.killed() {
            match self.fault {
                Fault::Wipe => wipe(&mut cluster.nodes[node])?,
                _ => cluster.nodes[node].kill(),
            }
        }
        Ok(())
    }

    pub(super) fn heal(&self, cluster: &mut LocalCluster) -> Result<()> {
        match self.fault {
            Fault::Cut | Fault::Isolate => self.set_links(cluster, "MEND")?,
            Fault::Pause => self.victims.iter().for_each(|&node| cluster.nodes[node].resume()),
            _ => cluster.start()?,
        }
        Ok(())
    }

    fn set_links(&self, cluster: &LocalCluster, condition: &str) -> Result<()> {
        let (near, far) = match self.fault {
            Fault::Cut => self.victims.split_at(1),
            _ => (&self.victims[..], &self.spared[..]),
        };
        for &node in near {
            let mut admin = cluster.nodes[node].connect()?;
            for &peer in far {
                admin.call(&["KCENSUS", "LINK", &cluster.nodes[peer].config.name, condition])?;
            }
        }
        Ok(())
    }
}
