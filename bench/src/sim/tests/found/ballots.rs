//! A value that was chosen, and a replica that comes back with another.

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::{Branch, Bug};
use kcensus_engine::protocol::NodeId;

use crate::check::Command;
use crate::sim::tests::script::{Script, append, value};

fn is_accept(message: Message<'_>) -> bool {
    matches!(message, Message::Accept(_))
}

#[test]
fn the_value_of_the_highest_ballot_is_adopted() {
    overrule_a_leader(None);
}

/// A leader alone accepts its value. The others choose to end its term in that slot, and the only one
/// that learns so dies.
pub fn overrule_a_leader(planted: Option<Bug>) {
    let mut script = Script::new(3, |it| it.settings.planted = planted);
    script.open_term();
    let overruled = script.send(0, append("a"));
    (1..3).for_each(|node| script.cut(0, node));
    script.wait(50);
    let write = script.send(1, append("b"));
    script.wait_for_message(1, is_accept);
    script.wait(15);
    script.cut(1, 2);
    script.kill(2);

    script.mend(0, 1);
    assert_eq!(script.failures([overruled, write]), 0);
    assert!(script.took(Branch::AdoptedPaxosValue) > 0);
    script.finish();
}

#[test]
fn a_leaders_ballot_ends_with_its_membership_epoch() {
    replace_a_promiser_under_a_leader(None);
}

/// Replica 4 outbids the leader with the promises of replicas 1 and 3, and alone accepts its value.
/// Replica 1's successor knows of no promise, so the leader could get a value chosen under a lower
/// ballot than one that is still around.
pub fn replace_a_promiser_under_a_leader(planted: Option<Bug>) {
    let mut script = Script::with_slow_timers(5, |_, _| 10, &[0, 3], planted);
    script.open_term();
    for (a, b) in [0, 2].into_iter().flat_map(|a| [(a, 1), (a, 3), (a, 4)]) {
        script.cut(a, b);
    }
    script.wait(50);
    script.send(4, append("lost"));
    script.wait_for_message(4, is_accept);
    [1, 3].into_iter().for_each(|node| script.cut(4, node));
    script.kill(4);

    script.kill(1);
    script.0.host(NodeId(1)).wipe();
    script.start(1);
    [0, 2].into_iter().for_each(|node| script.mend(3, node));
    script.wait_until(|it| it.status(1).voting);
    script.wait(50);

    // Replica 2 accepts the write, and does not learn that it was chosen.
    [(1, 2), (0, 3), (1, 3)].into_iter().for_each(|(a, b)| script.cut(a, b));
    script.write_and_stop(0, append("a"));
    script.cut(0, 2);
    (0..2).for_each(|node| script.kill(node));
    script.start(4);
    script.wait(5_000);
    assert_eq!(script.call(2, Command::Get), value("a"));
    script.finish();
}
