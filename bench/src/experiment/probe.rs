//! Reads the nodes' counters at both ends of the measured window, while the load runs.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use kcensus_engine::client::Client;
use kcensus_engine::runtime::Report;
use kcensus_engine::runtime::control::status;
use serde::{Deserialize, Serialize};

use crate::load::{Generator, Load, Measurement, Target};

const STATUS_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct NodeWindow {
    pub before: Report,
    pub after: Report,
}

impl NodeWindow {
    pub fn growth(&self, counter: impl Fn(&Report) -> u64) -> f64 {
        counter(&self.after).saturating_sub(counter(&self.before)) as f64
    }

    pub fn cpu_us(&self) -> f64 {
        self.growth(|report| report.process.cpu_user_us + report.process.cpu_system_us)
    }

    /// Of its own clients.
    pub fn requests(&self) -> f64 {
        self.growth(|report| report.work.requests - report.work.failed_requests)
    }
}

/// There are no windows unless every target is a kcensus node that answered twice.
pub(super) fn measure(targets: &[Target], load: &Load) -> Result<(Measurement, Vec<NodeWindow>)> {
    let generator = Generator::connect(targets, load)?;
    let clients: Option<Vec<_>> = targets.iter().map(connect).collect();
    let wait = load.start_at.and_then(|start| start.duration_since(SystemTime::now()).ok());
    let opens = Instant::now() + wait.unwrap_or_default() + load.warmup;
    thread::scope(|scope| {
        let watch = |client| {
            let (running, cancelled) = mpsc::channel::<()>();
            (running, scope.spawn(move || watch(client, opens, load.duration, &cancelled)))
        };
        // A thread for each node, so that a slow answer does not shift the others' windows.
        let (_running, watchers): (Vec<_>, Vec<_>) =
            clients.into_iter().flatten().map(watch).unzip();
        let measurement = generator.run()?;
        let windows = watchers.into_iter().map(|watcher| watcher.join().ok().flatten());
        Ok((measurement, windows.collect::<Option<_>>().unwrap_or_default()))
    })
}

fn connect(node: &Target) -> Option<Client> {
    let mut client = node.connect(Some(STATUS_LIMIT)).ok()?;
    status(&mut client).is_ok().then_some(client)
}

fn watch(
    mut client: Client,
    opens: Instant,
    duration: Duration,
    cancelled: &Receiver<()>,
) -> Option<NodeWindow> {
    let mut status_at = |time: Instant| {
        let waited = cancelled.recv_timeout(time.saturating_duration_since(Instant::now()));
        (waited == Err(RecvTimeoutError::Timeout)).then(|| status(&mut client).ok())?
    };
    Some(NodeWindow { before: status_at(opens)?, after: status_at(opens + duration)? })
}
