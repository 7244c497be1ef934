//! From a config to a running node.

use std::io;
use std::sync::Arc;

use tracing::info;

use super::config::Config;
use super::data::{identity, lock};
use super::event_loop::{EventLoop, Loading};
use super::heap::Heap;
use super::memory::{Allowance, Purpose};
use super::net;
use super::planning::first_table;
use super::redis::Redis;
use super::service::Service;
use super::signals::Signals;
use super::spool::SpoolFile;
use super::stand_in::StandIn;
use super::usage::raise_open_files_limit;
use crate::StateMachine;
use crate::consensus::{Gateway, Recovery, Replica, Settings};
use crate::protocol::{FrameError, MAX_COMMAND_BYTES, Protocol};
use crate::storage::{DataDirectory, Files, SEGMENT_BYTES, StorageError, Writer};
use crate::store::Store;

/// Serves Redis clients until SIGTERM or SIGINT, and then drains.
pub fn serve(config: &Config) -> io::Result<()> {
    let allowance = Allowance::find()?;
    let config = &allowance.fit(config);
    if config.member().is_gateway() {
        return serve_protocol(config, gateway(config, Store::default())?);
    }
    let signals = Signals::catch(config)?;
    let files = lock(config)?;
    let mut event_loop = bind_as_process(config)?;
    let mut redis = Redis::bind(config, raise_open_files_limit(), &event_loop.io)?;
    let has_room = allowance.replay_guard();
    let replica =
        recover(config, files.clone(), Store::default(), has_room, &mut event_loop, &mut redis)?;
    run_until_signal(config, signals, event_loop, replica, redis)
}

/// The same with another protocol, which keeps nothing on disk.
pub fn serve_protocol(config: &Config, protocol: impl Protocol<Machine = Store>) -> io::Result<()> {
    let signals = Signals::catch(config)?;
    let event_loop = bind_as_process(config)?;
    let redis = Redis::bind(config, raise_open_files_limit(), &event_loop.io)?;
    run_until_signal(config, signals, event_loop, protocol, redis)
}

/// For a node that has its process to itself.
fn bind_as_process(config: &Config) -> io::Result<EventLoop> {
    let heap = Heap::claim();
    let mut event_loop = EventLoop::bind(config)?;
    event_loop.heap = heap;
    Ok(event_loop)
}

fn run_until_signal(
    config: &Config,
    signals: Signals,
    event_loop: EventLoop,
    protocol: impl Protocol<Machine = Store>,
    redis: Redis,
) -> io::Result<()> {
    signals.watch(config.clone(), event_loop.remote.clone())?;
    info!(
        node = config.name,
        cluster = config.cluster,
        version = env!("CARGO_PKG_VERSION"),
        clients = config.listen.clients.clone().map(String::from),
        durable = !config.memory,
        memory_bytes = config.limits.memory_bytes,
        "started"
    );
    event_loop.run(protocol, redis)?;
    info!("stopped");
    Ok(())
}

/// Replays the log, if there is one, and hands it to the loop. `has_room` is told the size of each
/// group first, and may end the start. Meanwhile `service` tells its clients to wait.
pub(super) fn recover<M: StateMachine>(
    config: &Config,
    files: Files,
    machine: M,
    mut has_room: impl FnMut(usize) -> io::Result<()>,
    event_loop: &mut EventLoop,
    service: &mut impl Service<StandIn>,
) -> io::Result<Replica<M>> {
    let failed = |error: StorageError| io::Error::other(error);
    let directory = DataDirectory::open(files, &identity(config), SEGMENT_BYTES).map_err(failed)?;
    let settings = settings(config, directory.is_founder())?;
    let spool = Arc::new(SpoolFile::create(&config.data)?);
    let mut recovery = Recovery::new(Settings { spool: Some(spool), ..settings }, machine);
    if config.memory {
        directory.without_log().map_err(failed)?;
    } else {
        let (mut room, mut loading) = (Ok(()), Loading::start());
        let log = directory.recover(|records: &[u8]| {
            event_loop.heap.advise();
            room = has_room(records.len() + recovery.owed_bytes())
                .and_then(|()| loading.step(records.len(), event_loop, service));
            // Any error ends a replay, and leaves the log as it is.
            room.as_ref().map_err(|_| FrameError::Malformed("no memory"))?;
            recovery.replay(records)
        });
        let log = room.and(log.map_err(failed))?;
        event_loop.disk = Some(Writer::spawn(log, event_loop.remote.waker.clone())?);
    }
    Ok(recovery.start(net::now()))
}

pub(super) fn gateway<M: StateMachine>(config: &Config, machine: M) -> io::Result<Gateway<M>> {
    Ok(Gateway::new(settings(config, false)?, machine, net::now()))
}

pub(super) fn settings(config: &Config, founder: bool) -> io::Result<Settings> {
    let replicas = config.replicas().count();
    if founder && config.replicas().any(|replica| usize::from(replica.id) >= replicas) {
        return Err(io::Error::other(
            "the replicas that found a cluster need the ids 0, 1, 2 and so on",
        ));
    }
    let (table, planned_us) = first_table(config, founder)
        .map_err(|error| io::Error::other(format!("`one_way_ms` has no plan: {error}")))?;
    let default = Settings::new(config.me(), table, rand::random());
    let limits = &config.limits;
    let reply_bytes = limits.fit(Purpose::Replies, default.reply_bytes);
    let one_client_bytes = reply_bytes.min(limits.reply_buffer_bytes.unwrap_or(usize::MAX));
    Ok(Settings {
        name: config.name.clone(),
        durable: !config.memory && !config.member().is_gateway(),
        founder,
        writes_alone: config.f == Some(0),
        memory_bytes: limits.memory_bytes,
        // Frames are dropped at a multiple of this, which one long command must not reach.
        link_bytes: limits.fit(Purpose::Link, default.link_bytes).max(MAX_COMMAND_BYTES),
        reply_bytes,
        session_reply_bytes: default.session_reply_bytes.min(one_client_bytes / 2),
        planned_us,
        objective: config.objective().map_err(io::Error::other)?,
        backup: config.plan.backup_requirements,
        request_timeout: config.request_timeout(),
        retention_bytes: limits
            .retention_bytes
            .unwrap_or(limits.fit(Purpose::Retention, default.retention_bytes)),
        waiting_bytes: limits.fit(Purpose::Waiting, default.waiting_bytes),
        checkpoint_bytes: limits.checkpoint_bytes.unwrap_or(default.checkpoint_bytes),
        ..default
    })
}
