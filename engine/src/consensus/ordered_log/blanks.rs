//! When to sweep. A shard keeps its slot counter after its last key is gone, until a sweep forgets it.

use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::{ShardId, StateMachine};

/// So many finds make an estimate good to about a fifth.
const FINDS_PER_ESTIMATE: u64 = 32;

/// A walk over the shards, a few at each tick.
#[derive(Clone, Debug, Default)]
pub struct Blanks {
    cursor: u32,
    /// Of the ids since the last estimate, how many there were, and how many were blank or not.
    ids: u64,
    blank: u64,
    occupied: u64,
    /// That estimate, for all shards, and the generation that it is for.
    estimate: (u64, u64),
    floor: u64,
    /// The version of the settled bundles, and for how many ticks it has stayed.
    idle: (u64, u32),
}

impl Blanks {
    /// Takes a tick.
    pub fn are_worth_a_sweep<M: StateMachine>(&mut self, cx: &Context<M::Shard>) -> bool {
        if self.floor != cx.shards.floor().0.0 {
            *self = Self { floor: cx.shards.floor().0.0, ..Self::default() };
        }
        self.sample::<M>(cx);
        let version = cx.bundles.settled().version();
        self.idle =
            (version, if self.idle.0 == version { self.idle.1.saturating_add(1) } else { 0 });
        // A sweep costs little more once everything is lent.
        let is_cheap = self.idle.1 >= policy::TICKS_UNTIL_IDLE || cx.shards.floor().0.is_lent();
        let ((blank, occupied), least) = (self.estimate, cx.settings.blank_shards);
        blank
            >= if is_cheap {
                least.max(occupied / 8)
            } else {
                occupied.max(least * policy::BUSY_SWEEP_FACTOR)
            }
    }

    fn sample<M: StateMachine>(&mut self, cx: &Context<M::Shard>) {
        let (mut states, start) = (cx.shards.states_from(ShardId(self.cursor)), self.cursor);
        for (_, state) in states.by_ref().take(policy::SAMPLED_SHARDS) {
            *if M::is_blank(state) { &mut self.blank } else { &mut self.occupied } += 1;
        }
        let end = states.next().map_or(ShardId::COUNT, |(id, _)| id.number());
        (self.cursor, self.ids) = (end % ShardId::COUNT, self.ids + u64::from(end - start));
        if self.blank >= FINDS_PER_ESTIMATE || self.ids >= ShardId::COUNT.into() {
            let scale = |count: u64| count * u64::from(ShardId::COUNT) / self.ids;
            self.estimate = (scale(self.blank), scale(self.occupied));
            (self.ids, self.blank, self.occupied) = (0, 0, 0);
        }
    }
}
