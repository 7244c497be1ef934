//! A replica that loses its state while another copies it.

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::Bug;
use kcensus_engine::protocol::NodeId;

use crate::sim::Ask;
use crate::sim::tests::script::{Script, append, value};

#[test]
fn a_copy_does_not_go_on_from_its_donors_successor() {
    wipe_a_donor(None);
}

/// The successor has no shards, so a copy from it would end at once, and count as settled a write
/// that it does not hold.
pub fn wipe_a_donor(planted: Option<Bug>) {
    let mut script =
        Script::new(3, |it| (it.settings.retention_bytes, it.settings.planted) = (0, planted));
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
