//! A replica that has missed decisions.

use std::ops::Range;

use kcensus_engine::consensus::Branch;
use kcensus_engine::protocol::{Admin, NodeId};

use crate::check::Command;
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append, value};

/// It copied the shards from a peer that had forgotten a write, which was still on its way from
/// another. That lost the fate of its own write.
#[test]
fn a_slow_link_is_waited_for_before_state_is_copied() {
    let mut script = Script::with_delays(5, |_, _| 50, |it| it.settings.retention_bytes = 0);
    let outsider = script.outsider();
    script.stall(0, outsider, 900);
    assert!(script.call(0, append("a")).is_some());
    assert!(script.call(outsider, append("b")).is_some());
    assert_eq!(script.took(Branch::StateTransferred), 0);
    assert_eq!(script.took(Branch::CopySpared), 1);
    script.finish();
}

fn keep_no_decisions(script: &mut Script, node: u8) {
    let retention_bytes = std::mem::take(&mut script.0.scenario.settings.retention_bytes);
    script.kill(node);
    script.start(node);
    script.0.scenario.settings.retention_bytes = retention_bytes;
}

/// Wipes the replica, and cuts it from two others before it can vote again.
fn hold_back_as_newcomer(script: &mut Script, node: u8, cut_from: [u8; 2]) {
    script.kill(node);
    script.0.host(NodeId(node)).wipe();
    script.start(node);
    script.wait(40);
    cut_from.into_iter().for_each(|other| script.cut(node, other));
    script.wait(3_000);
    assert!(!script.status(node).voting);
}

/// The voters had all copied their way past a slot, so none could teach its decision. Only a bid
/// would have shown that, and a newcomer does not bid.
#[test]
fn a_newcomer_copies_a_shard_whose_decision_no_voter_knows() {
    let mut script = Script::new(5, |_| {});
    keep_no_decisions(&mut script, 0);
    hold_back_as_newcomer(&mut script, 4, [0, 1]);

    // The acceptances reach replica 0 alone, which keeps no decisions.
    let copies = [1, 4].map(|node| script.took_at(node, Branch::StateTransferred));
    let write = script.send(0, append("a"));
    script.wait(35);
    for (a, b) in [(1, 2), (1, 3), (2, 3), (2, 4), (3, 4)] {
        script.cut(a, b);
        script.mend(a, b);
    }
    assert!(script.reply(write).is_some());
    script.wait(3_000);
    assert!(script.took_at(1, Branch::StateTransferred) > copies[0]);

    script.kill(0);
    script.mend(4, 1);
    script.wait(3_000);
    assert!(script.status(4).voting);
    assert!(script.took_at(4, Branch::StateTransferred) > copies[1]);
    script.finish();
}

/// It picked a removed replica, which was still connected, and then asked nobody.
#[test]
fn a_newcomer_copies_a_stuck_shard_from_a_member() {
    let mut script = Script::new(6, |it| it.spares = vec![NodeId(6)]);
    // It would keep the decision that no peer is to know.
    script.kill(6);
    script.0.administer(NodeId(1), Admin::Remove { node: NodeId(0), name: String::new() });
    script.wait(3_000);
    assert_eq!(script.status(1).members.len(), 5);
    keep_no_decisions(&mut script, 1);
    hold_back_as_newcomer(&mut script, 5, [1, 2]);

    // The acceptances reach replica 1 alone, which keeps no decisions.
    let copies = script.took_at(5, Branch::StateTransferred);
    let write = script.send(1, append("a"));
    script.wait(35);
    for (a, b) in [(2, 3), (2, 4), (3, 4)] {
        script.cut(a, b);
        script.mend(a, b);
    }
    script.cut(5, 3);
    script.cut(5, 4);
    assert!(script.reply(write).is_some());
    script.wait(3_000);

    // A scan has the removed replica catch up, and tell the newcomer so.
    let scan = script.0.world.history().len();
    script.submit(0, 100, Ask::Scan(0));
    script.wait(0);
    assert_eq!(script.reply(scan), value("a"));
    script.wait(1_000);
    script.kill(1);

    (2..5).for_each(|node| script.mend(5, node));
    script.wait(3_000);
    assert!(script.status(5).voting);
    assert!(script.took_at(5, Branch::StateTransferred) > copies);
    script.finish();
}

/// The replica comes back having missed more than is retained. Its copy takes about half a minute.
fn fall_behind(script: &mut Script, node: u8) {
    script.kill(node);
    let writes = script.send_all((node + 1) % 3, 0..COPIED_KEYS, &Command::Incr);
    assert_eq!(script.failures(writes), 0);
    script.wait(1_000);
    script.start(node);
    script.wait(8_000);
}

const COPIED_KEYS: u32 = 2_000;

fn slow_to_copy() -> Script {
    Script::with_gateway(|it| {
        it.keys = COPIED_KEYS;
        (it.settings.retention_bytes, it.settings.chunk_bytes) = (4_000, 16);
    })
}

fn expect_reads_during_copy(through_gateway: bool, keys: Range<u32>) {
    let mut script = slow_to_copy();
    let delegate = script.status(64).plan.unwrap().delegate.0;
    fall_behind(&mut script, delegate);
    let (began, mut refused) = (script.0.world.now(), Vec::new());
    while refused.last() != Some(&0) {
        let node = if through_gateway { 64 } else { delegate };
        let requests = script.send_all(node, keys.clone(), &Command::Get);
        refused.push(script.failures(requests));
    }
    assert_eq!(refused, [0], "it took {:?}", script.0.world.now() - began);
    assert_eq!(script.took(Branch::StateTransferred), 0);
    script.wait(60_000);
    script.finish();
}

/// A copy is installed whole. Writes wait for that, and so do reads of the keys that are stale.
#[test]
fn a_replica_that_copies_state_reads_the_keys_that_it_has_missed_nothing_of() {
    expect_reads_during_copy(false, COPIED_KEYS..COPIED_KEYS + 20);
}

#[test]
fn a_gateway_reads_while_its_planned_delegate_copies_state() {
    expect_reads_during_copy(true, COPIED_KEYS - 20..COPIED_KEYS);
}
