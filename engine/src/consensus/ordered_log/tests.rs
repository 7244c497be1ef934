use kcensus_codec::ids::{Boot, MembershipEpoch};
use kcensus_codec::value::{Command, Entry, Part, Value};

use super::*;
use crate::consensus::testing::*;

/// Replica 1, to which [`SHARD`] is lent.
struct Rig {
    log: OrderedLog,
    cx: Context<Vec<u8>>,
    acceptor: Acceptor,
    proposer: Proposer,
    /// The peers that have settled all that it has.
    holders: ReplicaSet,
}

impl Rig {
    /// It has applied the opening of a term that names it, made in this membership epoch.
    fn opened_in(membership: MembershipEpoch) -> Self {
        let (mut log, mut cx) = (OrderedLog::default(), context(1));
        cx.shards.entry(ShardId::ORDERED).next = Slot(0).next_term(Some(1));
        cx.shards.entry(SHARD).next = Slot(0).next_loan();
        log.on_term_reached(&mut cx, Some(Then::Lead { leader: 1, membership }));
        let (acceptor, proposer, holders) = Default::default();
        Self { log, cx, acceptor, proposer, holders }
    }

    /// Takes replica 0's frame of this number.
    fn take(&mut self, number: u64, stream: u32, command: Command<'_>) {
        let [mut commands, mut parts] = Default::default();
        let commands = List::pack([command], &mut commands);
        let parts =
            List::pack([Forwarded { stream, session: 0, held_up: 0, commands }], &mut parts);
        let forward = Forward { term: self.cx.ordered().term(), boot: Boot(0), number, parts };
        self.log.on_forward(&self.cx, NodeId(0), forward);
    }

    /// Ends the turn. Returns a word for each entry that it proposes, and for the end of the term.
    fn proposed(&mut self) -> String {
        let Self { log, cx, acceptor, proposer, holders } = self;
        log.end_turn((cx, acceptor), proposer, |_| *holders);
        let (accepts, mut words) = (proposer.take_accepts(), Vec::new());
        for value in List::<Entry<'_>>::new(&accepts).iter().map(|it| Value::read(it.value)) {
            words.extend(value.parts.iter().map(|part| match part {
                Part::Ordered { commands, .. } => text_of(commands),
                Part::Return { .. } => "return".into(),
                Part::Seal => "seal".into(),
                Part::Cut { .. } => "cut".into(),
                other => format!("{other:?}"),
            }));
            words.extend((value.then != Then::Stay).then(|| "end".into()));
        }
        words.join(" ")
    }

    /// The slots in which it has proposed loans.
    fn borrowed(&mut self) -> Vec<(ShardId, Slot)> {
        let mut slots = Vec::new();
        self.proposer.take_proposals().drain(|_, entries| {
            for entry in List::<Entry<'_>>::new(entries).iter() {
                assert_eq!(Value::read(entry.value).then, Then::Lend);
                slots.push((ShardId::from_wire(entry.shard), entry.slot));
            }
        });
        slots
    }

    fn apply_slot(&mut self) {
        self.cx.shards.entry(ShardId::ORDERED).next = self.cx.ordered().successor();
    }
}

fn on(shard: ShardId, text: &str) -> Command<'_> {
    Command::On { shard: shard.wire(), bytes: text.as_bytes() }
}

#[test]
fn a_leader_orders_an_origins_commands_and_ends_its_term_at_a_gap() {
    let mut rig = Rig::opened_in(FIRST);
    rig.take(0, 1, on(SHARD, "a"));
    rig.take(1, 1, on(SHARD, "b"));
    assert_eq!(rig.proposed(), "a b");
    rig.take(3, 1, on(SHARD, "d"));
    rig.take(4, 1, on(SHARD, "e"));
    assert_eq!(rig.proposed(), "end");
    rig.take(2, 1, on(SHARD, "c"));
    assert_eq!(rig.proposed(), "");
}

#[test]
fn a_term_of_another_membership_epoch_is_recovered_and_not_led() {
    let mut stepped_down = Rig::opened_in(FIRST);
    assert!(stepped_down.log.step_down(&mut stepped_down.cx));
    for mut rig in [Rig::opened_in(MembershipEpoch(0)), stepped_down] {
        rig.take(0, 1, on(SHARD, "a"));
        assert_eq!(rig.proposed(), "");
        assert_eq!(rig.log.take_leaderless(), [ShardId::ORDERED]);
    }
}

#[test]
fn a_command_waits_for_its_loan_and_holds_up_only_its_own_stream() {
    let mut rig = Rig::opened_in(FIRST);
    rig.take(0, 1, on(OTHER, "a"));
    rig.take(1, 1, on(SHARD, "b"));
    rig.take(2, 2, on(SHARD, "c"));
    assert_eq!((rig.proposed(), rig.borrowed()), ("c".into(), vec![(OTHER, Slot(0))]));
    assert_eq!((rig.proposed(), rig.borrowed()), ("".into(), vec![]), "it proposes once in a slot");
    rig.cx.shards.entry(OTHER).next = Slot(0).next_loan();
    assert_eq!(rig.proposed(), "a b");
}

#[test]
fn a_shard_is_borrowed_again_once_its_return_is_appended() {
    let mut rig = Rig::opened_in(FIRST);
    rig.cx.lending.loans.insert(SHARD);
    for expected in ["", "return"] {
        rig.log.tick::<Text>(&mut rig.cx, &FailureDetector::default(), false);
        assert_eq!(rig.proposed(), expected);
        rig.cx.now = rig.cx.now + 2 * rig.cx.settings.loan_idle;
    }
    rig.take(0, 1, on(SHARD, "a"));
    assert_eq!((rig.proposed(), rig.borrowed()), ("".into(), vec![]));
    let free = rig.cx.shards.next(SHARD).next_term(None);
    rig.cx.shards.entry(SHARD).next = free;
    rig.apply_slot();
    assert_eq!((rig.proposed(), rig.borrowed()), ("".into(), vec![(SHARD, free)]));
}

#[test]
fn a_shard_is_not_returned_while_a_command_waits_with_it_for_another() {
    let (mut rig, mut packed) = (Rig::opened_in(FIRST), Vec::new());
    rig.cx.lending.loans.insert(SHARD);
    let shards = List::pack([SHARD.wire(), OTHER.wire()], &mut packed);
    rig.take(0, 1, Command::Across { shards, bytes: b"a" });
    for _ in 0..3 {
        rig.log.tick::<Text>(&mut rig.cx, &FailureDetector::default(), false);
        assert_eq!(rig.proposed(), "");
        rig.cx.now = rig.cx.now + 2 * rig.cx.settings.loan_idle;
    }
    rig.cx.shards.entry(OTHER).next = Slot(0).next_loan();
    assert_eq!(rig.proposed(), "a");
}

#[test]
fn the_cut_follows_the_seal_a_barrier_and_enough_replicas_that_can_teach_it() {
    let mut rig = Rig::opened_in(FIRST);
    rig.take(0, 1, Command::Clear { shards: List::EMPTY, bytes: b"clear" });
    assert_eq!((rig.proposed(), rig.log.wanted_barrier()), ("seal".into(), None));
    rig.apply_slot();
    rig.holders = ReplicaSet::of(NodeId(0));
    assert_eq!((rig.proposed(), rig.log.wanted_barrier()), ("".into(), Some(rig.cx.ordered())));
    rig.holders = ReplicaSet::EMPTY;
    rig.log.on_barrier_passed(rig.cx.ordered());
    assert_eq!(rig.proposed(), "");
    rig.holders = ReplicaSet::of(NodeId(0));
    assert_eq!(rig.proposed(), "cut clear");
}

#[test]
fn sweeps_do_not_keep_everything_lent() {
    let mut rig = Rig::opened_in(FIRST);
    rig.cx.shards.raise_floor(Slot(0).next_loan());
    let mut everything = everything::Everything::as_applied(&rig.cx);
    let mut pipeline = leader::Pipeline::opened_at(rig.cx.ordered());
    everything.review(&rig.cx, Some(false), false, &mut pipeline);
    everything.review(&rig.cx, None, true, &mut pipeline);
    assert!(everything.is_lent());
    rig.apply_slot();
    everything.review(&rig.cx, Some(false), true, &mut pipeline);
    assert!(!everything.is_lent());
    rig.apply_slot();
    everything.review(&rig.cx, None, true, &mut pipeline);
    everything.advance((&rig.cx, &rig.acceptor), |_| ReplicaSet::EMPTY, &mut pipeline);
    assert!(everything.lends_one_by_one() && !everything.can_advance(&rig.cx));
}

#[test]
fn loans_on_a_single_conflict_are_rationed() {
    let (mut log, mut cx) = (OrderedLog::default(), context(0));
    cx.settings.hasty_loans = 2;
    let lends =
        [0, 1, 2, 1, 1, 2].map(|conflicts| log.then_for(&cx, SHARD, conflicts) == Then::Lend);
    assert_eq!(lends, [false, true, true, true, false, true]);
    assert_eq!(log.then_for(&cx, ShardId::CONTROL, 2), Then::Stay);
    log.on_contended(&cx, SHARD);
    assert_eq!(log.then_for(&cx, SHARD, 0), Then::Lend, "the leader wants it");
}

#[test]
fn the_term_of_a_leader_that_hears_no_quorum_is_ended() {
    let (mut log, mut cx) = (OrderedLog::default(), context(0));
    cx.shards.entry(ShardId::ORDERED).next = Slot(0).next_term(Some(1));
    assert!(log.has_leader(&cx) && log.take_leaderless().is_empty());
    cx.view.cut_off.insert(NodeId(1));
    assert!(!log.has_leader(&cx));
    assert_eq!(log.take_leaderless(), [ShardId::ORDERED]);
}

#[test]
fn where_no_replica_reaches_all_a_live_leader_keeps_its_term_for_a_while() {
    let (mut log, mut cx) = (OrderedLog::default(), context(0));
    cx.shards.entry(ShardId::ORDERED).next = Slot(0).next_term(Some(1));
    (cx.view.voters, cx.view.best_leader) = (cx.view.voters.without(NodeId(1)), None);
    log.on_term_reached(&mut cx, None);
    assert!(!log.has_leader(&cx) && log.take_leaderless().is_empty());
    cx.now = cx.now + 2 * cx.view.recovery_timeout;
    assert!(!log.has_leader(&cx));
    assert_eq!(log.take_leaderless(), [ShardId::ORDERED]);
}

#[test]
fn a_replica_does_not_wait_for_ever_while_others_take_turns() {
    let (mut log, mut cx) = (OrderedLog::default(), context(0));
    (cx.view.voters, cx.view.best_leader) = (cx.view.voters.without(NodeId(1)), None);
    let waits = (0..8).map(|_| {
        cx.shards.entry(ShardId::ORDERED).next = cx.ordered().next_term(Some(1));
        log.on_term_reached(&mut cx, None);
        cx.now = cx.now + cx.view.recovery_timeout;
        log.waits_its_turn(&cx)
    });
    assert_eq!(waits.filter(|waits| *waits).count(), 5);
}

#[test]
fn a_leader_that_ranks_itself_first_gives_way_to_the_peer_of_an_asker_that_it_does_not_reach() {
    for (cut_off, leader) in [(ReplicaSet::EMPTY, 0), (ReplicaSet::of(NodeId(0)), 2)] {
        let mut rig = Rig::opened_in(FIRST);
        let Rig { log, cx, acceptor, proposer, .. } = &mut rig;
        (cx.view.leaders, cx.view.cut_off) = (ReplicaSet::of(cx.me), cut_off);
        assert_eq!(cx.view.best_leader, Some(cx.me));
        let (links, term) = (FailureDetector::new(cx.me, TIMEOUT), cx.ordered().term());
        log.on_end_term(cx, &links, (NodeId(0), term, NodeId(2)));
        log.end_turn((cx, acceptor), proposer, |_| ReplicaSet::EMPTY);
        let accepts = proposer.take_accepts();
        let ends = List::<Entry<'_>>::new(&accepts).iter().map(|it| Value::read(it.value).then);
        assert_eq!(Vec::from_iter(ends), [Then::Lead { leader, membership: FIRST }]);
    }
}
