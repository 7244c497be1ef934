//! How the leader takes all shards at once, and gives them back.
//!
//! 1. It appends a *seal*. A replica that has applied it votes, in the shards' own slots, only for the leader.
//! 2. It *drains*: it passes a barrier asked of sealed voters, and has every slot that is open here decided.
//!    It has then applied all that was ever chosen in those slots, and starts no more ballots there.
//! 3. Once enough replicas have settled the same bundles to teach them, it appends the *cut*, which names them.
//!
//! A new leader that finds the shards sealed starts again from the second step.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::value::Part;

use super::leader::Pipeline;
use crate::ShardId;
use crate::consensus::acceptor::Acceptor;
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::protocol::ReplicaSet;

/// As of the end of the log. A slot is one that the log must reach here before the next step.
#[derive(Clone, Debug, Default)]
enum Stage {
    #[default]
    OneByOne,
    Sealing(Slot),
    Draining(Slot),
    /// The barrier is passed.
    Finishing,
    Drained(RangeSet),
    Lent,
    Returning(Slot),
}

#[derive(Clone, Debug, Default)]
pub struct Everything {
    stage: Stage,
    /// Whether it has been wanted since the leader last weighed that.
    is_wanted: bool,
    /// No other sweep is appended until the log has reached this slot.
    swept_at: Slot,
    /// Whether the barrier has been passed since the last step.
    is_stirred: bool,
}

impl Everything {
    pub fn as_applied(cx: &Context<impl Default>) -> Self {
        let stage = match cx.shards.floor().0.is_lent() {
            true => Stage::Lent,
            false if cx.lending.is_sealed => Stage::Draining(cx.ordered()),
            false => Stage::OneByOne,
        };
        Self { is_wanted: !matches!(stage, Stage::OneByOne), stage, ..Self::default() }
    }

    #[inline]
    pub fn is_lent(&self) -> bool {
        matches!(self.stage, Stage::Lent)
    }

    #[inline]
    pub fn lends_one_by_one(&self) -> bool {
        matches!(self.stage, Stage::OneByOne)
    }

    pub fn is_draining(&self) -> bool {
        matches!(self.stage, Stage::Draining(_) | Stage::Finishing)
    }

    pub fn is_finishing(&self) -> bool {
        matches!(self.stage, Stage::Finishing)
    }

    pub fn wanted_barrier(&self) -> Option<Slot> {
        if let Stage::Draining(slot) = self.stage { Some(slot) } else { None }
    }

    pub fn on_barrier_passed(&mut self, slot: Slot) {
        if self.wanted_barrier() == Some(slot) {
            (self.stage, self.is_stirred) = (Stage::Finishing, true);
        }
    }

    pub fn want(&mut self) {
        self.is_wanted = true;
    }

    /// `pays` says whether the load is better off with everything lent, if that has just been weighed.
    pub fn review(
        &mut self,
        cx: &Context<impl Default>,
        pays: Option<bool>,
        wants_sweep: bool,
        pipeline: &mut Pipeline,
    ) {
        let wants_sweep = wants_sweep && cx.ordered() >= self.swept_at;
        // A sweep that only takes the occasion does not prolong it, or a mass expiry would keep everything lent.
        self.is_wanted |= wants_sweep && self.lends_one_by_one() || pays == Some(true);
        if self.is_lent() && wants_sweep {
            self.swept_at = pipeline.append(cx, Part::Sweep);
        }
        if self.is_lent() && pays == Some(false) && !std::mem::take(&mut self.is_wanted) {
            self.stage = Stage::Returning(pipeline.append(cx, Part::ReturnEverything));
        }
    }

    /// Whether a step may be due that waits for no message.
    pub fn can_advance(&self, cx: &Context<impl Default>) -> bool {
        match self.stage {
            Stage::OneByOne => self.is_wanted,
            Stage::Sealing(slot) | Stage::Returning(slot) => cx.ordered() >= slot,
            _ => self.is_stirred,
        }
    }

    /// Takes the steps that are due. Returns whether commands that wait may now go on.
    pub fn advance(
        &mut self,
        (cx, acceptor): (&Context<impl Default>, &Acceptor),
        holders: impl Fn(&RangeSet) -> ReplicaSet,
        pipeline: &mut Pipeline,
    ) -> bool {
        self.is_stirred = false;
        if self.is_finishing() && is_drained(cx, acceptor) {
            self.stage = Stage::Drained(cx.bundles.settled().clone());
        }
        let is_due = self.can_advance(cx);
        self.stage = match &self.stage {
            Stage::OneByOne if is_due => Stage::Sealing(pipeline.append(cx, Part::Seal)),
            Stage::Sealing(slot) if is_due => Stage::Draining(*slot),
            Stage::Drained(settled)
                if cx.config.quorums.can_choose(holders(settled) | cx.own_vote()) =>
            {
                let mut packed = Vec::new();
                pipeline.append(cx, Part::Cut { settled: List::pack(settled.iter(), &mut packed) });
                Stage::Lent
            }
            Stage::Returning(_) if is_due => Stage::OneByOne,
            _ => return false,
        };
        self.is_lent() || self.lends_one_by_one()
    }
}

/// The cut names only settled bundles, and one may also have an entry of another log that is still open.
fn is_drained(cx: &Context<impl Default>, acceptor: &Acceptor) -> bool {
    let mut entries = cx.bundles.handles().flat_map(|handle| &cx.bundles[handle].entries);
    !acceptor.open_slots().all().any(ShardId::can_be_lent)
        && !entries.any(|it| it.shard.can_be_lent())
}
