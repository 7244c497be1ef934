use kcensus_codec::ids::{Boot, BundleId, Epoch, MembershipEpoch};
use kcensus_codec::peer::{FastVote, Message, NO_EDGE, PaxosVote, Prepare, Promise, Report};
use kcensus_codec::value::{Origin, Place};

use super::choice::{FreeBallot, Votes, bound_value};
use super::*;
use crate::consensus::acceptor::{Acceptor, Vote};
use crate::consensus::bundles::Kind;
use crate::consensus::policy;
use crate::consensus::testing::*;
use crate::protocol::NodeId;

fn ballot(round: u32, owner: u8) -> Ballot {
    Ballot::new(FIRST, round, owner)
}

fn fast(node: u8, seen: u64, value: &[u8]) -> Option<FastVote<'_>> {
    Some(FastVote { id: BundleId { node, number: 0 }, epoch: Epoch(1), plan: 0, seen, value })
}

#[test]
fn the_delegate_commits_when_its_edges_are_in_but_not_what_they_list_as_spoiled() {
    for spoiled in [&[][..], &[0]] {
        let (mut proposer, mut acceptor, mut cx) =
            (Proposer::default(), Acceptor::default(), context(0));
        let handle = bundle(&mut cx, 0, FAST, (Slot(0), Ballot::NONE, b"v"));
        acceptor.on_proposal(&mut cx, handle, (Epoch(1), 0), List::EMPTY);
        proposer.join_graph(&cx, handle, (Epoch(1), 0));
        proposer.follow_edge(&mut cx, &mut acceptor, handle, (NodeId(0), NO_EDGE, List::EMPTY));
        assert!(!cx.bundles[handle].has_decisions());
        let edges = cx.config.route(0, cx.me).unwrap().strategy().edges.clone();
        for (edge, number) in edges.iter().zip(0..).filter(|(edge, _)| edge.to == NodeId(0)) {
            proposer.follow_edge(
                &mut cx,
                &mut acceptor,
                handle,
                (edge.from, number, List::new(spoiled)),
            );
        }
        assert!(
            Sent::before_sync(&mut cx.outbox).messages().is_empty(),
            "its own vote is not on disk"
        );
        let has_notice =
            Sent::by(&mut cx.outbox).messages().iter().any(|it| matches!(it.1, Message::Commit(_)));
        let commits = spoiled.is_empty();
        assert_eq!(
            (cx.bundles[handle].has_decisions(), has_notice, proposer.has_prepares()),
            (commits, commits, !commits)
        );
    }
}

#[test]
fn a_value_is_chosen_by_f_plus_one_acceptors_of_its_own_membership_epoch() {
    let is_chosen = |membership, refused: &[u8]| {
        let (mut proposer, mut acceptor, mut cx) =
            (Proposer::default(), Acceptor::default(), context(0));
        let handle = bundle(&mut cx, 0, PAXOS, (Slot(0), ballot(2, 0), b"v"));
        proposer.on_accept(&mut cx, &mut acceptor, handle, (NodeId(0), FIRST, List::EMPTY));
        cx.config = amended(&cx, |it| it.membership = membership);
        proposer.on_accepted(&mut cx, &mut acceptor, handle, (NodeId(1), List::new(refused)));
        cx.bundles[handle].has_decisions()
    };
    assert!(
        is_chosen(FIRST, &[]) && !is_chosen(FIRST, &[0]) && !is_chosen(MembershipEpoch(2), &[])
    );
}

#[test]
fn a_bundle_that_was_taught_ahead_of_its_accept_is_chosen_by_the_others_votes() {
    let is_chosen = |membership, withdrawn: &[u16]| {
        let (mut proposer, mut acceptor, mut cx, mut packed) =
            (Proposer::default(), Acceptor::default(), context(0), Vec::new());
        let handle = bundle(&mut cx, 1, Kind::Learned, (Slot(0), ballot(2, 1), b"v"));
        acceptor.vote(&mut cx, handle, Vote::Abstain, List::EMPTY);
        let withdrawn = List::pack(withdrawn.iter().copied(), &mut packed);
        proposer.on_overtaken_accept(
            &mut cx,
            &mut acceptor,
            handle,
            (NodeId(1), membership, withdrawn),
        );
        assert!(!cx.bundles[handle].has_decisions(), "it has no vote of its own");
        proposer.on_accepted(&mut cx, &mut acceptor, handle, (NodeId(2), List::EMPTY));
        cx.bundles[handle].has_decisions()
    };
    assert!(is_chosen(FIRST, &[]));
    assert!(!is_chosen(FIRST, &[0]), "its owner withdrew its vote");
    assert!(!is_chosen(MembershipEpoch(2), &[]));
}

#[test]
fn a_ballot_takes_the_highest_paxos_value_else_the_survivor_else_any() {
    let paxos = |round, value| Some(PaxosVote { ballot: ballot(round, 0), value });
    let bound = |votes: [(Option<FastVote<'static>>, Option<PaxosVote<'static>>); 2]| {
        let votes = [1, 2].map(|from| Votes {
            from: NodeId(from),
            fast: votes[usize::from(from) - 1].0,
            paxos: votes[usize::from(from) - 1].1,
        });
        bound_value(&mut context(1), SHARD, Slot(0), &votes)
    };
    let (committable, rival) = (fast(0, 0b011, b"zero"), fast(2, 0b100, b"two"));
    assert_eq!(
        bound([(committable, paxos(2, b"low")), (None, paxos(3, b"high"))]),
        Some(&b"high"[..])
    );
    assert_eq!(bound([(committable, None), (rival, None)]), Some(&b"zero"[..]));
    assert_eq!(bound([(None, None), (rival, None)]), None);
}

#[test]
fn a_ballot_waits_for_a_census_and_is_given_one_value() {
    let (mut proposer, mut acceptor, mut cx) =
        (Proposer::default(), Acceptor::default(), context(0));
    proposer.prepare(&mut cx, &mut acceptor, SHARD, Slot(0));
    let prepare = Prepare { shard: SHARD.wire(), slot: Slot(0), ballot: ballot(1, 0) };
    let is_free = [1, 1, 2, 0, 1].map(|from| {
        let promise = Promise { prepare, report: Report::Frozen { fast: None, paxos: None } };
        matches!(
            proposer.on_promise(&mut cx, &mut acceptor, NodeId(from), promise),
            Some(Outcome::Free(_))
        )
    });
    assert_eq!(is_free, [false, false, true, false, false]);
}

#[test]
fn a_refused_ballot_is_raised_at_once_only_if_its_rival_is_sealed_out() {
    for is_sealed in [false, true] {
        let (mut proposer, mut acceptor, mut cx) =
            (Proposer::default(), Acceptor::default(), context(0));
        (cx.lending.is_sealed, cx.lending.is_draining) = (is_sealed, is_sealed);
        proposer.prepare(&mut cx, &mut acceptor, SHARD, Slot(0));
        let round = if is_sealed { policy::FIRST_DRAINING_ROUND + 1 } else { 1 };
        let prepare = Prepare { shard: SHARD.wire(), slot: Slot(0), ballot: ballot(round, 0) };
        let promise = Promise { prepare, report: Report::Preempted { by: ballot(round, 2) } };
        let outcome = proposer.on_promise(&mut cx, &mut acceptor, NodeId(1), promise);
        assert_eq!(matches!(outcome, Some(Outcome::Outbid)), is_sealed);
    }
}

#[test]
fn a_batch_has_each_origins_part_once_in_order_of_origin() {
    let share = |node| Part::Share {
        origin: Origin { node, boot: Boot(0) },
        home: Place { shard: OTHER.wire(), slot: Slot(0) },
    };
    let values = [2, 0, 2, 1].map(|node| {
        let mut value = Vec::new();
        Value::begin(Then::Stay, &mut value);
        share(node).put(&mut value);
        value
    });
    let prepare = Prepare { shard: SHARD.wire(), slot: Slot(0), ballot: ballot(1, 0) };
    let batch =
        FreeBallot::new(prepare, values.iter().map(|it| &it[..]), &[], &context(0).settings);
    assert_eq!(Vec::from_iter(List::<Part<'_>>::new(&batch.parts).iter()), [0, 1, 2].map(share));
}

#[test]
fn a_batch_holds_one_boot_of_each_node() {
    let values = [(1, 9), (1, 7), (2, 7)].map(|(node, boot)| {
        let (origin, mut value) = (Origin { node, boot: Boot(boot) }, Vec::new());
        Value::begin(Then::Stay, &mut value);
        Part::Share { origin, home: Place { shard: OTHER.wire(), slot: Slot(0) } }.put(&mut value);
        value
    });
    let prepare = Prepare { shard: SHARD.wire(), slot: Slot(0), ballot: ballot(1, 0) };
    let known = values.iter().map(Vec::as_slice);
    assert_eq!(FreeBallot::new(prepare, known, &[], &context(0).settings).rivals(), 1);
}
