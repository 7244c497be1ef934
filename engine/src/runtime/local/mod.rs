//! A cluster of `kcensus serve` processes on loopback, for trials, benchmarks and fault tests.

mod layout;
mod packets;
mod ports;
mod process;

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use super::config::{ClientTls, Tls};
use super::{init, tls};
pub use layout::Layout;
use packets::PacketNetwork;
pub use packets::Packets;
pub use ports::FreePort;
pub use process::LocalNode;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The nodes die when this is dropped, or when this process does.
pub struct LocalCluster {
    /// In the order of the layout's regions.
    pub nodes: Vec<LocalNode>,
    layout: Layout,
    _network: Option<PacketNetwork>,
    _ports: Vec<FreePort>,
    _directory_lock: File,
}

impl LocalCluster {
    /// Prepares, starts, and waits until every node serves.
    pub fn launch(binary: &Path, layout: Layout, patience: Duration) -> io::Result<Self> {
        let mut cluster = Self::prepare(binary, layout)?;
        cluster.start()?;
        cluster.wait_until_ready(patience)?;
        Ok(cluster)
    }

    /// Makes or reopens the data directories. Each node's `config` may be edited until it starts.
    pub fn prepare(binary: &Path, mut layout: Layout) -> io::Result<Self> {
        layout.directory = std::path::absolute(&layout.directory)?;
        let lock = lock_directory(&layout.directory)?;
        let network = layout.start_network()?;
        let (mut configs, ports) = layout.establish()?;
        for (node, config) in configs.iter_mut().enumerate() {
            if let Some(network) = &network {
                config.emulation.get_or_insert_default().namespace = Some(network.namespace(node));
                // Its peer address is not on loopback, but only the other nodes can reach it.
                config.insecure = true;
            }
        }
        let node = |config| LocalNode::new(binary, &layout.directory, config);
        let nodes = configs.into_iter().map(node).collect();
        Ok(Self { nodes, layout, _network: network, _ports: ports, _directory_lock: lock })
    }

    /// Turns on TLS between the nodes, and if so asked on their client ports, before they start.
    pub fn encrypt(&mut self, clients_too: bool) -> io::Result<()> {
        init::certify(&self.layout.directory, self.nodes.iter_mut().map(|node| &mut node.config))?;
        for node in self.nodes.iter_mut().filter(|_| clients_too) {
            let Some(Tls { ca, certificate, key }) = node.config.tls.clone() else { continue };
            node.config.clients.tls = Some(ClientTls { certificate, key });
            node.login.tls = Some(tls::trusting(&ca).map_err(io::Error::other)?);
        }
        Ok(())
    }

    /// Starts every node that is not running.
    pub fn start(&mut self) -> io::Result<()> {
        self.nodes.iter_mut().filter(|node| node.pid().is_none()).try_for_each(LocalNode::start)
    }

    /// Waits until every running node serves.
    pub fn wait_until_ready(&mut self, patience: Duration) -> io::Result<()> {
        let deadline = Instant::now() + patience;
        while let Some(reason) = self.unready()? {
            if Instant::now() > deadline {
                return Err(io::Error::new(io::ErrorKind::TimedOut, reason));
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Why some running node does not serve yet. It is an error if one has exited by itself.
    pub fn unready(&mut self) -> io::Result<Option<String>> {
        if let Some(obituary) = self.nodes.iter_mut().find_map(LocalNode::reap) {
            return Err(io::Error::other(obituary));
        }
        let mut running = self.nodes.iter().filter(|node| node.pid().is_some());
        Ok(running.find_map(|node| {
            Some(format!("{} is not ready: {}", node.config.name, node.unready()?))
        }))
    }

    /// Writes `cluster.json`, whole or not at all, for the scripts that wait for it.
    pub fn write_manifest(&self) -> io::Result<()> {
        let entry = |node: &LocalNode| {
            json!({
                "name": node.config.name,
                "addr": node.address(),
                "pid": node.pid(),
                "config": node.config_path().to_string_lossy(),
                "data": node.config.data.to_string_lossy(),
                "http": node.config.listen.http,
            })
        };
        let manifest = json!({ "nodes": self.nodes.iter().map(entry).collect::<Vec<_>>() });
        let draft = self.layout.directory.join(".cluster.json");
        fs::write(&draft, format!("{manifest:#}\n"))?;
        fs::rename(draft, self.layout.manifest_path())
    }

    /// Lets every node drain and exit.
    pub fn stop(&mut self) {
        self.nodes.iter().for_each(|node| node.signal(Signal::TERM));
        for node in &mut self.nodes {
            node.stop();
        }
    }
}

pub(super) fn lock_directory(directory: &Path) -> io::Result<File> {
    let failure = |problem: String| io::Error::other(format!("{}: {problem}", directory.display()));
    let opened = fs::create_dir_all(directory).and_then(|()| File::open(directory));
    let lock = opened.map_err(|error| failure(error.to_string()))?;
    lock.try_lock().map_err(|_| failure("another cluster is running here".into()))?;
    Ok(lock)
}
