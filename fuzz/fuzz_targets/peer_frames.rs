//! Feeds a replica of a formed cluster frames of the fuzzer's making: raw ones, and real ones in any
//! order with some bytes changed.

#![no_main]

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::Duration;

use kcensus_engine::consensus::{Recovery, Replica, Settings};
use kcensus_engine::front::translate;
use kcensus_engine::protocol::{Access, Frame, NodeId, Output, Protocol, Request, Ticket, Time};
use kcensus_engine::store::Store;
use kcensus_solver::{Latencies, Network, Options, solve};

const TARGET: usize = 1;

type Sample = (NodeId, Vec<u8>);

static SCENE: LazyLock<(Replica<Store>, Vec<Sample>)> = LazyLock::new(|| {
    let network = Network::new(Latencies::from_fn(3, |a, b| Some(1 + (a + 2 * b) as u32)), 3);
    let table = solve(&network, &Options::default()).unwrap().table;
    let mut replicas = [0, 1, 2].map(|me| {
        let settings = Settings::new(NodeId(me), table.clone(), me.into());
        let settings = Settings { founder: true, replans: false, ..settings };
        let mut replica = Recovery::new(settings, Store::default()).start(Time(0));
        let peers = (0..3).filter(|peer| *peer != me);
        peers.for_each(|peer| replica.link_changed(Time(0), NodeId(peer), true));
        replica
    });
    let mut samples = exchange(&mut replicas, Time(0));
    let formed = replicas[TARGET].clone();
    // A fast commit, a conflict, a term, reads and a scan.
    for (step, nodes) in (1..).zip([&[0][..], &[0, 2], &[0, 1, 2], &[0, 2]]) {
        let now = Time(step * 100_000_000);
        for &node in nodes {
            let write = translate(&["INCR", "key"], 0, 0).unwrap();
            for (session, access) in (0..).zip([Access::Write, Access::Read, Access::Scan]) {
                let (ticket, bytes) = (Ticket { session, sequence: 0 }, &write.bytes);
                replicas[node].submit(
                    now,
                    Request {
                        ticket,
                        access,
                        order: Default::default(),
                        shards: &write.shards,
                        bytes,
                    },
                );
            }
        }
        samples.extend(exchange(&mut replicas, now));
    }
    assert!(formed.is_voting() && samples.len() < 200);
    (formed, samples)
});

/// Delivers frames until there are none, and returns those that the target got.
fn exchange(replicas: &mut [Replica<Store>; 3], now: Time) -> Vec<Sample> {
    let (mut in_flight, mut samples) = (VecDeque::new(), Vec::new());
    loop {
        for (from, replica) in (0..).map(NodeId).zip(replicas.iter_mut()) {
            replica.end_turn(now);
            replica.outbox().drain(|output| {
                if let Output::Frame { to, pieces } = output {
                    in_flight.push_back((from, to.index(), pieces.concat()));
                }
            });
        }
        let Some((from, to, bytes)) = in_flight.pop_front() else { return samples };
        replicas[to].receive(now, from, Frame::split(&bytes).unwrap().unwrap().0).unwrap();
        samples.extend((to == TARGET).then(|| (from, bytes[4..].to_vec())));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut replica, samples) = (SCENE.0.clone(), &SCENE.1);
    let (mut input, mut now) = (input, Time(0));
    while let Some(&[choice, length, wait]) = input.split_off(..3) {
        let bytes = input.split_off(..usize::from(length).min(input.len())).unwrap();
        let (from, frame) = match samples.get(usize::from(choice)).cloned() {
            Some((from, mut frame)) => {
                for &[place, byte] in bytes.as_chunks().0 {
                    frame.get_mut(usize::from(place)).into_iter().for_each(|it| *it = byte);
                }
                (from, frame)
            }
            None => (NodeId([0, 2, 3, 64][usize::from(choice % 4)]), bytes.to_vec()),
        };
        now = now + Duration::from_millis(8) * wait.into();
        if let Some((&kind, body)) = frame.split_first() {
            let _ = replica.receive(now, from, Frame { kind, body });
        }
        replica.end_turn(now);
        replica.outbox().drain(|_| {});
    }
});
