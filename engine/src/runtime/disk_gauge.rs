//! How full the data directory's disk is. A side thread looks, since a stalled disk must not stop the loop.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io};

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

use super::report::DiskUse;
use crate::threads;

const PERIOD: Duration = Duration::from_secs(5);

pub struct DiskGauge {
    latest: Arc<Mutex<Option<DiskUse>>>,
    /// The thread ends when this is dropped.
    _running: Sender<()>,
}

impl DiskGauge {
    pub fn spawn(directory: PathBuf) -> io::Result<Self> {
        let (latest, (_running, stopped)) = (Arc::new(Mutex::new(None)), bounded(0));
        let shared = latest.clone();
        threads::spawn("disk-gauge", move || {
            loop {
                let measured = measure(&directory).ok();
                shared.lock().into_iter().for_each(|mut latest| *latest = measured);
                if stopped.recv_timeout(PERIOD) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(Self { latest, _running })
    }

    /// `None` if there is no directory, as a gateway may have none.
    pub fn read(&self) -> Option<DiskUse> {
        *self.latest.lock().ok()?
    }
}

fn measure(directory: &Path) -> io::Result<DiskUse> {
    let disk = rustix::fs::statvfs(directory)?;
    // A segment may be deleted while they are listed.
    let files = fs::read_dir(directory)?.filter_map(|entry| entry.ok()?.metadata().ok());
    Ok(DiskUse {
        used_bytes: files.map(|file| file.blocks() * 512).sum(),
        free_bytes: disk.f_bavail.saturating_mul(disk.f_frsize),
        total_bytes: disk.f_blocks.saturating_mul(disk.f_frsize),
    })
}
