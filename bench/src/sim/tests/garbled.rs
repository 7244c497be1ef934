//! No frame or record makes a node panic, however it is garbled. They are taken from simulated runs
//! and given to the nodes that they were meant for, so that they reach far into the handlers.

use std::time::Duration;

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::{Recovery, Settings};
use kcensus_engine::protocol::{Frame, NodeId, Protocol, Time};
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::sim::cluster::Cluster;
use crate::sim::member::Member;
use crate::sim::redis::Recorder;
use crate::sim::scenario::{Scenario, pick};

const SEEDS: u64 = 60;
/// A stalled link can hold thousands of frames, and each is tried on a copy of its node.
const FRAMES_PER_MOMENT: usize = 20;

/// Leaves the length prefix alone, so that the frame gets past it.
fn garble(rng: &mut ChaCha8Rng, frame: &[u8]) -> Vec<u8> {
    let mut frame = frame.to_vec();
    for _ in 0..rng.random_range(1..3) {
        let place = rng.random_range(4..frame.len());
        let run = &mut frame[place..];
        match rng.random_range(0..6) {
            0 => run[0] ^= 1 << rng.random_range(0..8),
            1 => run[0] = run[0].wrapping_add(pick(rng, &[1, 255])),
            2 => run[0] = pick(rng, &[0, 1, 63, 64, 127, 128, 255]),
            3 => run[0] = rng.random(),
            4 => run.iter_mut().take(pick(rng, &[4, 8, 9])).for_each(|byte| *byte = 255),
            _ => run.iter_mut().take(pick(rng, &[4, 8])).for_each(|byte| *byte = 0),
        }
    }
    frame
}

fn stormy_cluster(seed: u64) -> Cluster<Recorder> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut cluster = Cluster::new(Scenario::draw(&mut rng, None), rng);
    cluster.form().unwrap();
    cluster.brew_storm();
    cluster
}

/// Lets the node act on whatever it now believes.
fn run_on(node: &mut impl Protocol, now: Time) {
    for wait_ms in [0, 0, 300, 3_000, 30_000] {
        node.end_turn(now + Duration::from_millis(wait_ms));
        node.take_job().into_iter().for_each(|job| node.planned(now, job.solve()));
        node.outbox().drain(|_| {});
    }
    node.status();
}

fn receive(node: &mut Member<Recorder>, now: Time, from: NodeId, bytes: &[u8]) -> bool {
    let Ok(Some((frame, _))) = Frame::split(bytes) else { return false };
    if let Ok(message) = Message::decode(frame) {
        let mut again = Vec::new();
        message.encode(&mut again);
        assert_eq!(Message::decode(Frame::split(&again).unwrap().unwrap().0), Ok(message));
    }
    node.receive(now, from, frame).is_ok()
}

#[test]
fn garbled_frames_are_taken_or_refused() {
    let mut verdicts = [0; 2];
    for seed in 0..SEEDS {
        let (mut cluster, rng) = (stormy_cluster(seed), &mut ChaCha8Rng::seed_from_u64(seed));
        for _ in 0..100 {
            cluster.run_for(cluster.scenario.storm / 100).unwrap();
            let world = &cluster.world;
            let is_common = |bytes: &[u8]| bytes[4] <= 2;
            for (from, to, bytes) in
                world.frames_in_flight().choose_multiple(rng, FRAMES_PER_MOMENT)
            {
                let Some(node) =
                    world.protocol(to).filter(|_| !is_common(bytes) || rng.random_bool(0.1))
                else {
                    continue;
                };
                let (mut node, now) = (node.clone(), world.node(to).clock.read(world.now()));
                verdicts[usize::from(receive(&mut node, now, from, &garble(rng, bytes)))] += 1;
                for (from, _, bytes) in world.frames_in_flight().filter(|it| it.1 == to) {
                    receive(&mut node, now, from, bytes);
                }
                run_on(&mut node, now);
            }
        }
    }
    assert!(verdicts.iter().all(|count| *count > 1_000), "{verdicts:?}");
}

#[test]
fn garbled_records_are_replayed_or_refused() {
    let mut verdicts = [0; 2];
    for seed in 0..SEEDS {
        let (mut cluster, rng) = (stormy_cluster(seed), &mut ChaCha8Rng::seed_from_u64(seed));
        cluster.run_for(cluster.scenario.storm / 2).unwrap();
        let groups = cluster.host(NodeId(0)).read_log().unwrap_or_default();
        for _ in 0..groups.len().min(1) * 100 {
            let settings = Settings { entropy: rng.random(), ..cluster.scenario.settings.clone() };
            let mut recovery = Recovery::new(settings, Recorder::default());
            let mut groups = groups.clone();
            let victim = rng.random_range(0..groups.len());
            groups[victim] = garble(rng, &groups[victim]);
            let is_replayed = groups.iter().all(|group| recovery.replay(group).is_ok());
            verdicts[usize::from(is_replayed)] += 1;
            if is_replayed {
                run_on(&mut recovery.start(Time(0)), Time(0));
            }
        }
    }
    assert!(verdicts.iter().all(|count| *count > 200), "{verdicts:?}");
}
