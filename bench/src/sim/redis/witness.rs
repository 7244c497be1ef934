//! Gives the history check the order in which each shard ran the requests.

use std::collections::BTreeMap;

use anyhow::Result;

use super::backups::View;
use super::{Recorder, carriers};
use crate::check::{self, Outcome};
use crate::sim::cluster::Cluster;
use crate::sim::world::{Ask, End, rank};

impl Cluster<Recorder> {
    /// Checks that the history could be that of one server, and that no refused command ran.
    pub fn check_history(&self) -> Result<()> {
        let (world, layout) = (&self.world, &self.scenario.redis.layout);
        world.ledger.check_refusals(&world.clients.refused)?;
        let carriers = carriers::find(&world.clients, &world.ledger, layout);
        let check = |history: &[_], views: &BTreeMap<usize, (&View, u32)>| {
            check::witnessed(history, world.clients.order, |place, key| {
                let shard = layout.shard(&layout.name(key));
                match views.get(&place) {
                    Some((view, sweeps)) => Some(rank(*sweeps, view.position(shard.number()))),
                    None => world.rank(carriers[place]?, shard),
                }
            })
        };

        let (backups, mut placed) = (self.backups()?, BTreeMap::new());
        let mut history = world.history().to_vec();
        backups.iter().for_each(|(place, _)| history[*place].outcome = Outcome::Unknown);
        check(&history, &placed)?;
        // A view does not say how many sweeps came before it, so each takes the fewest that fit.
        for (place, view) in &backups {
            history[*place] = world.history()[*place].clone();
            let least = view.least_sweeps();
            let mut failures = Vec::new();
            let fits = (least..=least.max(world.ledger.sweeps() + 1)).any(|sweeps| {
                placed.insert(*place, (view, sweeps));
                check(&history, &placed).map_err(|failure| failures.push(failure)).is_ok()
            });
            if !fits {
                return Err(failures.swap_remove(0).into());
            }
        }
        Ok(())
    }

    /// Those that were finished, each with its place in the history.
    fn backups(&self) -> Result<Vec<(usize, View)>> {
        let calls = self.world.clients.calls().iter();
        let views = calls.filter_map(|call| match (&call.ask, &call.end) {
            (Ask::Backup, Some(End::Answered { replies, .. })) => {
                Some(View::read(&replies[1..]).map(|view| (call.operations.start, view)))
            }
            _ => None,
        });
        views.collect()
    }
}
