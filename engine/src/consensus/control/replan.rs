//! When the steward solves, and when it installs the answer. A plan that cannot commit is replaced
//! at once. A mere gain must show twice in a row, and waits longer the more often there was one. It
//! also waits for congestion to pass: that skews what is measured, and a change adds to the load.

use std::time::Duration;

use super::planning::{PlanJob, Planned, Verdict};
use crate::StateMachine;
use crate::consensus::{Branch, Replica};
use crate::protocol::Time;

/// The ticks from one look at the measurements to the next.
const TICKS_PER_LOOK: u32 = 5;
/// While suspicions keep changing, solving waits no longer than this many patiences.
const UPHEAVAL_PATIENCES: u32 = 4;
/// After each gain in a row the next waits twice as long, from one unit. The count fades by one
/// with every `FORGIVENESS` of quiet.
const CALM_UNIT: Duration = Duration::from_secs(1);
const CALM_DOUBLINGS: u32 = 6;
const FORGIVENESS: Duration = Duration::from_secs(20);
/// A gain that has shown this many times in a row does not wait for congestion any longer.
const SIGHTINGS_DESPITE_CONGESTION: u32 = 120;

#[derive(Clone, Debug, Default)]
pub struct Replanner {
    /// When suspicions began to change, and when they last did.
    upheaval: Option<(Time, Time)>,
    look_at: Time,
    job: Option<PlanJob>,
    is_solving: bool,
    /// The latest job that found nothing to change.
    settled_for: Option<PlanJob>,
    /// How many more verdicts were of a gain than not, and how many in a row since the links were last congested.
    sightings: u32,
    clear_sightings: u32,
    gains: u32,
    gained_at: Time,
}

impl Replanner {
    pub fn note_upheaval(&mut self, now: Time) {
        self.upheaval = Some((self.upheaval.map_or(now, |(began, _)| began), now));
        self.look_at = now;
    }

    pub fn take_job(&mut self) -> Option<PlanJob> {
        self.job.take()
    }

    /// Returns whether a gain has now shown often enough.
    fn note_sighting(&mut self, is_gain: bool, is_congested: bool) -> bool {
        let streak = |count: u32, goes_on: bool| if goes_on { count.saturating_add(1) } else { 0 };
        // One noisy measurement does not start the wait again.
        self.sightings = self.sightings.saturating_add_signed(if is_gain { 1 } else { -1 });
        self.clear_sightings = streak(self.clear_sightings, is_gain && !is_congested);
        self.clear_sightings >= 2 || self.sightings >= SIGHTINGS_DESPITE_CONGESTION
    }

    fn is_calm(&self, now: Time) -> bool {
        self.gains == 0 || now - self.gained_at >= CALM_UNIT * (1 << (self.gains - 1))
    }

    fn note_gain(&mut self, now: Time) {
        let forgiven = ((now - self.gained_at).as_secs() / FORGIVENESS.as_secs()) as u32;
        self.gains = (self.gains.saturating_sub(forgiven) + 1).min(CALM_DOUBLINGS + 1);
        self.gained_at = now;
    }
}

impl<M: StateMachine> Replica<M> {
    /// Hands the measurements to the solver, if they have changed.
    pub(super) fn consider_replanning(&mut self) {
        let (replanner, now, patience) = (&mut self.replanner, self.now, self.view.patience);
        // Every peer's word of a change arrives within half a patience of the first.
        replanner.upheaval.take_if(|(began, last)| {
            now - *last > patience / 2 || now - *began > UPHEAVAL_PATIENCES * patience
        });
        if !self.settings.replans
            || replanner.is_solving
            || replanner.upheaval.is_some()
            || now < replanner.look_at
        {
            return;
        }
        replanner.look_at = now + TICKS_PER_LOOK * self.settings.ping_interval;
        let job = PlanJob::measure(&self.charters.current, &self.view, &self.links);
        if replanner.settled_for.as_ref().is_none_or(|settled| job.differs_from(settled)) {
            (replanner.job, replanner.is_solving) = (Some(job), true);
        }
    }

    pub(crate) fn on_planned(&mut self, Planned { job, verdict }: Planned) {
        self.replanner.is_solving = false;
        let is_congested = self.logs.busy_count() >= self.settings.heavy_shards
            && self.links.are_queueing()
            && job.serves_all();
        let is_sure =
            self.replanner.note_sighting(matches!(verdict, Verdict::Gain(_)), is_congested);
        if job.epoch() != self.charters.epoch || !self.can_amend() {
            return;
        }
        let charter = match verdict {
            Verdict::Keep => return self.replanner.settled_for = Some(job),
            Verdict::Repair(charter) => charter,
            Verdict::Gain(charter) if is_sure && self.replanner.is_calm(self.now) => {
                self.replanner.note_gain(self.now);
                charter
            }
            Verdict::Gain(_) => return,
        };
        (self.replanner.sightings, self.replanner.clear_sightings) = (0, 0);
        self.counters.hit(if charter.placements.is_empty() {
            Branch::Replanned
        } else {
            Branch::ShardsPlaced
        });
        self.propose_charter(&charter, None);
    }
}
