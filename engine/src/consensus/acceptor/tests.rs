use kcensus_codec::peer::{Message, Prepare, Promise, Report};

use super::*;
use crate::consensus::testing::*;

type Cx = Context<Vec<u8>>;

fn ballot(round: u32, owner: u8) -> Ballot {
    Ballot::new(FIRST, round, owner)
}

fn propose(acceptor: &mut Acceptor, cx: &mut Cx, node: u8) -> Handle {
    let handle = bundle(cx, node, FAST, (Slot(0), Ballot::NONE, &[node]));
    acceptor.on_proposal(cx, handle, (Epoch(1), 0), List::EMPTY);
    handle
}

fn accepts(acceptor: &mut Acceptor, cx: &mut Cx, ballot: Ballot) -> bool {
    let handle = bundle(cx, ballot.owner(), PAXOS, (Slot(0), ballot, b"v"));
    acceptor.on_accept(cx, handle, ballot.membership(), List::EMPTY);
    !acceptor.evidence(handle).is_spoiled(0)
}

fn prepare(acceptor: &mut Acceptor, cx: &mut Cx, ballot: Ballot) {
    acceptor.on_prepare(
        cx,
        NodeId(ballot.owner()),
        Prepare { shard: SHARD.wire(), slot: Slot(0), ballot },
    );
    acceptor.send_promises(cx);
}

/// The one promise that was sent, and its receiver.
fn promise(sent: &Sent) -> (u8, Promise<'_>) {
    let [(to, Message::Promises(it))] = sent.messages()[..] else {
        panic!("{:?}", sent.messages())
    };
    (to, it.promises.iter().next().unwrap())
}

#[test]
fn only_the_first_proposal_is_accepted_and_a_second_is_reported_unasked() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    let [first, second] = [0, 2].map(|node| propose(&mut acceptor, &mut cx, node));
    assert!(acceptor.evidence(first).is_spoiled(0) && acceptor.evidence(second).is_spoiled(0));
    acceptor.send_promises(&mut cx);
    let sent = Sent::by(&mut cx.outbox);
    let (2, Promise { prepare, report: Report::Frozen { fast: Some(vote), paxos: None } }) =
        promise(&sent)
    else {
        panic!()
    };
    assert_eq!((prepare.ballot, vote.value), (ballot(1, 2), &[0][..]));
}

#[test]
fn a_frozen_replica_gains_no_more_evidence() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    let handle = propose(&mut acceptor, &mut cx, 0);
    acceptor.witness(&mut cx, handle, ReplicaSet(0b001), List::EMPTY);
    acceptor.promise(&mut cx, SHARD, Slot(0), ballot(2, 0));
    acceptor.witness(&mut cx, handle, ReplicaSet(0b100), List::EMPTY);
    prepare(&mut acceptor, &mut cx, ballot(3, 0));
    let sent = Sent::by(&mut cx.outbox);
    assert!(
        matches!(promise(&sent).1.report, Report::Frozen { fast: Some(vote), .. } if vote.seen == 0b011)
    );
}

#[test]
fn a_promise_leaves_only_once_it_is_on_disk_and_refuses_lower_ballots() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    prepare(&mut acceptor, &mut cx, ballot(3, 0));
    assert!(Sent::before_sync(&mut cx.outbox).messages().is_empty());
    assert_eq!(
        promise(&Sent::by(&mut cx.outbox)).1.report,
        Report::Frozen { fast: None, paxos: None }
    );
    prepare(&mut acceptor, &mut cx, ballot(2, 2));
    assert_eq!(promise(&Sent::by(&mut cx.outbox)).1.report, Report::Preempted { by: ballot(3, 0) });
    assert!(!accepts(&mut acceptor, &mut cx, ballot(2, 2)));
}

#[test]
fn a_ballot_carries_one_value() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    let ballots = [ballot(2, 0), ballot(2, 0), ballot(2, 2)];
    assert_eq!(ballots.map(|it| accepts(&mut acceptor, &mut cx, it)), [true, false, true]);
    assert_eq!(
        [(); 2].map(|()| acceptor.spend(&mut cx, SHARD, Slot(0), ballot(3, 1))),
        [true, false]
    );
}

#[test]
fn a_replica_that_knows_the_decision_votes_no_more() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    let bundle = propose(&mut acceptor, &mut cx, 0);
    acceptor.learn(cx.shards.work(SHARD), Slot(0), EntryRef { bundle, index: 0 });
    assert!(!accepts(&mut acceptor, &mut cx, ballot(9, 0)));
    prepare(&mut acceptor, &mut cx, ballot(9, 2));
    assert_eq!(promise(&Sent::by(&mut cx.outbox)).1.report, Report::Decided);
}

#[test]
fn a_new_configuration_seals_the_one_before() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    cx.config = amended(&cx, |it| it.membership = MembershipEpoch(2));
    let handle = propose(&mut acceptor, &mut cx, 0);
    assert!(
        acceptor.evidence(handle).is_spoiled(0) && !accepts(&mut acceptor, &mut cx, ballot(2, 0))
    );
    prepare(&mut acceptor, &mut cx, ballot(2, 0));
    assert!(Sent::by(&mut cx.outbox).messages().is_empty());
    assert_eq!(acceptor.read_index(&cx.shards, SHARD), Slot(0));
}

#[test]
fn a_report_with_a_value_waits_for_room_on_its_link() {
    let (mut acceptor, mut cx) = (Acceptor::default(), context(1));
    propose(&mut acceptor, &mut cx, 0);
    cx.outbox.set_backlog(NodeId(0), cx.settings.link_bytes);
    prepare(&mut acceptor, &mut cx, ballot(2, 0));
    assert!(
        Sent::by(&mut cx.outbox).messages().is_empty()
            && !acceptor.has_promises_to_send(&cx.outbox)
    );
    cx.outbox.set_backlog(NodeId(0), 0);
    acceptor.send_promises(&mut cx);
    assert_eq!(promise(&Sent::by(&mut cx.outbox)).1.prepare.ballot, ballot(2, 0));
}
