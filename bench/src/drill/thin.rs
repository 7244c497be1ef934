//! What thin and long links do to large values, bursts and copies of the state.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fs, iter};

use anyhow::{Result, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::Member;
use kcensus_engine::runtime::local::{LocalCluster, LocalNode, Packets};
use kcensus_engine::runtime::{Report, control};
use kcensus_engine::store::MAX_VALUE_BYTES;
use kcensus_solver::NodeId;

use super::Stage;
use super::bystanders::Bystanders;
use crate::chaos::{await_equal_digests, start_all, wipe};
use crate::interrupt;
use crate::local::await_within;

/// Each a number of values, and their size.
const LARGE_VALUES: (usize, usize) = (5, 3 << 20);
const PIPELINE: (usize, usize) = (600, 100_000);
const BURST: (usize, usize) = (2_000, 8);
/// The size of each value that a replica is filled with: by default 60 MB in all.
const FILLING_BYTES: usize = 600;
const FILLING_PATIENCE: Duration = Duration::from_secs(600);
/// Long enough for the nodes to have planned for a new load or a death.
const SETTLING: Duration = Duration::from_secs(4);

impl Stage<'_> {
    pub(super) fn large_values(&mut self) -> Result<()> {
        start_all(self.cluster)?;
        let nodes: Vec<_> = self.cluster.nodes.iter().map(LocalNode::address).collect();
        self.watch_quiet("alone", &nodes)?;
        self.watch("beside five SETs of 3 MiB", &nodes, |cluster| {
            let (count, bytes) = LARGE_VALUES;
            (0..count).map(|_| write(&cluster.nodes[0], (1, bytes))).sum()
        })?;
        self.time_writes("one SET of 4 MiB", (1, MAX_VALUE_BYTES))
    }

    pub(super) fn pipeline(&mut self) -> Result<()> {
        start_all(self.cluster)?;
        self.time_writes("600 SETs of 100 kB", PIPELINE)
    }

    pub(super) fn burst(&mut self) -> Result<()> {
        start_all(self.cluster)?;
        self.time_writes("2,000 small SETs", BURST)
    }

    /// The first region without a replica, if there is one, then gets one in the victim's absence.
    pub(super) fn refill(&mut self, victim: NodeId) -> Result<()> {
        let (name, place) = (self.name(victim), self.place(victim));
        let is_gateway = |node: &LocalNode| node.config.member().is_gateway();
        let newcomer = self.cluster.nodes.iter().position(is_gateway);
        let stays = |(at, node): &(usize, &LocalNode)| *at != place && !is_gateway(node);
        let staying = self.cluster.nodes.iter().enumerate().filter(stays);
        let (places, donors): (Vec<_>, Vec<_>) = staying.map(|(at, it)| (at, it.address())).unzip();
        let donor = places[0];

        start_all(self.cluster)?;
        self.cluster.nodes.iter_mut().filter(|node| is_gateway(node)).for_each(LocalNode::kill);
        self.progress.doing(format_args!("writing {} keys", self.settings.keys));
        let data = (self.settings.keys as usize, FILLING_BYTES);
        ensure!(write(&self.cluster.nodes[donor], data)? == 0, "not all keys could be written");
        await_equal_digests(self.cluster)?;

        wipe(&mut self.cluster.nodes[place])?;
        self.watch_quiet(&format!("{name} down"), &donors)?;
        self.watch(&format!("{name} refilled"), &donors, |cluster| {
            cluster.nodes[place].start()?;
            await_filled(cluster)
        })?;

        let Some(newcomer) = newcomer else { return Ok(()) };
        self.cluster.nodes[place].kill();
        self.watch_quiet(&format!("{name} down again"), &donors)?;
        let name = make_replica(&mut self.cluster.nodes[newcomer], newcomer);
        self.watch(&format!("{name} added"), &donors, |cluster| {
            cluster.nodes[newcomer].start()?;
            let add =
                || control::change(&mut cluster.nodes[donor].connect()?, &["MEMBER", "ADD", &name]);
            interrupt::retry(SETTLING, || Ok(add()?))?;
            await_filled(cluster)
        })?;
        self.watch_quiet("afterwards", &donors)
    }

    fn watch_quiet(&mut self, subject: &str, nodes: &[SocketAddr]) -> Result<()> {
        Bystanders::during(nodes, self.settings.rate_per_s, || interrupt::sleep(SETTLING))?;
        let phase = self.settings.phase;
        self.watch(subject, nodes, |_| interrupt::sleep(phase).map(|()| 0))
    }

    /// Records small writes at `nodes` during `event`, which says how many of its own requests failed.
    pub(super) fn watch(
        &mut self,
        subject: &str,
        nodes: &[SocketAddr],
        event: impl FnOnce(&mut LocalCluster) -> Result<usize>,
    ) -> Result<()> {
        self.progress.doing(format_args!("timing small writes: {subject}"));
        let timed = || {
            let started = Instant::now();
            event(self.cluster).map(|errors| (errors, started.elapsed()))
        };
        let ((errors, time), small) = Bystanders::during(nodes, self.settings.rate_per_s, timed)?;
        let figures = [
            ("time_s", Some(time.as_secs_f64())),
            ("errors", Some((errors + small.errors) as f64)),
            ("worst_median_ms", small.median_ms()),
            ("p99_ms", small.p99_ms()),
        ];
        self.record(subject, figures);
        Ok(())
    }

    /// Records one pipeline at the first node, after a quiet phase.
    fn time_writes(&mut self, subject: &str, (count, bytes): (usize, usize)) -> Result<()> {
        self.progress.doing(format_args!("timing {subject}"));
        interrupt::sleep(self.settings.phase)?;
        let (before, started) = (Totals::of(self.cluster)?, Instant::now());
        let errors = write(&self.cluster.nodes[0], (count, bytes))?;
        let time_s = started.elapsed().as_secs_f64();
        await_equal_digests(self.cluster)?;
        let after = Totals::of(self.cluster)?;
        let figures = [
            ("time_s", Some(time_s)),
            ("errors", Some(errors as f64)),
            ("values_mb_per_s", Some((count * bytes) as f64 / 1e6 / time_s)),
            ("sent_mib", Some((after.sent_bytes - before.sent_bytes) as f64 / f64::from(1 << 20))),
            ("fallback_commits", Some((after.fallback_commits - before.fallback_commits) as f64)),
            ("suspicions", Some((after.suspicions - before.suspicions) as f64)),
        ];
        self.record(subject, figures);
        Ok(())
    }
}

/// Of all the nodes, since they started.
struct Totals {
    sent_bytes: u64,
    fallback_commits: u64,
    suspicions: usize,
}

impl Totals {
    fn of(cluster: &LocalCluster) -> Result<Self> {
        let reports = cluster.nodes.iter().map(LocalNode::status).collect::<Result<Vec<_>, _>>()?;
        let sum = |count: fn(&Report) -> u64| reports.iter().map(count).sum();
        let logs = cluster.nodes.iter().map(|node| fs::read_to_string(node.log_path()));
        let log = logs.collect::<Result<String, _>>()?;
        Ok(Self {
            sent_bytes: sum(|report| report.work.bytes_sent),
            fallback_commits: sum(|report| report.fallback_commits),
            suspicions: log.matches("suspected").count() - log.matches("longer suspected").count(),
        })
    }
}

/// Sets `count` keys in one pipeline, with no time limit of its own. Returns how many failed.
fn write(node: &LocalNode, (count, bytes): (usize, usize)) -> Result<usize> {
    let (mut client, value) = (node.connect()?, "v".repeat(bytes));
    (0..count).for_each(|key| client.send(&["SET", &format!("{bytes}-{key}"), &value]));
    let replies = iter::repeat_with(|| client.receive()).take(count);
    replies.map(|reply| Ok(usize::from(matches!(reply?, Value::Error(_))))).sum()
}

fn await_filled(cluster: &mut LocalCluster) -> Result<usize> {
    await_within(FILLING_PATIENCE, cluster, |cluster| Ok(cluster.unready()?)).map(|()| 0)
}

/// Turns a stopped gateway into a replica that can be added. Returns its name.
fn make_replica(node: &mut LocalNode, place: usize) -> String {
    let config = &mut node.config;
    let (id, name) = (config.replicas().count() as u8, format!("{}-new", config.name));
    config.listen.peers = Some(Packets::peer_address(place).into());
    config.nodes.retain(|member| !member.is_gateway());
    config.nodes.push(Member {
        id,
        name: name.clone(),
        addr: config.listen.peers.clone(),
        round: 0,
    });
    (config.name, config.plan.one_way_ms) = (name.clone(), None);
    config.data.set_file_name(&name);
    name
}
