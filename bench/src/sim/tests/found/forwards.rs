//! Commands on their way to the ordered log's leader.

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::Bug;
use kcensus_engine::protocol::{Frame, NodeId, Protocol};

use crate::check::Command;
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append};

const SESSION: u32 = 9_000;

/// Breaks replica 1's link to the leader, and then has it forward "C" behind what was lost.
fn reconnect_and_expect(mut script: Script, expected: &str) {
    script.cut(0, 1);
    script.mend(0, 1);
    script.wait(60);
    script.send_in(SESSION, 1, append("C"));
    script.wait(3_000);
    script.expect(2, Ask::Key(0, Command::Get), expected);
    script.finish();
}

#[test]
fn a_leader_takes_no_part_after_one_that_was_lost() {
    lose_a_forward(None);
}

pub fn lose_a_forward(planted: Option<Bug>) {
    let mut script = Script::new(3, |it| it.settings.planted = planted);
    script.open_term();
    script.send_in(SESSION, 1, append("B"));
    script.wait_for_message(1, |it| matches!(it, Message::Forward(_)));
    reconnect_and_expect(script, "BC");
}

#[test]
fn a_link_that_breaks_between_two_parts_of_one_turn_loses_neither() {
    lose_the_second_forward_of_a_turn(None);
}

/// Two parts that left in one turn shared a number, so the leader saw no gap when the second was lost.
/// Its client then got the reply to the next command, which ran twice.
pub fn lose_the_second_forward_of_a_turn(planted: Option<Bug>) {
    let long = "A".repeat(100);
    let mut script =
        Script::new(3, |it| (it.settings.batch_bytes, it.settings.planted) = (long.len(), planted));
    script.open_term();
    [&long, "B"].into_iter().for_each(|text| script.submit(1, SESSION, Ask::Key(0, append(text))));

    let first = script.wait_to_find(|script| {
        script.sent_by(1).find_map(|(_, message)| {
            let mut bytes = Vec::new();
            message.encode(&mut bytes);
            (matches!(message, Message::Forward(_)) && bytes.len() > long.len()).then_some(bytes)
        })
    });
    assert_eq!(script.sent_by(1).filter(|it| matches!(it.1, Message::Forward(_))).count(), 2);
    script.0.world.call(script.0.world.now(), NodeId(0), move |member, now| {
        member.receive(now, NodeId(1), Frame::split(&first).unwrap().unwrap().0).unwrap();
    });
    script.wait(0);
    reconnect_and_expect(script, &format!("{long}BC"));
}
