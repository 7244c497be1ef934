//! Every threshold of the links, with its reason. No safety rests on any of them.

use std::time::Duration;

// Connections

/// How long a greeting may take, and a link stay silent or take nothing, before it is given up.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// How long a node without state waits for a second opinion on its lineage: a handshake across the world.
pub const JOINING_PATIENCE: Duration = Duration::from_secs(2);
pub const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// A peer is given up if it takes no byte for too long while this much waits for it. The protocol
/// bounds the queue of one that is only slow.
pub const MUCH_QUEUED_BYTES: usize = 1 << 20;
/// A link that relays for several regions must outrun their clients, or its queue would delay votes
/// and so breed conflicts.
pub const READS_PER_TURN: usize = 4;
pub const KEPT_BUFFER_BYTES: usize = 16 << 10;
/// A frame of this size is written at once, since a system call costs less than queueing a copy.
pub const DIRECT_BYTES: usize = 64 << 10;
/// Bounds the harm of an emulating sender whose clock is another machine's.
pub const MAX_HOLD: Duration = Duration::from_secs(120);

// Channels

/// A link's *quantum* is what it carries in this time. A longer frame goes in pieces, and the kernel
/// is given two quanta ahead, which outlast the pause between a busy node's turns.
pub const QUANTUM_TIME: Duration = Duration::from_millis(10);
/// TCP's first window is about the least, and the longest value is below the most.
pub const QUANTUM_BYTES: (usize, usize) = (16 << 10, 8 << 20);
/// These bound the time that a link's bulk channel takes of a turn.
pub const PIECE_BYTES: usize = 256 << 10;
pub const PIECES_PER_TURN: usize = 8;
/// The most that it gets in one turn to match the urgent channel, which keeps a piece within a frame.
pub const SHARED_BYTES: usize = 16 << 20;

// Measuring

/// A link is busy if it has this much to deliver, or has moved this much since it was last measured.
/// Less than that fits in TCP's first window.
pub const BUSY_BYTES: u64 = 16 << 10;
/// How often a link is measured. A busy one's lag must be known well within a recovery timeout.
pub const IDLE_SAMPLING: Duration = Duration::from_millis(200);
pub const BUSY_SAMPLING: Duration = Duration::from_millis(50);
/// A link stands still once it has delivered nothing for two round trips and this, which is the
/// least that TCP waits before it sends a packet again.
pub const STANDSTILL: Duration = Duration::from_millis(200);
/// The estimate of a link's capacity keeps this share at each sample, so that a receiver which
/// misses a turn or two does not make it seem thin.
pub const CAPACITY_KEPT: f64 = 0.7;
/// How long it takes the measured throughput and loss to forget.
pub const THROUGHPUT_MEMORY: Duration = Duration::from_secs(1);
pub const LOSS_MEMORY: Duration = Duration::from_secs(30);

// Congestion control

/// Nearer peers keep the system's choice: TCP recovers from a loss before anybody notices.
pub const LONG_ROUND_TRIP: Duration = Duration::from_millis(2);
/// A link keeps BBR for this long after it last needed it, so that a run of large values finds it up
/// to speed.
pub const BBR_LINGERS: Duration = Duration::from_secs(5);

// Shortcuts

/// Links are taken to be lossy for this long after any of the node's has lost a packet. Rarer losses
/// do not show in the 99th percentile.
pub const LOSSY_FOR: Duration = Duration::from_secs(60);
/// It crosses any path that carries IPv6, without being fragmented.
pub const DATAGRAM_BYTES: usize = 1200;
/// Datagrams have no congestion control, so only a light load is copied: up to this rate and burst.
pub const LIGHT_BYTES_PER_S: f64 = 128e3;
pub const LIGHT_BURST_BYTES: f64 = 32e3;
/// If TCP falls behind even the urgent channel, copies may be to blame, and stop for this long.
pub const SHORTCUT_PAUSE: Duration = Duration::from_secs(10);
/// A datagram repeats the bytes of the turn before. From this loss on, and behind bulk, two in a row are
/// often lost, so it repeats this many.
pub const HEAVY_LOSS: f64 = 0.02;
pub const REPEATED_TURNS: usize = 2;
/// While datagrams carry all, the connection is written to only this often in a round trip. That saves
/// about as many packets as the datagrams add.
pub const WRITES_PER_ROUND_TRIP: u32 = 8;
/// The most that is kept of datagrams that wait for a gap to be filled: two seconds of a light load.
pub const EARLY_BYTES: usize = 256 << 10;
pub const DATAGRAMS_PER_TURN: usize = 256;
