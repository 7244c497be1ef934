//! What replication costs, against one unreplicated redis-server that keeps nothing on disk.

use std::time::Duration;

use anyhow::{Context, Result};
use kcensus_engine::runtime::local::FreePort;
use tempfile::TempDir;

use super::Row;
use super::child::{Child, busiest_cpu_us, resident_growth, resident_kib, version};
use crate::experiment::{Progress, Servers, Setup, Testbed};
use crate::interrupt;
use crate::load::closed::RedisPipe;
use crate::load::{Load, Target, Workload, preload};

const REDIS: &str = "redis-server";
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
        interrupt::retry(Duration::from_secs(10), || RedisPipe::connect(address, 0, None))
            .with_context(|| format!("{program} did not start"))?;
        let target = Target { name: program.into(), address };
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

pub(super) fn cpu_per_write(duration: Duration, progress: &Progress) -> Result<Row> {
    // A multiple of the writes in flight, or redis-benchmark sends more than it is asked to.
    let writes =
        ((duration.as_secs_f64() * WRITES_PER_REGION_PER_S) as u64).max(1).next_multiple_of(3200);
    let redis = Redis::start(REDIS)?;
    progress.doing("redis-benchmark against redis-server");
    let theirs = set_cpu_us(&vec![redis.target.clone(); REGIONS], &[redis.pid()], writes)?;
    drop(redis);

    let testbed = seven_regions(progress)?;
    progress.doing("redis-benchmark against every region");
    let kcensus = set_cpu_us(&testbed.targets, &testbed.pids(), writes)?;
    Ok(Row { measure: "CPU per write (us)".into(), kcensus, rival: version(REDIS)?, theirs })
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

pub(super) fn memory_per_key(progress: &Progress) -> Result<Row> {
    let redis = Redis::start(REDIS)?;
    progress.doing("filling redis-server");
    let theirs = growth_per_key(&redis.target, &[redis.pid()])?;
    drop(redis);

    let testbed = three_replicas(progress)?;
    progress.doing("filling three replicas");
    let kcensus = growth_per_key(&testbed.targets[0], &testbed.pids())?;
    Ok(Row { measure: "memory per key (bytes)".into(), kcensus, rival: version(REDIS)?, theirs })
}

/// The largest growth of resident memory, once the servers have come to rest.
fn growth_per_key(target: &Target, pids: &[u32]) -> Result<f64> {
    let before = resident_kib(pids)?;
    preload(
        std::slice::from_ref(target),
        &Workload { keys: KEYS_STORED, ..Workload::default() },
        None,
    )?;
    interrupt::sleep(REST)?;
    Ok(resident_growth(&before, &resident_kib(pids)?) / KEYS_STORED as f64)
}
