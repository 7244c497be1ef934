//! A survivor leaves behind all that it could not run, and goes on under a configuration of its own.

use kcensus_codec::ids::Slot;

use super::{Executor, Owners};
use crate::protocol::FrameError;
use crate::{ShardId, StateMachine};

impl<M: StateMachine> Executor<M> {
    /// Moves every log beyond its open slots, which then never run. That also ends every loan, seal and term.
    pub fn start_over(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        configuration: &[u8],
    ) -> Result<(), FrameError> {
        let lendable = o.acceptor.open_slots().all().filter(|id| id.can_be_lent());
        let floor = lendable.map(|id| end_of(o, id)).fold(self.highest, Slot::max).next_term(None);
        // The floor moves no shard's place within a batch.
        let ids = o.cx.shards.iter_from(ShardId::default()).map(|(id, _)| id);
        let begun: Vec<_> =
            ids.filter(|id| id.can_be_lent() && o.cx.shards.done(*id) > 0).collect();
        begun.into_iter().for_each(|id| self.move_log(o, id, (floor, 0), true));
        self.raise_floor(o, floor, true);
        self.move_log(o, ShardId::ORDERED, (end_of(o, ShardId::ORDERED).next_term(None), 0), true);
        let next = end_of(o, ShardId::CONTROL).successor();
        self.load(o, ShardId::CONTROL, (next, 0), configuration).map(drop)
    }
}

/// The last slot of a log that is open, or else its next.
fn end_of(o: &Owners<'_, impl Default>, id: ShardId) -> Slot {
    let (next, work) = o.cx.shards.locate(id);
    o.acceptor.open_slots().get(work).and_then(|slots| slots.back()).map_or(next, |it| it.slot())
}
