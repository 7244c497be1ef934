//! What a local cluster is to be.

use std::path::Path;

use anyhow::{Context, Result};
use kcensus_engine::runtime::config::ClientOrder;
use kcensus_engine::runtime::local::{Layout, Packets};
use kcensus_engine::runtime::planning::one_way_ms;
use kcensus_solver::{Deployment, NodeId, Selection, Topology};

use super::{Conditions, Contender};

#[derive(Clone, Debug)]
pub struct Setup {
    /// What results call the latency table.
    pub topology: String,
    pub deployment: Deployment,
    pub protocol: Contender,
    /// The baselines always run in memory.
    pub memory: bool,
    /// The baselines always keep only each key's order.
    pub order: ClientOrder,
    pub delay: bool,
    pub packets: Option<Packets>,
    /// Between the nodes.
    pub tls: bool,
    /// Whether the nodes time the stages of their loops.
    pub profile: bool,
}

impl Setup {
    /// kcensus in memory on the first regions of a built-in table, with their delays.
    pub fn built_in(name: &str, replicas: usize) -> Result<Self> {
        let topology = Topology::built_in(name).context("no such built-in topology")?;
        let selection = Selection { first: Some(replicas), ..Selection::default() };
        Ok(Self {
            topology: name.to_owned(),
            deployment: Deployment::new(&topology, &selection)?,
            protocol: Contender::Kcensus,
            memory: true,
            order: ClientOrder::default(),
            delay: true,
            packets: None,
            tls: false,
            profile: false,
        })
    }

    pub(super) fn planned_mean_ms(&self) -> Result<f64> {
        let mean_ms = self.protocol.planned_mean_ms(&self.deployment.network);
        mean_ms.map_err(|error| self.deployment.explain(&error))?.with_context(|| {
            format!("broken links leave {} without a quorum", self.protocol.title())
        })
    }

    pub(super) fn conditions(&self) -> Result<Conditions> {
        let planned_mean_ms = self.planned_mean_ms()?;
        Ok(Conditions {
            topology: self.topology.clone(),
            protocol: self.protocol,
            replicas: self.deployment.network.replicas,
            down: self
                .deployment
                .network
                .down
                .iter()
                .map(|node| self.deployment.name(node).to_owned())
                .collect(),
            memory: self.in_memory(),
            order: if self.protocol == Contender::Kcensus { self.order } else { ClientOrder::Key },
            delay: self.delay,
            packets: self.packets,
            tls: self.tls,
            planned_mean_ms: if self.delay { planned_mean_ms } else { 0.0 },
        })
    }

    /// The node that takes a region's clients: a gateway of its own, if its replica is down.
    pub(super) fn entry(&self, region: NodeId) -> String {
        let name = self.deployment.name(region);
        if self.is_down(region) { format!("{name}-clients") } else { name.to_owned() }
    }

    pub(crate) fn layout(&self, directory: &Path) -> Layout {
        let Deployment { network, order, .. } = &self.deployment;
        let own = order.iter().map(|&node| (node, self.deployment.name(node).to_owned()));
        let stand_ins = network.down.iter().map(|node| (node, self.entry(node)));
        let (places, names): (Vec<_>, Vec<_>) = own.chain(stand_ins).unzip();
        let without_replica =
            order.iter().filter(|&&node| node.index() >= network.replicas || self.is_down(node));
        Layout {
            gateways: without_replica.map(|&node| self.entry(node)).collect(),
            one_way_ms: Some(one_way_ms(&network.latencies, &places)),
            delayed: self.delay,
            packets: self.packets,
            f: Some(network.f),
            memory: self.in_memory(),
            ..Layout::new(directory, &names)
        }
    }

    fn is_down(&self, node: NodeId) -> bool {
        self.deployment.network.down.contains(node)
    }

    fn in_memory(&self) -> bool {
        self.memory || self.protocol != Contender::Kcensus
    }
}
