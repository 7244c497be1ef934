//! What must hold on thin links and slow disks.

use std::time::Duration;

use kcensus_engine::consensus::Branch;
use kcensus_engine::protocol::{Admin, NodeId, Time};

use super::script::{Script, ms};
use crate::check::{Command, Outcome};
use crate::sim::Ask;
use crate::sim::scenario::Scenario;

const BYTES_PER_S: usize = 100_000;
const TIME_LIMIT: Duration = Duration::from_secs(2);

/// Replica 0's fast quorum is with replica 1, at a round trip of 40 ms.
fn three(adjust: impl FnOnce(&mut Scenario)) -> Script {
    let delay_ms = |from: usize, to: usize| if from + to == 1 { 20 } else { 30 };
    Script::with_delays(3, delay_ms, |it| {
        (it.settings.request_timeout, it.keys) = (TIME_LIMIT, 100);
        adjust(it);
    })
}

fn thin(scenario: &mut Scenario) {
    (scenario.bytes_per_s, scenario.quantum_bytes) = (Some(BYTES_PER_S as u64), 1_000);
}

/// A write that takes this long to cross a link.
fn lasting(seconds: usize) -> Command {
    Command::Set(vec![b'v'; seconds * BYTES_PER_S])
}

/// What a small write to `key` takes, in milliseconds.
fn write_ms(script: &mut Script, node: u8, key: u32) -> u64 {
    let number = script.send_all(node, key..key + 1, &Command::Incr).start;
    let Outcome::Replied { at_ns, .. } = script.outcome(number) else { panic!("the write failed") };
    (at_ns - script.0.world.history()[number].called_ns) / 1_000_000
}

fn suspects_nobody(script: &Script) -> bool {
    (0..3).all(|node| script.status(node).suspected.is_empty())
}

#[test]
fn a_value_that_outlasts_the_time_limit_is_sent_once_and_small_writes_pass_it() {
    let mut script = three(thin);
    // The ordered log gets its first leader by a recovery.
    let repeats = [Branch::StuckSlotRecovered, Branch::PayloadFetchedLate];
    let before = repeats.map(|branch| script.took(branch));
    let (alone_ms, large) = (write_ms(&mut script, 0, 1), script.send(0, lasting(8)));
    for key in 2..50 {
        assert!(write_ms(&mut script, 0, key) <= alone_ms + 10 && suspects_nobody(&script));
    }
    assert_eq!(script.0.world.unanswered(), 1, "the value is still on its way");
    assert!(script.reply(large).is_some());
    script.wait(5_000);
    assert_eq!(repeats.map(|branch| script.took(branch)), before);
    assert_eq!(script.status(0).fallback_commits, 0);
    script.finish();
}

#[test]
fn a_peer_whose_pings_wait_behind_its_bytes_is_not_suspected() {
    let mut script = three(|it| it.bytes_per_s = Some(BYTES_PER_S as u64));
    let large = script.send(0, lasting(3));
    for _ in 0..40 {
        script.wait(100);
        assert!(suspects_nobody(&script));
    }
    assert!(script.reply(large).is_some());
    script.finish();
}

#[test]
fn a_request_fails_soon_after_its_bytes_stop_moving() {
    let mut script = three(thin);
    let large = script.send(0, lasting(20));
    script.wait(4_000);
    assert_eq!(script.0.world.unanswered(), 1);
    for (from, to) in [(0, 1), (0, 2), (1, 0), (2, 0)] {
        script.stall(from, to, 30_000);
    }
    script.wait(TIME_LIMIT.as_millis() as u64);
    assert_eq!(script.0.world.unanswered(), 0);
    assert_eq!(script.outcome(large), Outcome::Unknown);
}

#[test]
fn a_quorum_goes_round_one_link_that_crawls() {
    let mut script = three(|it| it.quantum_bytes = 1_000);
    script.0.world.network.link(NodeId(0), NodeId(1)).bytes_per_s = Some(BYTES_PER_S as u64 / 60);
    let large = script.send(0, lasting(1));
    script.wait(7_000);
    assert_eq!(script.0.world.unanswered(), 0);
    assert!(script.reply(large).is_some());
}

#[test]
fn a_link_that_stays_full_is_planned_around() {
    let mut script = three(|it| (it.quantum_bytes, it.settings.replans) = (1_000, true));
    script.0.world.network.link(NodeId(0), NodeId(1)).bytes_per_s = Some(BYTES_PER_S as u64);
    let epoch = script.status(0).epoch;
    let writes_until_replanned = (1..30).find(|_| {
        assert!(script.call(0, lasting(1)).is_some());
        script.status(0).epoch > epoch
    });
    assert!(matches!(writes_until_replanned, Some(10..20)), "{writes_until_replanned:?}");
    script.wait(500);
    let large = script.send(0, lasting(1));
    script.wait(100);
    assert_eq!(script.0.world.unanswered(), 0);
    assert!(script.reply(large).is_some());
    script.finish();
}

#[test]
fn a_slow_disk_is_planned_around_and_then_used_again() {
    let mut script = three(|it| it.settings.replans = true);
    // Returns when replica 0's writes first took what they should, under a load at every replica.
    let seconds_until = |script: &mut Script, latency: Duration| {
        let (started, mut sessions) = (script.0.world.now(), 1_000..);
        let is_reached = (0..100).any(|_| {
            for (node, session) in [1, 2].into_iter().zip(&mut sessions) {
                script.submit(node, session, Ask::Key(session % 90 + 10, Command::Incr));
            }
            script.wait(0);
            ms(write_ms(script, 0, 1)).abs_diff(latency) < ms(3)
        });
        assert!(is_reached, "writes never took {latency:?}");
        (script.0.world.now() - started).as_secs()
    };
    assert_eq!(seconds_until(&mut script, ms(40)), 0);
    script.0.host(NodeId(1)).write_time = ms(200);
    assert!((1..5).contains(&seconds_until(&mut script, ms(60))));
    script.0.host(NodeId(1)).write_time = Duration::ZERO;
    assert!((1..5).contains(&seconds_until(&mut script, ms(40))));
    script.finish();
}

/// With one of three down, a change of members would have no fast path until the newcomer was filled.
#[test]
fn a_newcomer_is_filled_before_it_is_added_while_writes_keep_their_fast_path() {
    let mut script = three(|it| {
        (it.spares, it.settings.replans) = (vec![NodeId(3)], true);
        (it.settings.retention_bytes, it.settings.chunk_bytes) = (100_000, 2_000);
    });
    script.kill(3);
    let writes = script.send_all(0, 10..100, &Command::Set(vec![b'v'; BYTES_PER_S / 10]));
    assert_eq!(script.failures(writes), 0);
    script.wait(1_000);
    script.kill(2);
    script.wait(3_000);
    script.0.world.network.bytes_per_s = Some(BYTES_PER_S as u64);
    script.start(3);

    let (started, mut reasons) = (script.0.world.now(), Vec::new());
    let mut added_at = Time::NEVER;
    while added_at == Time::NEVER && script.0.world.now() - started < ms(20_000) {
        assert!(write_ms(&mut script, 0, 1) < 50);
        reasons.extend(script.status(3).unavailable);
        script.0.administer(NodeId(0), Admin::Add { node: NodeId(3), card: String::new() });
        script.wait(500);
        if script.status(0).members.len() == 4 {
            added_at = script.0.world.now();
        }
    }
    assert!((ms(9_000)..ms(13_000)).contains(&(added_at - started)), "{:?}", added_at - started);
    assert!(reasons.iter().filter(|it| it.contains("being filled")).count() > 10, "{reasons:?}");
    script.wait(2_000);
    assert_eq!(script.status(3).unavailable, None);
    script.finish();
}
