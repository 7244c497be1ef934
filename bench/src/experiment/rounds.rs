//! Repeats runs in rounds, so that a change in the host's speed falls on all protocols alike.

use anyhow::{Context, Result};

use super::curve::is_sustained;
use super::{Progress, Run, Servers, Testbed};
use crate::load::Load;

/// Some servers, and the runs that they have had at each of some rising rates.
pub struct Series<'a> {
    servers: &'a Servers,
    rates: Vec<(f64, Vec<Run>)>,
    /// The servers of the latest run, if they may have another.
    kept: Option<Testbed>,
}

impl<'a> Series<'a> {
    pub fn new(servers: &'a Servers) -> Self {
        Self { servers, rates: Vec::new(), kept: None }
    }

    /// Adds a rate, with its first run.
    pub fn measure(&mut self, load: &Load, progress: &Progress) -> Result<&Run> {
        let run = self.run(load, progress)?;
        let place = self.rates.partition_point(|(rate, _)| *rate < load.rate_per_s);
        self.rates.insert(place, (load.rate_per_s, vec![run]));
        Ok(&self.rates[place].1[0])
    }

    /// Adds each rate in turn, until the servers fall behind.
    pub fn climb(&mut self, load: &Load, rates_per_s: &[f64], progress: &Progress) -> Result<()> {
        for &rate_per_s in rates_per_s {
            if !is_sustained(self.measure(&Load { rate_per_s, ..load.clone() }, progress)?) {
                break;
            }
        }
        Ok(())
    }

    fn run(&mut self, load: &Load, progress: &Progress) -> Result<Run> {
        let start = || Testbed::start(self.servers, load, progress);
        let mut testbed = self.kept.take().map_or_else(start, Ok)?;
        let run = testbed.measure(load, progress)?;
        progress.note(&run);
        // What overload leaves queued would count against the next rate.
        self.kept = is_sustained(&run).then_some(testbed);
        Ok(run)
    }

    fn measure_again(&mut self, load: &Load, progress: &Progress) -> Result<()> {
        (0..self.rates.len()).try_for_each(|place| {
            let run = self.run(&Load { rate_per_s: self.rates[place].0, ..load.clone() }, progress);
            run.map(|run| self.rates[place].1.push(run))
        })
    }
}

/// In the first round, `first` chooses each one's rates. The others repeat those on fresh clusters, each with the
/// next seed. Returns a run for each rate, which holds its repeats.
pub fn in_rounds(
    each: &[Servers],
    (load, rounds): (&Load, u32),
    progress: &Progress,
    mut first: impl FnMut(&mut Series<'_>) -> Result<()>,
) -> Result<Vec<Vec<Run>>> {
    let mut all = Vec::from_iter(each.iter().map(Series::new));
    for round in 0..rounds {
        let load = Load { seed: load.seed.wrapping_add(round.into()), ..load.clone() };
        for series in &mut all {
            let outcome =
                if round == 0 { first(series) } else { series.measure_again(&load, progress) };
            series.kept = None;
            match series.servers {
                Servers::Local(setup) if each.len() > 1 => outcome.context(setup.protocol.title()),
                _ => outcome,
            }?;
        }
    }
    let typical =
        |series: Series<'_>| series.rates.into_iter().map(|it| Run::typical(it.1)).collect();
    Ok(all.into_iter().map(typical).collect())
}
