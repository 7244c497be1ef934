//! The log on side threads: one syncs groups, and one has segments ready for it.

use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded, unbounded};
use mio::Waker;

use super::appender::Appender;
use super::keeper::{Keeper, Needs};
use super::layout::Segment;
use super::{Disk, Log, StorageError};
use crate::histogram::Histogram;
use crate::protocol::{DiskWrite, Synced};
use crate::threads;

/// The event loop's handle on the log. Its threads hold the directory's lock, and end once it is
/// gone and the disk has returned.
#[derive(Debug)]
pub struct Writer {
    /// Not crossbeam's, whose receiver spins and yields its core before it sleeps.
    writes: mpsc::SyncSender<DiskWrite>,
    results: Receiver<Result<Synced, StorageError>>,
    syncs: Arc<Mutex<Histogram>>,
    /// A wake-up is lost if the waker is dropped, as the thread's is when it fails.
    _waker: Arc<Waker>,
    /// Closes when both threads have ended.
    running: Receiver<()>,
}

impl Writer {
    /// Starts the threads, which inherit the caller's pinning. `waker` is woken whenever
    /// [`Self::poll`] has something new.
    pub fn spawn<D: Disk + Send + 'static>(log: Log<D>, waker: Arc<Waker>) -> io::Result<Self> {
        let Log { appender, keeper, .. } = log;
        let (writes, inbox) = mpsc::sync_channel(1);
        let (outbox, results) = bounded(1);
        // Each holds a few words for every segment written, and is emptied as fast.
        let ((tell, told), (report, reports)) = (unbounded(), unbounded());
        let supply = Supply { tell, reports, told: keeper.needs, unready: keeper.unready() };
        let _waker = Arc::clone(&waker);
        let (syncing, running) = bounded(0);
        let keeping = syncing.clone();
        let syncs = Arc::<Mutex<Histogram>>::default();
        let timed = syncs.clone();
        threads::spawn("kcensus-log", move || {
            sync_groups(appender, supply, &inbox, &timed, |result| {
                // Either fails only when the loop is gone.
                let _ = outbox.send(result);
                let _ = waker.wake();
            });
            drop(syncing);
        })?;
        threads::spawn("kcensus-segments", move || {
            keep_segments(keeper, &told, &report);
            drop(keeping);
        })?;
        Ok(Self { writes, results, syncs, _waker, running })
    }

    /// Waits for what is under way, and says whether the disk finished it in time.
    pub fn close(self, patience: Duration) -> bool {
        let Self { writes, results, running, .. } = self;
        drop((writes, results));
        running.recv_timeout(patience).is_err_and(|error| error.is_disconnected())
    }

    /// Starts a write. Never blocks, since one is under way at a time.
    pub fn submit(&self, write: DiskWrite) {
        // If the thread has stopped, `poll` says why.
        let _ = self.writes.send(write);
    }

    /// How long the writes have taken.
    pub fn syncs(&self) -> Histogram {
        self.syncs.lock().map(|syncs| *syncs).unwrap_or_default()
    }

    /// The write that has finished, if any. After an error the node must stop.
    pub fn poll(&self) -> Result<Option<Synced>, StorageError> {
        match self.results.try_recv() {
            Ok(result) => result.map(Some),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => Err(StorageError::Stopped),
        }
    }
}

/// Ends at the first failure: a sync that is tried again may report success for data that is gone.
fn sync_groups<D: Disk>(
    mut appender: Appender<D>,
    mut supply: Supply,
    writes: &mpsc::Receiver<DiskWrite>,
    syncs: &Mutex<Histogram>,
    finish: impl Fn(Result<Synced, StorageError>),
) {
    for write in writes {
        let started = Instant::now();
        let written = supply
            .await_segments(appender.needs(write.records().len()))
            .and_then(|()| appender.append(write.records().pieces(), write.checkpoint()));
        if let Err(error) = written {
            return finish(Err(error));
        }
        let time = started.elapsed();
        finish(Ok(write.into_synced()));
        syncs.lock().into_iter().for_each(|mut syncs| syncs.count(time));
        supply.announce(appender.needs(0));
    }
}

fn keep_segments<D: Disk>(
    mut keeper: Keeper<D>,
    told: &Receiver<Needs>,
    report: &Sender<Result<Segment, StorageError>>,
) {
    loop {
        let unready = keeper.unready();
        let busy = match keeper.step() {
            Ok(busy) => busy,
            Err(error) => return drop(report.send(Err(error))),
        };
        if keeper.unready() != unready {
            let _ = report.send(Ok(keeper.unready()));
        }
        match if busy { told.try_recv() } else { told.recv().map_err(TryRecvError::from) } {
            Ok(needs) => keeper.needs = told.try_iter().last().unwrap_or(needs),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => return,
        }
    }
}

/// The syncing thread's line to the [`Keeper`].
struct Supply {
    tell: Sender<Needs>,
    reports: Receiver<Result<Segment, StorageError>>,
    told: Needs,
    unready: Segment,
}

impl Supply {
    fn announce(&mut self, needs: Needs) {
        if std::mem::replace(&mut self.told, needs) != needs {
            // If the keeper has stopped, its last report says why.
            let _ = self.tell.send(needs);
        }
    }

    fn await_segments(&mut self, needs: Needs) -> Result<(), StorageError> {
        self.announce(needs);
        while self.unready <= needs.newest || !self.reports.is_empty() {
            self.unready = self.reports.recv().map_err(|_| StorageError::Stopped)??;
        }
        Ok(())
    }
}
