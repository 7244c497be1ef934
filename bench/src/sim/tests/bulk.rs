//! Reads that are asked about in bulk.

use kcensus_engine::consensus::Branch;
use kcensus_solver::Latencies;

use super::script::{Script, append, ms, value};
use crate::check::{Command, Outcome};
use crate::sim::Ask;

fn always_in_bulk(replicas: u8) -> Script {
    Script::with_delays(replicas, |_, _| 50, |it| it.settings.bulk_reads = 0)
}

#[track_caller]
fn latency_ms(script: &mut Script, number: usize) -> u64 {
    let Outcome::Replied { at_ns, .. } = script.outcome(number) else { panic!("it failed") };
    (at_ns - script.0.world.history()[number].called_ns) / 1_000_000
}

#[test]
fn rounds_are_in_bulk_only_while_many_reads_are_in_flight() {
    let mut script = Script::with_delays(3, |_, _| 50, |it| it.settings.bulk_reads = 4);
    for _ in 0..6 {
        script.send(0, Command::Get);
        script.wait(1);
    }
    script.wait(200);
    assert_eq!(script.took(Branch::ReadInBulk), 2);
    assert!(script.call(0, Command::Get).is_some());
    assert_eq!(script.took(Branch::ReadInBulk), 2);
    script.finish();
}

#[test]
fn a_loose_read_takes_one_round_trip_and_keeps_no_shard_busy() {
    let mut script = always_in_bulk(3);
    let read = script.send(0, Command::Get);
    script.wait(10);
    assert_eq!(script.status(0).busy_shards, 0);
    assert_eq!(latency_ms(&mut script, read), 100);
    script.finish();
}

#[test]
fn a_read_waits_for_a_bundle_that_only_others_have() {
    let mut script = always_in_bulk(5);
    let reader = script.outsider();
    script.stall(0, reader, 230);
    assert!(script.call(0, append("a")).is_some());
    assert_eq!(script.call(reader, Command::Get), value("a"));
    assert_eq!([Branch::ReadInBulk, Branch::BulkGivenUp].map(|it| script.took(it)), [1, 0]);
    script.finish();
}

#[test]
fn a_read_does_not_wait_for_a_write_that_its_quorum_had_not_seen() {
    let mut script = always_in_bulk(3);
    let read = script.send(1, Command::Get);
    script.wait(90);
    script.send(1, append("a"));
    assert_eq!((latency_ms(&mut script, read), script.reply(read)), (100, value("")));
    script.finish();
}

#[test]
fn a_lost_bundle_stalls_other_keys_once_and_not_again() {
    let mut script = always_in_bulk(5);
    let reader = script.outsider();
    script.stall(0, reader, 5_000);
    let latencies_ms = [(); 2].map(|()| {
        let write = Ask::Key(1, Command::Incr);
        script.submit(0, 0, write);
        script.wait(10);
        let read = script.send(reader, Command::Get);
        latency_ms(&mut script, read)
    });
    assert!(matches!(latencies_ms, [200..=500, 100]), "{latencies_ms:?}");
    assert_eq!(script.took(Branch::BulkGivenUp), 1);
    script.finish();
}

#[test]
fn a_link_that_stays_slow_stalls_reads_ever_more_seldom() {
    let is_slow = |from, to| (from, to) == (0, 4);
    let delay_ms = |from, to| if is_slow(from, to) { 400 } else { 50 };
    let mut script = Script::with_delays(
        5,
        |_, _| 50,
        |it| {
            it.settings.bulk_reads = 0;
            it.latencies = Latencies::from_fn(7, |from, to| Some(1000 * delay_ms(from, to)));
        },
    );
    let mut reads = Vec::new();
    for key in 1..=600 {
        let write = Ask::Key(key, Command::Incr);
        script.submit(0, key, write);
        script.wait(0);
        reads.push(script.send(4, Command::Get));
        script.wait(50);
    }
    let slow = reads.into_iter().filter(|read| latency_ms(&mut script, *read) > 101).count();
    assert_eq!(script.took(Branch::BulkGivenUp), 3, "in 30 s, with rests of 4.4, 8.8 and 17.6");
    assert!(slow <= 20, "{slow}");
}

#[test]
fn a_reader_that_was_paused_keeps_the_answers_that_came_meanwhile() {
    let mut script = always_in_bulk(3);
    let read = script.send(0, Command::Get);
    script.wait(10);
    script.pause(0, 350);
    assert_eq!((latency_ms(&mut script, read), script.took(Branch::BulkGivenUp)), (360, 0));
    script.finish();
}

#[test]
fn a_session_that_writes_behind_its_reads_keeps_its_order_and_disturbs_others_once() {
    let mut script = always_in_bulk(3);
    let mut reads = Vec::new();
    for (text, pause_ms) in [("a", 5), ("b", 2_000), ("c", 0)] {
        reads.push(script.send_in(0, 0, Command::Get));
        script.send_in(0, 0, append(text));
        script.wait(pause_ms);
    }
    let replies: Vec<_> = reads.into_iter().map(|read| script.reply(read)).collect();
    assert_eq!(replies, ["", "a", "ab"].map(value));
    assert_eq!(script.took(Branch::LooseReadsTied), 1);
    script.finish();
}

#[test]
fn a_turn_with_more_reads_than_a_round_takes_answers_all() {
    const KEYS: u32 = 20_000;
    for (bulk_reads, bulk_rounds) in [(0, 2), (usize::MAX, 0)] {
        let mut script = Script::new(3, |it| {
            (it.settings.bulk_reads, it.gathering_max) = (bulk_reads, ms(1));
        });
        for key in 0..KEYS {
            script.submit(0, key, Ask::Key(key, Command::Get));
        }
        script.wait(30);
        let history = script.0.world.history();
        let replied = history.iter().filter(|it| matches!(it.outcome, Outcome::Replied { .. }));
        assert_eq!(
            (replied.count(), script.took(Branch::ReadInBulk)),
            (KEYS as usize, bulk_rounds)
        );
    }
}
