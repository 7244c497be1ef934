//! Long replies, between the core's room for them and the front's buffers.

use kcensus_engine::protocol::NodeId;

use crate::check::{Action, Command};
use crate::sim::tests::checks::served;
use crate::sim::tests::script::ms;
use crate::sim::world::{Ask, Call, RedisAsk};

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

#[test]
fn a_new_delegate_adds_no_replies_to_those_that_a_client_has_not_read() {
    let gateway = NodeId(64);
    let mut cluster = served(|it| {
        (it.long_bytes, it.settings.session_reply_bytes) = (2_000, 20_000);
        (it.gateways, it.redis.limits.reply_buffer_bytes) = (vec![gateway], 100);
    });
    let write = vec![Ask::Key(0, Command::Set(vec![b'.'; 2_000]))];
    let mut reads = vec![Ask::Key(0, Command::Get); 40];
    reads.insert(0, Ask::Redis(RedisAsk::Doze(ms(3_000))));
    for asks in [write, reads] {
        asks.into_iter().for_each(|ask| cluster.world.submit(cluster.world.now(), gateway, 0, ask));
        cluster.run_for(ms(500)).unwrap();
    }
    for replica in (0..3).map(NodeId) {
        cluster.world.disconnect(gateway, replica, ms(0));
        cluster.world.connect(gateway, replica);
    }
    cluster.run_for(ms(5_000)).unwrap();
    assert_eq!(cluster.world.clients.calls().iter().filter(|it| it.is_answered()).count(), 41);
}
