//! Bursts of pipelined requests on a few keys, over links that stall. Nothing is lost, so every request
//! must succeed. A storm spreads itself over many kinds of fault, and seldom gets this close.

use std::panic::catch_unwind;

use kcensus_engine::consensus::Bug;
use kcensus_engine::protocol::Order;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::script::{Script, append, ms};
use crate::check::Command;
use crate::sim::Ask;
use crate::sim::scenario::pick;

/// Those from the second number on are in key order.
pub const RACES: u64 = 550;
const IN_KEY_ORDER: u64 = 400;

#[test]
fn racing_requests_all_succeed_in_one_order() {
    for seed in 0..RACES {
        assert!(catch_unwind(|| race(seed, None)).is_ok(), "in race {seed}");
    }
}

pub fn race(seed: u64, planted: Option<Bug>) {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let (replicas, keys) = (pick(rng, &[3, 3, 5]), pick(rng, &[2, 3, 5, 12]));
    let delays_ms: [u32; 49] = std::array::from_fn(|_| pick(rng, &[1, 5, 10, 30]));
    let delay_ms = |from: usize, to: usize| delays_ms[7 * from.min(to) + from.max(to)];
    let mut script = Script::with_delays(replicas, delay_ms, |it| {
        (it.keys, it.settings.planted) = (keys, planted);
        it.settings.hasty_loans = pick(rng, &[0, 0, 32]);
        (it.settings.loan_idle, it.settings.request_timeout) = (ms(1), ms(20_000));
        // The front keeps the whole order of a connection whose commands may stray.
        it.strays = seed % 4 == 3 && seed < IN_KEY_ORDER;
        it.order = if seed < IN_KEY_ORDER { Order::Session } else { Order::Shard };
    });
    let (reads, backups) = (pick(rng, &[0.0, 0.5, 0.8]), pick(rng, &[0.0, 0.0, 0.05]));
    let (mut count, longest_gap_ms) = (0, pick(rng, &[1, 5, 20]));
    for _ in 0..6 {
        for _ in 0..rng.random_range(4..24) {
            let (node, peer) = (rng.random_range(0..replicas), rng.random_range(0..replicas));
            if node != peer && rng.random_bool(0.3) {
                script.stall(node, peer, rng.random_range(10..150));
            }
            let session = 2 * u32::from(node) + rng.random_range(0..2);
            for _ in 0..pick(rng, &[1, 1, 2]) {
                let is_read = rng.random_bool(reads);
                let command = if is_read { Command::Get } else { append(&format!("v{count};")) };
                let width = rng.random_range(1..=2);
                let ask = match (0..keys).choose_multiple(rng, width)[..] {
                    _ if rng.random_bool(backups) => Ask::Backup,
                    [key] => Ask::Key(key, command),
                    ref keys => Ask::Many(keys.iter().map(|it| (*it, command.clone())).collect()),
                };
                script.submit(node, session, ask);
                count += 1;
            }
            script.wait(rng.random_range(0..=longest_gap_ms));
        }
        // The longer pause lets loans end.
        script.wait(pick(rng, &[200, 1_500]));
    }
    script.finish_all_requests();
}
