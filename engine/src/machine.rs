//! What the engine replicates.

use kcensus_codec::value::{CONTROL_SHARD, Shard};

/// One of 2^24 independent logs, each with its own part of the state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub(crate) u32);

impl ShardId {
    /// How many shards there are.
    pub const COUNT: u32 = 1 << 24;

    /// The shard whose log decides the cluster's tables. No client can name it.
    pub(crate) const CONTROL: Self = Self(CONTROL_SHARD);

    /// The shard that the low 24 bits of `number`, usually a key's hash, name.
    pub const fn new(number: u64) -> Self {
        Self(number as u32 % Self::COUNT)
    }

    /// The shard's number, below [`Self::COUNT`].
    pub const fn number(self) -> u32 {
        self.0
    }

    pub(crate) const fn from_wire(shard: Shard) -> Self {
        Self(shard.0)
    }

    pub(crate) const fn wire(self) -> Shard {
        Shard(self.0)
    }
}

/// What became of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// The reply is written.
    Done,
    /// Answering would change the state, so the query is run as a command instead. It may run more
    /// than once, or run and yet be refused, so that change must be harmless to repeat.
    NeedsLog,
}

/// What a command may cost, told before it runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Forecast {
    /// The most that its reply can hold. Anything under 512 counts as nothing.
    pub reply_bytes: usize,
    /// The most by which it can lengthen what later commands on the shard read, beyond the growth
    /// that was foreseen before it. Overwriting a value with one as long adds nothing.
    pub growth_bytes: usize,
}

/// Bytes that [`StateMachine::save`] did not write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the bytes are not a saved shard")]
pub struct BadShard;

/// A deterministic service whose state is split into shards.
///
/// Each shard's commands run in one order on every replica, but different shards interleave
/// freely. So a command's effect and reply may depend only on its bytes and its shard; `self` is for
/// totals derived from the shards, such as a count of keys.
pub trait StateMachine {
    /// One shard's state. Its saved form must stay under 32 MiB.
    type Shard: Default;

    /// Runs a command and appends its reply. Queries come here too, when they must keep their place
    /// among a client's commands.
    fn apply(&mut self, shard: &mut Self::Shard, command: &[u8], reply: &mut Vec<u8>);

    /// Runs a query and appends its reply.
    fn read(&self, shard: &Self::Shard, query: &[u8], reply: &mut Vec<u8>) -> Read;

    /// Appends a shard's state to `out`, for a checkpoint or a replica that is catching up.
    fn save(&self, shard: &Self::Shard, out: &mut Vec<u8>);

    /// Replaces a shard's state with what [`Self::save`] wrote.
    fn load(&mut self, shard: &mut Self::Shard, saved: &[u8]) -> Result<(), BadShard>;

    /// Whether long replies hold room, as [`Self::forecast`] tells it. The driver must then call
    /// [`crate::protocol::Protocol::replies_taken`].
    #[doc(hidden)]
    const METERS_REPLIES: bool = false;

    /// What a command or query may cost, if the commands queued ahead of it grow the shard by up to
    /// `growth_bytes` first. It is asked of every request. A gateway asks with an empty shard and a
    /// great growth, to learn the worst case.
    #[doc(hidden)]
    fn forecast(_shard: &Self::Shard, _growth_bytes: usize, _command: &[u8]) -> Forecast {
        Forecast::default()
    }

    /// A hash of a shard's state, which is the same on every replica that applied or loaded the same.
    /// Replicas compare these as they run. It should be cheap even for a large shard.
    #[doc(hidden)]
    fn digest(_shard: &Self::Shard) -> Option<u64> {
        None
    }

    /// Starts loading what a shard keeps on the heap into the cache, ahead of a command or query.
    #[doc(hidden)]
    fn prefetch(_shard: &Self::Shard) {}

    /// Runs a query over many shards, which come in order of id from the one that the request
    /// named. It holds up the replica, so it should stop early and reply with a cursor.
    #[doc(hidden)]
    fn scan<'a>(
        &self,
        _shards: impl Iterator<Item = (ShardId, &'a Self::Shard)>,
        _query: &[u8],
        _reply: &mut Vec<u8>,
    ) where
        Self::Shard: 'a,
    {
    }
}
