//! The engine inside another program.

mod inbox;
mod port;
mod reply;

use std::error::Error as StdError;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, io};

use crossbeam_channel::{Sender, TrySendError, bounded};

use super::config::Config;
use super::event_loop::{EventLoop, Remote};
use super::local::{Layout, lock_directory};
use super::{data, start};
use crate::protocol::{Access, MAX_COMMAND_BYTES, MAX_SHARDS};
use crate::{ShardId, StateMachine, threads};
use inbox::{Flags, Inbox, Shards, Submission};
use port::WithPort;
pub use reply::{Reply, RequestError};

/// The most requests that wait for the loop to take them.
const MAX_WAITING: usize = 1 << 16;
const FORMING_PATIENCE: Duration = Duration::from_secs(60);

/// One replica of a [`StateMachine`], which runs on a thread of its own until it is dropped.
///
/// Threads may share it. Its requests on one shard take effect in the order in which they are made.
///
/// ```
/// use kcensus_engine::{BadShard, Node, Read, ShardId, StateMachine};
///
/// /// Each shard is a journal that commands append to.
/// struct Journals;
///
/// impl StateMachine for Journals {
///     type Shard = Vec<u8>;
///
///     fn apply(&mut self, journal: &mut Vec<u8>, command: &[u8], reply: &mut Vec<u8>) {
///         // A query is empty, so it does no harm when it comes this way.
///         journal.extend(command);
///         reply.extend(&*journal);
///     }
///     fn read(&self, journal: &Vec<u8>, _query: &[u8], reply: &mut Vec<u8>) -> Read {
///         reply.extend(journal);
///         Read::Done
///     }
///     fn save(&self, journal: &Vec<u8>, out: &mut Vec<u8>) {
///         out.extend(journal);
///     }
///     fn load(&mut self, journal: &mut Vec<u8>, saved: &[u8]) -> Result<(), BadShard> {
///         *journal = saved.to_vec();
///         Ok(())
///     }
/// }
///
/// let directory = tempfile::tempdir()?;
/// let nodes = Node::local_cluster(directory.path(), 3, || Journals)?;
/// nodes[0].write(ShardId::new(7), "hello").wait()?;
/// assert_eq!(nodes[2].read(ShardId::new(7), "").wait()?, b"hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Node {
    config: Config,
    submissions: Sender<Submission>,
    flags: Arc<Flags>,
    remote: Remote,
    thread: Option<JoinHandle<io::Result<()>>>,
}

/// Why a node did not start, or stopped. Its text is for the operator.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct NodeError(Box<dyn StdError + Send + Sync>);

impl Node {
    /// Starts the node that a config file describes, as `kcensus init` writes them. It returns once
    /// `machine`, which must be in its initial state, has caught up with the node's own log.
    pub fn start<M>(config: impl AsRef<Path>, machine: M) -> Result<Self, NodeError>
    where
        M: StateMachine + Send + 'static,
    {
        let config = Config::load(config.as_ref()).map_err(NodeError::new)?;
        Self::spawn(config, machine).map_err(NodeError::new)
    }

    /// Starts a durable cluster inside this process, on free loopback ports, and waits until it
    /// serves. It is for tests and trials. Given the same directory again, it reopens the data.
    pub fn local_cluster<M>(
        directory: impl AsRef<Path>,
        replicas: usize,
        mut machine: impl FnMut() -> M,
    ) -> Result<Vec<Self>, NodeError>
    where
        M: StateMachine + Send + 'static,
    {
        let names: Vec<_> = (0..replicas.min(u8::MAX.into())).map(|id| format!("n{id}")).collect();
        let layout = Layout::new(directory.as_ref(), &names);
        let _lock = lock_directory(&layout.directory).map_err(NodeError::new)?;
        let (configs, _ports) = layout.establish().map_err(NodeError::new)?;
        let spawn = |config| Self::spawn(Config { core: None, ..config }, machine());
        let nodes: io::Result<Vec<_>> = configs.into_iter().map(spawn).collect();
        let (nodes, started) = (nodes.map_err(NodeError::new)?, Instant::now());
        while !nodes.iter().all(Self::is_ready) {
            if started.elapsed() > FORMING_PATIENCE {
                return Err(NodeError::new("the cluster did not form"));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(nodes)
    }

    /// Runs [`StateMachine::apply`] on every replica, at most once, and gives this one's reply.
    pub fn write(&self, shard: ShardId, command: impl Into<Vec<u8>>) -> Reply {
        self.submit(Access::Write, &[shard], command.into())
    }

    /// Runs [`StateMachine::read`] on a state that has every write that finished, at any node,
    /// before this call.
    pub fn read(&self, shard: ShardId, query: impl Into<Vec<u8>>) -> Reply {
        self.submit(Access::Read, &[shard], query.into())
    }

    /// Runs [`StateMachine::apply_across`] on every replica, as one step and at most once, and gives
    /// this one's reply. The shards may come in any order, and more than once. If they are all the same,
    /// this is [`Self::write`].
    pub fn write_across(&self, shards: &[ShardId], command: impl Into<Vec<u8>>) -> Reply {
        self.submit(Access::Write, shards, command.into())
    }

    /// Runs [`StateMachine::read_across`] on the shards as they all are at one instant between this
    /// call and its reply. If they are all the same, this is [`Self::read`].
    pub fn read_across(&self, shards: &[ShardId], query: impl Into<Vec<u8>>) -> Reply {
        self.submit(Access::Read, shards, query.into())
    }

    /// Whether the node was lately in touch with a quorum, and so is likely to serve.
    pub fn is_ready(&self) -> bool {
        self.flags.ready.load(Ordering::Relaxed)
    }

    /// Reads the certificates and passwords again, as `kcensus serve` does on SIGHUP. If a file is bad, the
    /// old ones all stay.
    pub fn reload(&self) -> Result<(), NodeError> {
        self.remote.reload(&self.config).map_err(NodeError::new)
    }

    /// Lets the requests under way finish, and stops. The error is what stopped the node earlier,
    /// such as a failed disk. Dropping a node does the same, without the error.
    pub fn stop(mut self) -> Result<(), NodeError> {
        self.join().map_err(NodeError::new)
    }

    fn spawn<M: StateMachine + Send + 'static>(mut config: Config, machine: M) -> io::Result<Self> {
        port::drop_unusable_port(&mut config);
        let files = (!config.member().is_gateway()).then(|| data::lock(&config)).transpose()?;
        let mut event_loop = EventLoop::bind(&config)?;
        let (remote, flags) = (event_loop.remote.clone(), Arc::<Flags>::default());
        let (submissions, waiting) = bounded(MAX_WAITING);
        let (inbox, (recovered, recovery)) = (Inbox::new(waiting, flags.clone()), bounded(1));
        let (mut service, kept) = (WithPort::bind(inbox, &config, &event_loop.io), config.clone());
        let thread = threads::spawn("kcensus", move || {
            // The other end waits for just this.
            let announce = || recovered.send(()).unwrap_or(());
            if let Some(files) = &files {
                let replica = start::recover(
                    &config,
                    files.clone(),
                    machine,
                    |_| Ok(()),
                    &mut event_loop,
                    &mut service,
                )?;
                announce();
                event_loop.run(replica, service)
            } else {
                let gateway = start::gateway(&config, machine)?;
                announce();
                event_loop.run(gateway, service)
            }
        })?;
        let mut node = Self { config: kept, submissions, flags, remote, thread: Some(thread) };
        recovery.recv().or_else(|_| node.join()).map(|()| node)
    }

    fn submit(&self, access: Access, shards: &[ShardId], bytes: Vec<u8>) -> Reply {
        let (promise, reply) = reply::pair();
        let mut shards = Shards::from_slice(shards);
        shards.sort_unstable();
        shards.dedup();
        if shards.is_empty() {
            promise.keep(Err(RequestError::NoShard));
            return reply;
        }
        if bytes.len() > MAX_COMMAND_BYTES || shards.len() > MAX_SHARDS {
            promise.keep(Err(RequestError::TooLarge));
            return reply;
        }
        match self.submissions.try_send(Submission { access, shards, bytes, promise }) {
            Ok(()) if self.flags.woken.swap(true, Ordering::AcqRel) => {}
            Ok(()) => self.remote.wake(),
            Err(TrySendError::Full(refused) | TrySendError::Disconnected(refused)) => {
                refused.promise.keep(Err(RequestError::NotApplied));
            }
        }
        reply
    }

    fn join(&mut self) -> io::Result<()> {
        self.remote.stop();
        let outcome = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        outcome.unwrap_or_else(|_| Err(io::Error::other("the node's thread panicked")))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Err(error) = self.join() {
            tracing::error!(%error, "the node had failed");
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("ready", &self.is_ready()).finish_non_exhaustive()
    }
}

impl NodeError {
    fn new(cause: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Self(cause.into())
    }
}
