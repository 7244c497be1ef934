//! The rules of a config that its types do not express.

use std::collections::BTreeSet;

use kcensus_solver::MAX_REPLICAS;

use super::{Config, Emulation, FIRST_GATEWAY, MAX_NODES, Member};

const MAX_NAME_BYTES: usize = 63;

macro_rules! ensure {
    ($condition:expr, $($problem:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($problem)*));
        }
    };
}

impl Config {
    pub fn check(&self) -> Result<(), String> {
        check_name("cluster", &self.cluster)?;
        self.check_nodes()?;
        self.check_limits()?;
        self.check_plan()?;
        ensure!(!self.data.as_os_str().is_empty(), "`data` must name a directory");
        ensure!(
            self.member().is_gateway() || self.listen.peers.is_some(),
            "a replica needs `peers` under [listen]"
        );
        if self.tls.is_some() {
            check_label(&self.cluster)?;
            self.nodes.iter().try_for_each(|node| check_label(&node.name))?;
        }
        self.emulation.as_ref().map_or(Ok(()), Emulation::check)
    }

    fn check_nodes(&self) -> Result<(), String> {
        let (mut ids, mut names) = (BTreeSet::new(), BTreeSet::new());
        let mut addresses = BTreeSet::new();
        for node @ Member { id, name, addr, .. } in &self.nodes {
            check_name("node", name)?;
            ensure!(
                usize::from(*id) < if node.is_gateway() { MAX_NODES } else { MAX_REPLICAS },
                "{name} has id {id}: replicas' ids are below {MAX_REPLICAS}, \
                 and gateways' are {FIRST_GATEWAY} to {}",
                MAX_NODES - 1
            );
            ensure!(ids.insert(id), "two nodes have id {id}");
            ensure!(names.insert(name), "two nodes are named {name}");
            ensure!(node.is_gateway() || addr.is_some(), "replica {name} has no `addr`");
            if let Some(addr) = addr {
                ensure!(addresses.insert(addr.to_string()), "two nodes have the address {addr}");
            }
        }
        ensure!(names.contains(&self.name), "`name` is {:?}, but no [[nodes]] entry is", self.name);
        let (replicas, f) = (self.replicas().count(), self.tolerated());
        ensure!(replicas > 0, "[[nodes]] lists no replica");
        ensure!(
            replicas > f.saturating_mul(2),
            "f = {f} needs at least 2f+1 replicas, and [[nodes]] lists {replicas}"
        );
        Ok(())
    }

    fn check_limits(&self) -> Result<(), String> {
        let limits = &self.limits;
        for (key, value) in [
            ("connections", limits.connections),
            ("pipeline_requests", limits.pipeline_requests),
            ("reply_buffer_bytes", limits.reply_buffer_bytes),
        ] {
            ensure!(value != Some(0), "`{key}` must be at least 1");
        }
        ensure!(
            limits.memory_bytes != Some(0),
            "`memory_bytes` is 0; leave it out for the default"
        );
        ensure!(
            limits.request_timeout_ms.is_none_or(|ms| (1..=3_600_000).contains(&ms)),
            "`request_timeout_ms` must be from 1 to 3600000"
        );
        Ok(())
    }

    fn check_plan(&self) -> Result<(), String> {
        self.objective().map_err(|error| error.to_string())?;
        for name in &self.down {
            ensure!(self.protocol.is_some(), "`down` is only for a baseline `protocol`");
            ensure!(self.replicas().any(|node| node.name == *name), "{name} is no replica");
        }
        let Some(rows) = &self.plan.one_way_ms else { return Ok(()) };
        let nodes = self.nodes.len();
        ensure!(
            rows.len() == nodes && rows.iter().all(|row| row.len() == nodes),
            "`one_way_ms` needs {nodes} rows of {nodes} numbers, in the order of [[nodes]]"
        );
        // `inf` stands for no link.
        let mut latencies = rows.iter().flatten().filter(|ms| **ms != f64::INFINITY);
        latencies.try_for_each(|ms| Emulation::check_delay(*ms))
    }
}

impl Emulation {
    fn check(&self) -> Result<(), String> {
        ensure!((0.0..=1.0).contains(&self.jitter), "`jitter` is a share, from 0 to 1");
        let mut delays = self.delay_ms.values().filter(|ms| **ms != f64::INFINITY);
        delays.try_for_each(|ms| Self::check_delay(*ms))
    }

    pub(crate) fn check_delay(ms: f64) -> Result<(), String> {
        ensure!((0.0..=60_000.0).contains(&ms), "a latency of {ms} ms is not from 0 to 60000");
        Ok(())
    }
}

/// Names end up in file names and logs.
pub(crate) fn check_name(kind: &str, name: &str) -> Result<(), String> {
    ensure!(
        (1..=MAX_NAME_BYTES).contains(&name.len())
            && !name.starts_with('.')
            && !name.contains(|c: char| c == '/' || c.is_control()),
        "the {kind} name {name:?} must be 1 to {MAX_NAME_BYTES} bytes, with no slash or leading dot"
    );
    Ok(())
}

/// Certificates hold names as DNS labels, which ignore case.
fn check_label(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    ensure!(
        name.chars().all(allowed) && !name.starts_with('-') && !name.ends_with('-'),
        "with TLS, the name {name:?} may hold only a-z, 0-9 and inner hyphens"
    );
    Ok(())
}
