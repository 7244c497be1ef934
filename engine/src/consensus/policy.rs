//! Every threshold of the core, with its reason. No safety rests on any of them. Those that a config
//! or the simulator varies are in [`super::Settings`].
//!
//! Timers count in two units. A *tick* is the ping interval. The *recovery timeout* is how long the
//! protocol's longest ordinary step takes, with room to spare.

use std::time::Duration;

use crate::ShardId;

// Suspicion and measurement

/// A peer is suspected after this many pings, and a long round trip, without an answer.
pub const SILENT_PINGS: u32 = 4;
/// Measurements are shared at every change of suspicion, and after this many pings.
pub const PINGS_PER_SHARING: u32 = 5;
/// Beyond this many peers a node pings less often, so that it sends a hundred pings a second at most.
pub const PEERS_PER_TICK: u32 = 10;
/// Round trips are steady if most are within this share of the least, or this close to it.
pub const STEADY_SHARE: u32 = 16;
pub const STEADY_US: u32 = 300;
/// A link that is never steady is taken at the least of this many round trips.
pub const SAMPLES_PER_REVISION: usize = 128;
/// A disk that takes this many ticks over a write has silenced the node's pings for long enough to
/// get it suspected.
pub const TICKS_UNTIL_STALLED: u32 = 10;

/// The fallback takes two round trips, and timers fire up to a tick late at each end.
pub fn recovery_timeout(longest_round_trip: Duration, tick: Duration) -> Duration {
    2 * (longest_round_trip + tick)
}

/// A long value may cross this many slow links in turn: proposed, reported, and proposed again.
pub const LAGGING_HOPS: u32 = 3;
/// A lag that is over takes this many times its length to fade. A recovery that it put off then has time
/// for its two round trips before the default time limit ends.
pub const LAG_FADING: u32 = 3;
/// A link that lags by more is not waited for if a quorum is faster. The longest value takes this long
/// at 7 Mbit/s.
pub const CRAWLING_LAG: Duration = Duration::from_secs(5);
/// A link that has lagged for this long is too thin for its load, and is planned with its lag. A run of
/// long values is over sooner, and should not change the plan.
pub const FULL_AFTER: Duration = Duration::from_secs(10);
/// Lag counts in steps of a tick divided by this, so that a link which keeps up has none to share.
pub const LAG_STEPS_PER_TICK: u32 = 2;

/// How long a restarted replica waits to hear from the peers beyond a quorum. One that is up redials
/// within half a second, and then shakes hands.
pub fn rollback_grace(timeout: Duration, tick: Duration) -> Duration {
    3 * tick + 2 * timeout
}
/// A replica that reaches no quorum may still be needed for a peer's, so it votes after this many graces.
pub const GRACES_WITHOUT_QUORUM: u32 = 5;
/// Every checkpoint repeats the marks of earlier starts, new connections included. So one from before
/// this many is taken on trust.
pub const REMEMBERED_STARTS: usize = 1024;

// The length of a turn

/// No more requests are queued together, and a query takes no more once it has this many shards. All are loaded
/// ahead of the pass, and must stay in the cache until it comes to them.
pub const ARRIVALS_PER_PASS: usize = 512;
/// How many shards one turn checks for timeouts.
pub const REVIEWS_PER_TURN: usize = 4096;
/// The most slots that one recovery asks about, and after which a turn starts no more recoveries.
pub const RECOVERED_SLOTS_PER_TURN: usize = 1024;
/// A buffer of this size holds most values without growing.
pub const SHORT_VALUE_BYTES: usize = 128;

// Recovery

/// A recovery in a term asks about this many more slots for each that was recovered just before, since
/// the leader's pipeline may reach far beyond what has arrived here.
pub const SLOTS_PER_RECOVERED: u64 = 8;
/// Messages whose payload has not come after this many recovery timeouts are dropped.
pub const PAYLOAD_TIMEOUTS: u32 = 8;
/// More messages than these are not held for one payload, or for the next configuration.
pub const EARLY_MESSAGES: usize = 256;
pub const POSTPONED_MESSAGES: usize = 1024;
/// A sealed leader takes no note of others' ballots. In its drain it begins above the rounds that they are
/// likely to have reached, since all writes would wait for it to be preempted and try again.
pub const FIRST_DRAINING_ROUND: u32 = 16;
/// A batch of conflicting proposals may be this many times the size of one.
pub const PROPOSALS_PER_BATCH: usize = 4;

/// A slot that makes no progress, as one replica sees it.
pub struct StuckSlot {
    /// Whether this replica's clients wait for it, or its own ballot is the latest there.
    pub is_own_concern: bool,
    /// Whether the replica that was to get it decided is gone.
    pub is_orphaned: bool,
    /// This replica's place among the voters.
    pub rank: u32,
    pub attempts: u8,
    /// Whether no other replica may open a ballot there.
    pub is_unrivalled: bool,
    pub random: u8,
}

/// Replicas that are concerned recover a slot first, and the others in turn. Those that duel drift
/// apart, as each waits its own share of a time that doubles three times.
pub fn wait_before_recovery(slot: StuckSlot, timeout: Duration) -> Duration {
    let wait = match (slot.is_own_concern, slot.is_orphaned) {
        (true, true) => Duration::ZERO,
        (true, false) => timeout,
        (false, true) => timeout * (1 + slot.rank) / 2,
        (false, false) => timeout * (4 + slot.rank) / 2,
    };
    match slot.attempts {
        0 => wait,
        _ if slot.is_unrivalled => timeout,
        attempts => wait.max(timeout) + timeout * (u32::from(slot.random) << attempts.min(3)) / 512,
    }
}

// Attempts

/// An attempt takes no more commands. Each of its shards is another chance of a conflict.
pub const COMMANDS_PER_ATTEMPT: usize = 1024;
/// After this many void attempts or taken slots in a row, commands go to the ordered log. A far region's
/// attempts would otherwise keep arriving after their slots are gone.
pub const LOSSES_BEFORE_ORDERING: u8 = 2;
/// A stream stays with the ordered log while it has needed that twice in this many recovery timeouts.
/// Leaving costs it a round trip, and so does coming back.
pub const ORDERED_TIMEOUTS: u32 = 2;
/// How many lanes are tried before an attempt goes without. One is taken only while it is being recovered.
pub const TRIED_LANES: usize = 4;
/// A stream that has drawn in this many shards of its session takes no more until it has drained.
pub const SHARDS_PER_STREAM: usize = 4096;

// Lending

/// Commands that come this many of the longest round trips apart would seldom conflict.
pub const IDLE_ROUND_TRIPS: u32 = 32;
/// A term goes to a better-placed replica after this many recovery timeouts. By then the farthest region's commands
/// have got in, and a replica that has just returned has found out whether it is far behind.
pub const HANDOVER_TIMEOUTS: u32 = 3;
/// Where replicas take turns to lead, one lets this many turns of others go by before it cuts one short. Its own
/// timers may be slower than theirs.
pub const AWAITED_TURNS: u32 = 3;
/// The leader decides this often whether everything should be lent.
pub const TICKS_PER_WEIGHING: u32 = 5;
/// It should once contended commands hold up other replies of their sessions as often as once in this many of
/// the cluster's commands, and until that falls below the second share. Lending everything stops
/// writes for a few round trips, so a handful of such commands do not count.
pub const HELD_UP_SHARES: (u64, u64) = (2, 10);
pub const LEAST_HELD_UP: u64 = 64;
/// A reply that waits for a further round trip loses this many times as much as one that waits for three hops.
pub const ROUND_TRIP_WEIGHT: u64 = 2;
/// A load that everything was lent for keeps it until it would open this many times fewer slots than
/// [`super::Settings::crowded_slots`].
pub const UNCROWDED_FACTOR: usize = 2;
/// A shard counts as contended if another origin wrote it within the longest
/// round trip, or within this. The latest uses of so many shards are kept.
pub const LEAST_CONTENTION_SPAN: Duration = Duration::from_millis(10);
pub const REMEMBERED_USES: usize = 1 << 14;
/// Each tick looks at this many shards, to estimate how many hold nothing.
pub const SAMPLED_SHARDS: usize = 512;
/// An idle cluster sweeps once there are [`super::Settings::blank_shards`]. A busy one would stop its
/// writes for that, so it waits for this many times as many, and for more than there are other shards.
pub const BUSY_SWEEP_FACTOR: u64 = 128;
pub const TICKS_UNTIL_IDLE: u32 = 10;

// Views

/// The decisions that waited for a copy run so many parts at a time, so that they and their effects are not all
/// in memory at once.
pub const PARTS_BETWEEN_SETTLING: usize = 8;
/// A write to a large shard that a view shares takes about this much memory besides its own bytes.
pub const UNSHARED_BYTES_PER_WRITE: usize = 1 << 10;
pub const SEARCHED_SHARED_SHARDS: usize = 64;
/// An entry of a bundle takes about this much memory besides its own bytes, with its open slot.
pub const BYTES_PER_OPEN_ENTRY: usize = 256;

/// Writers that are told to wait do so for this long, and are told again at every tick.
pub const TICKS_PER_HOLD: u32 = 2;

/// How much of `waiting_bytes` a replica may use once its copy has `reached` a shard. Half is handed out along the
/// way, so that writers are slowed, and not stopped until the copy ends. That comes on top of what it had `at_first`,
/// which may be left from a copy that failed.
pub fn room_while_copying(waiting_bytes: usize, at_first: usize, reached: ShardId) -> usize {
    let steps = reached.number().min(ShardId::COUNT) / (ShardId::COUNT / 256);
    at_first.max(waiting_bytes / 2) + waiting_bytes / 512 * steps as usize
}

/// A client's view is closed once it has gone unread for this long.
pub const CLIENT_VIEW_PATIENCE: Duration = Duration::from_secs(30);

// Catching up

/// Progress has a range for each replica and goes to each, so it is told once in this time for every
/// pair of them, or at every tick if that is longer.
pub const PROGRESS_INTERVAL_PER_PAIR: Duration = Duration::from_millis(2);
/// A copy is too dear to begin again whenever its donor is suspected for a moment, so it waits for
/// this many recovery timeouts.
pub const COPY_TIMEOUTS: u32 = 8;
/// The chunks that may be on their way to one replica: by default 4 MiB in a round trip.
pub const WINDOW_CHUNKS: usize = 32;
/// How many retained bundles a turn searches for something to send.
pub const BUNDLES_PER_TURN: usize = 8192;
/// More scans' barriers than this are not under way at once. Later scans share the next.
pub const CONCURRENT_BARRIERS: usize = 8;
/// How many slot counters answer one of a gateway's requests for them.
pub const COUNTERS_PER_REQUEST: usize = 32 << 10;

// Checkpoints

/// Under heavy load checkpoints would be half of all that is written. So within this many ticks of the
/// last, one waits until the log has grown by this many times its size.
pub const TICKS_BETWEEN_CHECKPOINTS: u32 = 100;
pub const HEAVY_LOG_GROWTH: u64 = 4;
/// A checkpoint that is being written gets at least one in this many of the bytes logged.
pub const LOGGED_PER_SAVED: u64 = 4;

// Replies and audits

/// A session gets one part in this many of its room, by default 64 KiB, whatever other sessions hold.
pub const ASSURED_SHARE: usize = 512;
/// The room that a scan's reply is given until its size is known.
pub const SCAN_REPLY_BYTES: usize = 256 << 10;
/// A write in flight keeps its whole range from being compared, so an audit's ranges are short.
pub const AUDITED_SHARDS_PER_RANGE: usize = 64;
/// By default each replica has about 1,000 shards a second compared. Every peer reads them too, each a
/// cache miss, so eight times as many took a tenth of a busy replica's time.
pub const AUDITED_RANGES_PER_STEP: usize = 8;
pub const TICKS_PER_AUDIT: u32 = 5;
/// A shard that is never at rest is compared once in this many slots.
pub const SLOTS_PER_SAMPLE: u64 = 256;

// Planning

/// Every change of plan sends the writes in flight through the fallback. So a new one must save this
/// share of the latency, and at least this much.
pub const WORTHWHILE_SHARE: f64 = 0.01;
pub const WORTHWHILE_US: f64 = 300.0;
/// A disk's latency is the median of this many writes: one slow write does not move it, and a disk that
/// takes 200 ms shows within a second.
pub const TIMED_WRITES: usize = 9;
/// Disks count as alike unless one takes this many times as long as the other, and this much more.
/// Less than that is mostly noise, which the plan should not follow.
pub const ALIKE_DISKS: (u32, u32) = (2, 2_000);
/// Every node is taken to write this often besides, so that a trickle does not sway the plan.
pub const PRIOR_WRITES_PER_S: u32 = 5;
/// Bounds on what a configuration holds for shards with a plan of their own.
pub const MAX_PLANS: usize = 8;
pub const MAX_PLACED_SHARDS: usize = 256;
/// The planner looks at the measurements as often as they are shared.
pub const TICKS_PER_LOOK: u32 = PINGS_PER_SHARING;
/// While suspicions keep changing, solving waits no longer than this many recovery timeouts.
pub const UNREST_TIMEOUTS: u32 = 4;
/// After each gain in a row the next waits twice as long, from one unit, so that a plan cannot flap.
/// The count fades by one with every `FORGIVENESS` of quiet.
pub const CALM_UNIT: Duration = Duration::from_secs(1);
pub const CALM_DOUBLINGS: u32 = 6;
pub const FORGIVENESS: Duration = Duration::from_secs(20);
/// A gain that has shown this often, for about a minute, no longer waits for congestion to pass.
pub const SIGHTINGS_DESPITE_CONGESTION: u32 = 120;
/// The writes to this many shards are counted at once, from about this many samples a second.
pub const COUNTED_SHARDS: usize = 32;
pub const WRITE_SAMPLES_PER_S: f64 = 256.0;
/// How long it takes a rate of writes to forget, and how many samples within that make a shard busy.
pub const RATE_MEMORY_S: f64 = 5.0;
pub const BUSY_SAMPLES: f64 = 8.0;
