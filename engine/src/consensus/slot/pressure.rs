//! When a shard is worth a [term](super::terms). A led write takes about twice the CPU, and under
//! heavy load cold keys clash and queue by chance, so terms are rationed.

use std::time::Duration;

use kcensus_codec::value::Then;

use crate::consensus::Replica;
use crate::{ShardId, StateMachine};

/// After this many slots in a row with more commands waiting, a replica opens a term of its own.
const BACKLOGS_BEFORE_TERM: u8 = 8;
/// Or after this many, out of [`crate::consensus::Settings::hasty_terms`].
const BACKLOGS_BEFORE_HASTY_TERM: u8 = 2;
/// Where this many times the allowance is asked for, nearly all of it would go to cold keys.
const HASTY_FLOOD: usize = 4;
/// A flood comes in waves, a round trip apart, so it is not over until this many ticks were calm.
const FLOOD_TICKS: u8 = 5;
/// In a flood cold keys queue behind many slots in a row too, but seldom this many times as deep as
/// the mean. Their terms would never go idle, so one key after another would come to be led.
const DEEP_QUEUE_MEANS: usize = 4;
/// A deep queue has at least the first number of commands, and need not have more than the second.
const DEEP_QUEUE_COMMANDS: (usize, usize) = (8, 32);

/// What speaks for a term on a shard.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pressure {
    pub clashes: usize,
    /// Whether a peer says that it keeps losing here.
    pub is_contended: bool,
    /// Slots in a row that were won with more commands waiting, and how many wait now.
    pub backlogs: u8,
    pub queued: usize,
}

/// Deals out [`crate::consensus::Settings::hasty_terms`], a tick at a time.
#[derive(Clone, Copy, Debug, Default)]
pub struct HastyTerms {
    allowed: usize,
    asked: usize,
    /// The commands that waited on the shards that were asked for.
    queued: usize,
    flood: Option<Flood>,
}

#[derive(Clone, Copy, Debug)]
struct Flood {
    /// How many commands make a queue deep.
    deep_queue: usize,
    calm_ticks: u8,
}

impl HastyTerms {
    /// `asks_per_key` is how often one key can have asked since the last time.
    fn renew(&mut self, allowance: usize, asks_per_key: usize) {
        let Self { asked, queued, flood, .. } = std::mem::take(self);
        self.flood = if asked > HASTY_FLOOD * allowance {
            let (least, most) = DEEP_QUEUE_COMMANDS;
            // A few hot keys are not measured against themselves.
            let has_many_keys = asked / asks_per_key > HASTY_FLOOD * allowance;
            let relative = if has_many_keys { DEEP_QUEUE_MEANS * queued / asked } else { 0 };
            let deep_queue = relative.clamp(least, most);
            Some(Flood { deep_queue, calm_ticks: 0 })
        } else {
            let flood = flood.map(|it| Flood { calm_ticks: it.calm_ticks + 1, ..it });
            flood.filter(|it| it.calm_ticks < FLOOD_TICKS)
        };
        self.allowed = if self.flood.is_some() { 0 } else { allowance };
    }

    /// Whether a flood is on, and these commands are less than half of a deep queue.
    pub fn is_shallow(&self, commands: usize) -> bool {
        commands < self.deep_queue() / 2
    }

    fn deep_queue(&self) -> usize {
        self.flood.map_or(0, |flood| flood.deep_queue)
    }

    fn ask(&mut self, queued: usize) -> bool {
        self.asked += 1;
        self.queued += queued;
        self.asked <= self.allowed
    }
}

impl<M: StateMachine> Replica<M> {
    pub(crate) fn renew_hasty_terms(&mut self) {
        let round_trip = self.longest_round_trip().max(Duration::from_micros(1));
        let slots_per_tick = self.settings.ping_interval.div_duration_f64(round_trip) as usize;
        self.hasty_terms.renew(self.settings.hasty_terms, slots_per_tick.max(1));
    }

    /// How the log is to go on after this replica's next value, in which `rivals` proposals share
    /// the slot with the first.
    pub(crate) fn term_wanted(&mut self, shard: ShardId, rivals: usize) -> Then {
        let activity = self.logs.activity(shard).filter(|_| shard != ShardId::CONTROL);
        let Some(activity) = activity else { return Then::Stay };
        let (losses, backlogs, queued) = activity
            .lane
            .as_ref()
            .map_or((0, 0, 0), |it| (it.losses, it.backlogs, it.writes.len()));
        let (clashes, is_contended) =
            (rivals + usize::from(losses), activity.contended_until.is_some());
        self.term_for(Pressure { clashes, is_contended, backlogs, queued })
    }

    #[inline]
    pub(crate) fn term_for(&mut self, pressure: Pressure) -> Then {
        let Pressure { clashes, is_contended, backlogs, queued } = pressure;
        let hub = self.view.hub.unwrap_or(self.me);
        // A term's messages take no detours, so a replica that is cut from its leader would starve.
        let own = if self.view.leaders.contains(self.me) { self.me } else { hub };
        let may_be_hot = clashes == 1 || backlogs >= BACKLOGS_BEFORE_HASTY_TERM;
        let leader = if clashes > 1 || is_contended {
            hub
        } else if may_be_hot && self.hasty_terms.ask(queued) {
            if clashes == 1 { hub } else { own }
        } else if backlogs >= BACKLOGS_BEFORE_TERM && queued >= self.hasty_terms.deep_queue() {
            own
        } else {
            return Then::Stay;
        };
        Then::Lead { leader: leader.0, era: self.charters.era }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALLOWANCE: usize = 2;

    fn after_flood(queued: usize, asks_per_key: usize) -> HastyTerms {
        let mut terms = HastyTerms::default();
        (0..=HASTY_FLOOD * ALLOWANCE).for_each(|_| _ = terms.ask(queued));
        terms.renew(ALLOWANCE, asks_per_key);
        terms
    }

    #[test]
    fn a_deep_queue_follows_the_floods_mean_within_limits() {
        assert_eq!(
            [0, 1, 3, 5, 500].map(|mean| after_flood(mean, 1).deep_queue()),
            [8, 8, 12, 20, 32]
        );
    }

    #[test]
    fn a_few_keys_that_ask_often_do_not_raise_it() {
        assert_eq!(after_flood(15, 3).deep_queue(), 8);
    }

    #[test]
    fn a_flood_outlasts_a_lull() {
        let mut terms = after_flood(3, 1);
        for _ in 0..FLOOD_TICKS {
            assert!(!terms.ask(50) && terms.is_shallow(5) && !terms.is_shallow(6));
            terms.renew(ALLOWANCE, 1);
        }
        assert!(terms.ask(1) && !terms.is_shallow(0));
    }
}
