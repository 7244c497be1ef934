//! What `kcensus status` shows. Counters run from the start of the process.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use crate::histogram::Histogram;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub node: String,
    pub cluster: String,
    pub pid: u32,
    pub version: String,
    pub voting: bool,
    /// Why requests cannot be served just now.
    pub unavailable: Option<String>,
    /// Whether this replica knows of a restore that has not finished. Clients then get `LOADING`.
    pub restoring: bool,
    /// For how long a write has been under way, once that keeps the node from serving.
    pub disk_stalled_ms: Option<f64>,
    /// The peer that showed this replica's directory to be an old copy, since this start.
    pub rollback_known_by: Option<String>,
    /// Whether this replica's data differs from the majority's.
    pub diverged: bool,
    /// How far this machine's wall clock is ahead of the cluster's time.
    pub clock_skew_ms: Option<f64>,
    pub epoch: u32,
    /// Whether the table's fast path is in use.
    pub table_active: bool,
    pub suspected: Vec<String>,
    pub keys: u64,
    /// Equal on replicas that applied the same commands.
    pub digest: String,
    pub data_bytes: u64,
    /// The lowest `memory_bytes` of this node and the replicas.
    pub memory_bytes: Option<u64>,
    pub fast_commits: u64,
    pub fallback_commits: u64,
    /// The replicas, as the newest table has them.
    pub members: Vec<String>,
    /// The nodes that were removed, and are refused.
    pub removed: Vec<String>,
    pub membership_changing: bool,
    pub f: usize,
    pub objective: String,
    pub backup_requirements: bool,
    /// This node's fast path; none while it uses the fallback.
    pub plan: Option<PlanReport>,
    /// The mean latency of this node's latest commits.
    pub write_latency_ms: Option<f64>,
    /// How many shards have a plan of their own.
    pub placed_shards: usize,
    pub busy_shards: usize,
    pub open_bundles: usize,
    pub retained_bytes: usize,
    /// Commands from this node, and from the gateways that it serves, that ran in the ordered log.
    pub ordered_commands: u64,
    pub lent_shards: usize,
    pub everything_lent: bool,
    pub clients: usize,
    pub failed_logins: u64,
    pub expiries: Vec<Expiry>,
    /// How often the certificates and passwords were reloaded, and why the latest try failed, if it did.
    pub reloads: u64,
    pub reload_error: Option<String>,
    /// By kind of command, from its arrival to its reply.
    pub latency: BTreeMap<String, Histogram>,
    pub disk_syncs: Option<Histogram>,
    pub disk: Option<DiskUse>,
    pub links: Vec<LinkReport>,
    pub work: Work,
    pub process: Usage,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Expiry {
    /// `peer`, `client` or `authority`.
    pub certificate: String,
    pub unix_s: i64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskUse {
    /// By the data directory.
    pub used_bytes: u64,
    /// Of its file system.
    pub free_bytes: u64,
    pub total_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LinkReport {
    pub node: String,
    pub connected: bool,
    pub round_trip_ms: Option<f64>,
    /// How many bundles the peer has settled and this replica has not; `None` unless both are replicas.
    pub behind_bundles: Option<u64>,
    /// `None` while it is not connected.
    pub traffic: Option<Traffic>,
}

/// What a link has carried of late.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    /// The share of this node's packets that TCP sent again, over about half a minute.
    pub loss: f64,
    /// Over about a second, on the connection.
    pub sent_bytes_per_s: u64,
    pub received_bytes_per_s: u64,
    /// What has yet to leave this machine, and how long the oldest bytes have been on their way,
    /// beyond a round trip.
    pub queued_bytes: u64,
    pub lag_ms: f64,
    pub congestion_control: String,
    /// Whether datagrams reach the peer; `None` if the link has no use for any, or no socket.
    pub datagrams: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PlanReport {
    pub delegate: String,
    pub quorum: Vec<String>,
    /// As predicted when the table was solved.
    pub latency_ms: Option<f64>,
}

/// What the event loop has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Work {
    /// Each turn polls once.
    pub turns: u64,
    pub longest_turn_us: u64,
    /// Entry i counts the turns that took under 2^i microseconds, and no earlier entry counts.
    pub turns_by_duration: [u64; 24],
    /// Requests answered by the protocol, and those of them that failed.
    pub requests: u64,
    pub failed_requests: u64,
    /// The protocol's frames, to and from peers.
    pub frames_sent: u64,
    pub frames_received: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub disk_writes: u64,
    pub disk_bytes: u64,
    /// System calls besides the polls.
    pub socket_reads: u64,
    pub socket_writes: u64,
    pub timer_settings: u64,
    /// This and the stages are zero unless the config sets `profile`.
    pub allocations: u64,
    pub stage_ns: Stages,
}

impl Work {
    pub(super) fn count_turn(&mut self, duration: Duration) {
        let micros = duration.as_micros() as u64;
        let entry = (u64::BITS - micros.leading_zeros()) as usize;
        self.turns += 1;
        self.longest_turn_us = self.longest_turn_us.max(micros);
        self.turns_by_duration[entry.min(self.turns_by_duration.len() - 1)] += 1;
    }
}

/// Time in each stage of a turn, in their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stages {
    /// In the poll, asleep or not.
    pub wait: u64,
    /// Reading peers and handling their frames.
    pub receive: u64,
    /// Reading clients and submitting their requests.
    pub submit: u64,
    /// The protocol's timers and bundling.
    pub propose: u64,
    /// Writing to peers and handing records to the disk thread.
    pub send: u64,
    /// Writing to clients.
    pub reply: u64,
}

/// What the whole process has used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Usage {
    pub cpu_user_us: u64,
    pub cpu_system_us: u64,
    pub rss_bytes: u64,
    pub peak_rss_bytes: u64,
}

impl Report {
    /// Why clients should not be sent here.
    pub fn unready(&self) -> Option<&str> {
        self.unavailable.as_deref().or(self.restoring.then_some("a restore has not finished"))
    }
}
