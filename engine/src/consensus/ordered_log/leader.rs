//! A replica's part as one term's leader. It is never logged: a restarted leader does not know what
//! its ballot was used for, so it recovers the term like anybody else.

use std::collections::{BTreeMap, VecDeque};

use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::Forward;
use kcensus_codec::value::{Command, Entry, Origin, Part, Then, Value};
use smallvec::SmallVec;

use super::everything::Everything;
use super::loans::Loans;
use super::weighing::Scales;
use crate::ShardId;
use crate::consensus::acceptor::Acceptor;
use crate::consensus::bundles::RangeSet;
use crate::consensus::context::Context;
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::policy;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::proposer::Proposer;
use crate::protocol::{NodeId, ReplicaSet, Time, recycle};

/// Fills a term's slots, one after another.
#[derive(Clone, Debug, Default)]
pub struct Pipeline {
    term: Slot,
    /// The next slot to propose in; `None` until the term's opening is applied here.
    cursor: Option<Slot>,
    /// The value for that slot, if it has any parts.
    value: Vec<u8>,
    entries: Vec<u8>,
}

impl Pipeline {
    pub fn opened_at(term: Slot) -> Self {
        Self { term, cursor: Some(term), ..Self::default() }
    }

    /// Returns the slot after the part's. Once the term has ended, parts are dropped.
    #[inline]
    pub fn append(&mut self, cx: &Context<impl Default>, part: Part<'_>) -> Slot {
        if self.value.len() >= cx.settings.batch_bytes {
            self.propose(Then::Stay);
        }
        if self.value.is_empty() {
            Value::begin(Then::Stay, &mut self.value);
        }
        part.put(&mut self.value);
        self.cursor.expect("only an open term has entries").successor()
    }

    fn has_ended(&self) -> bool {
        self.cursor.is_some_and(|slot| slot.term() != self.term)
    }

    /// Proposes the next slot: what has gathered, or else a value that only ends the term.
    fn propose(&mut self, then: Then) {
        if self.value.is_empty() && then != Then::Stay {
            Value::begin(then, &mut self.value);
        }
        if let Some(slot) = self.cursor.filter(|_| !self.value.is_empty() && !self.has_ended()) {
            let (shard, value) = (ShardId::ORDERED.wire(), &self.value);
            Entry { shard, slot, ballot: Ballot::LEAD, value }.put(&mut self.entries);
            self.cursor = Some(Value::read(value).then.after(slot));
        }
        recycle(&mut self.value);
    }
}

#[derive(Clone, Debug, Default)]
pub struct Leader {
    pipeline: Pipeline,
    /// How the term is to end, if it is.
    end: Option<Then>,
    /// When no other replica was last better placed to lead.
    unrivalled_at: Time,
    /// The number of the next frame from each origin.
    expected: SmallVec<[(Origin, u64); 7]>,
    /// By stream, the commands that wait for a loan or behind some that do, as they were forwarded.
    waiting: BTreeMap<(Origin, u32), VecDeque<Vec<u8>>>,
    /// Whether any of those may be able to go on.
    is_stirred: bool,
    loans: Loans,
    everything: Everything,
    pub scales: Scales,
}

impl Leader {
    pub fn new(cx: &Context<impl Default>, term: Slot) -> Self {
        let pipeline = Pipeline { term, ..Pipeline::default() };
        Self { pipeline, unrivalled_at: cx.now, ..Self::default() }
    }

    pub fn term(&self) -> Slot {
        self.pipeline.term
    }

    /// The opening of `term` is applied, and so is all that earlier leaders appended. Returns whether that
    /// term is this one.
    pub fn open(&mut self, cx: &Context<impl Default>, term: Slot) -> bool {
        let opens = self.term() == term && !self.is_open();
        if opens {
            (self.pipeline, self.everything) =
                (Pipeline::opened_at(term), Everything::as_applied(cx));
            self.ask_for_waiting(cx);
        }
        opens
    }

    pub fn is_open(&self) -> bool {
        self.pipeline.cursor.is_some()
    }

    /// Whether the log has passed the term, or reached it in a way that gives no right to lead it.
    pub fn is_over_at(&self, next: Slot) -> bool {
        self.term() < next.term() || self.term() == next.term() && !self.is_open()
    }

    pub fn everything(&self) -> &Everything {
        &self.everything
    }

    pub fn want_everything(&mut self) {
        self.everything.want();
    }

    pub fn on_barrier_passed(&mut self, slot: Slot) {
        self.everything.on_barrier_passed(slot);
    }

    pub fn end(&mut self, cx: &Context<impl Default>, heir: Option<NodeId>) {
        self.end.get_or_insert(cx.next_term(heir));
    }

    /// Takes an origin's frame, unless an earlier one is missing. The term then ends, and the origin
    /// forwards again what it still has.
    pub fn take(&mut self, cx: &Context<impl Default>, origin: Origin, forward: Forward<'_>) {
        let position = self.expected.iter().position(|it| it.0 == origin).unwrap_or_else(|| {
            self.expected.push((origin, 0));
            self.expected.len() - 1
        });
        let expected =
            std::mem::replace(&mut self.expected[position].1, forward.number.wrapping_add(1));
        if forward.number != expected && !cx.settings.has(Bug::IgnoreGapInForwards) {
            self.end(cx, None);
        }
        for part in forward.parts.iter().take(if self.end.is_none() { usize::MAX } else { 0 }) {
            self.scales.note(cx, origin, &part);
            let (stream, commands) = (part.stream, part.commands);
            if self.has_shards_for(cx, origin, commands)
                && !self.waiting.contains_key(&(origin, stream))
            {
                self.pipeline.append(cx, Part::Ordered { origin, stream, commands });
            } else {
                self.waiting
                    .entry((origin, stream))
                    .or_default()
                    .push_back(commands.bytes().to_vec());
            }
        }
    }

    /// Returns what has cooled, and hands the term over if another replica would lead it better.
    pub fn review(
        &mut self,
        cx: &mut Context<impl Default>,
        links: &FailureDetector,
        wants_sweep: bool,
    ) {
        if !self.is_open() || self.end.is_some() {
            return;
        }
        self.everything.review(cx, self.scales.weigh(cx, links), wants_sweep, &mut self.pipeline);
        if self.everything.lends_one_by_one() {
            let firsts = self.waiting.values().filter_map(VecDeque::front);
            let waiting = firsts.flat_map(|packed| shards_of(List::new(packed))).collect();
            self.loans.return_cooled(cx, &waiting, &mut self.pipeline);
        }
        if cx.view.best_leader.is_none_or(|best| best == cx.me) {
            self.unrivalled_at = cx.now;
        }
        // All writes wait for a drain, which the next leader would begin again.
        if cx.now - self.unrivalled_at > policy::HANDOVER_TIMEOUTS * cx.view.recovery_timeout
            && (self.everything.lends_one_by_one() || self.everything.is_lent())
        {
            cx.probe.hit(Branch::TermHandedOver);
            self.end(cx, None);
        }
        self.is_stirred = true;
    }

    /// Borrows what is wanted, and proposes what can go on. Returns the shards that are hard to borrow.
    pub fn end_turn(
        &mut self,
        (cx, acceptor): (&mut Context<impl Default>, &mut Acceptor),
        proposer: &mut Proposer,
        holders: impl Fn(&RangeSet) -> ReplicaSet,
    ) -> Vec<ShardId> {
        let mut contended = Vec::new();
        if !self.is_open() {
            return contended;
        }
        if self.end.is_none() {
            if self.everything.lends_one_by_one()
                && self.scales.tip(cx, acceptor.open_slots().len())
            {
                self.everything.want();
            }
            if self.everything.advance((cx, acceptor), holders, &mut self.pipeline) {
                self.ask_for_waiting(cx);
            }
            self.is_stirred |= self.loans.take_arrived(cx);
            if std::mem::take(&mut self.is_stirred) {
                self.resume(cx);
            }
            match self.everything.lends_one_by_one() {
                true => contended = self.loans.borrow((cx, acceptor), proposer),
                false => self.loans = Loans::default(),
            }
        }
        self.pipeline.propose(Then::Stay);
        self.end.into_iter().for_each(|then| self.pipeline.propose(then));
        proposer.propose_in_ballots(&self.pipeline.entries);
        recycle(&mut self.pipeline.entries);
        contended
    }

    /// Whether the end of this turn has already given it more to do.
    pub fn has_work(&self, cx: &Context<impl Default>) -> bool {
        let goes_on =
            || self.is_stirred || self.everything.can_advance(cx) || self.loans.has_arrived(cx);
        self.is_open() && self.end.is_none() && goes_on()
    }

    /// Asks at once for all that was forwarded while nothing could be borrowed, or a stream's parts would each take
    /// a round trip.
    fn ask_for_waiting(&mut self, cx: &Context<impl Default>) {
        let waiting = std::mem::take(&mut self.waiting);
        for (&(origin, _), queue) in &waiting {
            queue.iter().for_each(|it| _ = self.has_shards_for(cx, origin, List::new(it)));
        }
        (self.waiting, self.is_stirred) = (waiting, true);
    }

    fn resume(&mut self, cx: &Context<impl Default>) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|&(origin, stream), queue| {
            while let Some(packed) =
                queue.pop_front_if(|it| self.has_shards_for(cx, origin, List::new(it)))
            {
                self.pipeline
                    .append(cx, Part::Ordered { origin, stream, commands: List::new(&packed) });
            }
            !queue.is_empty()
        });
        self.waiting = waiting;
    }

    /// Whether all that the commands need is lent by the end of the log. What is missing is asked for.
    #[inline]
    fn has_shards_for(
        &mut self,
        cx: &Context<impl Default>,
        origin: Origin,
        commands: List<'_, Command<'_>>,
    ) -> bool {
        if !self.is_open() {
            return false;
        }
        if commands.iter().any(Command::needs_everything) {
            self.everything.want();
            return self.everything.is_lent();
        }
        if !self.everything.lends_one_by_one() {
            return self.everything.is_lent();
        }
        shards_of(commands).filter(|shard| !self.loans.claim(cx, origin, *shard)).count() == 0
    }
}

#[inline]
fn shards_of<'a>(commands: List<'a, Command<'a>>) -> impl Iterator<Item = ShardId> {
    commands.iter().flat_map(Command::shards).map(ShardId::from_wire)
}
