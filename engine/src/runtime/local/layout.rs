//! What a local cluster is made of, and the configs and directories that follow from it.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use kcensus_solver::Deployment;
use serde::{Deserialize, Serialize};

use super::packets::PacketNetwork;
use super::{FreePort, Packets};
use crate::runtime::config::{
    Address, Config, Emulation, FIRST_GATEWAY, Listen, MAX_NODES, Member, Planning,
};
use crate::runtime::data::mark_founder;
use crate::runtime::init::{draw_cluster_id, draw_shard_seed};
use crate::runtime::planning;

/// Region i has the ports P + i, P + 200 + i and P + 400 + i: for clients, peers and HTTP.
const PORT_STRIDE: usize = 200;
/// Names the durable cluster whose data a directory holds.
const CHARTER: &str = ".durable.json";

#[derive(Clone, Debug, Default)]
pub struct Layout {
    pub directory: PathBuf,
    pub regions: Vec<String>,
    /// The regions that host no replica.
    pub gateways: Vec<String>,
    /// A row from each region to each; infinite where there is no link.
    pub one_way_ms: Option<Vec<Vec<f64>>>,
    /// Whether links are delayed by those latencies.
    pub delayed: bool,
    /// With this, IP packets are delayed instead of frames.
    pub packets: Option<Packets>,
    pub f: Option<usize>,
    /// The first region's client port. Without it, any free ports are taken.
    pub port: Option<u16>,
    pub memory: bool,
}

#[derive(Serialize, Deserialize)]
struct Charter {
    cluster: String,
    shard_seed: u64,
    replicas: Vec<String>,
    f: usize,
}

impl Layout {
    /// A durable cluster of replicas with these names, on free ports, with no latency table.
    pub fn new(directory: impl Into<PathBuf>, regions: &[impl AsRef<str>]) -> Self {
        let regions = regions.iter().map(|name| name.as_ref().to_owned()).collect();
        Self { directory: directory.into(), regions, ..Self::default() }
    }

    /// A durable cluster that acts out a deployment, on free ports, with the default f.
    pub fn of(directory: impl Into<PathBuf>, deployment: &Deployment) -> Self {
        let Deployment { network, order, .. } = deployment;
        let regions: Vec<_> = order.iter().map(|node| deployment.name(*node)).collect();
        Self {
            gateways: deployment.names()[network.replicas..].to_vec(),
            one_way_ms: Some(planning::one_way_ms(&network.latencies, order)),
            delayed: true,
            ..Self::new(directory, &regions)
        }
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.directory.join("cluster.json")
    }

    pub(super) fn start_network(&self) -> io::Result<Option<PacketNetwork>> {
        self.check_size()?;
        let delay = |from: usize, to: usize| {
            let rows = self.one_way_ms.as_ref().filter(|_| self.delayed);
            Duration::try_from_secs_f64(rows.map_or(0.0, |rows| rows[from][to]) / 1e3).ok()
        };
        let start = |packets| PacketNetwork::start(packets, self.regions.len(), delay);
        self.packets.map(start).transpose()
    }

    /// Founds a cluster in the directory, or finds the durable one that is there.
    pub(crate) fn establish(&self) -> io::Result<(Vec<Config>, Vec<FreePort>)> {
        let (listens, ports) = self.choose_ports()?;
        let mut configs = self.configs(listens)?;
        ignore_absence(fs::remove_file(self.manifest_path()))?;
        let path = self.directory.join(CHARTER);
        let existing = ignore_absence(fs::read(&path))?.map(|text| serde_json::from_slice(&text));
        let damaged = |error| io::Error::other(format!("{}: {error}", path.display()));
        match existing.transpose().map_err(damaged)? {
            Some(charter) if !self.memory => self.reopen(&charter, &mut configs)?,
            existing => {
                for config in &mut configs {
                    // A durable cluster's data is left as it is.
                    let suffix = if existing.is_some() { ".memory" } else { "" };
                    config.data = self.directory.join(format!("{}{suffix}", config.name));
                    mark_founder(config)?;
                }
                if !self.memory {
                    fs::write(&path, serde_json::to_vec(&Charter::of(&configs[0]))?)?;
                    fs::File::open(&path)?.sync_all()?;
                }
            }
        }
        Ok((configs, ports))
    }

    fn reopen(&self, charter: &Charter, configs: &mut [Config]) -> io::Result<()> {
        let wanted = Charter::of(&configs[0]);
        if (&charter.replicas, charter.f) != (&wanted.replicas, wanted.f) {
            return Err(io::Error::other(format!(
                "{} holds the data of another cluster (replicas {}; f = {}): choose another directory",
                self.directory.display(),
                charter.replicas.join(", "),
                charter.f,
            )));
        }
        for config in configs {
            (config.cluster, config.shard_seed) = (charter.cluster.clone(), charter.shard_seed);
        }
        Ok(())
    }

    fn configs(&self, listens: Vec<Listen>) -> io::Result<Vec<Config>> {
        let (mut replica_ids, mut gateway_ids) = (0.., FIRST_GATEWAY..);
        let member = |(name, listen): (&String, &Listen)| {
            let is_gateway = self.gateways.contains(name);
            let id = if is_gateway { gateway_ids.next() } else { replica_ids.next() };
            Member {
                id: id.unwrap_or(u8::MAX),
                name: name.clone(),
                addr: listen.peers.clone(),
                round: 0,
            }
        };
        let nodes: Vec<_> = self.regions.iter().zip(&listens).map(member).collect();
        let template = Config::new(&draw_cluster_id("local"), "", draw_shard_seed(), nodes);
        // Pinning helps only while a core is left for the clients.
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let pins = thread::available_parallelism().is_ok_and(|n| n.get() > self.regions.len());
        let config = |(index, (name, listen)): (usize, (&String, Listen))| {
            let config = Config {
                name: name.clone(),
                data: self.directory.join(name),
                memory: self.memory,
                f: self.f,
                core: cores.iter().rev().nth(index).filter(|_| pins).map(|core| core.id),
                listen,
                plan: Planning { one_way_ms: self.one_way_ms.clone(), ..Planning::default() },
                emulation: self.emulation(index),
                ..template.clone()
            };
            config.check().map(|()| config).map_err(io::Error::other)
        };
        self.regions.iter().zip(listens).enumerate().map(config).collect()
    }

    fn emulation(&self, from: usize) -> Option<Emulation> {
        let delays_frames = self.delayed && self.packets.is_none();
        let row = self.one_way_ms.as_ref().filter(|_| delays_frames)?.get(from)?;
        let mut emulation = Emulation::default();
        emulation.delay_ms.extend(self.regions.iter().cloned().zip(row.iter().copied()));
        emulation.delay_ms.remove(&self.regions[from]);
        Some(emulation)
    }

    fn check_size(&self) -> io::Result<()> {
        if !(1..MAX_NODES).contains(&self.regions.len()) {
            return Err(io::Error::other(format!("a cluster has 1 to {} nodes", MAX_NODES - 1)));
        }
        Ok(())
    }

    fn choose_ports(&self) -> io::Result<(Vec<Listen>, Vec<FreePort>)> {
        self.check_size()?;
        let mut claimed = Vec::new();
        let mut choose = |offset| -> io::Result<Option<Address>> {
            Ok(Some(Address::from(match self.port {
                Some(first) => check_free(usize::from(first) + offset)?,
                None => claimed.push_mut(FreePort::claim()?).address(),
            })))
        };
        let listen = |(index, name)| {
            let clients = choose(index)?;
            let peers = match self.packets {
                _ if self.gateways.contains(name) => None,
                Some(_) => Some(Packets::peer_address(index).into()),
                None => choose(index + PORT_STRIDE)?,
            };
            Ok(Listen { clients, peers, http: choose(index + 2 * PORT_STRIDE)? })
        };
        let listens = self.regions.iter().enumerate().map(listen).collect::<io::Result<_>>()?;
        Ok((listens, claimed))
    }
}

impl Charter {
    fn of(config: &Config) -> Self {
        Self {
            cluster: config.cluster.clone(),
            shard_seed: config.shard_seed,
            replicas: config.replicas().map(|replica| replica.name.clone()).collect(),
            f: config.tolerated(),
        }
    }
}

/// Fails before anything is changed, rather than in one node after the others have started.
fn check_free(port: usize) -> io::Result<SocketAddr> {
    let unusable = |why: String| io::Error::other(format!("cannot use port {port}: {why}"));
    let port = u16::try_from(port).ok().filter(|port| *port != 0);
    let port = port.ok_or_else(|| unusable("ports are from 1 to 65535".into()))?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    listener.map_err(|error| unusable(error.to_string()))?.local_addr()
}

fn ignore_absence<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
