use kcensus_codec::ids::Ballot;
use kcensus_codec::packed::Item;
use kcensus_codec::packed::List;
use kcensus_codec::value::{BundleRange, Format1Part, Origin, Part, Place, SavedShard, Value};

use super::*;
use crate::consensus::acceptor::Vote;
use crate::consensus::bundles::{Kind, RangeSet};
use crate::consensus::testing::*;
use crate::consensus::views::Page;

struct Rig(Executor<Text>, Context<Vec<u8>>, Acceptor, Requests);

impl Rig {
    fn new() -> Self {
        let mut cx = context(0);
        cx.settings.chunk_bytes = 4;
        let (executor, requests) =
            (Executor::new(&cx.settings, Text), Requests::new::<Text>(&cx.settings));
        Self(executor, cx, Acceptor::default(), requests)
    }

    fn split(&mut self) -> (&mut Executor<Text>, Owners<'_, Vec<u8>>) {
        let Self(executor, cx, acceptor, requests) = self;
        (executor, Owners { cx, acceptor, requests })
    }

    /// Those of [`SHARD`] and [`OTHER`].
    fn states(&self) -> [String; 2] {
        let text = |state: &Vec<u8>| String::from_utf8_lossy(state).into();
        [SHARD, OTHER].map(|id| self.1.shards.with_state(id, text))
    }

    fn next(&self, id: ShardId) -> Slot {
        self.1.shards.next(id)
    }

    /// This and the next three return the states afterwards.
    fn decide_value(&mut self, (id, slot): (ShardId, Slot), value: &[u8]) -> [String; 2] {
        let (executor, mut o) = self.split();
        let bundle = bundle_on(o.cx, (1, Kind::Learned), id, (slot, Ballot::NONE, value));
        o.acceptor.vote(o.cx, bundle, Vote::Abstain, List::EMPTY);
        executor.on_decided(&mut o, &[(id, EntryRef { bundle, index: 0 })]);
        self.states()
    }

    fn decide_then(&mut self, at: (ShardId, Slot), then: Then, parts: &[Vec<u8>]) -> [String; 2] {
        let mut value = Vec::new();
        Value::begin(then, &mut value);
        self.decide_value(at, &[value, parts.concat()].concat())
    }

    fn decide(&mut self, (id, slot): (ShardId, u64), parts: &[Vec<u8>]) -> [String; 2] {
        self.decide_then((id, Slot(slot)), Then::Stay, parts)
    }

    /// Decides the ordered log's next slot.
    fn append(&mut self, parts: &[Vec<u8>]) -> [String; 2] {
        self.decide((ShardId::ORDERED, self.1.ordered().0), parts)
    }

    fn lend_everything(&mut self) {
        self.append(&[packed(Part::Seal), packed(Part::Cut { settled: List::EMPTY })]);
    }

    fn view(&mut self) -> Vec<Page> {
        let Self(executor, cx, ..) = self;
        let view = executor.open_view(cx);
        let read = || cx.views.read((cx.now, &cx.settings), (&Text, &cx.shards), view);
        std::iter::from_fn(read).collect()
    }

    fn stage(&mut self, pages: &[Page]) -> [String; 2] {
        let (executor, mut o) = self.split();
        pages.iter().for_each(|page| executor.stage(&mut o, page.record()).unwrap());
        executor.on_settled(&mut o);
        self.states()
    }
}

fn packed<'a>(item: impl Item<'a>) -> Vec<u8> {
    let mut bytes = Vec::new();
    item.put(&mut bytes);
    bytes
}

fn origin(node: u8) -> Origin {
    Origin { node, boot: Boot(0) }
}

fn lane() -> ShardId {
    ShardId::lane(1, 0).unwrap()
}

fn place((id, slot): (ShardId, u64)) -> Place {
    Place { shard: id.wire(), slot: Slot(slot) }
}

/// One command, which appends the text to each of the shards.
fn command(shards: &[ShardId], text: &str) -> Vec<u8> {
    let (wire, bytes) = (shards.iter().map(|id| id.wire()), text.as_bytes());
    match shards {
        [id] => packed(Command::On { shard: id.wire(), bytes }),
        _ => packed(Command::Across { shards: List::pack(wire, &mut Vec::new()), bytes }),
    }
}

fn attempt(origin: Origin, follows: bool, places: &[(ShardId, u64)], commands: &[u8]) -> Vec<u8> {
    let mut buffer = Vec::new();
    let places = List::pack(places.iter().copied().map(place), &mut buffer);
    packed(Part::Attempt { origin, stream: 1, follows, places, commands: List::new(commands) })
}

/// An attempt that needs no slot but its home, in that shard.
fn single(node: u8, id: ShardId, text: &str) -> Vec<u8> {
    attempt(origin(node), false, &[], &command(&[id], text))
}

/// An attempt on both shards, whose home is in [`SHARD`].
fn double(node: u8, other_slot: u64, text: &str) -> Vec<u8> {
    attempt(origin(node), false, &[(OTHER, other_slot)], &command(&[SHARD, OTHER], text))
}

fn share(node: u8, home: (ShardId, u64)) -> Vec<u8> {
    packed(Part::Share { origin: origin(node), home: place(home) })
}

fn ordered(commands: &[u8]) -> Vec<u8> {
    packed(Part::Ordered { origin: origin(1), stream: 1, commands: List::new(commands) })
}

#[test]
fn slots_run_once_and_in_order_whenever_they_are_decided() {
    let mut rig = Rig::new();
    assert_eq!(rig.decide((SHARD, 1), &[single(1, SHARD, "b")]), ["", ""]);
    assert_eq!(rig.decide((SHARD, 0), &[single(1, SHARD, "a")]), ["ab", ""]);
    assert_eq!(rig.decide((SHARD, 0), &[single(1, SHARD, "a")]), ["ab", ""]);
}

#[test]
fn an_attempt_runs_once_all_its_slots_hold_it_and_it_is_next_in_each() {
    let slots = [
        ((SHARD, 0), [double(1, 1, "b")]),
        ((OTHER, 1), [share(1, (SHARD, 0))]),
        ((OTHER, 0), [single(2, OTHER, "a")]),
    ];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let mut rig = Rig::new();
        let states = order.map(|index| rig.decide(slots[index].0, &slots[index].1));
        assert_eq!(states[1][0], "", "{order:?}");
        assert_eq!(states[2], ["b", "ab"], "{order:?}");
        assert_eq!([SHARD, OTHER].map(|id| rig.next(id)), [Slot(1), Slot(2)]);
    }
}

#[test]
fn an_attempt_is_void_if_any_of_its_slots_goes_otherwise() {
    let mut rig = Rig::new();
    rig.decide((SHARD, 0), &[double(1, 0, "never")]);
    assert_eq!(rig.decide((SHARD, 1), &[single(2, SHARD, "a")]), ["", ""]);
    assert_eq!(rig.decide((OTHER, 0), &[single(2, OTHER, "b")]), ["a", "b"]);

    let mut rig = Rig::new();
    assert_eq!(rig.decide((OTHER, 0), &[share(1, (SHARD, 0)), single(2, OTHER, "b")]), ["", ""]);
    assert_eq!(rig.decide((SHARD, 0), &[]), ["", "b"], "the share has lost its home");
}

#[test]
fn a_slot_that_an_attempt_waits_for_is_opened_so_that_it_is_recovered() {
    let mut rig = Rig::new();
    rig.decide((SHARD, 0), &[double(1, 0, "a")]);
    assert!(rig.2.find(rig.1.shards.work(OTHER), Slot(0)).is_some());
}

#[test]
fn attempts_that_share_their_slots_run_in_the_order_of_the_batches() {
    let mut rig = Rig::new();
    let second = attempt(origin(2), false, &[(SHARD, 0)], &command(&[SHARD, OTHER], "b"));
    assert_eq!(rig.decide((SHARD, 0), &[double(1, 0, "a"), share(2, (OTHER, 0))]), ["", ""]);
    let batch = [single(0, OTHER, "x"), share(1, (SHARD, 0)), second];
    assert_eq!(rig.decide((OTHER, 0), &batch), ["ab", "xab"]);
}

#[test]
fn a_follower_runs_only_behind_an_attempt_of_its_boot_that_had_its_slots_to_itself() {
    let states = |first_slot: &[Vec<u8>], boot| {
        let (mut rig, follower) = (Rig::new(), Origin { node: 1, boot: Boot(boot) });
        let second = attempt(follower, true, &[(OTHER, 0)], &command(&[OTHER], "b"));
        rig.decide((lane(), 1), &[second]);
        let its_share = Part::Share { origin: follower, home: place((lane(), 1)) };
        assert_eq!(rig.decide((OTHER, 0), &[packed(its_share)]), ["", ""]);
        rig.decide(
            (lane(), 0),
            &[attempt(origin(1), false, &[(SHARD, 0)], &command(&[SHARD], "a"))],
        );
        let states = rig.decide((SHARD, 0), first_slot);
        assert_eq!([lane(), OTHER].map(|id| rig.next(id)), [Slot(2), Slot(1)]);
        states
    };
    let own = || share(1, (lane(), 0));
    assert_eq!(states(&[own()], 0), ["a", "b"]);
    assert_eq!(states(&[own()], 1), ["a", ""]);
    assert_eq!(states(&[single(2, SHARD, "x")], 0), ["x", ""]);
    assert_eq!(states(&[own(), single(2, SHARD, "x")], 0), ["ax", ""]);
    assert_eq!(states(&[single(0, SHARD, "x"), own()], 0), ["xa", ""]);
}

#[test]
fn the_ordered_log_runs_on_a_shard_between_its_loan_and_its_return() {
    let (mut rig, returned) = (Rig::new(), Slot(0).next_loan().next_term(None));
    rig.decide((SHARD, 1), &[single(1, SHARD, "never")]);
    rig.decide((SHARD, returned.0), &[single(1, SHARD, "c")]);
    assert_eq!(rig.append(&[ordered(&command(&[SHARD], "b"))]), ["", ""]);
    assert_eq!(rig.decide_then((SHARD, Slot(0)), Then::Lend, &[single(1, SHARD, "a")]), ["ab", ""]);
    assert_eq!(rig.append(&[packed(Part::Return { shard: SHARD.wire() })]), ["abc", ""]);
}

#[test]
fn an_ordered_command_waits_for_all_its_loans_and_those_before_it_run_once() {
    let mut rig = Rig::new();
    rig.decide_then((SHARD, Slot(0)), Then::Lend, &[]);
    let entries = [command(&[SHARD], "a"), command(&[SHARD, OTHER], "b")].map(|it| ordered(&it));
    assert_eq!(rig.append(&entries), ["a", ""]);
    assert_eq!(rig.decide_then((OTHER, Slot(0)), Then::Lend, &[]), ["ab", "b"]);
}

#[test]
fn no_slot_of_a_term_runs_after_its_end() {
    let (mut rig, then) = (Rig::new(), Then::Lead { leader: 2, membership: FIRST });
    let entry = |text| [ordered(&command(&[SHARD], text))];
    rig.decide_then((SHARD, Slot(0)), Then::Lend, &[]);
    rig.decide((ShardId::ORDERED, 1), &entry("never"));
    rig.decide((ShardId::ORDERED, then.after(Slot(0)).0), &entry("b"));
    assert_eq!(rig.decide_then((ShardId::ORDERED, Slot(0)), then, &entry("a")), ["ab", ""]);
    assert_eq!(rig.0.take_events(), [Event::TermReached { opening: Some(then) }]);
}

#[test]
fn a_cut_waits_for_its_bundles_and_no_slot_outside_it_runs() {
    let (mut rig, range) = (Rig::new(), packed(BundleRange { node: 2, start: 0, count: 1 }));
    let settled = List::new(&range);
    let entries =
        [packed(Part::Seal), packed(Part::Cut { settled }), ordered(&command(&[SHARD], "b"))];
    assert_eq!(rig.append(&entries), ["", ""]);
    assert_eq!(rig.decide((SHARD, 0), &[single(2, SHARD, "a")]), ["a", ""]);
    let (executor, mut o) = rig.split();
    o.cx.bundles.take_as_settled(&RangeSet::from_list(settled));
    executor.on_settled(&mut o);
    assert_eq!(rig.decide((OTHER, 0), &[single(2, OTHER, "never")]), ["ab", ""]);

    rig.append(&[packed(Part::ReturnEverything)]);
    assert_eq!(rig.decide((OTHER, 0), &[single(2, OTHER, "never")]), ["ab", ""]);
    assert!(rig.next(OTHER).is_free());
    assert_eq!(rig.decide((OTHER, rig.next(OTHER).0), &[single(2, OTHER, "c")]), ["ab", "c"]);
}

#[test]
fn a_sweep_forgets_blank_shards_and_no_late_decision_brings_them_back() {
    let mut rig = Rig::new();
    rig.decide((SHARD, 0), &[double(1, 1, "never")]);
    rig.decide((OTHER, 0), &[single(1, OTHER, "a")]);
    rig.decide((OTHER, 1), &[]);
    rig.append(&[packed(Part::Sweep)]);
    assert!(rig.1.shards.get(SHARD).is_some(), "everything must be lent");
    rig.lend_everything();
    rig.append(&[packed(Part::Sweep), packed(Part::ReturnEverything)]);
    assert_eq!(rig.decide((SHARD, 0), &[single(1, SHARD, "never")]), ["", "a"]);
    assert!(rig.1.shards.get(SHARD).is_none());
}

#[test]
fn values_of_format_1_run_through_a_shards_own_term() {
    let (mut rig, lead) = (Rig::new(), Then::Lead { leader: 1, membership: FIRST });
    let mut decide = |slot, then: Then, text: &str| {
        let command = packed(text.as_bytes());
        let part = Format1Part { origin: origin(1), commands: List::new(&command) };
        rig.decide_value((SHARD, slot), &[packed(then), packed(part)].concat())
    };
    let term = lead.after(Slot(0));
    decide(Slot(0), lead, "a");
    decide(Slot(term.0 + 2), Then::Stay, "never");
    assert_eq!(decide(term, Then::Stay, "b"), ["ab", ""]);
    rig.decide_then((SHARD, term.successor()), Then::Release, &[]);
    assert_eq!(rig.decide((SHARD, term.next_term(None).0), &[single(1, SHARD, "c")]), ["abc", ""]);
}

#[test]
fn a_saved_shard_replaces_only_a_state_that_is_behind_it() {
    let mut rig = Rig::new();
    rig.decide((SHARD, 2), &[single(1, SHARD, "c")]);
    for (next, state) in [(Slot(2), &b"ab"[..]), (Slot(3), b"other")] {
        let saved = packed(SavedShard { shard: SHARD.wire(), next, state });
        let (executor, mut o) = rig.split();
        executor.install_alone(&mut o, List::new(&saved)).unwrap();
        assert_eq!(rig.states(), ["abc", ""]);
    }
}

#[test]
fn a_view_is_installed_whole_and_each_shard_keeps_the_later_state() {
    let [mut donor, mut rig] = [Rig::new(), Rig::new()];
    donor.decide((SHARD, 0), &[single(1, SHARD, "a long value")]);
    donor.decide((OTHER, 0), &[single(1, OTHER, "a")]);
    rig.decide((OTHER, 0), &[single(1, OTHER, "a")]);
    rig.decide((OTHER, 1), &[single(1, OTHER, "b")]);
    rig.decide((SHARD, 1), &[single(1, SHARD, "!")]);
    let pages = donor.view();
    let (most, last) = pages.split_at(pages.len() - 1);
    let (executor, mut o) = rig.split();
    assert!(executor.stage(&mut o, last[0].record()).is_err());
    assert_eq!(rig.stage(most), ["", "ab"]);
    assert_eq!(rig.stage(last), ["a long value!", "ab"]);
}

#[test]
fn a_view_carries_the_place_inside_a_batch_and_the_right_to_follow() {
    let [mut donor, mut rig] = [Rig::new(), Rig::new()];
    donor.decide((lane(), 0), &[attempt(origin(1), false, &[(OTHER, 0)], &command(&[OTHER], "a"))]);
    donor.decide((OTHER, 0), &[share(1, (lane(), 0))]);
    let batch = [single(0, SHARD, "x"), share(1, (lane(), 1))];
    assert_eq!(donor.decide((SHARD, 0), &batch), ["x", "a"]);
    rig.stage(&donor.view());
    rig.decide((SHARD, 0), &batch);
    let follower = attempt(origin(1), true, &[(SHARD, 0)], &command(&[SHARD], "b"));
    assert_eq!(rig.decide((lane(), 1), &[follower]), ["xb", "a"]);
}
