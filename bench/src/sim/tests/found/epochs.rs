//! A replica that has missed a configuration, or forgotten it.

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::Bug;
use kcensus_engine::protocol::{Admin, NodeId};

use crate::check::Command;
use crate::sim::tests::script::{Script, append, value};

#[test]
fn a_reader_that_missed_a_change_of_members_gets_no_quorum_of_the_old_ones() {
    read_after_missing_a_change(None);
}

/// Replica 3 is added, and chooses a write with replica 0. Replica 2 still takes itself and replica 1
/// for a quorum.
pub fn read_after_missing_a_change(planted: Option<Bug>) {
    let mut script =
        Script::new(3, |it| (it.spares, it.settings.planted) = (vec![NodeId(3)], planted));
    [0, 1, 3].into_iter().for_each(|node| script.cut(2, node));
    script.wait(100);
    script.0.administer(NodeId(0), Admin::Add { node: NodeId(3), card: String::new() });
    script.wait(3_000);
    assert_eq!([0, 2].map(|node| script.status(node).members.len()), [4, 3]);

    let write = script.send(0, append("a"));
    script.wait_for_message(0, |it| matches!(it, Message::Accept(_)));
    [0, 3].into_iter().for_each(|node| script.cut(1, node));
    assert!(script.reply(write).is_some());

    script.mend(1, 2);
    script.wait(50);
    let read = script.send(2, Command::Get);
    script.wait(1_000);
    script.check_history();
    script.mend(0, 2);
    assert_eq!(script.reply(read), value("a"));
    script.finish();
}

#[test]
fn a_seal_that_a_drain_has_counted_on_outlasts_a_power_cut() {
    answer_a_drain_and_restart(None);
}

/// Replica 2 drains on the word of replica 0, which loses power at once. If that took back its seal,
/// it would commit under the old table, in a slot that replica 2 takes for free under the new.
pub fn answer_a_drain_and_restart(planted: Option<Bug>) {
    let line = |from: usize, to| 10 * from.abs_diff(to) as u32;
    let mut script = Script::with_slow_timers(3, line, &[2], planted);
    [0, 2].into_iter().for_each(|node| script.cut(1, node));
    script.wait(100);
    script.0.administer(NodeId(0), Admin::Backup(false));
    script.wait_for_message(0, |it| matches!(it, Message::BarrierAnswer(_)));
    script.pause(0, 30);
    script.wait(25);
    script.kill(0);

    // Replica 1 accepts the write, and does not learn that it was chosen.
    script.0.scenario.founders.pop();
    script.start(0);
    script.0.scenario.founders.push(NodeId(2));
    script.wait_until(|it| it.status(0).voting);
    script.write_and_stop(0, append("a"));
    script.cut(0, 1);

    script.mend(0, 2);
    script.wait_until(|it| it.status(2).table_active);
    script.kill(0);
    script.wait(100);
    script.mend(1, 2);
    assert!(script.call(2, append("b")).is_some());
    assert_eq!(script.call(1, Command::Get), value("ab"));
    script.finish();
}
