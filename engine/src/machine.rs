//! What the engine replicates.

use std::collections::BTreeMap;

use kcensus_codec::value::{CONTROL_SHARD, FIRST_LANE, LANES_PER_REPLICA, ORDERED_SHARD, Shard};
use kcensus_solver::NodeId;

use crate::protocol::Shards;

/// One of 2^24 independent logs, each with its own part of the state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub(crate) u32);

impl ShardId {
    /// How many shards there are.
    pub const COUNT: u32 = 1 << 24;

    /// The shard whose log decides the cluster's tables. No client can name it.
    pub(crate) const CONTROL: Self = Self(CONTROL_SHARD);
    pub(crate) const ORDERED: Self = Self(ORDERED_SHARD);

    /// The shard that the low 24 bits of `number`, usually a key's hash, name.
    pub const fn new(number: u64) -> Self {
        Self(number as u32 % Self::COUNT)
    }

    /// The shard's number, below [`Self::COUNT`].
    pub const fn number(self) -> u32 {
        self.0
    }

    /// A replica's lane of that number, unless it has fewer.
    pub(crate) fn lane(replica: u8, number: u32) -> Option<Self> {
        (number < LANES_PER_REPLICA)
            .then(|| Self(FIRST_LANE + u32::from(replica) * LANES_PER_REPLICA + number))
    }

    pub(crate) const fn has_data(self) -> bool {
        self.0 < Self::COUNT
    }

    pub(crate) const fn is_lane(self) -> bool {
        self.0 >= FIRST_LANE
    }

    /// Whether the ordered log can seal it, and take it over with everything else.
    pub(crate) const fn can_be_lent(self) -> bool {
        self.has_data() || self.is_lane()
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

/// The shards that a command with everything lent did not name.
pub trait Rest<M: StateMachine + ?Sized> {
    /// Moves a shard's state out, to be read or changed. A blank one stays behind, so none is taken twice.
    fn take(&mut self, machine: &M, id: ShardId) -> M::Shard;

    /// A shard's state, unless it is blank for certain.
    fn get(&self, id: ShardId) -> Option<&M::Shard>;

    /// The shards from `first` on, in order of id. Which blank ones are among them differs between replicas.
    fn iter_from(&self, first: ShardId) -> Box<dyn Iterator<Item = (ShardId, &M::Shard)> + '_>;
}

impl<M: StateMachine + ?Sized> Rest<M> for BTreeMap<ShardId, M::Shard> {
    fn take(&mut self, _: &M, id: ShardId) -> M::Shard {
        self.remove(&id).unwrap_or_default()
    }

    fn get(&self, id: ShardId) -> Option<&M::Shard> {
        BTreeMap::get(self, &id)
    }

    fn iter_from(&self, first: ShardId) -> Box<dyn Iterator<Item = (ShardId, &M::Shard)> + '_> {
        Box::new(self.range(first..).map(|(id, shard)| (*id, shard)))
    }
}

/// A deterministic service whose state is split into shards.
///
/// Each shard's commands run in one order on every replica, but different shards interleave
/// freely. So a command's effect and reply may depend only on its bytes and the shards that it names;
/// `self` is for totals derived from the shards, such as a count of keys.
pub trait StateMachine {
    /// One shard's state.
    type Shard: Default;

    /// Runs a command and appends its reply. Queries come here too, when they must keep their place
    /// among a client's commands.
    fn apply(&mut self, shard: &mut Self::Shard, command: &[u8], reply: &mut Vec<u8>);

    /// Runs a query and appends its reply.
    fn read(&self, shard: &Self::Shard, query: &[u8], reply: &mut Vec<u8>) -> Read;

    /// Runs a command that names several shards, as one step. They come in order of id. Unless it is
    /// overridden, the command is applied to each in turn.
    fn apply_across(
        &mut self,
        shards: &mut [(ShardId, Self::Shard)],
        command: &[u8],
        reply: &mut Vec<u8>,
    ) {
        shards.iter_mut().for_each(|(_, shard)| self.apply(shard, command, reply));
    }

    /// Runs a query on several shards as they are at one instant. Unless it is overridden, the query
    /// goes to [`Self::apply_across`].
    fn read_across(
        &self,
        _shards: &[(ShardId, &Self::Shard)],
        _query: &[u8],
        _reply: &mut Vec<u8>,
    ) -> Read {
        Read::NeedsLog
    }

    /// Appends a shard's state to `out`, for a checkpoint or a replica that is catching up.
    fn save(&self, shard: &Self::Shard, out: &mut Vec<u8>);

    /// Replaces a shard's state with what [`Self::save`] wrote.
    fn load(&mut self, shard: &mut Self::Shard, saved: &[u8]) -> Result<(), BadShard>;

    /// Runs a command that was logged in format 1, under the limits of that release.
    #[doc(hidden)]
    fn apply_format_1(&mut self, shard: &mut Self::Shard, command: &[u8], reply: &mut Vec<u8>) {
        self.apply(shard, command, reply);
    }

    /// Runs a command with everything lent: one of [`crate::protocol::Access::Clear`], or one that may stray.
    /// `shards` are those that it names, and it adds those that it takes from `rest`, in any order. Returns
    /// whether all that is left in `rest` is to be dropped, in which case `self` must already count only `shards`.
    #[doc(hidden)]
    fn apply_anywhere(
        &mut self,
        shards: &mut Vec<(ShardId, Self::Shard)>,
        _rest: &mut dyn Rest<Self>,
        command: &[u8],
        reply: &mut Vec<u8>,
    ) -> bool {
        self.apply_across(shards, command, reply);
        false
    }

    /// Drops what [`Self::apply_anywhere`] left in `rest`. Freeing millions of shards takes seconds.
    #[doc(hidden)]
    fn discard(_shards: Shards<Self::Shard, ()>) {}

    /// Whether a command might need shards that it does not name. It is asked of every command.
    #[doc(hidden)]
    fn may_stray(_command: &[u8]) -> bool {
        false
    }

    /// Whether the command that was just applied did need such a shard. It must then have changed nothing. Its
    /// reply is dropped, and it is run again by [`Self::apply_anywhere`].
    #[doc(hidden)]
    fn take_strayed(&mut self) -> bool {
        false
    }

    /// Changes which events a node is to hear of. Empty `wishes` end all of its earlier ones. None of this is
    /// replicated, so no command's effect or reply may depend on it.
    #[doc(hidden)]
    fn listen(&mut self, _listener: NodeId, _wishes: &[u8]) {}

    /// Hands over the events since the last call, in order, each with its listener. `None` stands for lost ones.
    #[doc(hidden)]
    fn take_events(&mut self, _tell: &mut dyn FnMut(NodeId, Option<&[u8]>)) {}

    /// Whether a shard holds nothing, so that a sweep may put a default one in its place.
    #[doc(hidden)]
    fn is_blank(_shard: &Self::Shard) -> bool {
        false
    }

    /// Says how often blank shards, or all, have been swept away. Every replica runs a given command
    /// under the same count, so replies and effects may depend on it.
    #[doc(hidden)]
    fn set_sweeps(&mut self, _sweeps: u64) {}

    /// A copy of a shard that is too large to save in one step, at a cost that does not grow with its
    /// size. It is saved by [`Self::save_piece`].
    #[doc(hidden)]
    fn share(_shard: &Self::Shard) -> Option<Self::Shard> {
        None
    }

    /// Appends about `bytes` more of a shard's saved form. `cursor` starts empty, and is kept between
    /// calls. Returns whether that was the end. [`Self::load`] gets all the pieces, joined.
    #[doc(hidden)]
    fn save_piece(
        &self,
        shard: &Self::Shard,
        _cursor: &mut Vec<u8>,
        _bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        self.save(shard, out);
        true
    }

    /// Whether long replies hold room, as [`Self::forecast`] tells it. The driver must then call
    /// [`crate::protocol::Protocol::replies_taken`].
    #[doc(hidden)]
    const METERS_REPLIES: bool = false;

    /// Whether a session's replies wait for its earlier ones, as on a connection.
    #[doc(hidden)]
    const REPLIES_IN_ORDER: bool = false;

    /// Whether every replica gives the same [`Read`] for a query on the same state. One that is ordered among
    /// commands is then read there, and applied only if it needs the log.
    #[doc(hidden)]
    const READS_ALIKE: bool = false;

    /// What a command or query may cost, if the commands queued ahead of it grow the shard by up to
    /// `growth_bytes` first. It is asked of every request. A gateway asks with an empty shard and a
    /// great growth, to learn the worst case.
    #[doc(hidden)]
    fn forecast(_shard: &Self::Shard, _growth_bytes: usize, _command: &[u8]) -> Forecast {
        Forecast::default()
    }

    /// The same for a request that does not name exactly one shard. Both growths are for each shard.
    #[doc(hidden)]
    fn forecast_across(
        _shards: &[(ShardId, &Self::Shard)],
        _growth_bytes: usize,
        _command: &[u8],
    ) -> Forecast {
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
    /// named. It holds up the replica, so if it can it should stop early and reply with a cursor.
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

    /// Runs [`Self::scan`] from `first`. If that writes nothing, it goes round to the first of all shards.
    #[doc(hidden)]
    fn scan_from<'a, I: Iterator<Item = (ShardId, &'a Self::Shard)>>(
        &self,
        (first, shards_from): (ShardId, impl Fn(ShardId) -> I),
        query: &[u8],
        reply: &mut Vec<u8>,
    ) where
        Self::Shard: 'a,
    {
        let start = reply.len();
        self.scan(shards_from(first), query, reply);
        if reply.len() == start && first != ShardId::default() {
            self.scan(shards_from(ShardId::default()), query, reply);
        }
    }
}
