//! The leader's account of the shards that are lent one by one.

use kcensus_codec::ids::Slot;
use kcensus_codec::value::{Origin, Part, Then};

use super::leader::Pipeline;
use crate::ShardId;
use crate::consensus::acceptor::{Acceptor, OpenSlot};
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::consensus::proposer::Proposer;
use crate::consensus::shard_table::{QuickMap, QuickSet};
use crate::protocol::Time;

/// A shard's latest origin, and since when it has been the only one.
#[derive(Clone, Copy, Debug)]
struct Use {
    origin: u8,
    since: Time,
}

#[derive(Clone, Debug, Default)]
pub struct Loans {
    used: QuickMap<ShardId, Use>,
    /// Each with the slot in which it was last tried for.
    wanted: QuickMap<ShardId, Option<Slot>>,
    /// Shards that still look lent here, until the ordered log reaches that slot.
    returned: QuickMap<ShardId, Slot>,
}

impl Loans {
    /// Whether the shard is lent by the end of the log. If not, it is borrowed.
    #[inline]
    pub fn claim(&mut self, cx: &Context<impl Default>, origin: Origin, shard: ShardId) -> bool {
        let is_lent = is_lent(cx, &self.returned, shard);
        if is_lent {
            let fresh = Use { origin: origin.node, since: cx.now };
            let used = self.used.entry(shard).or_insert(fresh);
            *used = if used.origin == origin.node { *used } else { fresh };
        } else {
            self.wanted.entry(shard).or_default();
        }
        is_lent
    }

    /// Whether the loan of any wanted shard is applied.
    pub fn has_arrived(&self, cx: &Context<impl Default>) -> bool {
        self.wanted.keys().any(|shard| is_lent(cx, &self.returned, *shard))
    }

    /// The same, and such shards are no longer wanted.
    pub fn take_arrived(&mut self, cx: &Context<impl Default>) -> bool {
        self.wanted.extract_if(|shard, _| is_lent(cx, &self.returned, *shard)).count() > 0
    }

    /// Proposes the loan of each wanted shard in its next slot. Returns those whose slot others have taken.
    pub fn borrow(
        &mut self,
        (cx, acceptor): (&mut Context<impl Default>, &mut Acceptor),
        proposer: &mut Proposer,
    ) -> Vec<ShardId> {
        let mut taken = Vec::new();
        for (&shard, tried) in &mut self.wanted {
            let (next, work) = cx.shards.locate(shard);
            if next.is_lent() || !shard.has_data() || *tried == Some(next) {
                continue;
            }
            let is_free =
                next.is_free() && acceptor.find(work, next).is_none_or(OpenSlot::is_untouched);
            // A loan that has lost one slot could lose every one.
            taken.extend((tried.replace(next).is_some() || !is_free).then_some(shard));
            if is_free {
                let plan = cx.config.plan_of(shard);
                proposer.propose((cx, acceptor), (shard, next, plan), Then::Lend, None);
            }
        }
        taken
    }

    /// Returns the shards that are idle, or that one region has long had to itself: its own attempts follow
    /// one another without a leader. Those that a `waiting` command names stay, or it might never have all at once.
    pub fn return_cooled(
        &mut self,
        cx: &Context<impl Default>,
        waiting: &QuickSet<ShardId>,
        pipeline: &mut Pipeline,
    ) {
        let idle = policy::IDLE_ROUND_TRIPS * cx.view.longest_round_trip;
        // A loan lasts long enough for the farthest region's commands to get in.
        let idle = idle.min(cx.settings.loan_idle).max(2 * cx.view.recovery_timeout);
        self.returned.retain(|_, until| cx.ordered() < *until);
        self.used.retain(|shard, _| cx.lending.loans.contains(shard));
        for &shard in &cx.lending.loans {
            let unused = Use { origin: cx.me.0, since: cx.now };
            let since = self.used.entry(shard).or_insert(unused).since;
            if cx.now - since > idle
                && !waiting.contains(&shard)
                && !self.returned.contains_key(&shard)
            {
                let until = pipeline.append(cx, Part::Return { shard: shard.wire() });
                self.returned.insert(shard, until);
                self.used.remove(&shard);
            }
        }
    }
}

#[inline]
fn is_lent(cx: &Context<impl Default>, returned: &QuickMap<ShardId, Slot>, shard: ShardId) -> bool {
    cx.shards.next(shard).is_lent()
        && returned.get(&shard).is_none_or(|until| cx.ordered() >= *until)
}
