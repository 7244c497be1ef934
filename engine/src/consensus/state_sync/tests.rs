use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::peer::{Chunk, CopyPages, Fetch, Fetched, Forgotten, Message};
use kcensus_codec::value::BundleRange;

use super::*;
use crate::consensus::executor::Executor;
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::testing::*;

#[test]
fn a_laggard_is_taught_the_decisions_that_are_kept_and_else_told_to_copy() {
    let answer = |retention_bytes| {
        let (mut sync, mut cx) = (StateSync::default(), context(0));
        cx.settings.retention_bytes = retention_bytes;
        bundle(&mut cx, 0, PAXOS, (Slot(0), Ballot::LEAD, b"v"));
        let (_, settled) = cx.bundles.pop_settled().unwrap();
        sync.on_settled(&cx, settled);
        sync.on_fetch(&mut cx, NodeId(1), Fetch { job: 1, from: 0, to: 0, settled: List::EMPTY });
        let executor = Executor::new(&cx.settings, Text);
        while sync.can_donate(&cx) {
            sync.donate(&mut cx, &executor);
        }
        Sent::by(&mut cx.outbox)
    };
    assert!(matches!(
        answer(1 << 20).messages()[..],
        [(1, Message::Learn(_)), (1, Message::Fetched(_))]
    ));
    assert!(matches!(answer(0).messages()[..], [(1, Message::Forgotten(_))]));
}

#[test]
fn a_copy_ends_only_if_it_is_whole_and_of_one_view() {
    // Takes pages by their view and number, of which 1 is the last. Returns which were taken.
    let copy = |pages: &[(u64, u64)]| {
        let (mut sync, mut cx, mut packed) = (StateSync::default(), context(0), Vec::new());
        cx.role.has_vote = false;
        sync.fetch_from(ReplicaSet(0b10));
        sync.check_lag(&mut cx, &FailureDetector::default());
        let settled = List::pack([BundleRange { node: 1, start: 0, count: 1 }], &mut packed);
        sync.on_forgotten(&mut cx, NodeId(1), Forgotten { job: 1, settled });
        let taken = Vec::from_iter(pages.iter().map(|&(view, number)| {
            let (is_last, pieces) = (number == 1, List::EMPTY);
            let chunk =
                Chunk { job: 1, view, ends_window: is_last, number, is_last, pieces, settled };
            sync.on_chunk(&mut cx, NodeId(1), &chunk)
        }));
        (taken, !sync.is_copying())
    };
    assert_eq!(copy(&[(5, 0), (5, 0), (5, 1)]), (vec![true, false, true], true));
    assert_eq!(copy(&[(5, 1)]), (vec![false], false));
    assert_eq!(copy(&[(5, 0), (6, 1)]), (vec![true, false], false));
    assert_eq!(copy(&[(5, 0), (6, 0), (6, 1)]), (vec![true; 3], true));
}

#[test]
fn a_donor_repeats_a_lost_page_and_starts_again_if_its_view_is_gone() {
    let (mut sync, mut cx) = (StateSync::default(), context(0));
    let executor = Executor::new(&cx.settings, Text);
    cx.settings.chunk_bytes = 4;
    let mut page = |cx: &mut Context<_>, from| {
        sync.on_copy_pages(cx, NodeId(1), CopyPages { job: 1, from });
        sync.donate(cx, &executor);
        let sent = Sent::by(&mut cx.outbox);
        let [(1, Message::Chunk(chunk))] = sent.messages()[..] else { panic!() };
        (chunk.view, chunk.number, chunk.pieces.bytes().to_vec())
    };
    let (first, second) = (page(&mut cx, 0), page(&mut cx, 1));
    assert_eq!((second.0, second.1), (first.0, 1));
    assert_eq!(page(&mut cx, 1), second);
    cx.views.close_all();
    let (view, number, _) = page(&mut cx, 2);
    assert!(view != first.0 && number == 0);
}

#[test]
fn a_laggard_is_taught_every_open_bundle_however_many_windows_they_fill() {
    let (mut sync, mut cx) = (StateSync::default(), context(0));
    (cx.settings.chunk_bytes, cx.lending.is_sealed) = (1, true);
    let count = 2 * policy::WINDOW_CHUNKS;
    (0..count).for_each(|_| _ = bundle(&mut cx, 0, PAXOS, (Slot(0), Ballot::LEAD, b"v")));
    sync.on_fetch(&mut cx, NodeId(1), Fetch { job: 1, from: 0, to: 0, settled: List::EMPTY });
    let executor = Executor::new(&cx.settings, Text);
    while sync.can_donate(&cx) {
        sync.donate(&mut cx, &executor);
    }
    let sent = Sent::by(&mut cx.outbox);
    assert_eq!(
        sent.messages().iter().filter(|it| matches!(it.1, Message::Learn(_))).count(),
        count
    );
}

#[test]
fn a_copy_for_a_stuck_slot_does_not_wait_for_fetches_that_bring_nothing() {
    let (mut sync, mut cx, links) = (StateSync::default(), context(0), FailureDetector::default());
    let known_by = (NodeId(1), sync.next_job());
    assert!(!sync.learn_from(&mut cx, known_by));
    sync.check_lag(&mut cx, &links);
    sync.on_fetched(&mut cx, NodeId(1), Fetched { job: known_by.1, from: 0, to: 0 });
    sync.fetch_from(ReplicaSet::of(NodeId(2)));
    sync.check_lag(&mut cx, &links);
    assert!(sync.learn_from(&mut cx, known_by) && sync.is_copying());
}
