//! A node's config file.

mod address;
mod check;
mod file;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use kcensus_solver::{Objective, ObjectiveError};
use serde::{Deserialize, Serialize};

pub use address::Address;
pub(super) use check::check_name;
pub(super) use file::read_text;
pub use file::{ConfigError, read_password};

use crate::protocol::NodeId;

/// Gateways are numbered from here, and replicas from 0.
pub const FIRST_GATEWAY: u8 = 64;
/// Every node's number is below this.
pub const MAX_NODES: usize = 128;
const REQUEST_TIMEOUT_MS: u64 = 2_000;

/// All that a node is told. Relative paths start at the file's directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// Tells this cluster from every other.
    pub cluster: String,
    /// Which of `nodes` this is.
    pub name: String,
    /// Seeds the hash from keys to shards: the same on every node, for the cluster's whole life.
    pub shard_seed: u64,
    pub data: PathBuf,
    /// Keeps no log, so that every restart is a new incarnation.
    #[serde(default)]
    pub memory: bool,
    /// Crashes to tolerate; by default as many as the replicas can.
    pub f: Option<usize>,
    /// The core that the event loop is pinned to.
    pub core: Option<usize>,
    /// Allows listening beyond loopback without TLS or passwords.
    #[serde(default, skip_serializing_if = "is_default")]
    pub insecure: bool,
    /// Whether the loop times its stages.
    #[serde(default, skip_serializing_if = "is_default")]
    pub profile: bool,
    /// A baseline protocol to run instead, for benchmarks.
    pub protocol: Option<String>,
    /// The replicas that the baseline protocol takes to be down.
    #[serde(default, skip_serializing_if = "is_default")]
    pub down: Vec<String>,
    pub listen: Listen,
    #[serde(default, skip_serializing_if = "is_default")]
    pub clients: Clients,
    pub tls: Option<Tls>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "is_default")]
    pub plan: Planning,
    pub emulation: Option<Emulation>,
    pub nodes: Vec<Member>,
}

/// A replica, or a gateway. Only a gateway's own file needs to list it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub id: u8,
    pub name: String,
    /// Where newer nodes reach it. Nobody dials a gateway.
    pub addr: Option<Address>,
    /// How often the replicas' ids had run out, and begun again, before it was given its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub round: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    pub clients: Option<Address>,
    pub peers: Option<Address>,
    /// Serves `/metrics`, `/healthz` and `/readyz`.
    pub http: Option<Address>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Clients {
    pub password_file: Option<PathBuf>,
    pub admin_password_file: Option<PathBuf>,
    /// Whether every connection opens with a PROXY header.
    #[serde(skip_serializing_if = "is_default")]
    pub proxy_protocol: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub order: ClientOrder,
    pub tls: Option<ClientTls>,
}

/// Which of a connection's commands take effect in the order in which they were sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClientOrder {
    /// All of them.
    #[default]
    Connection,
    /// Those that share a key.
    Key,
}

impl From<ClientOrder> for crate::protocol::Order {
    fn from(order: ClientOrder) -> Self {
        match order {
            ClientOrder::Connection => Self::Session,
            ClientOrder::Key => Self::Shard,
        }
    }
}

/// What the client port presents.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClientTls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// Mutual TLS between nodes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub ca: PathBuf,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// Each has a default, which `docs/operations.md` states.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Limits {
    pub connections: Option<usize>,
    pub memory_bytes: Option<u64>,
    pub pipeline_requests: Option<usize>,
    pub reply_buffer_bytes: Option<usize>,
    pub request_timeout_ms: Option<u64>,
    pub retention_bytes: Option<usize>,
    pub checkpoint_bytes: Option<u64>,
    /// All that the process may use. It is not the file's to set, and only a server looks it up.
    #[serde(skip)]
    pub process_bytes: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Planning {
    /// `mean`, `max`, or a percentile such as `p99`.
    pub objective: Option<String>,
    /// Whether a crash costs a write two round trips at most, at the price of more messages.
    #[serde(skip_serializing_if = "is_default")]
    pub backup_requirements: bool,
    /// Latencies for the first table: a row from each of `nodes` to each of `nodes`.
    pub one_way_ms: Option<Vec<Vec<f64>>>,
}

/// A wide-area network, acted out by nodes that share one machine.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Emulation {
    /// Each delay varies evenly within this share of itself, either way.
    pub jitter: f64,
    /// The network namespace in which peer sockets are made.
    pub namespace: Option<PathBuf>,
    /// The delay from this node to each other, by name.
    pub delay_ms: BTreeMap<String, f64>,
}

impl Member {
    pub fn is_gateway(&self) -> bool {
        self.id >= FIRST_GATEWAY
    }

    /// Of two nodes the one that ranks higher dials, since the other's config may not list it.
    pub fn rank(&self) -> (bool, u32, u8) {
        (self.is_gateway(), self.round, self.id)
    }

    /// What the cluster keeps of a replica, for the nodes whose configs lack it.
    pub fn card(&self) -> String {
        let addr = self.addr.clone().map(String::from).unwrap_or_default();
        let round = if self.round > 0 { format!("#{}", self.round) } else { String::new() };
        format!("{} {addr}{round}", self.name)
    }

    /// `None` for a founder's card, which is empty.
    pub fn from_card(node: NodeId, card: &str) -> Option<Self> {
        let (name, rest) = card.rsplit_once(' ')?;
        let (addr, round) = rest.split_once('#').unwrap_or((rest, "0"));
        Some(Self {
            id: node.0,
            name: name.into(),
            addr: addr.parse().ok(),
            round: round.parse().ok()?,
        })
    }
}

impl Config {
    /// A config with nothing optional set.
    pub fn new(cluster: &str, name: &str, shard_seed: u64, nodes: Vec<Member>) -> Self {
        Self {
            cluster: cluster.to_owned(),
            name: name.to_owned(),
            shard_seed,
            data: name.into(),
            memory: false,
            f: None,
            core: None,
            insecure: false,
            profile: false,
            protocol: None,
            down: Vec::new(),
            listen: Listen::default(),
            clients: Clients::default(),
            tls: None,
            limits: Limits::default(),
            plan: Planning::default(),
            emulation: None,
            nodes,
        }
    }

    /// This node's own entry, which a checked config has.
    pub fn member(&self) -> &Member {
        self.nodes.iter().find(|node| node.name == self.name).expect("the config was checked")
    }

    pub fn me(&self) -> NodeId {
        NodeId(self.member().id)
    }

    pub fn replicas(&self) -> impl Iterator<Item = &Member> {
        self.nodes.iter().filter(|node| !node.is_gateway())
    }

    pub fn objective(&self) -> Result<Objective, ObjectiveError> {
        self.plan.objective.as_deref().map_or(Ok(Objective::Mean), str::parse)
    }

    pub fn request_timeout(&self) -> Duration {
        Duration::from_millis(self.limits.request_timeout_ms.unwrap_or(REQUEST_TIMEOUT_MS))
    }

    /// The number of crashes to tolerate.
    pub fn tolerated(&self) -> usize {
        self.f.unwrap_or(self.replicas().count().saturating_sub(1) / 2)
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests;
