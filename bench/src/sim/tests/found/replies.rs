//! Long replies, between the core's room for them and the front's buffers.

use kcensus_engine::protocol::NodeId;

use crate::check::{Action, Command};
use crate::sim::tests::checks::served;
use crate::sim::tests::script::ms;
use crate::sim::world::{Ask, Call};

/// Each one's second part waits for the room of its first, which waits for the buffers to empty.
#[test]
fn replies_that_fill_the_buffers_while_they_are_merged_are_still_finished() {
    let mut cluster = served(|it| {
        (it.long_bytes, it.settings.session_reply_bytes) = (2_000, 2_100);
        (it.redis.limits.buffer_bytes, it.redis.limits.small_buffer_bytes) = (1_000, 500);
    });
    let writes = [0, 1].map(|key| (0, Ask::Key(key, Command::Set(vec![b'.'; 2_000]))));
    let reads = [1, 2].map(|session| (session, Ask::from(Action::GetMany(vec![0, 1]))));
    for asks in [writes, reads] {
        for (session, ask) in asks {
            cluster.world.submit(cluster.world.now(), NodeId(0), session, ask);
        }
        cluster.run_for(ms(2_000)).unwrap();
    }
    let calls = cluster.world.clients.calls();
    assert_eq!(calls.iter().map(Call::is_answered).collect::<Vec<_>>(), [true; 4]);
}
