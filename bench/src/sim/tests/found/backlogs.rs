//! More to send than the links can take at once.

use crate::check::{Command, Reply};
use crate::sim::tests::script::Script;

/// Promises hold whole values. All were sent at once, which overflowed the link, and so recovery began again.
#[test]
fn replicas_recover_far_more_undecided_values_than_their_links_can_queue() {
    const VALUE_BYTES: usize = 10_000;
    let mut script = Script::with_delays(
        3,
        |_, _| 100,
        |it| {
            it.settings.batch_bytes = VALUE_BYTES;
            it.settings.link_bytes = 60 * VALUE_BYTES;
        },
    );
    let value = vec![b'v'; VALUE_BYTES];
    for node in 0..3 {
        let keys = 20 * u32::from(node)..20 * u32::from(node + 1);
        script.send_all(node, keys, &Command::Set(value.clone()));
    }
    script.wait(150);
    (0..3).for_each(|node| script.kill(node));

    script.0.scenario.settings.link_bytes = 4 * VALUE_BYTES;
    script.0.world.network.bytes_per_s = Some(100 * VALUE_BYTES as u64);
    script.0.world.network.queue_limits = script.0.scenario.queue_limits();
    (0..3).for_each(|node| script.start(node));
    script.wait(10_000);
    for read in script.send_all(0, 0..60, &Command::Get) {
        assert_eq!(script.reply(read), Some(Reply::Value(Some(value.clone()))));
    }
    script.finish();
}
