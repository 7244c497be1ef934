//! Durable writes of three replicas against three etcd nodes, with no delay: their peak, and their bytes to disk.

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcensus_engine::client::{Options, dial};
use kcensus_engine::runtime::local::FreePort;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::child::Child;
use super::grpc::EtcdPipe;
use super::{Method, Row};
use crate::experiment::{Servers, Setup, Testbed};
use crate::interrupt;
use crate::load::closed::{Pipe, RedisPipe, join, pump};
use crate::load::{Load, Workload};

const NODES: usize = 3;
const CONNECTIONS: usize = 12;
const DEPTHS: [u64; 3] = [16, 128, 1024];
/// A run that counts bytes must span several checkpoints.
const STEPS_PER_RUN: usize = 3;
const LARGE_VALUE_BYTES: usize = 1024;
pub(super) const VALUE_SIZES: [usize; 2] = [8, LARGE_VALUE_BYTES];

struct Etcd {
    nodes: Vec<Child>,
    /// Client addresses, the leader's first.
    addresses: Vec<SocketAddr>,
    _ports: Vec<FreePort>,
    _directory: TempDir,
}

impl Etcd {
    fn start() -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let ports = (0..2 * NODES).map(|_| FreePort::claim()).collect::<Result<Vec<_>, _>>()?;
        let url = |index: usize| format!("http://{}", ports[index].address());
        let members: Vec<_> =
            (0..NODES).map(|node| format!("n{node}={}", url(NODES + node))).collect();
        let start = |node| {
            let (clients, peers, members) = (url(node), url(NODES + node), members.join(","));
            let line = format!(
                "etcd --name n{node} --data-dir n{node} --initial-cluster {members} \
                 --listen-client-urls {clients} --advertise-client-urls {clients} \
                 --listen-peer-urls {peers} --initial-advertise-peer-urls {peers}"
            );
            Child::spawn(&line, &directory)
        };
        let nodes = (0..NODES).map(start).collect::<Result<_>>()?;
        let mut addresses: Vec<_> = ports[..NODES].iter().map(FreePort::address).collect();
        let leader = interrupt::retry(Duration::from_secs(30), || {
            let leads =
                addresses.iter().map(|&address| is_leader(address)).collect::<Result<Vec<_>>>()?;
            leads.iter().position(|&leads| leads).context("etcd elected no leader")
        })?;
        addresses.swap(0, leader);
        Ok(Self { nodes, addresses, _ports: ports, _directory: directory })
    }
}

fn is_leader(address: SocketAddr) -> Result<bool> {
    let (mut stream, mut metrics) = (
        dial(&address.to_string(), Options::default().timeout).context("etcd did not start")?,
        String::new(),
    );
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut metrics)?;
    Ok(metrics.contains("\netcd_server_is_leader 1"))
}

/// Three running nodes of either system.
trait Cluster {
    fn pids(&self) -> Vec<u32>;
    fn connect(&self, node: usize, value_size: usize) -> Result<impl Pipe>;
}

impl Cluster for Etcd {
    fn pids(&self) -> Vec<u32> {
        self.nodes.iter().map(Child::pid).collect()
    }

    fn connect(&self, node: usize, value_size: usize) -> Result<impl Pipe> {
        Ok(EtcdPipe::connect(self.addresses[node], value_size)?)
    }
}

impl Cluster for Testbed {
    fn pids(&self) -> Vec<u32> {
        Testbed::pids(self)
    }

    fn connect(&self, node: usize, value_size: usize) -> Result<impl Pipe> {
        RedisPipe::connect(&self.targets[node], value_size)
    }
}

/// How many writes each connection has in flight, and over how many nodes the connections are spread.
#[derive(Clone, Copy)]
struct Pressure {
    depth: u64,
    nodes: usize,
}

/// One system's load.
struct Writers<'a> {
    name: &'a str,
    value_size: usize,
    method: &'a Method<'a>,
    /// The pressure that has been found best for it.
    best: Cell<Option<Pressure>>,
}

#[derive(Clone, Copy)]
enum Measure {
    Peak,
    Stored,
}

pub(super) fn durable_writes(value_size: usize, method: &Method<'_>) -> Result<Vec<Row>> {
    let row = format!("durable writes/s, {value_size}-byte values");
    compare(value_size, (Measure::Peak, &[row]), method)
}

/// A new log fills each segment before it uses it, so the first run writes more than any later one.
pub(super) fn bytes_to_disk(method: &Method<'_>) -> Result<Vec<Row>> {
    let rows = ["first", "second"]
        .map(|run| format!("a replica's bytes to disk per byte of a 1 KiB value, {run} run"));
    compare(LARGE_VALUE_BYTES, (Measure::Stored, &rows), method)
}

fn compare(
    value_size: usize,
    (measure, rows): (Measure, &[String]),
    method: &Method<'_>,
) -> Result<Vec<Row>> {
    let [to_etcd, to_kcensus] =
        ["etcd", "kcensus"].map(|name| Writers { name, value_size, method, best: Cell::new(None) });
    let start = || {
        let setup = Setup { memory: false, delay: false, ..Setup::built_in("aws-nh-7", NODES)? };
        Testbed::start(&Servers::Local(setup.into()), &Load::default(), method.progress)
    };
    let ours = || to_kcensus.measure(measure, start);
    method.alternate(("etcd", rows), ours, || to_etcd.measure(measure, Etcd::start))
}

impl Writers<'_> {
    fn measure<C: Cluster>(
        &self,
        measure: Measure,
        start: impl Fn() -> Result<C>,
    ) -> Result<Vec<f64>> {
        match measure {
            Measure::Peak => {
                let best = self.best.get().map_or_else(|| self.search(&start), Ok)?;
                self.best.set(Some(best));
                Ok(vec![self.write(best, &start()?)?.0])
            }
            Measure::Stored => {
                let cluster = start()?;
                Ok(vec![self.stored(&cluster)?, self.stored(&cluster)?])
            }
        }
    }

    /// The most that a node writes to its disk in one run, for each byte of the values.
    fn stored(&self, cluster: &impl Cluster) -> Result<f64> {
        let stored = || cluster.pids().into_iter().map(stored_bytes).collect::<Result<Vec<_>>>();
        let before = stored()?;
        let step = |_| Ok(self.write(Pressure { depth: DEPTHS[1], nodes: NODES }, cluster)?.1);
        let writes = (0..STEPS_PER_RUN).map(step).sum::<Result<u64>>()?;
        let most = stored()?.into_iter().zip(before).map(|(after, before)| after - before).max();
        Ok(most.unwrap_or(0) as f64 / (writes as f64 * self.value_size as f64))
    }

    /// Tries every depth, with the clients at every node and with all of them at the first. Each gets a
    /// fresh cluster, as the measurement does, since a cluster adapts to the load before.
    fn search<C: Cluster>(&self, start: impl Fn() -> Result<C>) -> Result<Pressure> {
        let mut tried = Vec::new();
        for (depth, nodes) in DEPTHS.into_iter().flat_map(|depth| [(depth, NODES), (depth, 1)]) {
            let pressure = Pressure { depth, nodes };
            tried.push((self.write(pressure, &start()?)?.0 as u64, pressure));
        }
        Ok(tried.into_iter().max_by_key(|it| it.0).expect("there are depths").1)
    }

    /// Writes to uniformly drawn keys. Gives the successes per second after a warm-up of a quarter of the
    /// time, and their number in all.
    fn write(
        &self,
        Pressure { depth, nodes }: Pressure,
        cluster: &impl Cluster,
    ) -> Result<(f64, u64)> {
        let Method { duration, progress, .. } = *self.method;
        let step = format!(
            "{}, {} writes in flight at {nodes} of {NODES} nodes",
            self.name,
            depth * CONNECTIONS as u64
        );
        progress.doing(&step);
        let connect = |index| cluster.connect(index % nodes, self.value_size);
        let pipes = (0..CONNECTIONS).map(connect).collect::<Result<Vec<_>>>()?;
        let (written, stopped) = (&AtomicU64::new(0), &AtomicBool::new(false));
        let keys = Workload::default().keys;
        let rate_per_s = thread::scope(|scope| {
            let start = |(seed, pipe)| {
                let mut random = SmallRng::seed_from_u64(seed);
                let draw = move || (!stopped.load(Relaxed)).then(|| random.random_range(0..keys));
                scope.spawn(move || pump(pipe, depth, std::iter::from_fn(draw), written))
            };
            let threads = (0..).zip(pipes).map(start).collect();
            let rate = interrupt::sleep(duration / 4).and_then(|()| {
                let (start, before) = (Instant::now(), written.load(Relaxed));
                interrupt::sleep(duration * 3 / 4)?;
                Ok((written.load(Relaxed) - before) as f64 / start.elapsed().as_secs_f64())
            });
            stopped.store(true, Relaxed);
            join(threads).and(rate)
        });
        let rate_per_s = rate_per_s.context(step.clone())?;
        progress.note(format_args!("{step}: {rate_per_s:.0}/s"));
        Ok((rate_per_s, written.load(Relaxed)))
    }
}

/// What a process has had the kernel send to disks.
fn stored_bytes(pid: u32) -> Result<u64> {
    let counters = std::fs::read_to_string(format!("/proc/{pid}/io"))?;
    let count = counters.lines().find_map(|line| line.strip_prefix("write_bytes: "));
    Ok(count.context("the kernel does not count a process's writes")?.parse()?)
}
