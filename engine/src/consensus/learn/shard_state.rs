//! Shards' states as bytes, for checkpoints and for peers. Each carries its own slot counter, so
//! they need not be taken at one instant, and one that is out of date is simply passed over.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::CopyShards;
use kcensus_codec::record::Saved;
use kcensus_codec::value::{CONTROL_SHARD, SavedShard, Shard};
use smallvec::SmallVec;

use crate::consensus::Replica;
use crate::consensus::slot::Step;
use crate::protocol::{FrameError, prefetch};
use crate::{ShardId, StateMachine};

/// The number after the last shard's.
pub const SHARDS_END: u32 = CONTROL_SHARD + 1;
/// Shards are scattered over the heap, so this many are loaded together.
const WARMED: usize = 32;

/// Asks for one shard's state, outside any job.
pub fn copy_of(shard: ShardId) -> CopyShards {
    CopyShards { job: 0, from: shard.number(), to: shard.number() + 1 }
}

impl<M: StateMachine> Replica<M> {
    /// Packs one chunk of the shards in `from..to`, and says where the next chunk starts.
    pub(super) fn save_chunk(&mut self, from: u32, to: u32) -> (Vec<u8>, u32) {
        // The last shard goes past the chunk's size.
        let mut packed = Vec::with_capacity(2 * self.settings.chunk_bytes);
        let mut state = self.buffers.empty();
        let shards = self.logs.shards.iter_from(ShardId::from_wire(Shard(from)));
        let mut shards = shards.take_while(|(id, _)| id.number() < to);
        let reached = 'chunk: loop {
            let batch: SmallVec<[_; WARMED]> = shards.by_ref().take(WARMED).collect();
            batch.iter().for_each(|(_, shard)| prefetch(*shard));
            batch.iter().for_each(|(_, shard)| M::warm(&shard.state));
            for &(id, shard) in &batch {
                if packed.len() >= self.settings.chunk_bytes {
                    break 'chunk id.number();
                }
                state.clear();
                match id {
                    _ if shard.next == Slot(0) => continue,
                    ShardId::CONTROL => self.charters.save(&mut state),
                    _ => self.machine.save(&shard.state, &mut state),
                }
                SavedShard { shard: id.wire(), next: shard.next, state: &state }.put(&mut packed);
            }
            if batch.len() < WARMED {
                break to;
            }
        };
        self.buffers.give_back(state);
        (packed, reached)
    }

    /// Takes over the states that are ahead of those here.
    pub(crate) fn install(&mut self, shards: List<'_, SavedShard<'_>>) -> Result<(), FrameError> {
        let mut installed = self.buffers.empty();
        let result = shards.iter().try_for_each(|saved| {
            let shard = ShardId::from_wire(saved.shard);
            if saved.next > self.logs.next(shard) {
                self.install_shard(shard, &saved)?;
                if self.outbox.is_durable() {
                    saved.put(&mut installed);
                }
            }
            Ok(())
        });
        if !installed.is_empty() {
            self.outbox.log(&Saved { shards: List::new(&installed) });
        }
        self.buffers.give_back(installed);
        result
    }

    fn install_shard(&mut self, shard: ShardId, saved: &SavedShard<'_>) -> Result<(), FrameError> {
        let (_, handle) = self.logs.begin(shard, self.now);
        let loaded = match shard {
            ShardId::CONTROL => self.charters.load(saved.state, &self.settings),
            _ => self.machine.load(&mut self.logs.shards.entry(shard).state, saved.state),
        };
        loaded.map_err(|_| FrameError::Malformed("a shard's state cannot be read"))?;
        self.move_log(handle, saved.next, Step::Skipped);
        self.run(handle, saved.next);
        Ok(())
    }
}
