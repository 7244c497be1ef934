//! Peak durable writes of three replicas against three etcd nodes, with no delay.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use kcensus_engine::runtime::local::FreePort;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::Row;
use super::child::{Child, version};
use super::grpc::EtcdPipe;
use crate::experiment::{Progress, Servers, Setup, Testbed};
use crate::interrupt;
use crate::load::closed::{Pipe, RedisPipe, dial, join, pump};
use crate::load::{Load, Workload};

const NODES: usize = 3;
const CONNECTIONS: usize = 12;
const DEPTHS: [u64; 3] = [16, 128, 1024];
pub(super) const VALUE_SIZES: [usize; 2] = [8, 1024];

struct Etcd {
    _nodes: Vec<Child>,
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
        Ok(Self { _nodes: nodes, addresses, _ports: ports, _directory: directory })
    }
}

fn is_leader(address: SocketAddr) -> Result<bool> {
    let (mut stream, mut metrics) = (dial(address).context("etcd did not start")?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut metrics)?;
    Ok(metrics.contains("\netcd_server_is_leader 1"))
}

pub(super) fn durable_writes(
    value_size: usize,
    duration: Duration,
    progress: &Progress,
) -> Result<Row> {
    let rival = version("etcd")?;
    let etcd = Etcd::start()?;
    let connect = |address| Ok(EtcdPipe::connect(address, value_size)?);
    let theirs = peak_per_s(&rival, &etcd.addresses, connect, duration, progress)?;
    drop(etcd);

    let setup = Setup { memory: false, delay: false, ..Setup::built_in("aws-nh-7", NODES)? };
    let testbed = Testbed::start(&Servers::Local(setup.into()), &Load::default(), progress)?;
    let addresses: Vec<_> = testbed.targets.iter().map(|target| target.address).collect();
    let connect = |address| RedisPipe::connect(address, value_size, None);
    let kcensus = peak_per_s("kcensus", &addresses, connect, duration, progress)?;
    Ok(Row {
        measure: format!("durable writes/s, {value_size}-byte values"),
        kcensus,
        rival,
        theirs,
    })
}

/// The best of every depth, with the clients at every node and with all of them at the first.
fn peak_per_s<P: Pipe>(
    name: &str,
    addresses: &[SocketAddr],
    connect: impl Fn(SocketAddr) -> Result<P>,
    duration: Duration,
    progress: &Progress,
) -> Result<f64> {
    let mut peak_per_s = 0.0_f64;
    for depth in DEPTHS {
        for nodes in [NODES, 1] {
            let step = format!(
                "{name}, {} writes in flight at {nodes} of {NODES} nodes",
                depth * CONNECTIONS as u64
            );
            progress.doing(&step);
            let pipes = (0..CONNECTIONS)
                .map(|index| connect(addresses[index % nodes]))
                .collect::<Result<_>>()?;
            let rate_per_s = write_rate(pipes, depth, Workload::default().keys, duration)
                .context(step.clone())?;
            progress.note(format_args!("{step}: {rate_per_s:.0}/s"));
            peak_per_s = peak_per_s.max(rate_per_s);
        }
    }
    Ok(peak_per_s)
}

/// Successful writes per second to uniformly drawn keys, with `depth` in flight on each pipe. The
/// first quarter of `duration` is a warm-up.
fn write_rate(pipes: Vec<impl Pipe>, depth: u64, keys: u64, duration: Duration) -> Result<f64> {
    let (written, stopped) = (&AtomicU64::new(0), &AtomicBool::new(false));
    thread::scope(|scope| {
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
    })
}
