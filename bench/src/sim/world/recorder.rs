//! A state machine, with a record of all that it runs and of what each read saw.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::{mem, slice};

use kcensus_engine::protocol::NodeId;
use kcensus_engine::{BadShard, Forecast, Read, Rest, ShardId, StateMachine};

use super::label::{Label, Purpose, put_tag};
use super::ledger::{Execution, Sighting};

/// So much of a reply goes into its shard's digest.
const DIGESTED_BYTES: usize = 256;

pub trait Recorded: StateMachine<Shard: Clone + Debug + 'static> + Clone + Debug + Default {
    /// A sum over the shards, which shows what a command changed.
    fn contents(&self) -> u64;
}

#[derive(Clone, Debug, Default, Hash)]
pub struct Shard<S> {
    last: Execution,
    state: S,
}

#[derive(Clone, Default)]
pub struct Recorder<M> {
    machine: M,
    sweeps: u32,
    executions: RefCell<Vec<Execution>>,
    sightings: RefCell<Vec<Sighting>>,
    /// The sum of the shards' weights.
    digest: u32,
    corruption: RefCell<Option<Vec<u8>>>,
    has_strayed: bool,
}

type Named<S> = [(ShardId, S)];

impl<M: Recorded> Recorder<M> {
    pub fn inner(&self) -> &M {
        &self.machine
    }

    /// The writes run and the states loaded since the last call.
    pub fn take_executions(&self) -> Vec<Execution> {
        self.executions.take()
    }

    pub fn take_sightings(&self) -> Vec<Sighting> {
        self.sightings.take()
    }

    /// Covers every write of each shard that is not blank, in order.
    pub fn digest(&self) -> u32 {
        self.digest
    }

    /// The next write that leaves a key is followed by `command`, of which the record says nothing.
    pub fn corrupt_next_write(&self, command: Vec<u8>) {
        self.corruption.replace(Some(command));
    }

    pub fn is_corruption_pending(&self) -> bool {
        self.corruption.borrow().is_some()
    }

    /// `apply` says whether all other shards are dropped.
    fn run(
        &mut self,
        shards: &mut Named<Shard<M::Shard>>,
        bytes: &[u8],
        reply: &mut Vec<u8>,
        apply: impl FnOnce(&mut M, &mut Vec<(ShardId, M::Shard)>, &[u8], &mut Vec<u8>) -> bool,
    ) -> bool {
        let Some((label, command)) = Label::split(bytes) else { return false };
        self.has_strayed = label.unnamed.is_some_and(|id| shards.iter().all(|it| it.0 != id));
        if self.has_strayed {
            return false;
        }
        let (start, before) = (reply.len(), self.machine.contents());
        let taken = shards.iter_mut().map(|(id, shard)| (*id, mem::take(&mut shard.state)));
        let mut states: Vec<_> = taken.collect();
        let clears = apply(&mut self.machine, &mut states, command, reply);
        states.sort_by_key(|it| it.0);
        shards.iter_mut().zip(states).for_each(|((_, shard), (_, state))| shard.state = state);
        self.has_strayed = self.machine.take_strayed();
        if self.has_strayed {
            return false;
        }

        let reply = &mut reply[start..];
        let change = self.machine.contents().wrapping_sub(before);
        let is_write = label.purpose == Purpose::Write;
        let shared = Execution {
            sweeps: self.sweeps,
            request: if is_write { label.request } else { Execution::READ },
            is_aborted: matches!(&*reply, b"*-1\r\n" | b"_\r\n"),
            ..Execution::default()
        };
        if clears {
            self.digest = shards.iter().fold(0, |sum, it| sum.wrapping_add(it.1.last.weight()));
            self.executions.get_mut().push(Execution { key: Execution::CLEAR, ..shared });
        }
        // A read may run at any replicas and any number of times, unless it reaps a key.
        if is_write || change != 0 {
            let head = &reply[..reply.len().min(DIGESTED_BYTES)];
            let effect = hash((label.request, if clears { 0 } else { change }, reply.len(), head));
            shards.iter_mut().for_each(|(id, shard)| self.record(*id, shard, shared, effect));
        }
        self.sight(label, shards.iter().map(|(id, shard)| (*id, shard)), reply);
        clears
    }

    /// Adds to `shards` those that a command will take, which a trial on a copy shows, so that they are recorded
    /// too. Returns a copy of the others.
    fn gather(
        &self,
        shards: &mut Vec<(ShardId, Shard<M::Shard>)>,
        rest: &mut dyn Rest<Self>,
        command: &[u8],
    ) -> BTreeMap<ShardId, M::Shard> {
        let copy = |(id, shard): (ShardId, &Shard<M::Shard>)| (id, shard.state.clone());
        let mut others = rest.iter_from(ShardId::default()).map(copy).collect::<BTreeMap<_, _>>();
        let mut used = shards.iter().map(|(id, shard)| copy((*id, shard))).collect();
        self.machine.clone().apply_anywhere(&mut used, &mut others, command, &mut Vec::new());
        used.retain(|(id, _)| shards.iter().all(|named| named.0 != *id));
        shards.extend(used.into_iter().map(|(id, _)| (id, rest.take(self, id))));
        shards.sort_by_key(|it| it.0);
        others
    }

    fn run_on(
        &mut self,
        shard: &mut Shard<M::Shard>,
        bytes: &[u8],
        reply: &mut Vec<u8>,
        apply: fn(&mut M, &mut M::Shard, &[u8], &mut Vec<u8>),
    ) {
        let Some((label, _)) = Label::split(bytes) else { return };
        let mut named = (label.shard, mem::take(shard));
        self.run(slice::from_mut(&mut named), bytes, reply, |machine, states, command, reply| {
            apply(machine, &mut states[0].1, command, reply);
            false
        });
        *shard = named.1;
    }

    fn record(&mut self, id: ShardId, shard: &mut Shard<M::Shard>, shared: Execution, effect: u64) {
        let last = Execution {
            key: id.number(),
            position: shard.last.position.wrapping_add(1),
            digest: hash((shard.last.digest, effect)) as u32,
            is_blank: M::is_blank(&shard.state),
            ..shared
        };
        self.advance(shard, last);
        if let Some(command) = self.corruption.get_mut().take_if(|_| !last.is_blank) {
            self.machine.apply(&mut shard.state, &command, &mut Vec::new());
        }
    }

    fn advance(&mut self, shard: &mut Shard<M::Shard>, last: Execution) {
        self.digest = self.digest.wrapping_sub(shard.last.weight()).wrapping_add(last.weight());
        shard.last = last;
        if last.position > 0 {
            self.executions.get_mut().push(last);
        }
    }

    /// Notes how far a read found its shards, and tags its reply to match.
    fn sight<'a>(
        &self,
        label: Label,
        shards: impl Iterator<Item = (ShardId, &'a Shard<M::Shard>)>,
        reply: &mut [u8],
    ) {
        if label.purpose.is_sighted() {
            let positions = shards.map(|(id, shard)| (id.number(), shard.last.position));
            let (sweeps, positions) = (self.sweeps, positions.collect());
            let tag = hash((sweeps, &positions)) as u16;
            let sighting = Sighting { request: label.request, tag, sweeps, positions };
            self.sightings.borrow_mut().push(sighting);
            put_tag(reply, tag);
        }
    }

    fn look(
        &self,
        shards: &Named<&Shard<M::Shard>>,
        (label, reply): (Label, &mut Vec<u8>),
        read: impl FnOnce(&mut Vec<u8>) -> Read,
    ) -> Read {
        let start = reply.len();
        if label.purpose == Purpose::LoggedRead || read(reply) == Read::NeedsLog {
            return Read::NeedsLog;
        }
        self.sight(label, shards.iter().copied(), &mut reply[start..]);
        Read::Done
    }
}

/// Leaves out the record, since the exhaustive check tells states apart by this.
impl<M: Debug> Debug for Recorder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (&self.machine, self.sweeps, self.digest).fmt(f)
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn states<'a, S>(shards: &Named<&'a Shard<S>>) -> Vec<(ShardId, &'a S)> {
    shards.iter().map(|(id, shard)| (*id, &shard.state)).collect()
}

impl<M: Recorded> StateMachine for Recorder<M> {
    type Shard = Shard<M::Shard>;

    const METERS_REPLIES: bool = M::METERS_REPLIES;
    const REPLIES_IN_ORDER: bool = M::REPLIES_IN_ORDER;
    const READS_ALIKE: bool = M::READS_ALIKE;

    fn apply(&mut self, shard: &mut Self::Shard, bytes: &[u8], reply: &mut Vec<u8>) {
        self.run_on(shard, bytes, reply, M::apply);
    }

    fn apply_format_1(&mut self, shard: &mut Self::Shard, bytes: &[u8], reply: &mut Vec<u8>) {
        self.run_on(shard, bytes, reply, M::apply_format_1);
    }

    fn apply_across(&mut self, shards: &mut Named<Self::Shard>, bytes: &[u8], reply: &mut Vec<u8>) {
        self.run(shards, bytes, reply, |machine, states, command, reply| {
            machine.apply_across(states, command, reply);
            false
        });
    }

    fn apply_anywhere(
        &mut self,
        shards: &mut Vec<(ShardId, Self::Shard)>,
        rest: &mut dyn Rest<Self>,
        bytes: &[u8],
        reply: &mut Vec<u8>,
    ) -> bool {
        if let Some(id) = Label::split(bytes).and_then(|it| it.0.unnamed) {
            shards.push((id, rest.take(self, id)));
            shards.sort_by_key(|it| it.0);
            self.apply_across(shards, bytes, reply);
            return false;
        }
        let command = Label::split(bytes).map(|it| it.1).filter(|command| M::may_stray(command));
        let mut others = command.map(|it| self.gather(shards, rest, it)).unwrap_or_default();
        self.run(shards, bytes, reply, |machine, states, command, reply| {
            machine.apply_anywhere(states, &mut others, command, reply)
        })
    }

    fn may_stray(bytes: &[u8]) -> bool {
        Label::split(bytes)
            .is_some_and(|(label, command)| label.unnamed.is_some() || M::may_stray(command))
    }

    fn listen(&mut self, listener: NodeId, wishes: &[u8]) {
        self.machine.listen(listener, wishes);
    }

    fn take_events(&mut self, tell: &mut dyn FnMut(NodeId, Option<&[u8]>)) {
        self.machine.take_events(tell);
    }

    fn take_strayed(&mut self) -> bool {
        mem::take(&mut self.has_strayed)
    }

    fn read(&self, shard: &Self::Shard, bytes: &[u8], reply: &mut Vec<u8>) -> Read {
        let Some((label, query)) = Label::split(bytes) else { return Read::Done };
        let read = |reply: &mut _| self.machine.read(&shard.state, query, reply);
        self.look(&[(label.shard, shard)], (label, reply), read)
    }

    fn read_across(&self, shards: &Named<&Self::Shard>, bytes: &[u8], reply: &mut Vec<u8>) -> Read {
        let Some((label, query)) = Label::split(bytes) else { return Read::Done };
        let read = |reply: &mut _| self.machine.read_across(&states(shards), query, reply);
        self.look(shards, (label, reply), read)
    }

    fn scan<'a>(
        &self,
        shards: impl Iterator<Item = (ShardId, &'a Self::Shard)>,
        bytes: &[u8],
        reply: &mut Vec<u8>,
    ) where
        Self::Shard: 'a,
    {
        let Some((label, query)) = Label::split(bytes) else { return };
        let (start, mut seen) = (reply.len(), Vec::new());
        let mut shards = shards.inspect(|named| seen.push(*named));
        self.machine.scan(shards.by_ref().map(|(id, shard)| (id, &shard.state)), query, reply);
        // It may stop early because it knows that the rest are blank.
        shards.for_each(drop);
        self.sight(label, seen.into_iter(), &mut reply[start..]);
    }

    fn save(&self, shard: &Self::Shard, out: &mut Vec<u8>) {
        shard.last.save(out);
        self.machine.save(&shard.state, out);
    }

    fn share(shard: &Self::Shard) -> Option<Self::Shard> {
        M::share(&shard.state).map(|state| Shard { last: shard.last, state })
    }

    /// A byte behind the inner cursor says that the first piece is out.
    fn save_piece(
        &self,
        shard: &Self::Shard,
        cursor: &mut Vec<u8>,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        if cursor.pop().is_none() {
            shard.last.save(out);
        }
        let is_last = self.machine.save_piece(&shard.state, cursor, bytes, out);
        cursor.push(0);
        is_last
    }

    fn load(&mut self, shard: &mut Self::Shard, mut saved: &[u8]) -> Result<(), BadShard> {
        let last = Execution::load(&mut saved).ok_or(BadShard)?;
        self.machine.load(&mut shard.state, saved)?;
        self.advance(shard, last);
        Ok(())
    }

    fn is_blank(shard: &Self::Shard) -> bool {
        M::is_blank(&shard.state)
    }

    fn set_sweeps(&mut self, sweeps: u64) {
        self.sweeps = sweeps as u32;
        self.machine.set_sweeps(sweeps);
    }

    fn forecast(shard: &Self::Shard, growth_bytes: usize, bytes: &[u8]) -> Forecast {
        let forecast = |(_, command)| M::forecast(&shard.state, growth_bytes, command);
        Label::split(bytes).map(forecast).unwrap_or_default()
    }

    fn forecast_across(
        shards: &Named<&Self::Shard>,
        growth_bytes: usize,
        bytes: &[u8],
    ) -> Forecast {
        let command = Label::split(bytes).map_or(bytes, |(_, command)| command);
        M::forecast_across(&states(shards), growth_bytes, command)
    }

    fn digest(shard: &Self::Shard) -> Option<u64> {
        M::digest(&shard.state)
    }

    fn prefetch(shard: &Self::Shard) {
        M::prefetch(&shard.state);
    }
}
