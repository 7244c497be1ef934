//! A replica whose state changes, or is lost, while another copies it.

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::{Branch, Bug, Settings};
use kcensus_engine::protocol::NodeId;

use crate::check::Command;
use crate::sim::Ask;
use crate::sim::tests::script::{Script, append, value};

/// The successor has no shards, so a copy from it would end at once, and count as settled a write
/// that it does not hold.
#[test]
fn a_copy_does_not_go_on_from_its_donors_successor() {
    let mut script = Script::new(3, |it| it.settings.retention_bytes = 0);
    (0..2).for_each(|node| script.cut(2, node));
    assert!(script.call(0, append("a")).is_some());
    script.wait(500);
    (0..2).for_each(|node| script.mend(2, node));
    let donor = script.wait_for_message(2, |it| matches!(it, Message::CopyPages(_)));
    script.kill(donor);
    script.0.host(NodeId(donor)).wipe();
    script.start(donor);
    script.wait(40);
    script.cut(0, 1);
    script.wait(2_000);

    let scan = script.0.world.history().len();
    script.submit(2, 100, Ask::Scan(0));
    script.wait(1_000);
    script.check_history();
    assert_eq!(script.reply(scan), value("a"));
    script.finish();
}

/// Its shard is the last that a view comes to.
const LAST_KEY: u32 = 15;

/// Every key holds "a". Replica 2 has copied key 0 from the donor that is returned, and has several
/// windows to go.
fn begin_copy(adjust: impl FnOnce(&mut Settings)) -> (Script, u8) {
    let mut script = Script::new(3, |it| {
        (it.settings.retention_bytes, it.settings.chunk_bytes) = (0, 16);
        adjust(&mut it.settings);
    });
    (0..2).for_each(|node| script.cut(2, node));
    let write = script.ask(0, Ask::Many((0..100).map(|key| (key, append("a"))).collect()));
    assert!(script.reply(write).is_some());
    script.wait(500);
    (0..2).for_each(|node| script.mend(2, node));
    let donor = script.wait_for_message(2, |it| matches!(it, Message::CopyPages(_)));
    script.wait_for_message(donor, |it| match it {
        Message::Chunk(chunk) => chunk.pieces.iter().any(|it| it.shard.0 == 0 && it.is_last),
        _ => false,
    });
    script.wait(15);
    (script, donor)
}

#[test]
fn a_copy_begins_again_when_its_donor_has_lost_the_view() {
    (0..RESTARTS).for_each(|variant| restart_a_donor(variant, None));
}

/// Only in some do the two views' pages happen to fit together.
pub const RESTARTS: usize = 96;

/// The new view counts as settled a write that the pages of the old one lack.
pub fn restart_a_donor(variant: usize, planted: Option<Bug>) {
    let (writer, down_ms) = (variant as u8 % 2, [0, 150, 500][variant / 2 % 3]);
    let text = "b".repeat(1 + variant / 6);
    let (mut script, donor) = begin_copy(|it| it.planted = planted);
    (0..2).for_each(|node| script.cut(2, node));
    assert!(script.call(writer, append(&text)).is_some());
    script.wait(50);
    script.kill(donor);
    script.wait(down_ms);
    script.start(donor);
    // A later copy would mend the state.
    script.wait_until(|it| it.took_at(2, Branch::StateTransferred) > 0);
    script.expect(2, Ask::Scan(0), &format!("a{text}"));
    script.finish();
}

#[test]
fn an_attempt_that_runs_during_a_copy_is_in_all_of_its_shards_or_none() {
    write_across_a_walk(None);
}

/// A copy with the attempt in one shard alone would take it for void in the other.
pub fn write_across_a_walk(planted: Option<Bug>) {
    let (mut script, donor) = begin_copy(|it| it.planted = planted);
    script.ask(donor, Ask::Many([0, LAST_KEY].map(|key| (key, append("b"))).into()));
    script.wait(3_000);
    script.expect(2, Ask::Key(0, Command::Get), "ab");
    script.finish();
}

#[test]
fn writers_wait_only_while_a_copying_replica_has_no_room_for_their_decisions() {
    for (waiting_bytes, holds) in [(1 << 20, false), (1 << 10, true)] {
        let (mut script, donor) =
            begin_copy(|it| (it.waiting_bytes, it.chunk_bytes) = (waiting_bytes, 8));
        script.send_all(donor, 0..20, &append("b"));
        script.wait_until(|it| it.took(Branch::StateTransferred) > 0);
        assert_eq!(script.took_at(donor, Branch::WritersHeld) > 0, holds);
        script.send_all(donor, 0..20, &append("c"));
        script.finish_all_requests();
    }
}

#[test]
fn a_gateway_proposes_nothing_while_writers_are_held() {
    let mut script = Script::with_gateway(|it| {
        (it.settings.view_bytes, it.settings.chunk_bytes) = (0, 1);
        (it.settings.retention_bytes, it.settings.waiting_bytes) = (0, 0);
    });
    (0..2).for_each(|node| script.cut(2, node));
    let write = script.ask(0, Ask::Many((0..20).map(|key| (key, append("a"))).collect()));
    assert!(script.reply(write).is_some());
    script.wait(1_000);
    (0..2).for_each(|node| script.mend(2, node));
    script.wait_for_message(2, |it| matches!(it, Message::CopyPages(_)));
    script.wait(200);
    script.ask(0, Ask::Key(LAST_KEY, append("b")));
    script.wait_until(|it| it.took_at(0, Branch::WritersHeld) > 0);
    script.wait(20);
    script.ask(64, Ask::Key(100, append("c")));
    assert!(!script.sent_by(64).any(|it| matches!(it.1, Message::Spread(_))));
    assert!(script.sent_by(64).any(|it| matches!(it.1, Message::Delegated(_))));
    script.finish();
}
