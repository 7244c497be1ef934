//! Attempts that would wait for one another, and reads that would see writes out of order.

use kcensus_engine::consensus::Bug;

use super::staging::lopsided;
use crate::check::Command;
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append};

/// No single conflict lends a shard.
fn cluster(delay_ms: fn(usize, usize) -> u32, planted: Option<Bug>) -> Script {
    Script::with_delays(3, delay_ms, |it| {
        (it.settings.hasty_loans, it.settings.planted) = (0, planted);
    })
}

fn on_both(command: Command) -> Ask {
    Ask::Many(vec![(0, command.clone()), (1, command)])
}

#[test]
fn attempts_meet_in_one_order_whoever_batches_them() {
    batch_at_two_replicas(None);
}

/// Replica 1 batches key 0, and has its own attempt first. Replica 2 outbids it on key 1 and is cut off,
/// so that replica 0 batches that key, and has its own first.
pub fn batch_at_two_replicas(planted: Option<Bug>) {
    let mut script = cluster(lopsided, planted);
    script.ask(2, Ask::Key(1, append("c")));
    script.wait(9);
    script.ask(0, on_both(append("a")));
    script.ask(1, on_both(append("b")));
    (0..2).for_each(|node| script.stall(2, node, 100));
    script.wait(25);
    // Long enough for replica 0 to bid first.
    script.pause(1, 370);
    (0..2).for_each(|node| script.cut(2, node));
    script.wait(600);
    (0..2).for_each(|node| script.mend(2, node));
    script.finish_all_requests();
}

#[test]
fn an_attempt_takes_no_slot_behind_one_that_waits() {
    propose_behind_a_waiting_attempt(None);
}

/// Replica 0 knows that replica 1's attempt is decided on key 0, and nothing of it on key 1. Its own
/// would come after that one on the first key, and before it on the second.
pub fn propose_behind_a_waiting_attempt(planted: Option<Bug>) {
    let mut script = cluster(lopsided, planted);
    script.stall(1, 0, 100);
    script.ask(1, on_both(append("a")));
    script.ask(2, Ask::Key(0, append("b")));
    script.wait(40);
    script.stall(2, 1, 150);
    script.ask(0, on_both(append("c")));
    script.finish_all_requests();
}

/// While replica 2 waits for its read index, key 1 is written and then key 0. It learns only of the second.
fn read_across_two_writes(reads: &[Ask], planted: Option<Bug>) {
    let mut script = cluster(lopsided, planted);
    script.stall(2, 0, 200);
    script.stall(1, 2, 80);
    reads.iter().for_each(|read| script.submit(2, 9, read.clone()));
    script.wait(11);
    script.stall(1, 2, 200);
    for node in [1, 0] {
        script.ask(node, Ask::Key(node.into(), append("a")));
        script.wait(15);
    }
    assert_eq!(script.0.world.unanswered(), reads.len());
    script.finish_all_requests();
}

#[test]
fn a_read_of_two_shards_runs_only_on_the_state_that_it_asked_about() {
    read_two_shards_late(None);
}

pub fn read_two_shards_late(planted: Option<Bug>) {
    read_across_two_writes(&[on_both(Command::Get)], planted);
}

#[test]
fn a_read_behind_one_that_ran_late_does_not_run_on_time() {
    read_behind_a_late_read(None);
}

pub fn read_behind_a_late_read(planted: Option<Bug>) {
    read_across_two_writes(&[0, 1].map(|key| Ask::Key(key, Command::Get)), planted);
}
