//! The requests of a run. They come in bursts, so that they collide and faults find them in flight.

use std::time::Duration;

use kcensus_engine::protocol::{NodeId, Time};
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::Ask;
use super::scenario::{Scenario, pick, up_to};
use crate::check::Command;

const SESSIONS_PER_NODE: u32 = 3;
const LONGEST_BURST: Duration = Duration::from_millis(200);
/// How many times as large a crowded run's bursts are.
const CROWDING: usize = 25;

pub struct Planned {
    pub at: Time,
    pub node: NodeId,
    pub session: u32,
    pub ask: Ask,
}

pub fn draw(rng: &mut ChaCha8Rng, scenario: &Scenario, start: Time) -> Vec<Planned> {
    let nodes: Vec<_> = scenario.nodes().collect();
    let read_share = pick(rng, &[0.1, 0.4, 0.7]);
    let crowding = if scenario.is_crowded { CROWDING } else { 1 };
    let mut requests = Vec::new();
    for _ in 0..rng.random_range(3..16) {
        let begins = start + scenario.storm * rng.random_range(0..1024) / 1024;
        let length = up_to(rng, LONGEST_BURST);
        let hot_key = rng.random_range(0..scenario.keys);
        let hot_share = pick(rng, &[0.0, 0.7, 1.0]);
        let sole_node = rng.random_bool(0.2).then(|| pick(rng, &nodes));
        for _ in 0..pick(rng, &[1, 2, 2, 3, 4, 6, 12]) * crowding {
            let is_hot = rng.random_bool(hot_share);
            let key = if is_hot { hot_key } else { rng.random_range(0..scenario.keys) };
            let is_read = rng.random_bool(read_share);
            requests.push(Planned {
                at: begins + length * rng.random_range(0..1024) / 1024,
                node: sole_node.unwrap_or_else(|| pick(rng, &nodes)),
                session: rng.random_range(0..SESSIONS_PER_NODE),
                ask: if is_read { read(rng, key) } else { write(rng, key, requests.len()) },
            });
        }
    }
    // One region that writes a key without pause earns it a term, and a plan of its own.
    if rng.random_bool(0.1) {
        let (node, key) = (pick(rng, &nodes), scenario.keys);
        let ask = Ask::Key(key, Command::Incr);
        let at = |step| start + scenario.storm * step / 100;
        requests.extend((0..100).map(|step| Planned {
            at: at(step),
            node,
            session: 0,
            ask: ask.clone(),
        }));
    }
    requests
}

fn read(rng: &mut ChaCha8Rng, key: u32) -> Ask {
    match rng.random_range(0..12) {
        0 => Ask::LoggedGet(key),
        1 => Ask::Survey(key),
        _ => Ask::Key(key, Command::Get),
    }
}

pub fn write(rng: &mut ChaCha8Rng, key: u32, serial: usize) -> Ask {
    let unique = format!("v{serial};").into_bytes();
    let command = match (key % 4, rng.random_range(0..8)) {
        (1, 0) => Command::Del,
        (1, 1..4) => Command::Set(unique),
        (2, _) => Command::Incr,
        _ => Command::Append(unique),
    };
    Ask::Key(key, command)
}
