//! A replica that restarts, or is replaced.

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Learn, Message};
use kcensus_engine::consensus::{Branch, Bug};
use kcensus_engine::protocol::{Frame, NodeId, Protocol};

use crate::check::{Command, Outcome};
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append, ms, value};

/// It answered the reads of a later membership epoch, in which another incarnation had voted in its place.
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

#[test]
fn an_attempt_does_not_follow_one_of_an_earlier_boot() {
    follow_in_a_lost_incarnations_lane(None);
}

/// Two incarnations of replica 0 take the first slot of one lane, and the earlier wins. The later one's
/// next attempt would run in the place of its first.
pub fn follow_in_a_lost_incarnations_lane(planted: Option<Bug>) {
    let mut script = Script::new(5, |it| it.settings.planted = planted);
    let straggler = script.outsider();
    let witnesses = || (1..5).filter(|node| *node != straggler);
    script.send(0, append("a"));
    script.wait(5);
    witnesses().for_each(|node| script.cut(0, node));
    script.wait(6);
    witnesses().for_each(|node| script.cut(straggler, node));
    script.kill(0);
    script.0.host(NodeId(0)).wipe();
    script.start(0);
    script.wait(40);
    script.cut(0, straggler);
    script.wait(3_000);

    let first = script.ask_in(9, 0, Ask::Key(1, append("b")));
    script.wait(1);
    for node in witnesses() {
        script.cut(0, node);
        script.mend(0, node);
    }
    script.wait(40);
    let second = script.ask_in(9, 0, Ask::Key(2, append("c")));
    script.wait(50);
    assert_eq!(script.took(Branch::Chained), 1);
    script.pause(0, 2_000);
    witnesses().for_each(|node| script.mend(straggler, node));
    assert_eq!(script.failures([first, second]), 0);
    script.expect(0, Ask::Key(0, Command::Get), "a");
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

fn messages_from(script: &Script, node: u8) -> impl Iterator<Item = Message<'_>> {
    let frames = script.0.world.frames_in_flight().filter(move |it| it.0 == NodeId(node));
    frames.map(|(_, _, bytes)| Message::decode(Frame::split(bytes).unwrap().unwrap().0).unwrap())
}
