//! A replica that loses its links with many slots in flight.

use kcensus_engine::consensus::Branch;

use super::staging::rank_by_number;
use crate::check::{Command, Reply};
use crate::sim::Ask;
use crate::sim::tests::script::{Script, ms};

const LOST_SLOTS: i64 = 200;

/// Replica 0 leads the ordered log, and has proposed slots that are on their way to none but `reached`.
/// Returns the key's value once they have run.
fn fill_pipeline(script: &mut Script, replicas: u8, reached: &[u8]) -> i64 {
    script.open_term();
    let unreached = || (1..replicas).filter(|node| !reached.contains(node));
    unreached().for_each(|node| script.stall(0, node, 300));
    for _ in 0..LOST_SLOTS {
        script.send(0, Command::Incr);
        script.wait(1);
    }
    script.wait(60);
    unreached().for_each(|node| script.cut(0, node));
    LOST_SLOTS
}

/// It was recovered a slot at a time, each after its own timeout.
#[test]
fn a_leader_that_reconnects_recovers_its_whole_pipeline() {
    for writer in 0..3 {
        let mut script = Script::with_delays(3, |_, _| 50, |_| {});
        let written = fill_pipeline(&mut script, 3, &[]);
        (1..3).for_each(|node| script.mend(0, node));
        assert!(script.call(writer, Command::Incr).is_some());
        assert_eq!(script.call(0, Command::Incr), Some(Reply::Integer(written + 2)));
        script.finish();
    }
}

#[test]
fn a_pipeline_that_one_acceptor_holds_is_recovered_by_another() {
    let mut script = Script::with_delays(5, |_, _| 50, |_| {});
    let written = fill_pipeline(&mut script, 5, &[3]);
    script.kill(0);
    script.kill(4);
    assert_eq!(script.call(1, Command::Incr), Some(Reply::Integer(written + 1)));
    script.finish();
}

/// A turn's allowance of bids went to a few pipelines, and the rest waited for the next tick.
#[test]
fn a_replica_that_reconnects_recovers_its_chains_on_many_shards() {
    const KEYS: u32 = 500;
    let mut script = Script::with_delays(3, |_, _| 100, |it| it.keys = KEYS);
    (1..3).for_each(|node| script.stall(0, node, 300));
    for _ in 0..100 {
        script.send_all(0, 0..KEYS, &Command::Incr);
        script.wait(2);
    }
    assert_eq!(script.took(Branch::Chained), 99 * u64::from(KEYS));
    for node in 1..3 {
        script.cut(0, node);
        script.mend(0, node);
    }
    let (began, mut refused) = (script.0.world.now(), Vec::new());
    script.wait(1_000);
    while refused.last() != Some(&0) {
        let writes = script.send_all(0, 0..KEYS, &Command::Incr);
        refused.push(script.failures(writes));
    }
    assert_eq!(refused, [0], "it took {:?}", script.0.world.now() - began);
}

/// `busy` writes a key every `gap_ms`, and `other`, which is cut from it, once a second. Returns how
/// many of the latter's 24 writes fail.
fn refused_across_cut(mut script: Script, busy: u8, other: u8, gap_ms: u64) -> usize {
    script.cut(busy, other);
    script.wait(3_000);
    let mut writes = Vec::new();
    for second in 0..30 {
        for _ in 0..1_000 / gap_ms {
            script.send(busy, Command::Incr);
            script.wait(gap_ms);
        }
        writes.extend((second < 24).then(|| script.send(other, Command::Incr)));
    }
    let refused = script.failures(writes);
    script.finish();
    refused
}

/// It learned each slot late, by fetching, and the busy writer never heard that it kept losing.
#[test]
fn a_replica_that_is_cut_from_a_busy_keys_writer_still_writes_the_key() {
    let refused = [10, 250].map(|gap_ms| {
        [(3, 0, 2), (3, 2, 1), (5, 0, 4), (5, 3, 1)].map(|(replicas, busy, other)| {
            refused_across_cut(replanning(replicas), busy, other, gap_ms)
        })
    });
    assert_eq!(refused, [[0; 4]; 2]);
}

/// With either, and a cut between 0 and 3, their quorums are 0, 1, 2 and 2, 3, 4. Each sees too few of the other's hearers.
const TRIANGLE_WITH_TAIL: [(u8, u8); 4] = [(0, 4), (1, 3), (1, 4), (2, 4)];
const RING: [(u8, u8); 4] = [(0, 4), (1, 3), (1, 2), (2, 4)];

fn with_cuts(cuts: [(u8, u8); 4]) -> Script {
    let mut script = Script::with_delays(
        5,
        |_, _| 50,
        |it| {
            it.settings.request_timeout = ms(2_000);
            rank_by_number(it);
        },
    );
    script.open_term();
    cuts.into_iter().for_each(|(a, b)| script.cut(a, b));
    script
}

/// Replica 0 took 3 for dead, and cut its turns short.
#[test]
fn a_replica_whose_quorum_a_busy_leader_does_not_see_gets_a_leader_that_reaches_both() {
    let refused = [TRIANGLE_WITH_TAIL, RING].map(|cuts| {
        [10, 20, 100, 250, 500].map(|gap_ms| refused_across_cut(with_cuts(cuts), 0, 3, gap_ms))
    });
    assert_eq!(refused, [[0; 5]; 2]);
}

/// Each ended the other's term to have a loan returned, and no term lasted long enough for that.
#[test]
fn idle_replicas_that_do_not_see_each_others_quorums_keep_their_leader() {
    for cuts in [TRIANGLE_WITH_TAIL, RING] {
        let mut script = with_cuts(cuts);
        script.cut(0, 3);
        comes_to_rest(script);
    }
}

#[test]
fn an_idle_replica_leaves_alone_a_leader_whose_hearers_have_no_quorum_of_their_own() {
    let mut script = Script::with_delays(7, |_, _| 50, rank_by_number);
    script.open_term();
    [5, 6].into_iter().for_each(|node| script.kill(node));
    [(0, 4), (1, 2), (1, 3), (2, 3)].into_iter().for_each(|(a, b)| script.cut(a, b));
    comes_to_rest(script);
}

fn comes_to_rest(mut script: Script) {
    script.wait(5_000);
    let terms = script.took(Branch::TermOpened);
    script.wait(10_000);
    assert_eq!(script.took(Branch::TermOpened), terms);
    assert_eq!(script.took_at(0, Branch::Returned), script.took_at(0, Branch::Lent));
    script.finish();
}

fn replanning(replicas: u8) -> Script {
    Script::with_delays(replicas, |_, _| 50, |it| it.settings.replans = true)
}

/// Each of the four that are left has a quorum, and is cut from one other.
fn leave_no_hub(script: &mut Script) {
    script.kill(4);
    script.cut(0, 1);
    script.cut(2, 3);
}

#[test]
fn where_no_replica_reaches_all_a_busy_leader_hands_its_term_on() {
    let (mut script, mut writes) = (replanning(5), Vec::new());
    script.open_term();
    leave_no_hub(&mut script);
    for step in 0..240 {
        for busy in [0, 2] {
            script.send(busy, Command::Incr);
            writes.extend(
                (step % 20 == 10 && step < 140).then(|| script.send(busy + 1, Command::Incr)),
            );
        }
        script.wait(50);
    }
    assert_eq!(script.failures(writes), 0);
    script.finish();
}

#[test]
fn where_no_replica_reaches_all_a_leader_has_time_to_take_everything() {
    let mut script =
        Script::with_delays(5, |_, _| 200, |it| it.settings.request_timeout = ms(8_000));
    leave_no_hub(&mut script);
    script.wait(6_000);
    let backups = [0, 1].map(|node| script.ask(node, Ask::Backup));
    assert_eq!(script.failures(backups), 0);
    script.finish();
}

/// Two of four choose a value. A slow disk lets the request to step down outrun the ballot.
#[test]
fn a_leader_that_hears_no_quorum_hands_its_term_on() {
    let delay_ms = |from, to| if from + to == 1 { 5 } else { 50 };
    let mut script = Script::with_delays(4, delay_ms, |it| {
        it.sync_max = ms(5);
        rank_by_number(it);
    });
    script.open_term();
    (2..4).for_each(|node| script.cut(0, node));
    script.wait(150);
    assert_eq!(script.call(1, Command::Incr), Some(Reply::Integer(1)));
    assert_eq!([0, 1].map(|node| script.took_at(node, Branch::TermOpened)), [1, 1]);
    script.finish();
}

#[test]
fn the_best_placed_replica_is_given_no_term_while_it_copies_state() {
    return_to_copy(50, 2_000);
    return_to_copy(5, 16_000);
}

fn return_to_copy(delay_ms: u32, keys: u32) {
    let mut script = Script::with_delays(
        3,
        |_, _| delay_ms,
        |it| {
            (it.keys, it.settings.retention_bytes, it.settings.chunk_bytes) = (keys, 0, 16);
            rank_by_number(it);
        },
    );
    (1..3).for_each(|node| script.cut(0, node));
    let writes = script.send_all(1, 0..keys, &Command::Incr);
    assert_eq!(script.failures(writes), 0);
    let (mut writes, before) = (Vec::new(), script.took_at(0, Branch::TermOpened));
    for step in 0..100 {
        if step == 20 {
            (1..3).for_each(|node| script.mend(0, node));
        }
        writes.extend([1, 2].map(|node| script.send(node, Command::Incr)));
        script.wait(100);
    }
    assert_eq!(script.took_at(0, Branch::TermOpened), before, "it is still copying");
    let ended = script.0.world.now();
    assert_eq!(script.failures(writes), 0);
    assert!(script.0.world.now() - ended < ms(500));
    script.finish();
}

/// Replicas 0 and 2 see a quorum's votes only as leaders. With no decisions retained, they otherwise learn of their
/// writes only from a copy, which does not give the result. Replicas 1 and 3 each took the other to reach all.
#[test]
fn where_no_replica_reaches_all_each_writer_gets_a_term_of_its_own() {
    let mut script = Script::with_delays(5, |_, _| 10, |it| it.settings.retention_bytes = 0);
    script.open_term();
    [(0, 3), (0, 4), (2, 1), (2, 4)].into_iter().for_each(|(a, b)| script.cut(a, b));
    let mut answered = [0; 2];
    for _ in 0..12 {
        let writes = [0, 2].map(|node| script.send(node, Command::Incr));
        for (count, write) in answered.iter_mut().zip(writes) {
            *count += 1 - script.failures([write]);
        }
    }
    assert!(!answered.contains(&0), "{answered:?}");
    script.wait(3_000);
    let terms = script.took(Branch::TermOpened);
    script.wait(10_000);
    assert_eq!(script.took(Branch::TermOpened), terms, "an idle cluster keeps its leader");
    script.finish();
}
