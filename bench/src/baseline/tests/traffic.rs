//! What goes over the links, seen with no simulator in between.

use std::collections::VecDeque;

use kcensus_engine::front;
use kcensus_engine::protocol::{Access, Failure, Frame, Order, Output, Request, Ticket};
use kcensus_engine::store::Store;
use kcensus_solver::ReplicaSet;
use rand::prelude::*;

use super::*;

/// Nodes with the real store, whose frames arrive in the order sent, one to a turn.
struct Wires {
    nodes: Vec<Baseline<Store>>,
    in_flight: VecDeque<(NodeId, NodeId, Vec<u8>)>,
    frames: usize,
    bytes: usize,
    replies: Vec<(Ticket, Vec<u8>)>,
}

impl Wires {
    /// The last of the seven replicas is down.
    fn new(rival: Rival) -> Self {
        let network = Network { down: ReplicaSet::of(NodeId(6)), ..built_in("aws-nh-7") };
        let setup = Setup::new(rival, &network).unwrap();
        let all = nodes(&network).map(|me| Baseline::new(&setup, me, Store::default())).collect();
        let mut wires = Self {
            nodes: all,
            in_flight: VecDeque::new(),
            frames: 0,
            bytes: 0,
            replies: Vec::new(),
        };
        for node in nodes(&network) {
            for peer in nodes(&network).filter(|peer| *peer != node) {
                wires.nodes[node.index()].link_changed(START, peer, true);
            }
            wires.end_turn(node);
        }
        wires.deliver();
        Self { frames: 0, bytes: 0, ..wires }
    }

    fn submit(&mut self, node: NodeId, sequence: u32, command: &[&str]) {
        let front::Translated { access, shards, bytes } = front::translate(command, 0, 0).unwrap();
        let request = Request {
            ticket: Ticket { session: 0, sequence },
            access,
            order: Order::Shard,
            shards: &shards,
            bytes: &bytes,
        };
        self.nodes[node.index()].submit(START, request);
    }

    fn end_turn(&mut self, node: NodeId) {
        self.nodes[node.index()].end_turn(START);
        self.nodes[node.index()].outbox().drain(|output| match output {
            Output::Frame { to, pieces } => {
                let bytes = pieces.concat();
                (self.frames, self.bytes) = (self.frames + 1, self.bytes + bytes.len());
                self.in_flight.push_back((node, to, bytes));
            }
            Output::Reply { ticket, result } => {
                self.replies.push((ticket, result.unwrap().to_vec()))
            }
            Output::Event(_) => panic!("nobody listens"),
        });
    }

    fn deliver(&mut self) {
        while let Some((from, to, bytes)) = self.in_flight.pop_front() {
            let (frame, _) = Frame::split(&bytes).unwrap().unwrap();
            self.nodes[to.index()].receive(START, from, frame).unwrap();
            self.end_turn(to);
        }
    }
}

/// The frames and bytes that one turn's commands cause.
fn cost(rival: Rival, node: u8, count: u32, name: &str, value: &[&str]) -> (usize, usize) {
    let mut wires = Wires::new(rival);
    for number in 0..count {
        wires.submit(
            NodeId(node),
            number,
            &[&[name, &format!("key{}", number % 50)], value].concat(),
        );
    }
    wires.end_turn(NodeId(node));
    wires.deliver();
    assert_eq!(wires.replies.len(), count as usize);
    (wires.frames, wires.bytes)
}

#[test]
fn a_turn_of_many_requests_takes_no_more_frames_than_one_request() {
    for (rival, node) in
        Rival::ALL.into_iter().flat_map(|rival| (0..7).map(move |node| (rival, node)))
    {
        for (name, value) in [("SET", &["value"][..]), ("GET", &[])] {
            let frames = |count| cost(rival, node, count, name, value).0;
            assert_eq!(frames(200), frames(1), "{name} in {rival} at {node}");
        }
    }
}

#[test]
fn a_payload_reaches_each_replica_once() {
    let value = "v".repeat(100_000);
    for (rival, node) in
        Rival::ALL.into_iter().flat_map(|rival| (0..7).map(move |node| (rival, node)))
    {
        let copies = cost(rival, node, 1, "SET", &[&value]).1 / value.len();
        assert_eq!(copies, if node == 6 { 6 } else { 5 }, "{rival} at {node}");
    }
}

#[test]
fn a_turn_too_large_for_one_bundle_keeps_its_order() {
    let value = "v".repeat(400);
    for (rival, node) in Rival::ALL.into_iter().flat_map(|rival| [(rival, 1), (rival, 6)]) {
        let mut wires = Wires::new(rival);
        for number in 0..5000 {
            wires.submit(NodeId(node), 2 * number, &["INCR", "count"]);
            wires.submit(NodeId(node), 2 * number + 1, &["SET", &number.to_string(), &value]);
        }
        wires.end_turn(NodeId(node));
        wires.deliver();
        wires.replies.sort();
        let counts = wires.replies.iter().step_by(2).map(|(_, reply)| reply.clone());
        assert!(counts.eq((1..=5000).map(|count| format!(":{count}\r\n").into_bytes())), "{rival}");
        assert!(wires.nodes[..6].iter().all(|node| node.machine().totals().keys == 5001));
    }
}

#[test]
fn a_local_read_at_a_gateway_sees_its_replica() {
    for rival in Rival::ALL {
        let mut wires = Wires::new(rival);
        wires.submit(NodeId(0), 0, &["SET", "key", "value"]);
        wires.end_turn(NodeId(0));
        wires.deliver();
        let get = front::translate(&["GET", "key"], 0, 0).unwrap();
        let ticket = Ticket::default();
        wires.nodes[6].submit(
            START,
            Request {
                ticket,
                access: Access::LocalRead,
                order: Order::Shard,
                shards: &get.shards,
                bytes: &get.bytes,
            },
        );
        wires.end_turn(NodeId(6));
        wires.deliver();
        assert_eq!(wires.replies[1].1, b"$5\r\nvalue\r\n", "{rival}");
    }
}

#[test]
fn what_does_not_name_exactly_one_shard_is_refused() {
    for (rival, node) in Rival::ALL.into_iter().flat_map(|it| [(it, NodeId(0)), (it, NodeId(6))]) {
        let (mut wires, mut failures) = (Wires::new(rival), Vec::new());
        wires.submit(node, 0, &["MSET", "a", "1", "b", "2"]);
        wires.submit(node, 1, &["FLUSHALL"]);
        wires.nodes[node.index()].end_turn(START);
        wires.nodes[node.index()].outbox().drain(|output| match output {
            Output::Reply { result, .. } => failures.push(result.err()),
            _ => panic!("{rival} sent something"),
        });
        assert_eq!(failures, [Some(Failure::NotApplied); 2], "{rival}");
    }
}

#[test]
fn a_damaged_frame_is_refused_or_taken_without_a_panic() {
    let mut random = StdRng::seed_from_u64(1);
    for rival in Rival::ALL {
        let mut refused = 0;
        for _ in 0..300 {
            let mut wires = Wires::new(rival);
            for (number, node) in (0..14).zip((0..7).cycle().map(NodeId)) {
                let key = (number % 3).to_string();
                wires.submit(node, 2 * number, &["GET", "0"]);
                wires.submit(node, 2 * number + 1, &["INCR", &key]);
                wires.end_turn(node);
            }
            while let Some((from, to, mut bytes)) = wires.in_flight.pop_front() {
                if random.random_ratio(1, 20) {
                    let position = random.random_range(5..bytes.len());
                    bytes[position] ^= 1 << random.random_range(0..8);
                }
                let (frame, _) = Frame::split(&bytes).unwrap().unwrap();
                let Some(node) = wires.nodes.get_mut(to.index()) else { continue };
                refused += usize::from(node.receive(START, from, frame).is_err());
                wires.end_turn(to);
            }
        }
        assert!(refused > 300, "{rival} refused {refused}");
    }
}
