//! What a replica is told when it starts.

use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use kcensus_solver::{Objective, Strategy, Table, TableError};

use super::probe::Bug;
use crate::protocol::NodeId;

type TableCheck = fn(usize, usize, Vec<Strategy>, Vec<NodeId>) -> Result<Table, TableError>;

/// Room for bytes that need not outlast the process.
pub trait Spool: Debug + Send + Sync {
    /// Returns whether there was room.
    fn write(&self, offset: usize, bytes: &[u8]) -> bool;

    /// Ends the process if they are lost, since half a view may be installed. A restart mends that.
    fn read(&self, range: Range<usize>) -> Box<dyn AsRef<[u8]>>;

    fn clear(&self);
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub me: NodeId,
    /// Tells it from other nodes that have had its number. A member's card starts with this and a space.
    pub name: String,
    /// Gives the number of replicas and f. Replica 0's becomes the cluster's first table.
    pub table: Table,
    /// The predicted latency of each of its routes, if known.
    pub planned_us: Vec<u32>,
    /// What later tables minimise, and whether they hold backup requirements. Replica 0's settings
    /// go into the first table, and [`crate::protocol::Admin`] changes them.
    pub objective: Objective,
    pub backup: bool,
    /// Whether the table follows the measurements. The driver must then solve the jobs.
    pub replans: bool,
    /// The load is heavy when this many shards have something under way.
    pub heavy_shards: usize,
    /// With this many, their slots are far beyond the processor's cache, and everything is lent.
    pub crowded_slots: usize,
    /// Whether one of two replicas may acknowledge a write alone, as a config that says `f = 0` asks.
    pub writes_alone: bool,
    /// The most data that this node can hold. Peers learn it, for [`crate::protocol::Status`].
    pub memory_bytes: Option<u64>,
    /// A frame, a bundle, and one node's commands in a slot take no more once they have this size.
    pub batch_bytes: usize,
    /// A link is busy while this much waits for it. It queues three times that at most, and a frame.
    pub link_bytes: usize,
    /// The room for one session's long replies, and for all sessions'. Replies that were longer than
    /// foreseen may take twice the latter.
    pub session_reply_bytes: usize,
    pub reply_bytes: usize,
    /// Whether records are logged. Without a log, every restart is a new incarnation.
    pub durable: bool,
    /// Whether this start uses up the node's one-time founding marker. Ignored if there is a log.
    pub founder: bool,
    /// A fresh random number at every start: the source of boot ids, incarnations and jitter.
    pub entropy: u64,
    /// How long a request may wait before it fails.
    pub request_timeout: Duration,
    /// A tick: the unit of every timer.
    pub ping_interval: Duration,
    /// How many shards a replica lends in one tick for a single conflict. Those beyond that are mostly
    /// chance among cold keys, whose loans would only add to the load.
    pub hasty_loans: usize,
    /// The longest that a lent shard is idle before it returns to the fast path. Everything
    /// stays lent as long after the load that it paid for.
    pub loan_idle: Duration,
    /// How many shards that hold nothing are worth a sweep. It is fewer than one page of a scan visits.
    pub blank_shards: u64,
    /// Writes are held while a view takes more memory than this.
    pub view_bytes: usize,
    /// They are held too while a replica that copies a peer's state has more than this of later decisions.
    pub waiting_bytes: usize,
    /// Beyond this, the pages of a view wait in the spool until the last has come.
    pub staged_bytes: usize,
    pub spool: Option<Arc<dyn Spool>>,
    /// The most that is kept of decisions for lagging replicas; beyond it they copy state.
    pub retention_bytes: usize,
    /// The least that the log grows between checkpoints. It also grows by the last one's size.
    pub checkpoint_bytes: u64,
    /// The size of one step of a checkpoint or of catching up, which bounds the time of a turn.
    pub chunk_bytes: usize,
    /// Whether [`super::Replica::take_decisions`] is fed.
    pub observed: bool,
    /// Has an effect only with the `mutants` feature.
    pub planted: Option<Bug>,
}

impl Settings {
    pub fn new(me: NodeId, table: Table, entropy: u64) -> Self {
        Self {
            me,
            name: String::new(),
            table,
            planned_us: Vec::new(),
            objective: Objective::Mean,
            backup: false,
            replans: true,
            heavy_shards: 1024,
            crowded_slots: 1 << 15,
            writes_alone: false,
            memory_bytes: None,
            batch_bytes: 1 << 20,
            link_bytes: 32 << 20,
            session_reply_bytes: 32 << 20,
            reply_bytes: 256 << 20,
            durable: false,
            founder: false,
            entropy,
            request_timeout: Duration::from_secs(5),
            ping_interval: Duration::from_millis(100),
            hasty_loans: 32,
            loan_idle: Duration::from_secs(4),
            blank_shards: 4096,
            view_bytes: 64 << 20,
            waiting_bytes: 1 << 30,
            staged_bytes: 8 << 20,
            spool: None,
            retention_bytes: 64 << 20,
            checkpoint_bytes: 32 << 20,
            chunk_bytes: 128 << 10,
            observed: false,
            planted: None,
        }
    }

    /// From this size on, frames and records refer to a payload instead of copying it.
    pub(super) fn lent_bytes(&self) -> usize {
        self.chunk_bytes / 8
    }

    /// One of several unrelated random numbers, by SplitMix64.
    pub(super) fn draw(&self, which: u64) -> u64 {
        let state = self.entropy.wrapping_add((which + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let mixed = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub(super) fn table_check(&self) -> TableCheck {
        #[cfg(feature = "mutants")]
        if self.has(Bug::SkipCompatibility) {
            return Table::skip_compatibility;
        }
        Table::check
    }

    pub(super) fn has(&self, bug: Bug) -> bool {
        cfg!(feature = "mutants") && self.planted == Some(bug)
    }
}
