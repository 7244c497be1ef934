//! Two replicas outlive no crash, but they must outlive the loss of either disk.

use anyhow::{Result, bail};
use kcensus_engine::protocol::Time;

use super::cluster::Cluster;
use super::coverage::Ordeal;
use super::member::Machine;
use crate::check::{Command, Outcome};

/// A value is unique within so many bytes.
const MARK_BYTES: usize = 16;

impl<M: Machine> Cluster<M> {
    /// Goes through `phase`. If there are just two replicas all the while, and the settings do not say
    /// otherwise, each value must have been written to both disks before it was acknowledged. If one may have
    /// been replaced and brought back, any two disks will do.
    pub fn check_both_disks(&mut self, phase: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let is_mirrored = self.scenario.settings.durable && !self.scenario.settings.writes_alone;
        let Some(pair) = self.members().filter(|members| is_mirrored && members.len() == 2) else {
            return phase(self);
        };
        let (first, replacements) = (self.world.history().len(), self.replacements);
        let all = Vec::from_iter(self.scenario.replicas());
        all.iter().for_each(|id| self.host(*id).journal = Some(Vec::new()));
        phase(self)?;
        let journals: Vec<_> = all.iter().map(|id| self.host(*id).journal.take()).collect();
        if self.members().as_ref() != Some(&pair) {
            return Ok(());
        }
        let operations = self.world.history()[first..].iter();
        let commands = operations.flat_map(|it| it.commands().into_iter().map(move |on| (it, on)));
        for (operation, (_, command, reply)) in commands {
            let (Command::Set(value) | Command::Append(value), Some(_)) = (command, reply) else {
                continue;
            };
            let Outcome::Replied { at_ns, .. } = &operation.outcome else { continue };
            self.coverage.note(Ordeal::WriteOnBothDisks);
            let mark = memchr::memmem::Finder::new(&value[..value.len().min(MARK_BYTES)]);
            let meanwhile = |(at, _): &&(Time, _)| (operation.called_ns..=*at_ns).contains(&at.0);
            let holders = all.iter().zip(&journals).filter(|(_, journal)| {
                let mut written = journal.iter().flatten().filter(meanwhile);
                written.any(|(_, bytes)| mark.find(bytes).is_some())
            });
            let holders = Vec::from_iter(holders.map(|(id, _)| *id));
            let is_covered = self.replacements > replacements && holders.len() >= 2;
            if let Some(id) = pair.iter().find(|id| !is_covered && !holders.contains(id)) {
                bail!("a write was acknowledged without the disk of {id}: {operation}");
            }
        }
        Ok(())
    }
}
