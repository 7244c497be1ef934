//! Runs the ordered log. Its leader appends a command only once it has applied the loans of all its shards,
//! and before it appends their return. So another replica has only to wait until it has applied them too.

use std::cell::Cell;

use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::{Command, Part, Value};
use smallvec::SmallVec;

use super::{Event, Executor, Owners, preserve, take_state};
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::requests::Source;
use crate::consensus::shard_table::Upcoming;
use crate::consensus::views::Reader;
use crate::{Read, Rest, ShardId, StateMachine};

/// What became of an entry.
enum Step {
    Done,
    Waits,
    Strayed,
}

impl<M: StateMachine> Executor<M> {
    /// Runs the next slot, as far as it is decided and has nothing to wait for.
    pub(super) fn run_ordered_slot(&mut self, o: &mut Owners<'_, M::Shard>) {
        let (slot, Some(at)) = o.head(ShardId::ORDERED) else { return };
        let payload = o.cx.bundles[at.bundle].payload.clone();
        let Value { then, parts, .. } = Value::read(o.cx.bundles.entry(at).value_in(&payload));
        let mut done = o.cx.shards.done(ShardId::ORDERED) as usize;
        let mut rest = parts.bytes().get(done..).unwrap_or_default();
        let upcoming = &mut Upcoming::new(List::new(rest).iter().flat_map(listed_shards_of));
        let mut next = then.after(slot).max(slot.successor());
        while let Some(part) = Part::take(&mut rest) {
            match self.run_entry(o, part, upcoming) {
                Step::Done => done = parts.bytes().len() - rest.len(),
                Step::Waits => return o.cx.shards.set_done(ShardId::ORDERED, done as u32),
                Step::Strayed if o.cx.settings.has(Bug::OrderPastStray) => {}
                // What is behind it on its stream must not run, and nothing later in an ended term does. The next
                // leader finds the shards sealed, so it will have everything.
                Step::Strayed => {
                    o.cx.lending.is_sealed = true;
                    next = if next.term() == slot.term() { slot.next_term(None) } else { next };
                    break;
                }
            }
        }
        if next.term() != slot.term() {
            self.events.push(Event::TermReached { opening: Some(then) });
        }
        self.move_log(o, ShardId::ORDERED, (next, 0), false);
    }

    #[inline]
    fn run_entry(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        part: Part<'_>,
        upcoming: &mut Upcoming<impl Iterator<Item = ShardId>>,
    ) -> Step {
        let has_everything = o.cx.shards.floor().0.is_lent();
        if !has_everything
            && !o.cx.settings.has(Bug::RunBeforeLoan)
            && let Some(id) = shards_of(part).find(|id| !o.cx.shards.next(*id).is_lent())
        {
            self.wait(o, ShardId::ORDERED, (id, o.cx.shards.next(id)));
            return Step::Waits;
        }
        match part {
            Part::Ordered { origin, stream, commands } => {
                for command in commands.iter().filter(|it| has_everything || !it.needs_everything())
                {
                    if let Some(ids) = upcoming.advance(command.shards().count()) {
                        o.cx.shards.prefetch_states(ids, M::prefetch);
                    }
                    let source = Source { origin, stream, is_fast: false };
                    if !self.run_ordered(o, source, command, has_everything) {
                        o.requests.on_strayed(o.cx, source);
                        return Step::Strayed;
                    }
                    o.cx.probe.ordered_commands += u64::from(origin == o.cx.origin());
                }
            }
            Part::Return { shard } if !has_everything => {
                let id = ShardId::from_wire(shard);
                let next = o.cx.shards.next(id);
                self.move_log(o, id, (next.next_term(None).max(next), 0), false);
            }
            Part::Seal => o.cx.lending.is_sealed = !has_everything,
            Part::Cut { settled } if o.cx.lending.is_sealed => {
                let is_drained = o.cx.bundles.settled().includes(&RangeSet::from_list(settled));
                if !is_drained && !o.cx.settings.has(Bug::CutBeforeSettling) {
                    return Step::Waits;
                }
                o.cx.probe.hit(Branch::EverythingLent);
                self.raise_floor(o, self.highest.next_loan(), false);
            }
            Part::ReturnEverything if has_everything => {
                o.cx.probe.hit(Branch::EverythingReturned);
                self.raise_floor(o, self.highest.next_term(None), false);
            }
            Part::Sweep if has_everything => {
                o.cx.probe.hit(Branch::Swept);
                if o.cx.views.has_any() {
                    let blank =
                        o.cx.shards.states_from(ShardId::default()).filter(|it| M::is_blank(it.1));
                    let blank: Vec<_> = blank.map(|(id, _)| id).collect();
                    blank.into_iter().for_each(|id| preserve(&self.machine, o.cx, id, 0));
                }
                self.begin_sweep(o);
                o.cx.shards.forget(|id, state| id.is_lane() || M::is_blank(state));
            }
            _ => {}
        }
        Step::Done
    }

    /// Returns `false` if the command strayed.
    #[inline]
    fn run_ordered(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        source: Source,
        mut command: Command<'_>,
        has_everything: bool,
    ) -> bool {
        // If a read moved its shards' logs it would send others through the log, and they the next, for good.
        if let Command::Query { shards, bytes } = command {
            let ids: SmallVec<[_; 16]> = shards.iter().map(ShardId::from_wire).collect();
            self.reply.clear();
            if M::READS_ALIKE
                && o.cx.shards.read(&self.machine, &ids, bytes, &mut self.reply) == Read::Done
            {
                o.requests.on_result(o.cx, source, command, &self.reply);
                return true;
            }
            command = match ids[..] {
                [id] => Command::On { shard: id.wire(), bytes },
                _ => Command::Across { shards, bytes },
            };
        }
        match command {
            Command::Clear { bytes, .. } => self.run_anywhere(o, command, bytes),
            Command::On { bytes, .. } | Command::Across { bytes, .. }
                if has_everything && M::may_stray(bytes) =>
            {
                self.run_anywhere(o, command, bytes)
            }
            _ if !self.apply(o.cx, command) => return false,
            _ => command.shards().for_each(|id| self.count_change(o.cx, ShardId::from_wire(id))),
        }
        if source.origin == o.cx.origin() {
            self.read_everything(o.cx, command);
        }
        o.requests.on_result(o.cx, source, command, &self.reply);
        true
    }

    fn run_anywhere(&mut self, o: &mut Owners<'_, M::Shard>, command: Command<'_>, bytes: &[u8]) {
        self.reply.clear();
        self.take_states(o.cx, command, bytes.len());
        let mut rest = Unnamed { cx: o.cx, is_used: Cell::new(false) };
        let clears =
            self.machine.apply_anywhere(&mut self.taken, &mut rest, bytes, &mut self.reply);
        if rest.is_used.get() {
            self.events.push(Event::UsedEverything);
        }
        let mut ids: Vec<_> = self.taken.iter().map(|it| it.0).collect();
        self.put_states_back(o.cx);
        ids.iter().for_each(|id| self.count_change(o.cx, *id));
        self.taken.shrink_to(policy::COMMANDS_PER_ATTEMPT);
        if clears {
            ids.sort_unstable();
            o.cx.views.close_all();
            self.begin_sweep(o);
            let is_kept = |id: ShardId| !id.is_lane() && ids.binary_search(&id).is_ok();
            M::discard(o.cx.shards.forget_all_but(is_kept));
        }
    }

    /// A lent shard's counter goes on, so that reads, copies and audits can tell its states apart.
    #[inline]
    fn count_change(&mut self, cx: &mut Context<M::Shard>, id: ShardId) {
        if id.has_data() {
            let (floor, shard) = (cx.shards.floor(), cx.shards.entry(id));
            let next = floor.lift(id, shard.next).successor();
            (shard.next, self.highest) = (next, self.highest.max(next));
            self.sample(cx, id, next);
        }
    }

    /// With everything lent, the state at an entry of the ordered log is an instant of the one order.
    fn read_everything(&mut self, cx: &mut Context<M::Shard>, command: Command<'_>) {
        match command {
            Command::Scan { bytes } => {
                self.machine.scan(
                    cx.shards.states_from(ShardId::default()),
                    bytes,
                    &mut self.reply,
                );
            }
            Command::OpenView => {
                let (time, settled) = ((cx.now, &cx.settings), &RangeSet::default());
                let view = cx.views.open(time, settled, Reader::Client);
                self.reply.extend(view.to_le_bytes());
            }
            _ => {}
        }
    }

    /// A late message for a shard that is then forgotten is still recognised, as its slot is below the floor.
    fn begin_sweep(&mut self, o: &mut Owners<'_, M::Shard>) {
        self.raise_floor(o, self.highest.next_loan(), false);
        self.sweeps += 1;
        self.machine.set_sweeps(self.sweeps);
    }
}

/// The shards that a command did not name.
struct Unnamed<'a, S> {
    cx: &'a mut Context<S>,
    is_used: Cell<bool>,
}

impl<M: StateMachine> Rest<M> for Unnamed<'_, M::Shard> {
    fn take(&mut self, machine: &M, id: ShardId) -> M::Shard {
        self.is_used.set(true);
        take_state(machine, self.cx, id, 0)
    }

    fn get(&self, id: ShardId) -> Option<&M::Shard> {
        self.is_used.set(true);
        self.cx.shards.get(id).map(|shard| &shard.state)
    }

    fn iter_from(&self, first: ShardId) -> Box<dyn Iterator<Item = (ShardId, &M::Shard)> + '_> {
        self.is_used.set(true);
        Box::new(self.cx.shards.states_from(first))
    }
}

/// The shards that an entry needs to be lent.
#[inline]
fn shards_of(part: Part<'_>) -> impl Iterator<Item = ShardId> + use<'_> {
    let (returned, commands) = match part {
        Part::Return { shard } => (Some(shard), List::EMPTY),
        Part::Ordered { commands, .. } => (None, commands),
        _ => (None, List::EMPTY),
    };
    returned.into_iter().chain(commands.iter().flat_map(Command::shards)).map(ShardId::from_wire)
}

/// The same as a list, so that a pass does not step through nested iterators for each shard.
#[inline]
fn listed_shards_of(part: Part<'_>) -> SmallVec<[ShardId; 4]> {
    let mut ids = SmallVec::new();
    shards_of(part).for_each(|id| ids.push(id));
    ids
}
