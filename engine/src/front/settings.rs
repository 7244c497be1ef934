//! What a front is told when it starts.

use std::time::Duration;

use super::logins::Secret;
use crate::protocol::{MAX_COMMAND_BYTES, Order};

#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The node's name, for `INFO`.
    pub node: String,
    /// The node's place in its cluster, which staggers the replicas' sweeps for overdue keys.
    pub node_index: usize,
    /// Whether the node holds no data.
    pub gateway: bool,
    /// Whether the node keeps a log.
    pub durable: bool,
    /// Decides each key's shard, so it is the same on every node for the cluster's whole life.
    pub shard_seed: u64,
    /// The password of the user `default`.
    pub password: Option<Secret>,
    /// The password of the user `admin`.
    pub admin_password: Option<Secret>,
    /// Which of its connection's earlier commands a command takes effect after.
    pub order: Order,
    pub limits: Limits,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub connections: usize,
    /// The size of the data beyond which writes that add to it are refused, if no replica's is lower.
    pub memory_bytes: Option<u64>,
    /// The protocol's time limit, which must be the same. Every request is answered within a quarter
    /// more than this of reaching the node.
    pub request_timeout: Duration,
    /// A connection's time limit starts again with each so many bytes of its replies, since a long
    /// run of them takes as long as it takes to send.
    pub progress_bytes: usize,
    /// The largest request, or transaction.
    pub request_bytes: usize,
    /// The most unanswered requests of one connection. Its further ones wait.
    pub pipeline_requests: usize,
    /// The same in bytes.
    pub pipeline_bytes: usize,
    /// The most unanswered requests of all connections.
    pub in_flight_requests: usize,
    pub in_flight_bytes: usize,
    /// Below those, a node lets in what it finishes in two round trips and `queueing`, but at least
    /// this many requests.
    pub least_window_requests: usize,
    pub queueing: Duration,
    /// How much of a connection's input a node reads at a time while it is full.
    pub read_bytes: usize,
    /// The most replies that a connection may leave unread before its requests wait.
    pub reply_buffer_bytes: usize,
    /// How long it may then read nothing before it is closed.
    pub slow_reader_timeout: Duration,
    /// The most that all connections hold of unread replies, partial requests and transactions.
    pub buffer_bytes: usize,
    /// What any connection may hold, even beyond that or before it logs in.
    pub small_buffer_bytes: usize,
    /// The most overdue keys that are being swept away at once.
    pub sweep_requests: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 16_384,
            memory_bytes: None,
            // go-redis sends a command again after 3 or 5 s, by its version, and redis-py after 5.
            request_timeout: Duration::from_secs(2),
            progress_bytes: 1 << 20,
            // Its logged form is at most a few bytes larger.
            request_bytes: MAX_COMMAND_BYTES - (1 << 10),
            pipeline_requests: 1 << 16,
            pipeline_bytes: 16 << 20,
            in_flight_requests: 1 << 18,
            in_flight_bytes: 64 << 20,
            least_window_requests: 8192,
            // It also covers the waits for a disk.
            queueing: Duration::from_millis(50),
            read_bytes: 64 << 10,
            reply_buffer_bytes: 64 << 20,
            slow_reader_timeout: Duration::from_secs(10),
            buffer_bytes: 1 << 30,
            small_buffer_bytes: 64 << 10,
            // Many more would be a load for which everything is lent, which slows other writes.
            sweep_requests: 1 << 13,
        }
    }
}
