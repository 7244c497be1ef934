//! Faults that other replicated stores shipped, and one that the paper leaves open.

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::{Branch, Bug};
use kcensus_engine::protocol::{NodeId, Protocol};

use super::script::{Script, append, ms, value};
use crate::check::{Command, Outcome, Reply};
use crate::disk::{Fault, Harm};
use crate::sim::Ask;

/// Redis-Raft: stale reads after a failover, commands run twice, and votes lost with a rewritten log.
#[test]
fn appends_survive_kills_pauses_and_partitions_with_a_tiny_log() {
    let mut script = Script::new(5, |it| {
        (it.settings.checkpoint_bytes, it.settings.retention_bytes) = (200, 0);
    });
    let mut writes = Vec::new();
    for round in 0..15 {
        writes.extend((0..5).map(|node| script.send(node, append(&format!("v{round}.{node};")))));
        script.wait(u64::from(round) * 3);
        let victim = round % 5;
        match round % 3 {
            0 => script.kill(victim),
            1 => script.pause(victim, 700),
            _ => (1..5).for_each(|step| script.stall(victim, (victim + step) % 5, 700)),
        }
        assert!(script.call((victim + 1) % 5, Command::Get).is_some());
        script.start(victim);
        script.wait(1_000);
    }
    assert!(writes.into_iter().filter(|write| script.reply(*write).is_some()).count() >= 60);
    assert!(script.took(Branch::CheckpointFinished) > 0);
    script.finish();
}

/// etcd 3.5 saved the applied position apart from the data.
#[test]
fn a_kill_at_any_point_of_a_checkpoint_leaves_digests_equal() {
    let mut script = Script::new(3, |it| (it.settings.checkpoint_bytes, it.sync_max) = (1, ms(8)));
    for delay_ms in 0..60 {
        script.send(0, Command::Incr);
        script.wait(delay_ms);
        script.kill(1);
        script.start(1);
        script.wait(150);
    }
    assert_eq!(script.call(1, Command::Get), value("60"));
    script.finish();
}

/// etcd #20418: old acknowledgements confirmed newer reads.
#[test]
fn delayed_answers_do_not_serve_a_later_read() {
    let mut script = Script::new(3, |_| {});
    let early = script.send(2, Command::Get);
    script.wait(15);
    script.pause(2, 1_000);
    [0, 1].into_iter().for_each(|from| script.stall(from, 2, 3_000));
    assert!(script.call(0, append("a")).is_some());
    let late = script.send(2, Command::Get);
    assert_eq!((script.reply(early), script.reply(late)), (value(""), value("a")));
    script.finish();
}

/// NATS 2.12 acknowledged before it synced.
#[test]
fn a_power_cut_everywhere_keeps_every_acknowledged_write() {
    acknowledge_and_cut_power(None);
}

pub fn acknowledge_and_cut_power(planted: Option<Bug>) {
    let mut script = Script::new(3, |it| (it.sync_max, it.settings.planted) = (ms(200), planted));
    for count in 1..=5 {
        let write = script.send(0, Command::Incr);
        while script.0.world.unanswered() > 0 {
            script.wait(1);
        }
        (0..3).for_each(|node| script.kill(node));
        assert_eq!(script.reply(write), Some(Reply::Integer(count)));
        (0..3).for_each(|node| script.start(node));
        // A read from the very instant of the reply would count as concurrent with the write.
        script.wait(1);
        let read = script.call(2, Command::Get);
        script.check_history();
        assert_eq!(read, value(&count.to_string()));
    }
    script.finish();
}

/// NATS 2.12 lost writes to damage on a minority.
#[test]
fn damage_to_one_disk_loses_no_write() {
    for (harm, victim) in Harm::ALL.into_iter().flat_map(|harm| (0..3).map(move |it| (harm, it))) {
        let mut script = Script::new(3, |_| {});
        assert!(script.call(0, append("a")).is_some());
        script.kill(victim);
        (0..20).for_each(|_| script.0.host(NodeId(victim)).disk.harm(harm));
        script.start(victim);
        assert_eq!(script.call(victim, Command::Get), value("a"));
        script.finish();
    }
}

/// PostgreSQL, 2018: a sync that was tried again succeeded after the pages were gone.
#[test]
fn a_failed_sync_stops_the_node_and_acknowledges_nothing() {
    let mut script = Script::new(3, |_| {});
    script.0.host(NodeId(0)).disk.arm(Fault::InputOutput, 0);
    let write = script.send(0, append("a"));
    assert!(script.0.run_for(ms(100)).unwrap_err().to_string().contains("cannot"));
    assert!(script.0.host(NodeId(0)).log.as_mut().unwrap().append(b"again", None).is_err());
    script.wait(100);
    assert_eq!(script.call(1, Command::Get), value(""));
    script.kill(0);
    assert_eq!(script.outcome(write), Outcome::Unknown);
    script.finish();
}

/// EPaxos kept one ballot where two are needed.
#[test]
fn recoveries_that_are_interrupted_again_and_again_decide_once() {
    let mut adoptions = 0;
    for period_ms in 11..60 {
        let mut script = Script::new(3, |it| it.settings.request_timeout = ms(20_000));
        (0..3).for_each(|node| _ = script.send(node, append(&format!("v{node};"))));
        for round in 0..120 {
            script.wait(period_ms);
            let (a, b) = (round % 3, (round + 1) % 3);
            script.cut(a, b);
            script.mend(a, b);
        }
        script.wait(3_000);
        adoptions += script.took(Branch::AdoptedPaxosValue);
        let Some(Reply::Value(Some(all))) = script.call(0, Command::Get) else {
            panic!("no value")
        };
        assert_eq!(all.len(), 9);
        script.finish();
    }
    assert!(adoptions > 0);
}

/// Cassandra 12126: a write that a minority accepted surfaced after reads had missed it.
#[test]
fn a_write_that_reads_have_missed_is_only_ever_unknown() {
    let mut script = Script::new(3, |it| it.settings.request_timeout = ms(1_000));
    let write = script.send(0, append("a"));
    script.wait(1);
    script.cut(0, 1);
    script.cut(0, 2);
    assert_eq!(script.call(1, Command::Get), value(""));
    assert_eq!(script.outcome(write), Outcome::Unknown);
    script.kill(2);
    script.mend(0, 1);
    script.wait(500);
    let settled = script.call(1, Command::Get);
    assert!(settled.is_some());
    script.start(2);
    script.kill(0);
    assert_eq!(script.call(2, Command::Get), settled);
    script.finish();
}

/// Cassandra 12043 and Xline #86: a proposal arrived after its slot had been cleaned up.
#[test]
fn a_proposal_that_arrives_after_its_commit_leaves_nothing_behind() {
    let mut script = Script::new(3, |it| it.settings.retention_bytes = 0);
    let late = script.outsider();
    script.stall(0, late, 10_000);
    assert_eq!(script.call(0, Command::Incr), Some(Reply::Integer(1)));
    assert_eq!(script.call(late, Command::Get), value("1"));
    assert_eq!(script.call(late, Command::Del), Some(Reply::Integer(1)));
    script.wait(11_000);
    assert_eq!(script.call(late, Command::Get), value(""));
    script.finish();
}

/// Cloudflare, 2020: one half-broken switch kept etcd electing for hours.
#[test]
fn a_link_that_is_cut_one_way_or_both_leaves_progress_and_a_quiet_table() {
    for (replicas, is_one_way) in [(3, true), (3, false), (5, true), (5, false)] {
        let mut script = Script::new(replicas, |it| it.settings.replans = true);
        if is_one_way {
            script.stall(0, 1, 40_000)
        } else {
            script.cut(0, 1)
        }
        script.wait(5_000);
        let epoch = script.status(2).epoch;
        for node in (0..replicas).cycle().take(30) {
            assert!(script.call(node, Command::Incr).is_some());
            assert!(script.call(node, Command::Get).is_some());
            script.wait(700);
        }
        assert!(script.status(2).epoch <= epoch + 1);
        script.finish();
    }
}

/// dragonboat #354: a wiped replica rejoined under its old identity.
#[test]
fn a_wiped_replica_does_not_vote_until_it_is_admitted() {
    let mut script = Script::new(3, |_| {});
    script.kill(2);
    assert!(script.call(0, append("a")).is_some());
    script.kill(0);
    script.kill(1);
    script.0.host(NodeId(1)).wipe();
    [1, 2].into_iter().for_each(|node| script.start(node));
    assert_eq!((script.call(2, Command::Get), script.call(1, append("b"))), (None, None));
    assert!(!script.status(1).voting);
    script.start(0);
    assert_eq!(script.call(1, Command::Get), value("a"));
    script.finish();
}

#[test]
fn a_memory_cluster_that_restarts_whole_refuses_to_serve() {
    let mut script = Script::new(3, |it| it.settings.durable = false);
    assert!(script.call(0, append("a")).is_some());
    (0..3).for_each(|node| script.kill(node));
    (0..3).for_each(|node| script.start(node));
    let read = script.send(0, Command::Get);
    assert_eq!(script.outcome(read), Outcome::NotApplied);
    assert!(script.0.world.protocol(NodeId(0)).unwrap().status().unavailable.is_some());
}

#[test]
fn a_commit_that_only_its_client_heard_of_is_adopted() {
    commit_and_vanish(None);
}

/// The committer dies as it replies, and the witnesses restart and propose.
pub fn commit_and_vanish(planted: Option<Bug>) {
    let line: fn(usize, usize) -> u32 = |from, to| 10 * from.abs_diff(to) as u32;
    let ring: fn(usize, usize) -> u32 =
        |from, to| 10 * from.abs_diff(to).min(from.abs_diff(to).abs_diff(5)) as u32;
    for (delay_ms, committer) in
        [line, ring].into_iter().flat_map(|it| (0..5).map(move |n| (it, n)))
    {
        let mut script = Script::with_delays(5, delay_ms, |it| it.settings.planted = planted);
        let others = || (0..5).filter(|node| *node != committer);
        let write = script.send(committer, Command::Incr);
        while script.0.world.unanswered() > 0 {
            script.wait(1);
        }
        (0..5).for_each(|node| script.kill(node));
        others().for_each(|node| script.start(node));
        others().for_each(|node| _ = script.send(node, Command::Incr));
        script.wait(4_000);
        assert_eq!(script.reply(write), Some(Reply::Integer(1)));
        assert!(script.took(Branch::AdoptedSurvivor) > 0);
        script.finish();
    }
}

#[test]
fn a_far_region_is_not_starved_of_a_hot_key() {
    for writers in [1, 2] {
        let delay_ms = |from, to| if from == 2 || to == 2 { 100 } else { 1 };
        let mut script = Script::with_delays(3, delay_ms, |_| {});
        let mut far_writes = Vec::new();
        for step in 0..1_000 {
            script.send((step % writers) as u8, Command::Incr);
            far_writes
                .extend((step % 100 == 0 && step < 500).then(|| script.send(2, Command::Incr)));
            script.wait(3);
        }
        // The near regions never paused, and have only just stopped.
        for write in far_writes {
            let outcome = &script.0.world.history()[write].outcome;
            assert!(matches!(outcome, Outcome::Replied { .. }), "request {write} is {outcome}");
        }
        script.finish();
    }
}

/// Its leader seldom looks at an idle term, and must not count that time against the next slot.
#[test]
fn a_seldom_written_term_is_never_taken_for_stuck() {
    let mut script = Script::with_delays(3, |_, _| 100, |_| {});
    script.open_term();
    let recoveries = script.took(Branch::StuckSlotRecovered);
    for step in 0..40 {
        script.wait(1_500 + 37 * step);
        assert!(script.call(1 + step as u8 % 2, Command::Incr).is_some());
    }
    assert_eq!(script.took(Branch::TermOpened), 1);
    assert_eq!(script.took(Branch::StuckSlotRecovered), recoveries);
    script.wait(6_000);
    assert_eq!(script.took_at(0, Branch::Returned), 1);
    script.finish();
}

/// The outcomes of a session's requests that share a slot, which their origin passes by a copy.
fn outcomes_in_a_copied_slot<const N: usize>(requests: [Command; N]) -> [Outcome; N] {
    let mut script = Script::new(3, |it| it.settings.retention_bytes = 0);
    for command in requests {
        script.submit(0, 0, Ask::Key(0, command));
    }
    script.wait(15);
    (1..3).for_each(|peer| script.cut(0, peer));
    assert_eq!(script.call(1, Command::Get), value("a"));
    (1..3).for_each(|peer| script.mend(0, peer));
    let outcomes = std::array::from_fn(|number| script.outcome(number));
    let failures = script.failures(0..N);
    assert_eq!(script.took(Branch::FateUnknown), failures as u64);
    script.finish();
    outcomes
}

#[test]
fn a_read_in_a_copied_slot_is_asked_again_unless_it_might_see_its_sessions_later_write() {
    let [write, read] = outcomes_in_a_copied_slot([append("a"), Command::Get]);
    assert_eq!(write, Outcome::Unknown);
    assert!(matches!(read, Outcome::Replied { reply, .. } if Some(&reply) == value("a").as_ref()));

    let outcomes = outcomes_in_a_copied_slot([Command::Get, append("a")]);
    assert_eq!(outcomes, [Outcome::NotApplied, Outcome::Unknown]);

    let [before, write, after] =
        outcomes_in_a_copied_slot([Command::Get, append("a"), Command::Get]);
    assert_eq!([before, write], [Outcome::NotApplied, Outcome::Unknown]);
    assert!(matches!(after, Outcome::Replied { reply, .. } if Some(&reply) == value("a").as_ref()));
}

/// The lost write may yet come up in the term, and its reply must not be taken for the read's.
#[test]
fn a_read_that_is_asked_again_waits_for_its_term_to_end() {
    let mut unknown_writes_that_ran = 0;
    for delay_ms in (0..700).step_by(10) {
        let mut script = Script::new(3, |it| it.settings.retention_bytes = 0);
        script.open_term();
        script.wait_for_leaders_tick();
        script.send(2, append("b"));
        script.wait_for_message(0, |it| matches!(it, Message::Accept(_)));
        script.cut(0, 1);
        script.mend(0, 1);
        script.wait(20 + delay_ms);
        let [write, read] = [append("a"), Command::Get].map(|it| script.send_in(9, 1, it));
        let read = script.reply(read);
        assert!(read == value("b") || read == value("ba"), "{delay_ms} ms: {read:?}");
        let is_unknown = script.outcome(write) == Outcome::Unknown;
        unknown_writes_that_ran += u32::from(is_unknown && read == value("ba"));
        script.finish();
    }
    assert!(unknown_writes_that_ran > 0);
}
