//! Collections and scripts, against one unreplicated Valkey that keeps nothing on disk.

use std::sync::atomic::AtomicU64;
use std::{io, thread};

use anyhow::{Result, bail};
use kcensus_codec::resp::write_command;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::child::{busiest_cpu_us, resident_growth, resident_kib};
use super::redis::{REGIONS, REST, Redis, seven_regions, three_replicas};
use super::{Method, Row, VALKEY};
use crate::interrupt;
use crate::load::Target;
use crate::load::closed::{Answers, Pipe, RedisPipe, join, pump};

const KEYS_PER_REGION: u64 = 100;
const CONNECTIONS_PER_REGION: u64 = 50;
const DEPTH: u64 = 64;
const COMMANDS_PER_REGION_PER_S: f64 = 8_000.0;
const ELEMENTS_PER_S: f64 = 150_000.0;

/// A rate limiter.
const SCRIPT: &str = "local count = redis.call('INCR', KEYS[1]) \
    if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return count";

#[derive(Clone, Copy)]
enum Command {
    Lpush,
    Lpop,
    Sadd,
    Zadd,
    Xadd,
    Script,
}

impl Command {
    /// `LPOP` takes what `LPUSH` has added, so it finds no list empty.
    const ALL: [Self; 6] =
        [Self::Lpush, Self::Lpop, Self::Sadd, Self::Zadd, Self::Xadd, Self::Script];
    const ADDING: [Self; 4] = [Self::Lpush, Self::Sadd, Self::Zadd, Self::Xadd];

    /// Its name, and that of the type of its keys.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Lpush => ("LPUSH", "list"),
            Self::Lpop => ("LPOP", "list"),
            Self::Sadd => ("SADD", "set"),
            Self::Zadd => ("ZADD", "sorted set"),
            Self::Xadd => ("XADD", "stream"),
            Self::Script => ("EVALSHA", "counter"),
        }
    }
}

/// One of a region's connections, on which every request is the same command.
struct Sender<'a> {
    pipe: &'a mut RedisPipe,
    command: Command,
    region: usize,
    digest: &'a str,
}

impl Pipe for Sender<'_> {
    fn put(&mut self, number: u64) {
        // Distinct, in no order, and not an integer, which has an encoding of its own.
        let scattered = number.wrapping_mul(0x9e3_779b) % (1 << 28);
        let (element, (name, kind)) = (format!("m{scattered:07x}"), self.command.names());
        let key = format!("{kind}:{}:{}", self.region, scattered % KEYS_PER_REGION);
        let words: &[&str] = match self.command {
            Command::Lpush | Command::Sadd => &[name, &key, &element],
            Command::Lpop => &[name, &key],
            Command::Zadd => &[name, &key, &scattered.to_string(), &element],
            Command::Xadd => &[name, &key, "*", "field", &element],
            Command::Script => &[name, self.digest, "1", &key, "60"],
        };
        write_command(self.pipe.output(), words);
    }

    fn exchange(&mut self) -> io::Result<Answers> {
        self.pipe.exchange()
    }
}

/// The clients of one system.
struct Clients {
    pipes: Vec<RedisPipe>,
    pids: Vec<u32>,
}

impl Clients {
    fn connect(targets: &[Target], pids: Vec<u32>) -> Result<Self> {
        let each =
            targets.iter().flat_map(|target| (0..CONNECTIONS_PER_REGION).map(move |_| target));
        let pipes = each.map(|target| RedisPipe::connect(target, 0));
        Ok(Self { pipes: pipes.collect::<Result<_>>()?, pids })
    }

    /// Every region sends `count` commands, for the elements from `first` on.
    fn send(&mut self, command: Command, first: u64, count: u64) -> Result<()> {
        let (digest, succeeded) = (&sha1_hex(SCRIPT), AtomicU64::new(0));
        let expected = count * self.pipes.len() as u64 / CONNECTIONS_PER_REGION;
        thread::scope(|scope| {
            let start = |(index, pipe): (u64, _)| {
                let (region, place) =
                    (index / CONNECTIONS_PER_REGION, index % CONNECTIONS_PER_REGION);
                let sender = Sender { pipe, command, region: region as usize, digest };
                let numbers =
                    (first + place..first + count).step_by(CONNECTIONS_PER_REGION as usize);
                let succeeded = &succeeded;
                scope.spawn(move || pump(sender, DEPTH, numbers, succeeded))
            };
            join((0..).zip(&mut self.pipes).map(start).collect())
        })?;
        let failed = expected - succeeded.into_inner();
        if let Some(error) = self.pipes.iter_mut().find_map(|pipe| pipe.last_error.take()) {
            bail!("{} failed {failed} times in {expected}: {error}", command.names().0);
        }
        Ok(())
    }

    fn cpu_us(mut self, count: u64) -> Result<Vec<f64>> {
        self.pipes[0].call(&["SCRIPT", "LOAD", SCRIPT])?;
        // Untimed, so that no command pays for the connections' first use.
        self.send(Command::Script, 0, count / 4)?;
        let pids = self.pids.clone();
        let time = |command| {
            busiest_cpu_us(&pids, count * REGIONS as u64, || self.send(command, 0, count))
        };
        Command::ALL.into_iter().map(time).collect()
    }
}

fn sha1_hex(text: &str) -> String {
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, text.as_bytes());
    hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn cpu_per_command(method: &Method<'_>) -> Result<Vec<Row>> {
    let count = (method.duration.as_secs_f64() * COMMANDS_PER_REGION_PER_S) as u64;
    let measures = Command::ALL.map(|command| format!("CPU per {} (us)", command.names().0));
    let theirs = || {
        let valkey = Redis::start(VALKEY)?;
        Clients::connect(&vec![valkey.target.clone(); REGIONS], vec![valkey.pid()])?.cpu_us(count)
    };
    let ours = || {
        let testbed = seven_regions(method.progress)?;
        Clients::connect(&testbed.targets, testbed.pids())?.cpu_us(count)
    };
    method.alternate((VALKEY, &measures), ours, theirs)
}

pub(super) fn memory_per_element(method: &Method<'_>) -> Result<Vec<Row>> {
    let count = (method.duration.as_secs_f64() * ELEMENTS_PER_S) as u64;
    let measures = Command::ADDING.map(|it| format!("memory per {} element (bytes)", it.names().1));
    let theirs = || {
        growth_per_element(count, || {
            let valkey = Redis::start(VALKEY)?;
            Ok((
                Clients::connect(std::slice::from_ref(&valkey.target), vec![valkey.pid()])?,
                valkey,
            ))
        })
    };
    let ours = || {
        growth_per_element(count, || {
            let testbed = three_replicas(method.progress)?;
            Ok((Clients::connect(&testbed.targets[..1], testbed.pids())?, testbed))
        })
    };
    method.alternate((VALKEY, &measures), ours, theirs)
}

/// Each type gets servers of its own, so that none reuses what another has freed. A first filling,
/// which is not counted, brings their buffers to size.
fn growth_per_element<S>(count: u64, start: impl Fn() -> Result<(Clients, S)>) -> Result<Vec<f64>> {
    let mut systems = Command::ADDING.iter().map(|_| start()).collect::<Result<Vec<_>>>()?;
    let mut fill = |first, count| {
        for ((clients, _), command) in systems.iter_mut().zip(Command::ADDING) {
            clients.send(command, first, count)?;
        }
        interrupt::sleep(REST)?;
        systems.iter().map(|(clients, _)| resident_kib(&clients.pids)).collect::<Result<Vec<_>>>()
    };
    let (before, after) = (fill(0, count / 4)?, fill(count / 4, count)?);
    let growth =
        |(before, after): (&Vec<_>, &Vec<_>)| resident_growth(before, after) / count as f64;
    Ok(before.iter().zip(&after).map(growth).collect())
}
