//! Bugs of the core that were found and mended.

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Learn, Message};
use kcensus_engine::consensus::{Branch, Bug};
use kcensus_engine::protocol::{Admin, Frame, NodeId, Protocol};

use super::script::{Script, append, ms, value};
use crate::check::{Command, Outcome};
use crate::sim::Ask;

/// The gateway sent the read again after the write had gone through.
#[test]
fn a_read_whose_delegate_is_lost_never_sees_a_later_write_of_its_session() {
    let mut script = Script::new(3, |it| it.gateways = vec![NodeId(64)]);
    let read = script.send_in(0, 64, Command::Get);
    let write = script.send_in(0, 64, append("a"));
    script.wait(15);
    (0..3).for_each(|replica| script.cut(64, replica));
    script.wait(500);
    (0..3).for_each(|replica| script.mend(64, replica));
    assert_eq!(script.outcome(write), Outcome::Unknown);
    assert_eq!(script.outcome(read), Outcome::NotApplied);
    assert_eq!(script.call(64, Command::Get), value("a"));
    script.finish();
}

/// It answered the reads of a later era, in which another incarnation had voted in its place.
#[test]
fn a_replaced_replica_on_its_old_disk_counts_toward_no_read() {
    let mut script = Script::new(3, |_| {});
    let swap_disk = |script: &mut Script| {
        script.kill(2);
        script.0.host(NodeId(2)).swap_disk(0);
        script.start(2);
    };
    swap_disk(&mut script);
    script.wait(3_000);
    script.cut(1, 0);
    script.cut(1, 2);
    assert!(script.call(0, append("a")).is_some());
    script.kill(0);
    let read = script.send(1, Command::Get);
    swap_disk(&mut script);
    assert_eq!(script.outcome(read), Outcome::NotApplied);
    script.finish();
}

/// The gateway gave the write up as soon as it suspected its delegate.
#[test]
fn a_write_outlasts_a_short_suspicion_of_its_delegate() {
    let mut script = Script::with_delays(3, |_, _| 50, |it| it.gateways = vec![NodeId(64)]);
    (0..3).for_each(|replica| script.stall(replica, 64, 700));
    let write = script.send(64, append("a"));
    script.wait(690);
    assert!(script.status(64).unavailable.is_some(), "no replica was suspected");
    assert!(script.reply(write).is_some());
    script.finish();
}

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

/// Until its first turn ended it gave its incarnation as zero, and a steward admitted that.
#[test]
fn a_restarted_replica_names_only_its_own_incarnation() {
    let mut script = Script::new(3, |_| {});
    let mut named = Vec::new();
    let mut listen = |script: &mut Script| {
        let before = named.len();
        for _ in 0..100 {
            script.wait(5);
            for message in messages_from(script, 0) {
                if let Message::Ping(ping) = message {
                    named.push(ping.incarnation);
                }
            }
        }
        assert!(named.len() > before);
    };
    listen(&mut script);
    script.kill(0);
    script.start(0);
    script.pause(0, 200);
    listen(&mut script);
    named.dedup();
    assert_eq!(named.len(), 1, "{named:?}");
    script.finish();
}

/// It had slept through the replacement, still trusted the dead incarnation, and admitted it again.
#[test]
fn a_steward_that_wakes_admits_no_dead_incarnation() {
    let mut script = Script::new(5, |_| {});
    script.pause(0, 3_000);
    script.0.stop(NodeId(4), ms(60_000));
    script.0.host(NodeId(4)).wipe();
    // The newcomer dials all but the sleeper.
    script.0.scenario.founders.remove(0);
    script.start(4);
    script.0.scenario.founders.insert(0, NodeId(0));
    script.wait(2_900);
    assert!(script.status(4).voting);
    script.wait(3_000);
    assert_eq!(script.took(Branch::IncarnationAdmitted), 1);
    script.finish();
}

/// The voters had all copied their way past a slot, so none could teach its decision. Only a bid
/// would have shown that, and a newcomer does not bid.
#[test]
fn a_newcomer_copies_a_shard_whose_decision_no_voter_knows() {
    let mut script = Script::new(5, |it| it.settings.chunk_bytes = 1);
    let retention_bytes = std::mem::take(&mut script.0.scenario.settings.retention_bytes);
    script.kill(0);
    script.start(0);
    script.0.scenario.settings.retention_bytes = retention_bytes;
    script.kill(4);
    script.0.host(NodeId(4)).wipe();
    script.start(4);
    script.wait(40);
    script.cut(4, 0);
    script.cut(4, 1);
    script.wait(3_000);
    assert!(!script.status(4).voting);

    // The acceptances reach replica 0 alone, which keeps no decisions.
    let [copies, fetched] =
        [Branch::StateTransferred, Branch::ShardFetched].map(|it| script.took(it));
    let write = script.send(0, append("a"));
    script.wait(35);
    for (a, b) in [(1, 2), (1, 3), (2, 3), (2, 4), (3, 4)] {
        script.cut(a, b);
        script.mend(a, b);
    }
    assert!(script.reply(write).is_some());
    script.wait(3_000);
    assert!(script.took(Branch::StateTransferred) > copies);

    script.kill(0);
    script.mend(4, 1);
    script.wait(3_000);
    assert!(script.status(4).voting);
    assert!(script.took(Branch::ShardFetched) > fetched);
    script.finish();
}

/// It picked a removed replica, which was still connected, and then asked nobody.
#[test]
fn a_newcomer_copies_a_stuck_shard_from_a_member() {
    let mut script = Script::new(6, |it| {
        it.settings.chunk_bytes = 1;
        it.spares = vec![NodeId(6)];
    });
    script.0.administer(NodeId(1), Admin::Remove { node: NodeId(0) });
    script.wait(3_000);
    assert_eq!(script.status(1).members.len(), 5);
    let retention_bytes = std::mem::take(&mut script.0.scenario.settings.retention_bytes);
    script.kill(1);
    script.start(1);
    script.0.scenario.settings.retention_bytes = retention_bytes;
    script.kill(5);
    script.0.host(NodeId(5)).wipe();
    script.start(5);
    script.wait(40);
    script.cut(5, 1);
    script.cut(5, 2);
    script.wait(3_000);
    assert!(!script.status(5).voting);

    // The acceptances reach replica 1 alone, which keeps no decisions.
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

    // A survey has the removed replica catch up, and tell the newcomer so.
    let survey = script.0.world.history().len();
    script.submit(0, 100, Ask::Survey(0));
    script.wait(0);
    assert_eq!(script.reply(survey), value("a"));
    script.wait(1_000);
    script.kill(1);

    let fetched = script.took(Branch::ShardFetched);
    (2..5).for_each(|node| script.mend(5, node));
    script.wait(3_000);
    assert!(script.status(5).voting);
    assert!(script.took(Branch::ShardFetched) > fetched);
    script.finish();
}

#[test]
fn what_a_lost_incarnation_accepted_is_not_held_against_its_successor() {
    propose_lose_state_and_commit(None);
}

/// A straggler had seen replica 0 accept a value. That ruled out the one which it committed, in the
/// same slot, after losing its state. The write was acknowledged, and then lost.
pub fn propose_lose_state_and_commit(planted: Option<Bug>) {
    let mut script = Script::new(5, |it| it.settings.planted = planted);
    let (straggler, quorum) = (script.outsider(), script.status(0).plan.unwrap().quorum);
    let others = || (0..5).filter(|node| *node != straggler);
    script.send(0, append("lost"));
    script.wait(5);
    others().skip(1).for_each(|node| script.cut(0, node));
    script.wait(10);
    script.kill(0);
    script.0.host(NodeId(0)).wipe();
    script.start(0);
    script.wait(40);
    others().for_each(|node| script.cut(straggler, node));
    script.wait(3_000);

    let write = script.send(0, append("a"));
    while script.0.world.unanswered() > 0 {
        script.wait(1);
    }
    // Nobody hears of the commit, and the census needs the straggler.
    others().skip(1).for_each(|node| script.cut(0, node));
    for node in others().skip(1) {
        match quorum.contains(NodeId(node)) {
            true => script.mend(straggler, node),
            false => script.kill(node),
        }
    }
    script.wait(3_000);
    assert!(script.reply(write).is_some());
    assert!(script.took(Branch::AdoptedSurvivor) > 0);
    assert_eq!(script.call(straggler, Command::Get), value("a"));
    script.finish();
}

/// It learned a bundle of its successor's, restarted, and went on from that number. Peers then
/// taught it the fate of another bundle as that of its own.
#[test]
fn a_replica_on_its_old_disk_takes_no_bundle_number_of_its_successor() {
    let mut script = Script::new(3, |_| {});
    let propose = |script: &mut Script| {
        let write = script.send(0, append("a"));
        script.wait(5);
        let id = messages_from(script, 0).find_map(|message| match message {
            Message::Spread(spread) => Some(spread.id),
            _ => None,
        });
        assert!(script.reply(write).is_some());
        id.unwrap()
    };
    let first = propose(&mut script);
    let (id, mut lesson) = (BundleId { number: 2 << 44, ..first }, Vec::new());
    Message::Learn(Learn { id, except: List::EMPTY, entries: List::EMPTY }).encode(&mut lesson);
    script.0.world.call(script.0.world.now(), NodeId(0), move |member, now| {
        member.receive(now, NodeId(1), Frame::split(&lesson).unwrap().unwrap().0).unwrap();
    });
    script.wait(100);
    script.kill(0);
    script.start(0);
    script.wait(1_000);
    assert_eq!(propose(&mut script).number, first.number + 1);
    script.finish();
}

/// The gateway still heard its delegate, which had no quorum, and so kept waiting for it to end a
/// proposal. Every later request on that key was refused, though another delegate served the rest.
#[test]
fn a_gateway_serves_a_key_whose_proposal_is_with_a_delegate_that_is_cut_off() {
    let mut script = Script::new(3, |it| {
        it.gateways = vec![NodeId(64)];
        it.settings.replans = true;
    });
    script.wait(3_000);
    let delegate = script.status(64).plan.unwrap().delegate.0;
    let others = || (0..3).filter(|node| *node != delegate);
    others().for_each(|node| script.cut(delegate, node));
    let write = script.send(64, append("a"));
    script.outcome(write);
    script.wait(20_000);
    assert_eq!(script.call(others().next().unwrap(), Command::Get), value("a"));

    let elsewhere = script.0.world.history().len();
    script.submit(64, 100, Ask::Key(1, append("b")));
    script.wait(0);
    assert!(script.reply(elsewhere).is_some());
    assert_eq!(script.call(64, Command::Get), value("a"));
    assert!(script.call(64, append("c")).is_some());
    script.finish();
}

fn messages_from(script: &Script, node: u8) -> impl Iterator<Item = Message<'_>> {
    let frames = script.0.world.frames_in_flight().filter(move |it| it.0 == NodeId(node));
    frames.map(|(_, _, bytes)| Message::decode(Frame::split(bytes).unwrap().unwrap().0).unwrap())
}
