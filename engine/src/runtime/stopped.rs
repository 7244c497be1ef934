//! A replica that is stopped: what its directory holds, a backup of that, and making it a cluster of one.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use super::config::{Config, Member};
use super::data::{identity, lock};
use super::memory::Allowance;
use super::spool::SpoolFile;
use super::start::settings;
use crate::backup;
use crate::consensus::{Holdings, Recovery, Settings, Spool, Survivor};
use crate::protocol::{FrameError, NodeId};
use crate::storage::{DataDirectory, Files, Log, StorageError};
use crate::store::{Store, Totals};

/// Its directory stays locked while this lives.
pub struct Stopped {
    config: Config,
    survivor: Survivor<Store>,
    /// When the log was last written to.
    pub written_at: Option<SystemTime>,
    files: Files,
}

impl Stopped {
    /// Replays the log, and changes nothing on disk. `progress` is told the size of each group.
    pub fn read(config: &Config, mut progress: impl FnMut(usize)) -> io::Result<Self> {
        let name = &config.name;
        if config.member().is_gateway() || config.memory {
            let what = if config.memory { "has `memory = true`" } else { "is a gateway" };
            return Err(io::Error::other(format!("{name} {what}, so it keeps no data on disk")));
        }
        if !config.data.is_dir() {
            return Err(io::Error::other(StorageError::NoLog(config.data.clone())));
        }
        let (files, allowance) = (lock(config)?, Allowance::find()?);
        let directory = open(config, &files)?;
        // Without a spool, as on a disk that cannot be written, a checkpoint waits in memory.
        let spool = SpoolFile::create(&config.data).ok().map(|it| Arc::new(it) as Arc<dyn Spool>);
        let settings = settings(&allowance.fit(config), false)?;
        let settings = Settings { spool, retention_bytes: 0, ..settings };
        let mut recovery = Recovery::new(settings, Store::default());
        let (mut has_room, mut room) = (allowance.replay_guard(), Ok(()));
        let read = directory.read(|records| {
            progress(records.len());
            room = has_room(records.len() + recovery.owed_bytes());
            room.as_ref().map_err(|_| FrameError::Malformed("no memory"))?;
            recovery.replay(records)
        });
        room.and(read.map_err(io::Error::other))?;
        let survivor = Survivor::new(recovery);
        if survivor.holdings().epoch == 0 {
            return Err(io::Error::other(format!("{name} has never had a cluster's state")));
        }
        let written_at = last_written(&config.data);
        Ok(Self { config: config.clone(), survivor, written_at, files })
    }

    pub fn holdings(&self) -> &Holdings {
        self.survivor.holdings()
    }

    pub fn totals(&self) -> Totals {
        self.survivor.machine().totals()
    }

    /// The names of the replicas that it last knew.
    pub fn members(&self) -> Vec<String> {
        let name = |(node, card): &(NodeId, String)| {
            let founder = || self.config.nodes.iter().find(|it| (it.id, it.round) == (node.0, 0));
            let member = Member::from_card(*node, card).or_else(|| founder().cloned());
            member.map_or_else(|| node.to_string(), |member| member.name)
        };
        self.holdings().members.iter().map(name).collect()
    }

    /// Writes its keys to a file. `progress` is told the size of each page.
    pub fn back_up(
        &mut self,
        target: backup::Target<'_>,
        mut progress: impl FnMut(usize),
    ) -> Result<u64, backup::Error> {
        let pages = self.survivor.pages().inspect(|page| progress(page.len()));
        backup::take_pages(pages, target)
    }

    /// Makes it a cluster of one, in a single write. `progress` is told the size of each group that is
    /// passed on the way to the log's end.
    pub fn recover(self, mut progress: impl FnMut(usize)) -> io::Result<()> {
        let name = &self.config.name;
        if self.holdings().has_diverged {
            return Err(io::Error::other(format!(
                "the data of {name} differs from its peers', so it cannot serve. Recover another \
                 replica, or take a backup of this one and restore that into a new cluster"
            )));
        }
        let left = self.members().into_iter().filter(|member| member != name).collect();
        let log = open(&self.config, &self.files)?.recover(|records| {
            progress(records.len());
            Ok(())
        });
        let append = |mut log: Log<Files>| log.append(&self.survivor.secede(left), None);
        log.and_then(append).map_err(io::Error::other)
    }
}

fn open(config: &Config, files: &Files) -> io::Result<DataDirectory<Files>> {
    DataDirectory::open_log(files.clone(), &identity(config)).map_err(io::Error::other)
}

fn last_written(directory: &Path) -> Option<SystemTime> {
    let entries = directory.read_dir().ok()?.flatten();
    let segments = entries.filter(|entry| entry.path().extension().is_some_and(|it| it == "log"));
    segments.filter_map(|entry| entry.metadata().ok()?.modified().ok()).max()
}
