//! A front before a protocol of one node, whose replies a test can delay, reorder and fail.

mod blocking;
mod commands;
mod databases;
mod failures;
mod imports;
mod limits;
mod order;
mod pubsub;
mod scripts;
mod sessions;
mod tools;

use std::collections::BTreeMap;
use std::time::Duration;

use kcensus_codec::resp::Value;

use super::*;
use crate::protocol::{Access, Frame, FrameError, NodeId, Order, Outbox, Request, Status};
use crate::store::{Shard, Spec};
use crate::{Read, ShardId, StateMachine};

#[derive(Default)]
struct Solo {
    store: Store,
    shards: BTreeMap<ShardId, Shard>,
    sweeps: u64,
    strays: usize,
    outbox: Outbox,
    /// Of each request so far.
    accesses: Vec<Access>,
    orders: Vec<Order>,
    shard_counts: Vec<usize>,
    /// Requests take effect when submitted, and their replies wait here.
    replies: Vec<(Ticket, Result<Vec<u8>, Failure>)>,
    /// While it is silent, they wait here instead.
    is_silent: bool,
    unspoken: Vec<(Ticket, Result<Vec<u8>, Failure>)>,
    taken: Vec<Ticket>,
    /// While there is a list, wishes wait in it, as on their way to a delegate.
    slow_wishes: Option<Vec<Vec<u8>>>,
    /// The store's, which come after the replies.
    events: Vec<Option<Vec<u8>>>,
    unavailable: Option<&'static str>,
    refuses: bool,
    /// How far the cluster's time is behind the wall clock, if it is known.
    clock_lag_ms: Option<u64>,
}

impl Solo {
    fn speak(&mut self) {
        self.is_silent = false;
        self.replies.append(&mut self.unspoken);
    }

    fn grant_wishes(&mut self) {
        self.slow_wishes.take().iter().flatten().for_each(|wishes| Protocol::listen(self, wishes));
    }

    fn gather_events(&mut self) {
        self.store.take_events(&mut |_, event| self.events.push(event.map(<[u8]>::to_vec)));
    }

    fn sweep(&mut self, goes: impl Fn(&Shard) -> bool) {
        self.shards.retain(|_, shard| !goes(shard));
        self.sweeps += 1;
        self.store.set_sweeps(self.sweeps);
    }

    fn run(&mut self, access: Access, ids: &[ShardId], bytes: &[u8], reply: &mut Vec<u8>) {
        let take = |id: &ShardId| (*id, self.shards.remove(id).unwrap_or_default());
        let mut named: Vec<_> = ids.iter().map(take).collect();
        let read = match &named[..] {
            _ if access.writes() => Read::NeedsLog,
            [(_, shard)] => self.store.read(shard, bytes, reply),
            _ => {
                let borrowed: Vec<_> = named.iter().map(|(id, shard)| (*id, shard)).collect();
                self.store.read_across(&borrowed, bytes, reply)
            }
        };
        if read == Read::NeedsLog && access != Access::LocalRead {
            reply.clear();
            match &mut named[..] {
                _ if access == Access::Clear => {
                    if self.store.apply_anywhere(&mut named, &mut self.shards, bytes, reply) {
                        self.sweep(|_| true);
                    }
                }
                [(_, shard)] => self.store.apply(shard, bytes, reply),
                named => self.store.apply_across(named, bytes, reply),
            }
            if self.store.take_strayed() {
                self.strays += 1;
                reply.clear();
                self.shards.extend(named);
                return self.run(Access::Clear, ids, bytes, reply);
            }
        }
        self.shards.extend(named);
    }
}

impl Protocol for Solo {
    type Machine = Store;

    fn submit(&mut self, _: Time, Request { ticket, access, order, shards, bytes }: Request<'_>) {
        assert!(shards.is_sorted_by(|a, b| a < b));
        let mut reply = Vec::new();
        match (access, shards) {
            (Access::Scan | Access::LocalScan, [_]) | (Access::ScanAtOnce, []) => {
                let from = |first| self.shards.range(first..).map(|(id, shard)| (*id, shard));
                let first = shards.first().copied().unwrap_or_default();
                self.store.scan_from((first, from), bytes, &mut reply);
            }
            (Access::OpenView, []) => reply.extend(b"view"),
            (Access::ReadView, []) if bytes == b"view" => reply.extend(b"page"),
            (Access::ReadView, []) => {}
            (Access::Write | Access::Read | Access::LocalRead, [_, ..]) | (Access::Clear, _) => {
                self.run(access, shards, bytes, &mut reply)
            }
            _ => panic!("{access:?} names {shards:?}"),
        }
        self.gather_events();
        self.accesses.push(access);
        self.orders.push(order);
        self.shard_counts.push(shards.len());
        let replies = if self.is_silent { &mut self.unspoken } else { &mut self.replies };
        replies.push((ticket, Ok(reply)));
    }

    fn replies_taken(&mut self, ticket: Ticket) {
        self.taken.push(ticket);
    }

    fn listen(&mut self, wishes: &[u8]) {
        match &mut self.slow_wishes {
            Some(waiting) => waiting.push(wishes.to_vec()),
            None => self.store.listen(NodeId(0), wishes),
        }
        self.gather_events();
    }

    fn cluster_time(&mut self, _: Time, wall_clock: Duration) -> Option<Duration> {
        Some(wall_clock - Duration::from_millis(self.clock_lag_ms?))
    }

    fn receive(&mut self, _: Time, _: NodeId, frame: Frame<'_>) -> Result<(), FrameError> {
        Err(FrameError::Kind(frame.kind))
    }

    fn link_changed(&mut self, _: Time, _: NodeId, _: bool) {}

    fn end_turn(&mut self, _: Time) {}

    fn deadline(&self) -> Time {
        Time::NEVER
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    fn machine(&self) -> &Store {
        &self.store
    }

    fn status(&self) -> Status {
        Status { unavailable: self.unavailable, refuses: self.refuses, ..Status::default() }
    }
}

struct Rig {
    front: Front,
    solo: Solo,
    clock: Clock,
    /// The session that [`Self::check`] uses.
    main: SessionId,
}

impl Rig {
    fn new() -> Self {
        Self::with(Settings::default())
    }

    fn limited(limits: Limits) -> Self {
        Self::with(Settings { limits, ..Settings::default() })
    }

    fn with(settings: Settings) -> Self {
        let clock = Clock { now: Time(0), unix_ms: 1_800_000_000_000 };
        let solo = Solo { clock_lag_ms: Some(0), ..Solo::default() };
        let mut rig = Self { front: Front::new(settings), solo, clock, main: SessionId(0) };
        rig.main = rig.open();
        rig
    }

    fn open(&mut self) -> SessionId {
        self.front.open(([127, 0, 0, 1], 9).into()).unwrap()
    }

    /// Sends inline commands, which `;` separates.
    fn send(&mut self, id: SessionId, commands: &str) {
        self.send_bytes(id, (commands.replace(';', "\n") + "\n").as_bytes());
    }

    /// Sends a pipeline, and fails its first requests as `outcomes` says.
    fn send_failing(&mut self, commands: &str, outcomes: &[Option<Failure>]) {
        self.send(self.main, commands);
        for (reply, failure) in self.solo.replies.iter_mut().zip(outcomes) {
            failure.inspect(|&failure| reply.1 = Err(failure));
        }
    }

    fn send_bytes(&mut self, id: SessionId, bytes: &[u8]) {
        self.front.receive(id, bytes, self.clock, &mut self.solo);
    }

    /// Hands over the replies that wait, newest first, and lets the front go on.
    fn turn(&mut self) {
        while let Some((ticket, result)) = self.solo.replies.pop() {
            self.front.reply(ticket, result.as_deref().map_err(|failure| *failure));
        }
        self.solo.events.drain(..).for_each(|event| self.front.hear(event.as_deref()));
        if self.front.deadline() <= self.clock.now {
            self.front.tick(self.clock, &mut self.solo);
        }
    }

    fn settle(&mut self) {
        while !self.solo.replies.is_empty()
            || !self.solo.events.is_empty()
            || self.front.deadline() <= self.clock.now
        {
            self.turn();
        }
    }

    fn pass(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.clock.now = self.clock.now + Duration::from_millis(1);
            self.clock.unix_ms += 1;
            self.settle();
        }
    }

    fn read(&mut self, id: SessionId) -> Vec<Value> {
        let mut values = Vec::new();
        while let Some((value, length)) = Value::parse(self.front.output(id)).unwrap() {
            self.front.written(id, length);
            values.push(value);
        }
        values
    }

    /// All the replies that are to come, in short.
    fn transcript(&mut self, id: SessionId) -> String {
        self.settle();
        self.read(id).iter().map(show).collect::<Vec<_>>().join("; ")
    }

    #[track_caller]
    fn check(&mut self, commands: &str, expected: &str) {
        self.check_on(self.main, commands, expected);
    }

    #[track_caller]
    fn check_on(&mut self, id: SessionId, commands: &str, expected: &str) {
        self.send(id, commands);
        assert_eq!(self.transcript(id), expected, "{commands}");
    }

    /// Opens a connection, and sends commands that get these replies for now.
    #[track_caller]
    fn client(&mut self, commands: &str, expected: &str) -> SessionId {
        let id = self.open();
        self.check_on(id, commands, expected);
        id
    }

    /// Applies a command of another node.
    fn elsewhere(&mut self, command: &str) {
        let words: Vec<_> = command.split(' ').collect();
        let Translated { access, shards, bytes } =
            translate(&words, 0, self.clock.unix_ms).unwrap();
        self.solo.run(access, &shards, &bytes, &mut Vec::new());
        self.solo.gather_events();
    }

    fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Value {
        let mut request = Vec::new();
        kcensus_codec::resp::write_command(&mut request, words);
        request.chunks(50_000).for_each(|piece| self.send_bytes(self.main, piece));
        self.settle();
        let [reply] = self.read(self.main).try_into().unwrap();
        reply
    }
}

fn specs() -> impl Iterator<Item = Spec> {
    super::commands::all().iter().map(|command| command.spec)
}

/// An error is shown as its code.
fn show(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(" ");
    match value {
        Value::Simple(text) => text.clone(),
        Value::Error(text) => text.split(' ').next().unwrap().into(),
        Value::Integer(number) => number.to_string(),
        Value::Bulk(bytes) => bytes.escape_ascii().to_string(),
        Value::Null => "nil".into(),
        Value::Array(items) => format!("[{}]", join(items.iter().map(show).collect())),
        Value::Map(pairs) => {
            format!("{{{}}}", join(pairs.iter().map(|(k, v)| show(k) + "=" + &show(v)).collect()))
        }
    }
}

#[track_caller]
fn assert_error(reply: Value, part: &str) {
    assert!(
        matches!(&reply, Value::Error(text) if text.contains(part)),
        "{:.200}",
        format!("{reply:?}")
    );
}
