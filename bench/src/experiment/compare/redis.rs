//! What replication costs, against one unreplicated redis-server or Valkey that keeps nothing on disk.

use std::time::Duration;

use anyhow::{Context, Result};
use kcensus_engine::runtime::local::FreePort;
use tempfile::TempDir;

use super::child::{Child, busiest_cpu_us, resident_growth, resident_kib};
use super::{Method, Row};
use crate::experiment::{Progress, Servers, Setup, Testbed};
use crate::interrupt;
use crate::load::closed::RedisPipe;
use crate::load::{Load, Target, Workload, preload};

pub(super) const REGIONS: usize = 7;
/// How long servers are left alone before their memory is read.
pub(super) const REST: Duration = Duration::from_secs(2);
/// About what a region's 3,200 writes in flight come to, over a wide-area round trip.
const WRITES_PER_REGION_PER_S: f64 = 20_000.0;
const KEYS_STORED: u64 = 1_000_000;

/// A redis-server, or a program that takes its configuration.
pub(super) struct Redis {
    server: Child,
    pub target: Target,
    _port: FreePort,
    _directory: TempDir,
}

impl Redis {
    pub fn start(program: &str) -> Result<Self> {
        let (port, directory) = (FreePort::claim()?, tempfile::tempdir()?);
        let address = port.address();
        let config = format!("bind {}\nport {}\nsave \"\"\n", address.ip(), address.port());
        std::fs::write(directory.path().join("redis.conf"), config)?;
        let server = Child::spawn(&format!("{program} redis.conf"), &directory)?;
        let target = Target::plain(program, address);
        interrupt::retry(Duration::from_secs(10), || RedisPipe::connect(&target, 0))
            .with_context(|| format!("{program} did not start"))?;
        Ok(Self { server, target, _port: port, _directory: directory })
    }

    pub fn pid(&self) -> u32 {
        self.server.pid()
    }
}

pub(super) fn seven_regions(progress: &Progress) -> Result<Testbed> {
    let setup = Setup::built_in("aws-nh-7", REGIONS)?;
    Testbed::start(&Servers::Local(setup.into()), &Load::default(), progress)
}

pub(super) fn three_replicas(progress: &Progress) -> Result<Testbed> {
    let setup = Setup { delay: false, ..Setup::built_in("aws-nh-7", 3)? };
    Testbed::start(&Servers::Local(setup.into()), &Load::default(), progress)
}

pub(super) fn cpu_per_write(program: &str, method: &Method<'_>) -> Result<Vec<Row>> {
    let writes = (method.duration.as_secs_f64() * WRITES_PER_REGION_PER_S) as u64;
    // A multiple of the writes in flight, or redis-benchmark sends more than it is asked to.
    let writes = writes.max(1).next_multiple_of(3200);
    let theirs = || {
        let redis = Redis::start(program)?;
        Ok(vec![set_cpu_us(&vec![redis.target.clone(); REGIONS], &[redis.pid()], writes)?])
    };
    let ours = || {
        let testbed = seven_regions(method.progress)?;
        Ok(vec![set_cpu_us(&testbed.targets, &testbed.pids(), writes)?])
    };
    let measures = ["CPU per write (us)".into()];
    method.alternate((program, &measures), ours, theirs)
}

/// Runs a redis-benchmark for each target at once: a round that creates the keys, then the timed one.
fn set_cpu_us(targets: &[Target], pids: &[u32], writes: u64) -> Result<f64> {
    let directory = tempfile::tempdir()?;
    let round = |writes: u64| {
        let start = |target: &Target| {
            let (host, port) = (target.address.ip(), target.address.port());
            let line = format!(
                "redis-benchmark -h {host} -p {port} -t set -c 50 -P 64 -r 100000 -d 8 -n {writes} -q"
            );
            Child::spawn(&line, &directory)
        };
        let clients = targets.iter().map(start).collect::<Result<Vec<_>>>()?;
        let limit = Duration::from_secs(60 + writes / 1000);
        clients.into_iter().try_for_each(|client| client.finish(limit))
    };
    round(32_000)?;
    busiest_cpu_us(pids, writes * targets.len() as u64, || round(writes))
}

pub(super) fn memory_per_key(program: &str, method: &Method<'_>) -> Result<Vec<Row>> {
    let theirs = || {
        let redis = Redis::start(program)?;
        Ok(vec![growth_per_key(&redis.target, &[redis.pid()])?])
    };
    let ours = || {
        let testbed = three_replicas(method.progress)?;
        Ok(vec![growth_per_key(&testbed.targets[0], &testbed.pids())?])
    };
    let measures = ["memory per key (bytes)".into()];
    method.alternate((program, &measures), ours, theirs)
}

/// The largest growth of resident memory, once the servers have come to rest.
fn growth_per_key(target: &Target, pids: &[u32]) -> Result<f64> {
    let before = resident_kib(pids)?;
    preload(std::slice::from_ref(target), &Workload { keys: KEYS_STORED, ..Workload::default() })?;
    interrupt::sleep(REST)?;
    Ok(resident_growth(&before, &resident_kib(pids)?) / KEYS_STORED as f64)
}
