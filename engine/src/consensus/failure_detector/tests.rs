use kcensus_codec::peer::Message;

use super::*;
use crate::consensus::testing::Sent;

const TICK: Duration = Duration::from_millis(100);

fn at(ms: u64) -> Time {
    Time(ms * 1_000_000)
}

/// Has one node ping the other, which hears it 10 ms later if it `arrives`.
fn ping(nodes: &mut [FailureDetector; 2], from: usize, ms: u64, arrives: bool) {
    let mut outbox = Outbox::new(false);
    nodes[from].check(at(ms));
    nodes[from].ping(at(ms), Default::default(), |_| Mark::default(), &mut outbox);
    for (_, message) in Sent::by(&mut outbox).messages().into_iter().filter(|_| arrives) {
        let Message::Ping(ping) = message else { panic!("{message:?}") };
        nodes[1 - from].on_ping(at(ms + 10), NodeId(from as u8), &ping);
    }
}

fn linked() -> [FailureDetector; 2] {
    let mut nodes = [0, 1].map(|me| FailureDetector::new(NodeId(me), TICK));
    (0..2).for_each(|me| nodes[me].link_changed(at(0), NodeId(1 - me as u8), true));
    ping(&mut nodes, 0, 0, true);
    assert!(!nodes[1].hears(NodeId(0)), "only an echo shows that a link works both ways");
    ping(&mut nodes, 1, 15, true);
    assert_eq!(nodes[0].get(NodeId(1)).unwrap().round_trip_us(), Some(20_000));
    nodes
}

#[test]
fn a_peer_that_no_longer_hears_this_node_is_suspected() {
    let mut nodes = linked();
    let is_heard = [100, 200, 300, 400, 500].map(|ms| {
        ping(&mut nodes, 0, ms, false);
        ping(&mut nodes, 1, ms + 15, true);
        nodes[0].hears(NodeId(1))
    });
    assert_eq!(is_heard, [true, true, true, true, false]);
}

#[test]
fn a_node_that_was_paused_does_not_blame_its_peers() {
    let mut nodes = linked();
    nodes[0].check(at(60_000));
    assert!(nodes[0].hears(NodeId(1)));
}
