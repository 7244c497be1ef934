//! What must hold under heavy load.

use std::iter::repeat_n;

use kcensus_engine::consensus::Branch;
use kcensus_engine::protocol::NodeId;

use super::script::{Script, append, ms};
use crate::check::Command;
use crate::experiment::Setup;
use crate::sim::Ask;

/// Has Tokyo write alone, which calls for another table. Returns the seconds
/// until there is one.
fn seconds_until_replanned(jitter_percent: u64, heavy_shards: usize) -> Option<u32> {
    let links = Setup::built_in("aws-nh-7", 7).unwrap().deployment.network.latencies;
    let node = |index: usize| NodeId(index as u8 % 7);
    let delay_ms = |from, to| links.get(node(from), node(to)).unwrap() / 1000;
    let mut script = Script::with_delays(7, delay_ms, |it| {
        (it.settings.replans, it.jitter_percent) = (true, jitter_percent);
        it.settings.heavy_shards = heavy_shards;
    });
    let epoch = script.status(0).epoch;
    (1..=90).find(|_| {
        for _ in 0..20 {
            script.send(0, Command::Incr);
            script.wait(50);
        }
        script.status(0).epoch > epoch
    })
}

/// A change of table sends every write through the fallback, which an overloaded cluster cannot afford.
#[test]
fn a_gain_waits_for_congestion_to_pass_but_not_for_ever() {
    let seconds = [(0, 1), (100, 1), (100, 1_000)]
        .map(|(jitter, heavy)| seconds_until_replanned(jitter, heavy));
    assert!(matches!(seconds, [Some(..=5), Some(30..), Some(..=5)]), "{seconds:?}");
}

#[test]
fn a_checkpoint_keeps_up_with_a_log_whose_every_write_is_large() {
    const KEYS: u32 = 400;
    let mut script = Script::new(3, |it| {
        (it.settings.checkpoint_bytes, it.settings.chunk_bytes) = (60_000, 1);
        (it.sync_max, it.keys) = (ms(40), KEYS);
    });
    for session in 0..3_000 {
        let ask = Ask::Key(session % KEYS, append("a"));
        script.submit(0, session, ask);
        script.wait(1);
    }
    // At one shard per write it would take 8 s.
    assert!(script.took(Branch::CheckpointFinished) >= 3);
    script.finish();
}

#[test]
fn a_dead_proposers_slots_are_recovered_though_one_turn_cannot_look_at_all() {
    const KEYS: u32 = 5_000;
    let mut script = Script::with_delays(3, |_, _| 50, |it| it.keys = KEYS);
    for key in 0..KEYS {
        script.submit(0, key, Ask::Key(key, Command::Incr));
    }
    script.wait(75);
    script.kill(0);
    let busy = |script: &Script| [1, 2].map(|node| script.status(node).busy_shards);
    assert!(busy(&script).contains(&(KEYS as usize)), "{:?}", busy(&script));
    script.wait(5_000);
    assert_eq!(busy(&script), [0, 0]);
    script.finish();
}

#[test]
fn clashes_on_many_keys_open_few_terms_and_a_hot_key_still_gets_its_own() {
    const KEYS: u32 = 200;
    let mut script = Script::with_delays(
        3,
        |_, _| 50,
        |it| {
            (it.settings.hasty_terms, it.keys) = (4, KEYS);
            it.settings.ping_interval = ms(100);
        },
    );
    for (key, node) in (0..KEYS).flat_map(|key| [(key, 0), (key, 1)]) {
        let ask = Ask::Key(key, append("a"));
        script.submit(node, key, ask);
    }
    script.wait(1_000);
    assert_eq!(script.took(Branch::ProposedAgain), u64::from(KEYS));
    assert_eq!(script.took(Branch::TermOpened), 4);
    script.finish();

    let mut script = Script::with_delays(3, |_, _| 50, |it| it.settings.hasty_terms = 0);
    for step in 0..50 {
        script.send(step % 3, Command::Incr);
        script.wait(10);
    }
    assert_eq!(script.took(Branch::TermOpened), 1);
    script.finish();
}

#[test]
fn a_flood_of_chance_clashes_opens_no_terms_once_it_is_noticed() {
    let terms_opened = [2, 20].map(|keys_per_step| {
        let mut script = Script::with_delays(3, |_, _| 50, |it| it.settings.hasty_terms = 4);
        for step in 0..20 {
            for key in step * keys_per_step..(step + 1) * keys_per_step {
                for node in [0, 1] {
                    script.submit(node, key, Ask::Key(key, Command::Incr));
                }
            }
            script.wait(50);
        }
        script.wait(1_000);
        script.took(Branch::TermOpened)
    });
    assert!(terms_opened[0] >= 35 && terms_opened[1] <= 12, "{terms_opened:?}");
}

#[test]
fn in_a_flood_a_second_clash_still_opens_a_term() {
    const KEYS_PER_STEP: u32 = 50;
    let terms_opened = |writers: &[u8]| {
        let mut script = Script::with_delays(5, |_, _| 50, |it| it.settings.hasty_terms = 1);
        for step in 0..30 {
            // Each replica counts the clashes that it sees, so all take part.
            let pair = |key: u32| [key, key + 1].map(|turn| (key, (turn % 5) as u8));
            let flood = (step * KEYS_PER_STEP..(step + 1) * KEYS_PER_STEP).flat_map(pair);
            let crowd =
                writers.iter().filter(|_| step == 15).map(|node| (30 * KEYS_PER_STEP, *node));
            for (key, node) in flood.chain(crowd) {
                script.submit(node, key, Ask::Key(key, Command::Incr));
            }
            script.wait(50);
        }
        script.took(Branch::TermOpened)
    };
    let of_the_flood = terms_opened(&[]);
    assert_eq!(terms_opened(&[3, 4]), of_the_flood);
    assert_eq!(terms_opened(&[2, 3, 4]), of_the_flood + 1);
}

#[test]
fn short_queues_on_many_keys_open_few_terms_and_a_long_one_still_gets_its_own() {
    let terms_opened = |keys: u32, round_trips: u32| {
        let mut script = Script::with_delays(
            3,
            |_, _| 10,
            |it| {
                (it.settings.hasty_terms, it.keys) = (4, keys);
                it.settings.ping_interval = ms(1_000);
            },
        );
        for step in 0..2 * round_trips {
            for key in 0..keys {
                let ask = Ask::Key(key, Command::Incr);
                script.submit(0, step * keys + key, ask);
            }
            script.wait(10);
        }
        script.wait(100);
        let opened = script.took(Branch::TermOpened);
        script.finish();
        opened
    };
    assert_eq!([terms_opened(50, 4), terms_opened(50, 12)], [4, 50]);
}

/// How many terms open when key 0 gets `hot` writes in each half round trip, and many others `cold`.
fn terms_opened_in_flood(cold: usize, hot: usize) -> u64 {
    const KEYS: u32 = 30;
    let mut script =
        Script::with_delays(3, |_, _| 10, |it| (it.settings.hasty_terms, it.keys) = (0, KEYS));
    for _ in 0..60 {
        for key in (1..KEYS).flat_map(|key| repeat_n(key, cold)).chain(repeat_n(0, hot)) {
            script.submit(0, key, Ask::Key(key, Command::Incr));
        }
        script.wait(10);
    }
    let opened = script.took(Branch::TermOpened);
    script.finish();
    opened
}

/// Otherwise a heavy load would drive one key after another into a term, and so become an overload.
#[test]
fn in_a_flood_of_queues_only_a_deep_one_opens_a_term() {
    assert_eq!([1, 5].map(|hot| terms_opened_in_flood(1, hot)), [0, 1]);
}

/// Cold keys' queues grow with the load, so no fixed depth would keep them out.
#[test]
fn in_a_flood_of_long_queues_only_a_much_longer_one_opens_a_term() {
    assert_eq!([5, 15].map(|hot| terms_opened_in_flood(2, hot)), [0, 1]);
}

/// Otherwise the terms of a moderate load would lower the peak that follows it.
#[test]
fn a_flood_ends_a_regions_shallow_term_and_leaves_one_with_deep_bursts() {
    const KEYS: u32 = 30;
    let opened_and_released = |flooding_keys: u32| {
        let mut script =
            Script::with_delays(3, |_, _| 10, |it| (it.settings.hasty_terms, it.keys) = (4, KEYS));
        let step = |script: &mut Script, keys: &[u32]| {
            keys.iter().for_each(|&key| script.submit(0, key, Ask::Key(key, Command::Incr)));
            script.wait(10);
        };
        (0..30).for_each(|_| step(&mut script, &[0, 1]));
        assert_eq!(script.took(Branch::TermOpened), 2);
        for number in 0..200 {
            let lukewarm = (number % 4 == 0).then_some(1);
            let bursts = [0; 4].into_iter().filter(|_| number % 10 < 5);
            let keys = bursts.chain(lukewarm).chain(2..2 + flooding_keys);
            step(&mut script, &Vec::from_iter(keys));
        }
        let counts = [Branch::TermOpened, Branch::TermReleased].map(|it| script.took(it));
        script.finish();
        counts
    };
    // Four of the flood's keys get terms before it is noticed, and lose them too.
    assert_eq!([0, KEYS - 2].map(opened_and_released), [[2, 0], [6, 5]]);
}

/// Otherwise a burst would leave a busy cluster's keys in terms for good.
#[test]
fn a_key_stays_led_only_while_its_writes_are_few_round_trips_apart() {
    let terms_released = [1, 50].map(|delay_ms| {
        let mut script = Script::with_delays(3, |_, _| delay_ms, |_| {});
        for node in 0..3 {
            script.send(node, Command::Incr);
        }
        for step in 0..20 {
            script.wait(500);
            assert!(script.call(step % 3, Command::Incr).is_some());
        }
        assert_eq!(script.took(Branch::TermOpened), 1);
        let released = script.took(Branch::TermReleased);
        script.finish();
        released
    });
    assert_eq!(terms_released, [1, 0]);
}
