use kcensus_codec::ids::{BundleId, Epoch};
use kcensus_codec::peer::{Barrier, BarrierAnswer, Message};
use kcensus_codec::value::BundleRange;

use super::*;
use crate::consensus::bundles::RangeSet;
use crate::consensus::testing::*;

#[test]
fn the_read_index_is_the_highest_answer_of_a_census_of_this_membership_epoch() {
    let (mut reads, mut cx) = (ReadIndex::default(), context(0));
    cx.role.votes = false;
    reads.ask_about(Handle::new(1).unwrap(), &[SHARD]);
    reads.send(&mut cx, &Acceptor::default());
    let mut answer = |from, round, membership, index: u8| {
        let (ordered, is_sealed) = (Slot(u64::from(index) + 10), index == 5);
        let indexes = List::new(std::slice::from_ref(&index));
        reads.on_answer(
            &cx,
            NodeId(from),
            Answer { round, membership, indexes, ordered, is_sealed },
        );
        reads.pop_answered().map(|(_, round)| (round.indexes, round.ordered, round.is_sealed))
    };
    assert_eq!(answer(1, 0, FIRST, 5), None);
    assert_eq!(answer(2, 1, FIRST, 9), None, "it is for another round");
    assert_eq!(answer(2, 0, MembershipEpoch(2), 9), None);
    assert_eq!(answer(2, 0, FIRST, 3), Some((vec![(SHARD, Slot(5))], Slot(15), true)));
}

#[test]
fn only_a_voter_answers_and_only_within_its_membership_epoch() {
    let answers = |votes, membership| {
        let (mut cx, shards) = (context(0), List::new(&[7]));
        cx.role.votes = votes;
        ReadIndex::on_query(
            &mut cx,
            &Acceptor::default(),
            NodeId(1),
            Query { round: 0, membership, shards },
        );
        !Sent::by(&mut cx.outbox).messages().is_empty()
    };
    assert!(answers(true, FIRST) && !answers(false, FIRST) && !answers(true, MembershipEpoch(0)));
}

#[test]
fn a_barrier_is_passed_once_all_that_a_census_had_received_has_settled() {
    let (mut barriers, mut cx) = (Barriers::default(), context(0));
    barriers.drain_for(Some(Epoch(1)), cx.now);
    assert_eq!(barriers.advance(&mut cx), None);
    let sent = Sent::by(&mut cx.outbox);
    let (_, Message::Barrier(asked)) = sent.messages()[0] else { panic!() };
    let mut packed = Vec::new();
    let received = List::pack([BundleRange { node: 1, start: 0, count: 2 }], &mut packed);
    barriers.on_answer(cx.now, NodeId(1), BarrierAnswer { round: asked.round, received });
    let passed = [0, 1].map(|number| {
        let mut settled = RangeSet::default();
        settled.insert(BundleId { node: 1, number });
        cx.bundles.take_as_settled(&settled);
        barriers.advance(&mut cx)
    });
    assert_eq!(passed, [None, Some(Passed::Drain(Epoch(1)))]);
}

#[test]
fn only_a_voter_that_has_applied_the_seal_answers_the_barrier_of_a_cut() {
    let answers = |applied| {
        let mut cx = context(0);
        cx.shards.entry(ShardId::ORDERED).next = Slot(applied);
        let barrier = Barrier { round: 1, epoch: Epoch(0), ordered: Slot(2), membership: FIRST };
        Barriers::on_barrier(&mut cx, NodeId(1), barrier);
        !Sent::by(&mut cx.outbox).messages().is_empty()
    };
    assert!(!answers(1) && answers(2));
}

#[test]
fn a_cut_fetches_at_once_from_a_voter_whose_link_has_broken() {
    let fetched = [false, true].map(|has_broken| {
        let (mut barriers, mut cx) = (Barriers::default(), context(0));
        barriers.cut_for(Some(Slot(2)), cx.now);
        barriers.advance(&mut cx);
        let sent = Sent::by(&mut cx.outbox);
        let (_, Message::Barrier(asked)) = sent.messages()[0] else { panic!() };
        if has_broken {
            barriers.forget_answers(NodeId(1));
        }
        let mut packed = Vec::new();
        let received = List::pack([BundleRange { node: 1, start: 0, count: 2 }], &mut packed);
        barriers.on_answer(cx.now, NodeId(1), BarrierAnswer { round: asked.round, received });
        barriers.retry(&cx).contains(NodeId(1))
    });
    assert_eq!(fetched, [false, true]);
}
