//! A gateway whose delegate fails.

use kcensus_engine::protocol::NodeId;

use crate::check::{Command, Outcome};
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append, value};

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

/// It judged a replica only by what the other replicas that it heard said of it.
#[test]
fn a_gateway_that_reaches_one_replica_with_a_quorum_is_served() {
    let mut script = Script::with_gateway(|_| {});
    let delegate = script.status(64).plan.unwrap().delegate.0;
    script.cut(64, (delegate + 1) % 3);
    script.kill(delegate);
    script.wait(20_000);
    assert!(script.call((delegate + 2) % 3, Command::Incr).is_some());
    assert!(script.call(64, Command::Incr).is_some(), "{:?}", script.status(64).unavailable);
    script.finish();
}

#[test]
fn a_gateway_leaves_a_delegate_without_a_quorum_for_the_one_other_replica_that_it_reaches() {
    let mut script = Script::with_gateway(|_| {});
    let delegate = script.status(64).plan.unwrap().delegate.0;
    let [reached, unreached] = [1, 2].map(|offset| (delegate + offset) % 3);
    script.cut(64, unreached);
    script.cut(delegate, reached);
    script.cut(delegate, unreached);
    script.wait(20_000);
    assert!(script.call(reached, Command::Incr).is_some());
    assert!(script.call(64, Command::Incr).is_some(), "{:?}", script.status(64).unavailable);
    script.finish();
}
