//! Writes and reads that race with the loan of all shards, which a backup calls for.

use kcensus_codec::peer::Message;
use kcensus_codec::value::{Part, Value};
use kcensus_engine::consensus::Bug;

use super::staging::lopsided;
use crate::check::Command;
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append};

/// It is not lent by itself.
const KEY: u32 = 1;

fn appends(message: Message<'_>, is_wanted: fn(Part<'_>) -> bool) -> bool {
    let Message::Accept(accept) = message else { return false };
    accept.entries.iter().any(|entry| Value::read(entry.value).parts.iter().any(is_wanted))
}

fn is_seal(message: Message<'_>) -> bool {
    appends(message, |part| matches!(part, Part::Seal))
}

fn is_barrier(message: Message<'_>) -> bool {
    matches!(message, Message::Barrier(_))
}

fn is_cut(message: Message<'_>) -> bool {
    appends(message, |part| matches!(part, Part::Cut { .. }))
}

#[test]
fn a_read_that_meets_a_seal_waits_for_the_ordered_log() {
    read_behind_a_cut(None);
}

/// Of the reader's quorum only replica 2 has accepted the write, and it has not learned of the cut. So
/// none of them takes the shard for lent.
pub fn read_behind_a_cut(planted: Option<Bug>) {
    let delay_ms = |from: usize, to: usize| if from.min(to) >= 2 { 5 } else { 10 };
    let mut script = Script::led_by_first(5, delay_ms, planted);
    for (from, to) in [(0, 3), (0, 4), (1, 3), (1, 4)] {
        script.stall(from, to, 350);
    }
    script.ask(0, Ask::Backup);
    script.wait_for_message(0, is_barrier);
    let write = script.ask(0, Ask::Key(KEY, append("a")));
    script.wait_for_message(0, is_cut);
    (0..2).for_each(|from| script.stall(from, 2, 300));
    assert!(script.reply(write).is_some());
    script.wait(1);
    script.expect(4, Ask::Key(KEY, Command::Get), "a");
    script.finish();
}

#[test]
fn a_drain_counts_only_voters_that_have_applied_the_seal() {
    miss_a_seal(None);
}

/// Replica 2 misses the seal, and is asked what it has. Only then does it get replica 1's attempt, which
/// the leader has missed, and its vote commits that.
pub fn miss_a_seal(planted: Option<Bug>) {
    let delay_ms = |from: usize, to: usize| if from.min(to) >= 1 { 5 } else { 10 };
    let mut script = Script::led_by_first(3, delay_ms, planted);
    script.wait_for_leaders_tick();
    script.stall(1, 2, 110);
    let write = script.ask(1, Ask::Key(KEY, append("a")));
    script.wait(1);
    script.cut(0, 1);
    script.mend(0, 1);
    script.wait(30);
    script.ask(0, Ask::Backup);
    script.wait_for_message(0, is_seal);
    script.stall(0, 1, 300);
    script.cut(0, 2);
    script.mend(0, 2);
    assert!(script.reply(write).is_some());
    script.wait(1);
    script.expect(0, Ask::Key(KEY, Command::Get), "a");
    script.finish();
}

#[test]
fn a_sealed_replica_votes_in_no_ballot_but_the_leaders() {
    bid_after_a_drain(None);
}

/// Replica 2 knows of no seal, and bids for a slot once replica 1 has told the leader what it has.
pub fn bid_after_a_drain(planted: Option<Bug>) {
    let mut script = Script::led_by_first(3, |_, _| 10, planted);
    script.cut(0, 2);
    script.wait(30);
    script.ask(0, Ask::Backup);
    script.wait_for_message(0, is_barrier);
    script.stall(0, 1, 200);
    script.wait_for_message(0, is_cut);
    let write = script.ask(2, Ask::Key(KEY, append("a")));
    script.stall(1, 0, 200);
    script.wait(200);
    script.mend(0, 2);
    assert!(script.reply(write).is_some());
    script.wait(1);
    script.expect(0, Ask::Key(KEY, Command::Get), "a");
    script.finish();
}

#[test]
fn a_cut_waits_for_all_that_was_chosen_before_it() {
    miss_a_write_before_a_cut(None);
}

/// Replica 2 learns of the cut before it learns of the write, whose slot is then below the floor.
pub fn miss_a_write_before_a_cut(planted: Option<Bug>) {
    let mut script = Script::led_by_first(3, lopsided, planted);
    script.stall(1, 2, 300);
    let write = script.ask(1, Ask::Key(KEY, append("a")));
    assert!(script.reply(write).is_some());
    script.ask(0, Ask::Backup);
    script.wait(500);
    script.expect(2, Ask::Key(KEY, Command::Get), "a");
    script.finish();
}
