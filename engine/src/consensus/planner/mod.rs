//! When to solve for a new plan, and when to install the answer. A plan that cannot commit is replaced
//! at once. A mere gain must show twice in a row, and waits longer the more often there was one. It
//! also waits for congestion to pass: that skews what is measured, and a change adds to the load.

mod job;

use job::Verdict;
pub use job::{PlanJob, Planned};

use super::configuration::Configuration;
use super::context::Context;
use super::failure_detector::FailureDetector;
use super::policy;
use super::probe::Branch;
use crate::protocol::Time;

#[derive(Clone, Debug, Default)]
pub struct Planner {
    /// When suspicions began to change, and when they last did.
    unrest: Option<(Time, Time)>,
    look_at: Time,
    job: Option<PlanJob>,
    is_solving: bool,
    /// The latest job that found nothing to change.
    settled_for: Option<PlanJob>,
    /// How many more verdicts were of a gain than not, and how many in a row without congestion.
    sightings: u32,
    clear_sightings: u32,
    gains: u32,
    gained_at: Time,
}

impl Planner {
    pub fn note_changed_suspicions(&mut self, now: Time) {
        self.unrest = Some((self.unrest.map_or(now, |(began, _)| began), now));
        self.look_at = now;
    }

    pub fn take_job(&mut self) -> Option<PlanJob> {
        self.job.take()
    }

    /// Hands the measurements to the solver, if they have changed.
    pub fn look(&mut self, cx: &Context<impl Default>, links: &FailureDetector) {
        let (now, timeout) = (cx.now, cx.view.recovery_timeout);
        // Every peer's word of a change arrives within half a timeout of the first.
        self.unrest.take_if(|(began, last)| {
            now - *last > timeout / 2 || now - *began > policy::UNREST_TIMEOUTS * timeout
        });
        if !cx.settings.replans || self.is_solving || self.unrest.is_some() || now < self.look_at {
            return;
        }
        self.look_at = now + policy::TICKS_PER_LOOK * cx.settings.ping_interval;
        let job = PlanJob::measure(cx.config.current(), &cx.view, links);
        if self.settled_for.as_ref().is_none_or(|settled| job.differs_from(settled)) {
            (self.job, self.is_solving) = (Some(job), true);
        }
    }

    /// Returns the configuration to propose, if one `can_be` and should be.
    pub fn on_planned(
        &mut self,
        cx: &mut Context<impl Default>,
        planned: Planned,
        is_congested: bool,
        can_be: bool,
    ) -> Option<Configuration> {
        let (Planned { job, verdict }, now) = (planned, cx.now);
        self.is_solving = false;
        let is_sure = self
            .note_sighting(matches!(verdict, Verdict::Gain(_)), is_congested && job.serves_all());
        let config = match verdict {
            _ if job.epoch() != cx.config.epoch || !can_be => return None,
            Verdict::Keep => {
                self.settled_for = Some(job);
                return None;
            }
            Verdict::Repair(config) => config,
            Verdict::Gain(config) => (is_sure && self.take_calm(now)).then_some(config)?,
        };
        (self.sightings, self.clear_sightings) = (0, 0);
        cx.probe.hit(if config.placements.is_empty() {
            Branch::Replanned
        } else {
            Branch::ShardsPlaced
        });
        Some(config)
    }

    /// Returns whether a gain has now shown often enough.
    fn note_sighting(&mut self, is_gain: bool, is_congested: bool) -> bool {
        // One noisy measurement does not start the wait for congestion again.
        self.sightings = self.sightings.saturating_add_signed(if is_gain { 1 } else { -1 });
        self.clear_sightings =
            if is_gain && !is_congested { self.clear_sightings.saturating_add(1) } else { 0 };
        self.clear_sightings >= 2 || self.sightings >= policy::SIGHTINGS_DESPITE_CONGESTION
    }

    /// Counts a gain, if the last was long enough ago.
    fn take_calm(&mut self, now: Time) -> bool {
        let quiet = now - self.gained_at;
        let is_calm = self.gains == 0 || quiet >= policy::CALM_UNIT * (1 << (self.gains - 1));
        if is_calm {
            let forgiven = (quiet.as_secs() / policy::FORGIVENESS.as_secs()) as u32;
            self.gains = (self.gains.saturating_sub(forgiven) + 1).min(policy::CALM_DOUBLINGS + 1);
            self.gained_at = now;
        }
        is_calm
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gain_must_show_twice_in_a_row_or_outlast_congestion() {
        let mut planner = Planner::default();
        assert_eq!(
            [true, false, true, true].map(|it| planner.note_sighting(it, false)),
            [false, false, false, true]
        );
        let mut planner = Planner::default();
        let looks = (1..).find(|look| planner.note_sighting(*look != 50, true));
        assert_eq!(looks, Some(policy::SIGHTINGS_DESPITE_CONGESTION + 2));
    }

    #[test]
    fn each_gain_in_a_row_waits_twice_as_long() {
        let mut planner = Planner::default();
        let taken = (0..16).filter(|second| planner.take_calm(Time(second * 1_000_000_000)));
        assert_eq!(Vec::from_iter(taken), [0, 1, 3, 7, 15]);
    }
}
