//! The machine under one node: its disk, and what the node has seen that a crash could take back.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kcensus_engine::consensus::{Decision, Gateway, Recovery, Settings};
use kcensus_engine::protocol::{DiskWrite, NodeId, ReplicaSet, Synced, Time};
use kcensus_engine::storage::{DataDirectory, Identity, Log, StorageError};

use super::member::{Machine, Member};
use super::world::Execution;
use crate::disk::SimulatedDisk;

/// Small, so that a short run fills many.
const SEGMENT_BYTES: usize = 8 << 10;

/// What a replica did in one turn. It counts once the write that the turn waits for is on disk.
pub struct Observation {
    pub write: u64,
    pub decisions: Vec<Decision>,
    pub executions: Vec<Execution>,
    pub gains_vote: bool,
}

/// A disk as it once was.
pub struct DiskCopy {
    pub disk: SimulatedDisk,
    /// When the real one was next written, and the peers that its replica had heard by then.
    pub outdated: Option<(Time, ReplicaSet)>,
}

/// A replica runs on such a copy, which it must find out from `witness`.
#[derive(Clone, Copy)]
pub struct Rollback {
    pub witness: NodeId,
    /// The write that records that it has.
    pub noticed_in: Option<u64>,
}

pub struct Host {
    /// Of the node that has the id just now. It is empty until the id is given to another.
    pub name: String,
    pub disk: SimulatedDisk,
    pub log: Option<Log<SimulatedDisk>>,
    pub writing: Option<DiskWrite>,
    /// What each write takes at least.
    pub write_time: Duration,
    /// No write is done before this.
    pub disk_stalled_until: Time,
    /// Each write and when it was done, while somebody wants to know.
    pub journal: Option<Vec<(Time, Vec<u8>)>>,
    pub copy: Option<DiskCopy>,
    pub rollback: Option<Rollback>,
    /// How far its wall clock is ahead, if that was ever wrong.
    pub wall_error_ms: Option<i64>,
    /// Its state differs from what its log leads to.
    pub is_corrupt: bool,
    /// When it last started, its disk may have lacked writes that it had finished.
    pub started_behind: bool,
    pub observations: VecDeque<Observation>,
    /// How often the node has been started.
    pub starts: u32,
    /// It has lost its state and does not vote yet.
    pub is_amnesiac: bool,
    /// It has voted, in a turn that no crash can take back, and has not been removed since.
    pub has_vote: bool,
    /// A disk that was swapped for an empty one, and whether such a disk is in use again.
    old_disk: Option<SimulatedDisk>,
    has_relapsed: bool,
}

fn identity() -> Identity {
    Identity { cluster: "simulated".into(), node: "node".into(), shard_seed: 0 }
}

impl Host {
    pub fn new(seed: u64, is_founder: bool) -> Self {
        let disk = SimulatedDisk::new(seed);
        if is_founder {
            DataDirectory::found(disk.clone(), &identity(), SEGMENT_BYTES)
                .expect("the disk is new");
        }
        let observations = VecDeque::new();
        Self {
            name: String::new(),
            disk,
            log: None,
            writing: None,
            write_time: Duration::ZERO,
            disk_stalled_until: Time(0),
            journal: None,
            copy: None,
            rollback: None,
            wall_error_ms: None,
            is_corrupt: false,
            started_behind: false,
            observations,
            starts: 0,
            is_amnesiac: false,
            has_vote: false,
            old_disk: None,
            has_relapsed: false,
        }
    }

    /// A new machine, for an id that another node has had.
    pub fn named(seed: u64, name: String) -> Self {
        Self { name, ..Self::new(seed, false) }
    }

    /// Whether the cluster may have to do without this replica's votes.
    pub fn is_lost(&self) -> bool {
        self.is_amnesiac || self.has_relapsed || self.is_corrupt || self.disk.is_harmed()
    }

    pub fn wipe(&mut self) {
        self.disk.wipe();
        (self.is_amnesiac, self.has_relapsed, self.is_corrupt) = (true, false, false);
        self.copy = None;
    }

    /// Puts in an empty disk, or the old one back. Returns whether it was the old one.
    pub fn swap_disk(&mut self, seed: u64) -> bool {
        let old = self.old_disk.take();
        self.copy = None;
        (self.is_amnesiac, self.has_relapsed) = (old.is_none(), old.is_some());
        let removed =
            std::mem::replace(&mut self.disk, old.unwrap_or_else(|| SimulatedDisk::new(seed)));
        self.old_disk = (!self.has_relapsed).then_some(removed);
        self.has_relapsed
    }

    /// Puts in an older copy of the disk.
    pub fn put_back(&mut self, copy: SimulatedDisk) {
        (self.disk, self.has_relapsed) = (copy, true);
    }

    /// The replica has given up its vote, and goes on as if it had been wiped.
    pub fn notice_rollback(&mut self, write: u64) {
        self.rollback.iter_mut().for_each(|rollback| rollback.noticed_in = Some(write));
        (self.is_amnesiac, self.has_relapsed) = (true, false);
    }

    pub fn write(&mut self, write: DiskWrite, now: Time) -> Result<Synced> {
        if let Some(journal) = &mut self.journal {
            journal.push((now, write.records().pieces().flatten().copied().collect()));
        }
        Ok(self.log.as_mut().context("a write needs a log")?.write(write)?)
    }

    /// Starts the node as `kcensus serve` does, and wipes a damaged disk as an operator would.
    pub fn start<M: Machine>(&mut self, settings: Settings, now: Time) -> Result<Member<M>> {
        let settings = Settings { name: self.name.clone(), ..settings };
        self.starts += 1;
        self.started_behind = self.has_relapsed || self.disk.is_harmed();
        if settings.me.is_gateway() {
            return Ok(Member::Gateway(Box::new(Gateway::new(settings, M::default(), now))));
        }
        let recovery = match self.recover(settings.clone()) {
            Err(error @ StorageError::Damaged { .. }) => {
                ensure!(self.disk.is_harmed(), "a sound disk was refused: {error}");
                self.wipe();
                self.recover(settings)?
            }
            recovered => recovered?,
        };
        Ok(Member::Replica(Box::new(recovery.start(now))))
    }

    /// The groups that a start would replay.
    #[cfg(test)]
    pub fn read_log(&self) -> Result<Vec<Vec<u8>>, StorageError> {
        let mut groups = Vec::new();
        DataDirectory::open(self.disk.clone(), &identity(), SEGMENT_BYTES)?.recover(|group| {
            groups.push(group.to_vec());
            Ok(())
        })?;
        Ok(groups)
    }

    pub(super) fn recover<M: Machine>(
        &mut self,
        settings: Settings,
    ) -> Result<Recovery<M>, StorageError> {
        let directory = DataDirectory::open(self.disk.clone(), &identity(), SEGMENT_BYTES)?;
        let (durable, founder) = (settings.durable, directory.is_founder());
        let mut recovery = Recovery::new(Settings { founder, ..settings }, M::default());
        if durable {
            self.log = Some(directory.recover(|bytes| recovery.replay(bytes))?);
        } else {
            directory.without_log()?;
        }
        Ok(recovery)
    }
}
