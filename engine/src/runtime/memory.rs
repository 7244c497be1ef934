//! How much memory the process may use, and the limits that follow from that.

use std::{fmt, io};

use rustix::process::{Resource, getrlimit};
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};
use tracing::warn;

use super::config::{Config, Limits, Member};
use super::usage;

/// With half of this, a few clients that write values of several MiB can use it all up.
const LEAST_BYTES: u64 = 256 << 20;
/// However many replicas share a host.
const LEAST_DATA_BYTES: u64 = 8 << 20;
/// The program, and the buffers that it keeps once requests of the largest size have passed.
const FIXED_BYTES: u64 = 96 << 20;
/// The data's weight may be one part in this many of what is left. A weighed byte takes up to three
/// of real memory, in hashes of short fields, and the buffers need the rest.
const DATA_SHARE: u64 = 4;
/// A replay looks at the process's size after this much of the log.
const REPLAY_STEP_BYTES: usize = 1 << 20;
/// It gives up when less than this is left, which the node would need to run.
const REPLAY_RESERVE_BYTES: u64 = 24 << 20;

/// What memory is needed for, besides the data.
#[derive(Clone, Copy)]
pub enum Purpose {
    ClientBuffers,
    /// Long replies that are being made, which may take twice this.
    Replies,
    OneClient,
    Retention,
    /// Decisions that wait for a copy of the state.
    Waiting,
    /// A write in flight has a copy in the log's buffers, and in the queue of each link.
    InFlight,
    /// A link to a slow peer may queue three times this.
    Link,
}

impl Limits {
    /// A default size, lowered to the purpose's share of the memory.
    pub(super) fn fit(&self, purpose: Purpose, default_bytes: usize) -> usize {
        let parts = match purpose {
            Purpose::ClientBuffers | Purpose::Waiting => 8,
            Purpose::Replies | Purpose::OneClient | Purpose::Retention => 16,
            Purpose::InFlight | Purpose::Link => 64,
        };
        self.process_bytes.map_or(default_bytes, |all| default_bytes.min((all / parts) as usize))
    }
}

/// The most memory that the process can have.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    /// Of real memory, which other processes may share.
    resident: Bound,
    /// Of addresses, for this process alone.
    addresses: Option<Bound>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Bound {
    bytes: u64,
    source: &'static str,
}

/// Fails if a node cannot run in what the process may use. Comes before any thread starts.
pub fn prepare_memory() -> io::Result<()> {
    let allowance = Allowance::find()?;
    if allowance.addresses.is_some() {
        share_one_arena();
    }
    match allowance.tightest() {
        bound if bound.bytes < LEAST_BYTES => {
            Err(lack(format!("a node needs at least {} MiB, and {bound}", LEAST_BYTES >> 20)))
        }
        _ => Ok(()),
    }
}

impl Allowance {
    pub fn find() -> io::Result<Self> {
        let (mut system, me) =
            (System::new().map_err(io::Error::other)?, Pid::from_u32(std::process::id()));
        system.refresh_memory();
        let nothing = ProcessRefreshKind::nothing().without_tasks();
        system.refresh_processes_specifics(ProcessesToUpdate::Some(&[me]), false, nothing);
        // Without /proc, the total reads as zero.
        let bytes = Some(system.total_memory()).filter(|bytes| *bytes > 0).unwrap_or(u64::MAX);
        let machine = Bound { bytes, source: "the machine" };
        let cgroup = system.process(me).and_then(|process| process.cgroup_limits());
        let cgroup = cgroup.map(|it| Bound { bytes: it.total_memory, source: "its cgroup" });
        let rlimit =
            |(resource, source)| Some(Bound { bytes: getrlimit(resource).current?, source });
        let rlimits = [(Resource::As, "`ulimit -v`"), (Resource::Data, "`ulimit -d`")];
        Ok(Self {
            resident: cgroup.filter(|it| it.bytes < machine.bytes).unwrap_or(machine),
            addresses: rlimits.into_iter().filter_map(rlimit).min(),
        })
    }

    /// Gives the limits that `config` leaves out values that fit.
    pub fn fit(&self, config: &Config) -> Config {
        let (mut config, bound) = (config.clone(), self.tightest());
        let data_bytes = self.data_bytes(&config);
        let limits = &mut config.limits;
        limits.process_bytes = Some(bound.bytes);
        match (limits.memory_bytes, data_bytes) {
            (None, _) => limits.memory_bytes = data_bytes,
            (Some(memory_bytes), Some(_)) if memory_bytes > bound.bytes / 2 => {
                warn!(memory_bytes, "`memory_bytes` may not fit, since {bound}");
            }
            _ => {}
        }
        config
    }

    /// To be told the size of each group that is about to be replayed. It fails with a reason,
    /// shortly before the kernel would end the process without one.
    pub fn replay_guard(self) -> impl FnMut(usize) -> io::Result<()> {
        let mut unchecked_bytes = 0;
        move |group_bytes| {
            unchecked_bytes += group_bytes;
            if unchecked_bytes < REPLAY_STEP_BYTES {
                return Ok(());
            }
            unchecked_bytes = 0;
            let (size, needed) = (usage::size(), group_bytes as u64 + REPLAY_RESERVE_BYTES);
            let used = [(Some(self.resident), size.resident), (self.addresses, size.addresses)];
            let mut tight = used.into_iter().filter_map(|(bound, used_bytes)| {
                bound.filter(|bound| used_bytes + needed > bound.bytes)
            });
            let Some(bound) = tight.next() else { return Ok(()) };
            Err(lack(format!(
                "the log holds more data than fits, since {bound}. The log is unharmed"
            )))
        }
    }

    /// A gateway holds no data. The replicas of one host share its memory.
    fn data_bytes(&self, config: &Config) -> Option<u64> {
        let host = |node: &Member| node.addr.as_ref().map(|address| address.host.clone());
        let me = Some(config.member()).filter(|me| !me.is_gateway())?;
        let neighbours = config.replicas().filter(|replica| host(replica) == host(me)).count();
        let own_bytes = self.tightest().bytes.min(self.resident.bytes / neighbours as u64);
        Some((own_bytes.saturating_sub(FIXED_BYTES) / DATA_SHARE).max(LEAST_DATA_BYTES))
    }

    fn tightest(&self) -> Bound {
        self.addresses.map_or(self.resident, |addresses| addresses.min(self.resident))
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} allows the process {} MiB", self.source, self.bytes >> 20)
    }
}

fn lack(problem: String) -> io::Error {
    io::Error::new(io::ErrorKind::OutOfMemory, format!("not enough memory: {problem}"))
}

/// glibc would set aside 64 MiB of addresses for each side thread, which hardly allocates.
fn share_one_arena() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the allocator takes the setting under its lock, and it changes no block in use.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn fitted(resident: u64, addresses: Option<u64>, hosts: [&str; 3], me: &str) -> Option<u64> {
        let bound = |bytes| Bound { bytes, source: "a test" };
        let node = |(id, host)| {
            let addr = format!("{host}:{}", id + 1).parse().ok();
            Member { id, name: format!("n{id}"), addr, round: 0 }
        };
        let nodes = [0, 1, 2].into_iter().zip(hosts).chain([(64, "g")]).map(node).collect();
        let allowance = Allowance { resident: bound(resident), addresses: addresses.map(bound) };
        allowance.fit(&Config::new("c", me, 0, nodes)).limits.memory_bytes
    }

    #[test]
    fn the_default_follows_the_tightest_bound_and_is_shared_on_one_host() {
        let (apart, together) = (["a", "b", "c"], ["a", "a", "a"]);
        let quarter = |gib| Some((gib * GIB - FIXED_BYTES) / 4);
        assert_eq!(fitted(12 * GIB, None, apart, "n1"), quarter(12));
        assert_eq!(fitted(12 * GIB, Some(8 * GIB), apart, "n1"), quarter(8));
        assert_eq!(fitted(12 * GIB, Some(8 * GIB), together, "n1"), quarter(4));
        assert_eq!(fitted(12 * GIB, Some(2 * GIB), together, "n1"), quarter(2));
        assert_eq!(fitted(GIB / 4, None, together, "n1"), Some(8 << 20));
        assert_eq!(fitted(12 * GIB, None, apart, "n64"), None);
    }
}
