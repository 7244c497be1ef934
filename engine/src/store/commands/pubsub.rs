//! Publishing. A message is a write to its channel's shard that changes nothing, so that every replica applies a
//! channel's messages in one order.

use crate::store::encoding::{Key, Operand};
use crate::store::events::{Notifications, Space};
use crate::store::op::{Outcome, Stamp, head, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};

ops!(
    /// Replies with the count of the node that took the command, since each replica's own would differ.
    #[op(id = 544, version = 1)]
    #[command("publish", 3, Write, Keys::ONE, "Sends a message on a channel.",
        |s| Ok((s.key(), s.word(2), false, s.receivers)))]
    #[command("spublish", 3, Write, Keys::ONE, "Sends a message on a sharded channel.",
        |s| Ok((s.key(), s.word(2), true, s.receivers)))]
    fn publish(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        channel: Key<'_>,
        payload: &[u8],
        is_sharded: bool,
        receivers: u64,
    ) -> Outcome {
        let space = if is_sharded { Space::Sharded } else { Space::Channel };
        editor.store.audience.publish(space, &channel, payload);
        reply.integer(receivers as i64);
        Ok(())
    }

    /// Runs with everything lent.
    #[op(id = 545, version = 1)]
    fn set_notifications(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        notifications: Notifications,
    ) -> Outcome {
        notifications.set(editor).map(|()| reply.ok())
    }

    /// Ends the reply to a `CONFIG GET`, which the front has written but for this value.
    #[op(id = 546, version = 1, returns = |_| start.len())]
    fn get_notifications(view: &mut View<'_>, reply: &mut Reply<'_>, start: &[u8]) -> Outcome {
        reply.raw(start);
        reply.bulk(Notifications::of(view).to_string());
        Ok(())
    }
);

impl Notifications {
    pub(crate) fn log_set(self, stamp: Stamp, out: &mut Vec<u8>) {
        (head(545, 1), self, stamp).write(out);
    }

    pub(crate) fn log_get(start: &[u8], stamp: Stamp, out: &mut Vec<u8>) {
        (head(546, 1), start, stamp).write(out);
    }
}
