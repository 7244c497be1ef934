use kcensus_codec::ids::{Ballot, Slot};
use kcensus_codec::peer::{Chunk, Fetch, Forgotten, Message};
use kcensus_codec::value::BundleRange;

use super::*;
use crate::consensus::executor::{Executor, SHARDS_END};
use crate::consensus::failure_detector::FailureDetector;
use crate::consensus::testing::*;
use crate::protocol::ReplicaSet;

#[test]
fn a_laggard_is_taught_the_decisions_that_are_kept_and_else_told_to_copy() {
    let answer = |retention_bytes| {
        let (mut sync, mut cx) = (StateSync::default(), context(0));
        cx.settings.retention_bytes = retention_bytes;
        bundle(&mut cx, 0, PAXOS, (Slot(0), Ballot::LEAD, b"v"));
        let (_, settled) = cx.bundles.pop_settled().unwrap();
        sync.on_settled(&cx, settled);
        sync.on_fetch(
            &mut cx,
            Incarnation(1),
            NodeId(1),
            Fetch { job: 1, from: 0, to: 0, settled: List::EMPTY },
        );
        let (executor, links) = (Executor::new(&cx.settings, Text), FailureDetector::default());
        sync.donate(&mut cx, (&executor, Incarnation(1)), &links);
        Sent::by(&mut cx.outbox)
    };
    assert!(matches!(
        answer(1 << 20).messages()[..],
        [(1, Message::Learn(_)), (1, Message::Fetched(_))]
    ));
    assert!(matches!(answer(0).messages()[..], [(1, Message::Forgotten(_))]));
}

#[test]
fn a_copy_settles_its_bundles_only_if_it_is_whole_and_from_one_incarnation() {
    let settles = |chunks: &[(u64, u32, u32)]| {
        let (mut sync, mut cx, mut packed) = (StateSync::default(), context(0), Vec::new());
        cx.role.has_vote = false;
        sync.fetch_from(ReplicaSet(0b10));
        sync.check_lag(&mut cx, &FailureDetector::default());
        let settled = List::pack([BundleRange { node: 1, start: 0, count: 1 }], &mut packed);
        sync.on_forgotten(
            &mut cx,
            NodeId(1),
            Forgotten { job: 1, incarnation: Incarnation(1), settled },
        );
        for &(incarnation, from, to) in chunks {
            let chunk = Chunk {
                job: 1,
                incarnation: Incarnation(incarnation),
                from,
                to,
                last: false,
                shards: List::EMPTY,
            };
            sync.on_chunk(&mut cx, NodeId(1), &chunk);
        }
        cx.bundles.settled().contains(BundleId { node: 1, number: 0 })
    };
    assert!(settles(&[(1, 0, 9), (1, 9, SHARDS_END)]));
    assert!(
        !settles(&[(1, 0, 9), (1, 10, SHARDS_END)]) && !settles(&[(1, 0, 9), (2, 9, SHARDS_END)])
    );
}
