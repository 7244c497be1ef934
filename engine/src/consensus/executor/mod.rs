//! The only place where commands are applied. Each shard's decided slots run in the order of its log:
//! `attempts.rs` has the rule for the shards' own slots, and `ordered.rs` that for the ordered log.
//! `copies.rs` turns the whole state into a view, and a view that `staged.rs` has gathered into the state.

mod attempts;
mod copies;
mod ordered;
mod staged;
mod start_over;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::value::{Command, Then};

use self::attempts::Checked;
use self::staged::Staged;
use super::acceptor::Acceptor;
use super::bundles::EntryRef;
use super::configuration::Configurations;
use super::context::Context;
use super::policy;
use super::probe::{Branch, Bug};
use super::requests::{Move, Requests};
use super::settings::Settings;
use super::shard_table::QuickMap;
use crate::{ShardId, StateMachine};

/// What other owners must hear of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The ordered log is in another term, or was copied. `opening` is what the last applied value asked
    /// for, and `None` after a copy.
    TermReached { opening: Option<Then> },
    /// A shard's digest at one of the slots at which all replicas take it.
    Sample(ShardId, Slot, u64),
    /// A command needed shards that it did not name, and had them because everything is lent.
    UsedEverything,
}

/// What the executor works on.
pub struct Owners<'a, S> {
    pub cx: &'a mut Context<S>,
    pub acceptor: &'a mut Acceptor,
    pub requests: &'a mut Requests,
}

impl<S: Default> Owners<'_, S> {
    /// The shard's first slot that is not applied, and its decision if that is known.
    #[inline]
    fn head(&self, id: ShardId) -> (Slot, Option<EntryRef>) {
        let (next, work) = self.cx.shards.locate(id);
        (next, self.acceptor.find(work, next).and_then(|open| open.decided()))
    }
}

#[derive(Clone, Debug)]
pub struct Executor<M: StateMachine<Shard = S>, S = <M as StateMachine>::Shard> {
    machine: M,
    /// The control shard's state.
    configurations: Configurations,
    /// The lanes' states: the boot whose attempt may be followed in the next slot, if any may.
    chains: QuickMap<ShardId, Boot>,
    /// How often shards have been forgotten.
    sweeps: u64,
    /// No shard's own log is beyond this.
    highest: Slot,
    /// A shard's slot, and a shard whose next part waits for it.
    waiters: BTreeSet<(ShardId, Slot, ShardId)>,
    /// For the attempts that wait, by their home.
    checked: QuickMap<ShardId, Checked>,
    /// The shards that may be able to go on.
    ready: Vec<ShardId>,
    staged: Staged,
    events: Vec<Event>,
    /// Empty between commands.
    reply: Vec<u8>,
    taken: Vec<(ShardId, S)>,
}

impl<M: StateMachine> Executor<M> {
    pub fn new(settings: &Settings, machine: M) -> Self {
        let (chains, sweeps, highest, waiters, checked, ready, staged, events, reply, taken) =
            Default::default();
        Self {
            machine,
            configurations: Configurations::new(settings),
            chains,
            sweeps,
            highest,
            waiters,
            checked,
            ready,
            staged,
            events,
            reply,
            taken,
        }
    }

    pub fn machine(&self) -> &M {
        &self.machine
    }

    /// For what is not replicated.
    pub fn machine_mut(&mut self) -> &mut M {
        &mut self.machine
    }

    pub fn configurations(&self) -> &Configurations {
        &self.configurations
    }

    pub fn sweeps(&self) -> u64 {
        self.sweeps
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Marks entries as their slots' decisions, and applies all that then can be.
    #[inline]
    pub fn on_decided(&mut self, o: &mut Owners<'_, M::Shard>, decided: &[(ShardId, EntryRef)]) {
        // All are learned first, so that an attempt seldom has to wait for its own bundle.
        for &(id, at) in decided {
            let entry = o.cx.bundles.entry(at);
            if entry.is_open {
                o.acceptor.learn(o.cx.shards.work(id), entry.slot, at);
            }
        }
        for &(id, at) in decided {
            let entry = *o.cx.bundles.entry(at);
            if entry.is_open && entry.slot == o.cx.shards.next(id) {
                self.wake(id, entry.slot);
                self.ready.push(id);
                self.run(o);
            }
        }
    }

    /// Goes on with what waited for a copy, or with a cut, which waits for bundles to settle. Returns whether
    /// to do so again, once the bundles that can have settled and freed their memory.
    pub fn on_settled(&mut self, o: &mut Owners<'_, M::Shard>) -> bool {
        for _ in 0..policy::PARTS_BETWEEN_SETTLING {
            let Some(id) = self.ready.pop() else { break };
            self.step(o, id);
        }
        if self.ready.is_empty() && o.cx.lending.is_sealed {
            self.ready.push(ShardId::ORDERED);
            self.run(o);
        }
        !self.ready.is_empty() || o.cx.bundles.may_settle()
    }

    #[inline]
    fn run(&mut self, o: &mut Owners<'_, M::Shard>) {
        while let Some(id) = self.ready.pop() {
            self.step(o, id);
        }
    }

    #[inline]
    fn step(&mut self, o: &mut Owners<'_, M::Shard>, id: ShardId) {
        match id {
            ShardId::ORDERED => self.run_ordered_slot(o),
            _ => self.run_part(o, id),
        }
    }

    /// Has `waiter` run again once `id` has come to `slot`. That slot is opened, so that it and those
    /// before it are recovered if they stay as they are.
    fn wait(&mut self, o: &mut Owners<'_, M::Shard>, waiter: ShardId, (id, slot): (ShardId, Slot)) {
        self.waiters.insert((id, slot, waiter));
        o.acceptor.open(o.cx, id, slot);
    }

    /// The shard has come to `next`, or something has changed in that slot.
    #[inline]
    fn wake(&mut self, id: ShardId, next: Slot) {
        if !self.waiters.is_empty() {
            let due = (id, Slot(0), ShardId::default())..=(id, next, ShardId(u32::MAX));
            self.ready.extend(self.waiters.extract_if(due, |_| true).map(|(.., waiter)| waiter));
        }
    }

    /// Runs a command on the shards that it names, and leaves its result in `self.reply`. Returns `false` if it
    /// needed others, and so did nothing.
    #[inline]
    fn apply(&mut self, cx: &mut Context<M::Shard>, command: Command<'_>) -> bool {
        self.reply.clear();
        match command {
            Command::On { shard, bytes } => match ShardId::from_wire(shard) {
                ShardId::CONTROL => self.configure(cx, bytes),
                id => {
                    preserve(&self.machine, cx, id, bytes.len());
                    self.machine.apply(&mut cx.shards.entry(id).state, bytes, &mut self.reply);
                }
            },
            Command::Across { bytes, .. } => {
                self.take_states(cx, command, bytes.len());
                self.machine.apply_across(&mut self.taken, bytes, &mut self.reply);
                self.put_states_back(cx);
            }
            _ => {}
        }
        !self.machine.take_strayed()
    }

    fn configure(&mut self, cx: &Context<M::Shard>, packed: &[u8]) {
        if !self.configurations.apply(packed, &cx.settings) {
            self.reply.extend_from_slice(b"the table changed meanwhile; try again");
        }
    }

    fn take_states(&mut self, cx: &mut Context<M::Shard>, command: Command<'_>, bytes: usize) {
        for id in command.shards().map(ShardId::from_wire) {
            self.taken.push((id, take_state(&self.machine, cx, id, bytes / 8)));
        }
    }

    fn put_states_back(&mut self, cx: &mut Context<M::Shard>) {
        self.taken.drain(..).for_each(|(id, state)| cx.shards.entry(id).state = state);
    }

    /// Has the audit compare a busy shard at the slots at which all replicas do.
    #[inline]
    fn sample(&mut self, cx: &Context<M::Shard>, id: ShardId, next: Slot) {
        if next.0.is_multiple_of(policy::SLOTS_PER_SAMPLE) && id.has_data() {
            let digest = cx.shards.get(id).and_then(|shard| M::digest(&shard.state));
            self.events.extend(digest.map(|digest| Event::Sample(id, next, digest)));
        }
    }

    /// Moves a shard's log to `counter`, with `done` bytes of that slot's parts run, and releases all that
    /// was kept for the slots that it passes.
    #[inline]
    fn move_log(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        id: ShardId,
        (counter, done): (Slot, u32),
        has_skipped: bool,
    ) {
        let cx = &mut *o.cx;
        preserve(&self.machine, cx, id, 0);
        cx.shards.set_done(id, done);
        let (floor, shard) = (cx.shards.floor(), cx.shards.entry(id));
        let (from, next) = (floor.lift(id, shard.next), floor.lift(id, counter));
        assert!(from <= next, "a log only moves forward");
        shard.next = counter;
        let work =
            cx.shards.end_work(id, |it| o.acceptor.close_before(next, it, &mut cx.bundles, cx.now));
        if id.can_be_lent() {
            self.highest = self.highest.max(next);
        }
        if from.is_lent() != next.is_lent() {
            cx.probe.hit(if next.is_lent() { Branch::Lent } else { Branch::Returned });
            match next.is_lent() {
                true => cx.lending.loans.insert(id),
                false => cx.lending.loans.remove(&id),
            };
        }
        self.wake(id, next);
        if o.acceptor.open_slots().get(work).is_some() {
            self.ready.push(id);
        }
        if from < next || has_skipped {
            o.requests.on_log_moved(cx, work, Move { shard: id, from, next, has_skipped });
        }
    }

    /// Moves every shard's log to `floor`, which starts a new generation. Slots below it never run,
    /// whatever they decide.
    fn raise_floor(&mut self, o: &mut Owners<'_, M::Shard>, floor: Slot, has_skipped: bool) {
        o.cx.shards.raise_floor(floor.max(o.cx.shards.floor().0));
        self.highest = self.highest.max(floor);
        o.cx.lending = Default::default();
        self.chains.clear();
        self.look_again(o);
        o.requests.on_floor_raised(o.cx, has_skipped);
    }

    /// Forgets what was known of the parts that wait, and has every open slot looked at.
    fn look_again(&mut self, o: &mut Owners<'_, M::Shard>) {
        self.waiters.clear();
        self.checked.clear();
        for id in o.acceptor.open_slots().all().collect::<Vec<_>>() {
            let Context { shards, bundles, now, .. } = &mut *o.cx;
            let next = shards.next(id);
            shards.end_work(id, |work| o.acceptor.close_before(next, work, bundles, *now));
            self.ready.push(id);
        }
    }
}

/// Lets the open views save a shard that is about to change.
#[inline]
fn preserve<M: StateMachine>(machine: &M, cx: &mut Context<M::Shard>, id: ShardId, bytes: usize) {
    if !cx.settings.has(Bug::ViewWithoutPreserving) {
        cx.views.preserve((machine, &cx.shards), id, bytes);
    }
}

fn take_state<M: StateMachine>(
    machine: &M,
    cx: &mut Context<M::Shard>,
    id: ShardId,
    bytes: usize,
) -> M::Shard {
    preserve(machine, cx, id, bytes);
    std::mem::take(&mut cx.shards.entry(id).state)
}
