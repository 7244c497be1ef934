//! What must hold under heavy load.

use kcensus_engine::consensus::{Branch, Bug};
use kcensus_engine::protocol::{NodeId, Order};

use super::script::{Script, append, ms};
use crate::check::{Command, Outcome};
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
        (it.settings.checkpoint_bytes, it.settings.chunk_bytes) = (60_000, 64);
        (it.sync_max, it.keys) = (ms(40), KEYS);
    });
    for session in 0..3_000 {
        let ask = Ask::Key(session % KEYS, append("a"));
        script.submit(0, session, ask);
        script.wait(1);
    }
    // At one page per write, of about one shard, it would take 8 s.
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
    // Each attempt has a lane too.
    assert!(busy(&script).contains(&(2 * KEYS as usize)), "{:?}", busy(&script));
    script.wait(5_000);
    assert_eq!(busy(&script), [0, 0]);
    script.finish();
}

#[test]
fn clashes_on_many_keys_lend_few_and_a_hot_key_is_still_lent() {
    const KEYS: u32 = 200;
    let mut script = Script::with_delays(
        3,
        |_, _| 50,
        |it| {
            (it.settings.hasty_loans, it.keys) = (4, KEYS);
            it.settings.ping_interval = ms(100);
        },
    );
    for (key, node) in (0..KEYS).flat_map(|key| [(key, 0), (key, 1)]) {
        let ask = Ask::Key(key, append("a"));
        script.submit(node, key, ask);
    }
    script.wait(1_000);
    assert_eq!(script.took(Branch::ProposedAgain), u64::from(KEYS));
    assert_eq!(script.took_at(0, Branch::Lent), 4);
    script.finish();

    let mut script = Script::with_delays(3, |_, _| 50, |it| it.settings.hasty_loans = 0);
    for step in 0..50 {
        script.send(step % 3, Command::Incr);
        script.wait(10);
    }
    assert_eq!(script.took_at(0, Branch::Lent), 1);
    script.finish();
}

#[test]
fn a_regions_own_queues_are_chained_and_need_no_loan() {
    const KEYS: u32 = 50;
    let mut script = Script::new(3, |it| it.keys = KEYS);
    for _ in 0..24 {
        script.send_all(0, 0..KEYS, &Command::Incr);
        script.wait(10);
    }
    script.wait(15);
    assert_eq!(script.0.world.unanswered(), 0);
    assert_eq!(script.took(Branch::Lent), 0);
    script.finish();
}

/// Otherwise a burst would leave a busy cluster's keys lent for good.
#[test]
fn a_key_stays_lent_only_while_its_writes_are_few_round_trips_apart() {
    let returns = [1, 50].map(|delay_ms| {
        let mut script = Script::with_delays(3, |_, _| delay_ms, |_| {});
        for node in 0..3 {
            script.send(node, Command::Incr);
        }
        for step in 0..20 {
            script.wait(500);
            assert!(script.call(step % 3, Command::Incr).is_some());
        }
        assert_eq!(script.took_at(0, Branch::Lent), 1);
        let returns = script.took_at(0, Branch::Returned);
        script.finish();
        returns
    });
    assert_eq!(returns, [1, 0]);
}

#[test]
fn reads_of_a_hot_key_and_cold_ones_leave_the_log_once_nobody_writes() {
    const READS: u32 = 900;
    let mut script = Script::new(3, |it| it.keys = READS + 1);
    let mut logged = Vec::new();
    for read in 0..READS {
        let node = read as u8 % 3;
        if read < READS / 6 && read % 4 == 0 {
            script.submit(node, READS + read, Ask::Key(0, Command::Incr));
        }
        script.submit(node, read, Ask::Many(vec![(0, Command::Get), (1 + read, Command::Get)]));
        script.wait(2);
        logged.push(script.took(Branch::ReadThroughLog));
    }
    let halfway = logged[logged.len() / 2];
    assert!(halfway > 0 && logged.last() == Some(&halfway), "{logged:?}");
    script.finish();
}

#[test]
fn a_burst_of_pipelines_that_collide_has_everything_lent_within_five_round_trips() {
    const KEYS: u32 = 400;
    let mut script = Script::with_delays(3, |_, _| 100, |it| it.keys = KEYS);
    for node in 0..3 {
        (0..KEYS).for_each(|key| script.submit(node, key / 4, Ask::Key(key, Command::Incr)));
    }
    script.wait(1_050);
    assert!(script.took(Branch::EverythingLent) > 0);
    script.finish();
}

/// In key order, every other burst shares one key with the one before, which is of another session and still in flight.
/// Says whether everything was lent after each second, of which the last two have bursts of one.
fn lending_under_bursts(width: u32) -> Vec<bool> {
    const KEYS: u32 = 4_000;
    let mut script = Script::with_delays(
        3,
        |_, _| 50,
        |it| {
            (it.keys, it.order, it.settings.loan_idle) = (KEYS, Order::Shard, ms(600));
        },
    );
    let mut next = 0;
    let mut second = |width: u32| {
        for burst in 0..50 {
            for key in next..next + width {
                script.submit(1, burst % 10, Ask::Key(key % KEYS, Command::Incr));
            }
            next += width - burst % 2;
            script.wait(20);
        }
        script.status(1).is_everything_lent
    };
    let lent = [width, width, width, width, 1, 1].map(&mut second).into();
    assert!(script.took_at(1, Branch::EverythingLent) <= 1, "it flaps");
    script.finish_all_requests();
    lent
}

#[test]
fn everything_is_lent_while_most_replies_wait_for_another_of_their_connection() {
    assert_eq!(lending_under_bursts(1), [false; 6]);
    assert!(matches!(lending_under_bursts(16)[..], [_, true, true, true, _, false]));
}

pub fn write_across_the_return_of_everything(planted: Option<Bug>) {
    let mut script = Script::with_delays(
        3,
        |_, _| 50,
        |it| (it.keys, it.order, it.settings.planted) = (3, Order::Shard, planted),
    );
    let backup = script.ask(0, Ask::Backup);
    script.outcome(backup);
    for step in 0..250 {
        for node in 0..3 {
            script.submit(node, 9, Ask::Key(node.into(), append(&format!("{node}.{step};"))));
        }
        script.wait(10);
    }
    assert!(script.took(Branch::EverythingReturned) > 0);
    script.finish();
}

#[test]
fn a_keys_order_holds_across_the_return_of_everything() {
    write_across_the_return_of_everything(None);
}

/// One connection writes `width` fresh keys every 10 ms, for three seconds. Returns the longest wait, in ms.
fn stream_fresh_keys(script: &mut Script, width: u32) -> u64 {
    for key in 0..300 * width {
        script.submit(1, 0, Ask::Key(key, Command::Incr));
        if (key + 1) % width == 0 {
            script.wait(10);
        }
    }
    let waits = script.0.world.history().iter().skip(1).filter_map(|call| match call.outcome {
        Outcome::Replied { at_ns, .. } => Some((at_ns - call.called_ns) / 1_000_000),
        _ => None,
    });
    waits.max().unwrap()
}

#[test]
fn everything_is_lent_while_too_many_slots_would_be_open() {
    let lent = [1, 8].map(|width| {
        let mut script = Script::with_delays(
            3,
            |_, _| 50,
            |it| {
                (it.keys, it.settings.crowded_slots, it.settings.loan_idle) = (2_400, 60, ms(600));
            },
        );
        stream_fresh_keys(&mut script, width);
        let lent = script.took_at(1, Branch::EverythingLent);
        assert_eq!(script.took(Branch::EverythingReturned), 0);
        script.wait(2_000);
        assert_eq!(script.took_at(1, Branch::EverythingReturned), lent);
        script.finish_all_requests();
        lent
    });
    assert_eq!(lent, [0, 1]);
}

#[test]
fn a_load_that_would_not_have_had_everything_lent_does_not_keep_it() {
    let mut script =
        Script::with_delays(3, |_, _| 50, |it| (it.keys, it.settings.crowded_slots) = (1_200, 60));
    let backup = script.ask(0, Ask::Backup);
    script.outcome(backup);
    stream_fresh_keys(&mut script, 4);
    assert_eq!(script.took_at(1, Branch::EverythingReturned), 1);
    script.finish_all_requests();
}

#[test]
fn a_pipeline_that_meets_the_return_of_everything_has_all_its_loans_made_at_once() {
    let mut script = Script::with_delays(5, |_, _| 50, |it| it.keys = 1_200);
    let backup = script.ask(0, Ask::Backup);
    script.outcome(backup);
    let longest_ms = stream_fresh_keys(&mut script, 4);
    assert!(longest_ms <= 600, "{longest_ms}");
    let taken =
        [Branch::EverythingLent, Branch::EverythingReturned].map(|it| script.took_at(1, it));
    assert_eq!(taken, [1, 1], "what was forwarded late is no contention");
    script.finish_all_requests();
}

#[test]
fn a_load_that_meets_no_rival_gives_everything_back_for_good() {
    for order in [Order::Session, Order::Shard] {
        let mut script = Script::with_delays(5, |_, _| 50, |it| (it.keys, it.order) = (4, order));
        script.ask(0, Ask::Backup);
        for _ in 0..600 {
            for node in 0..3 {
                script.submit(node, 100, Ask::Key(1 + u32::from(node), Command::Incr));
                if order == Order::Shard {
                    script.submit(node, 100, Ask::Key(0, Command::Get));
                }
            }
            script.wait(5);
        }
        let taken =
            [Branch::EverythingLent, Branch::EverythingReturned].map(|it| script.took_at(1, it));
        assert_eq!(taken, [1, 1], "{order:?}");
        script.finish_all_requests();
    }
}

#[test]
fn a_crash_that_slows_all_writes_alike_has_nothing_lent() {
    let mut script =
        Script::with_delays(3, |_, _| 50, |it| (it.keys, it.order) = (2_000, Order::Shard));
    let partner = 3 - script.outsider();
    for key in 0..2_000 {
        if key == 500 {
            script.kill(partner);
        }
        script.submit(0, 0, Ask::Key(key, Command::Incr));
        script.wait(1);
    }
    assert_eq!(script.took_at(0, Branch::EverythingLent), 0);
    script.finish();
}

#[test]
fn a_gateway_in_key_order_keeps_up_with_more_than_one_write_to_a_key_in_a_round_trip() {
    let mut script = Script::with_gateway(|it| it.order = Order::Shard);
    for _ in 0..2_000 {
        script.submit(64, 0, Ask::Key(0, Command::Incr));
        script.wait(1);
    }
    script.finish_all_requests();
}
