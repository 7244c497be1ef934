//! Closed-loop writes: each connection keeps a fixed number in flight. This loads keys and finds
//! peak throughput, but says nothing of latency.

use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, ensure};
use kcensus_codec::resp::write_command;
use kcensus_engine::client::{Stream, open};

use super::replies::Replies;
use super::requests::Commands;
use super::{Operation, Target, Workload};
use crate::interrupt;

/// Requests are encoded this much at a time, which stays in the cache until it is sent.
const WRITE_BYTES: usize = 120 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Answers {
    pub finished: u64,
    pub succeeded: u64,
}

/// A blocking connection on which many writes are in flight.
pub(crate) trait Pipe: Send {
    fn put(&mut self, key: u64);

    /// Sends what was put, and waits for the server to say something.
    fn exchange(&mut self) -> io::Result<Answers>;
}

pub(crate) struct RedisPipe {
    stream: Box<dyn Stream>,
    commands: Commands,
    replies: Replies,
    waiting: Vec<u64>,
    output: Vec<u8>,
    input: Vec<u8>,
    pub last_error: Option<String>,
}

impl RedisPipe {
    pub fn connect(target: &Target, value_size: usize) -> Result<Self> {
        let mut pipe = Self {
            stream: open(&target.address.to_string(), &target.options)?.0,
            commands: Commands::new(value_size),
            replies: Replies::default(),
            waiting: Vec::new(),
            output: Commands::greeting(target),
            input: vec![0; 64 << 10],
            last_error: None,
        };
        ensure!(pipe.succeeds()?, "the server is not ready, or wants another password");
        Ok(pipe)
    }

    /// What the next exchange sends first, for commands other than `SET`.
    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    /// Runs one command, while no other is in flight.
    pub fn call(&mut self, words: &[&str]) -> Result<()> {
        write_command(&mut self.output, words);
        ensure!(self.succeeds()?, "the server refused {}", words.join(" "));
        Ok(())
    }

    fn succeeds(&mut self) -> io::Result<bool> {
        let mut answers = Answers::default();
        while answers.finished == 0 {
            answers = self.exchange()?;
        }
        Ok(answers.succeeded == 1)
    }
}

impl Pipe for RedisPipe {
    fn put(&mut self, key: u64) {
        self.waiting.push(key);
    }

    fn exchange(&mut self) -> io::Result<Answers> {
        for key in self.waiting.drain(..) {
            if self.output.len() >= WRITE_BYTES {
                self.stream.write_all(&self.output)?;
                self.output.clear();
            }
            self.commands.encode(Operation::Write, key, &mut self.output);
        }
        self.stream.write_all(&self.output)?;
        self.stream.flush()?;
        self.output.clear();
        let bytes = self.stream.read(&mut self.input)?;
        if bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut answers = Answers::default();
        self.replies.feed(&self.input[..bytes], |outcome| {
            answers.finished += 1;
            answers.succeeded += u64::from(outcome.is_ok());
            if let Err(message) = outcome {
                self.last_error = Some(String::from_utf8_lossy(message).into_owned());
            }
            Ok(())
        })?;
        Ok(answers)
    }
}

/// Writes every key once, each target an equal share.
pub fn preload(targets: &[Target], workload: &Workload) -> Result<()> {
    const PIPES_PER_TARGET: usize = 8;
    let depth = ((1 << 20) / (workload.value_size as u64 + 1)).clamp(1, 1024);
    let pipes = targets.len() * PIPES_PER_TARGET;
    let written = AtomicU64::new(0);
    let load = |index: usize| {
        let target = &targets[index % targets.len()];
        let keys = (index as u64..workload.keys).step_by(pipes);
        RedisPipe::connect(target, workload.value_size)
            .and_then(|pipe| pump(pipe, depth, keys, &written))
            .with_context(|| format!("cannot load the keys through {}", target.name))
    };
    thread::scope(|scope| {
        join((0..pipes).map(|index| scope.spawn(move || load(index))).collect())
    })?;
    let refused = workload.keys - written.into_inner();
    ensure!(refused == 0, "{refused} of the {} keys could not be written", workload.keys);
    Ok(())
}

pub(crate) fn pump(
    mut pipe: impl Pipe,
    depth: u64,
    mut keys: impl Iterator<Item = u64>,
    written: &AtomicU64,
) -> Result<()> {
    let mut in_flight = 0;
    loop {
        for key in keys.by_ref().take((depth - in_flight) as usize) {
            pipe.put(key);
            in_flight += 1;
        }
        if in_flight == 0 {
            return Ok(());
        }
        let answers = pipe.exchange();
        interrupt::check()?;
        let Answers { finished, succeeded } = answers?;
        in_flight = in_flight.checked_sub(finished).context("the server sent a reply too many")?;
        written.fetch_add(succeeded, Relaxed);
    }
}

pub(crate) fn join(threads: Vec<thread::ScopedJoinHandle<'_, Result<()>>>) -> Result<()> {
    threads.into_iter().try_for_each(|thread| thread.join().expect("a writer does not panic"))
}
