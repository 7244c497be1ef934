//! A term whose pipeline is lost. It was recovered a slot at a time, each after its own timeout.

use kcensus_engine::consensus::Branch;

use crate::check::{Command, Reply};
use crate::sim::tests::script::Script;

const LOST_SLOTS: i64 = 200;

/// Replica 0 leads key 0, and has proposed slots that are on their way to none but `reached`.
/// Returns the key's value once they have run.
fn fill_pipeline(script: &mut Script, replicas: u8, reached: &[u8]) -> i64 {
    let mut written = 0;
    let mut write = |script: &mut Script| {
        script.send(0, Command::Incr);
        script.wait(1);
        written += 1;
    };
    while script.took(Branch::TermOpened) == 0 {
        write(script);
    }
    script.wait(300);
    let unreached = || (1..replicas).filter(|node| !reached.contains(node));
    unreached().for_each(|node| script.stall(0, node, 300));
    (0..LOST_SLOTS).for_each(|_| write(script));
    script.wait(60);
    unreached().for_each(|node| script.cut(0, node));
    written
}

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
